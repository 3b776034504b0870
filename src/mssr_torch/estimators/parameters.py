"""The parameters that all estimators share, described once for each one's ``help``."""

SHARED = """
    Other Parameters:
        method: ``"mixture"``, or ``"gp"`` for the imputer's Gaussian process. ``"auto"`` chooses.
        effort: ``"quick"`` or ``"thorough"`` gives the searches a fifth of their budget, or three times it.
        random_state: seeds the fit.
        verbose: show a progress bar, and print the choices.
        columns: for a long table, ``{"id": …, "coords": […], "value": …}`` and perhaps ``"label"``.
        channel_axis: the axis of X that holds several values at each point.
        image_shape: the shape of each flat row. Without it, rows are curves.
        mask: True on the domain, such as the sea. Nothing outside is used or filled. By default, the cells of a series
            of xarray maps that are never read are land; False fills them too.
        sentinel: the number, or the numbers, that mean "missing". By default, one such as -999 that lies far from
            all readings is refused; an empty list says that all are real.
        unlabelled: the label of surfaces without a class, beside None and NaN. ``"auto"`` takes -1 for it, and asks
            where that may be a class. None makes -1 a class.
        covariance: ``"learned"``, or the paper's ``"isotropic"``.
        basis, degree: ``"grid"``, ``"bspline"``, ``"mesh"``, a mesh file or a basis object; and its degree.
        nodes: how many along each coordinate, x first.
        bounds: (low, high) for each coordinate. By default, the data's extent.
        n_components, max_components: of the mixture, or of each class's; and where a search for that number stops.
        criterion: ``"bic"`` or ``"icl"``, which the isotropic model's search minimises.
        init, n_init: how components start (``"kmeans"``, ``"graph"`` or ``"random"``), and how many times.
        kernel_range: of the learned covariance's prior, in node spacings.
        shrinkage: how many surfaces that prior is worth.
        noise: the variance of a reading's error, in your units.
        shared_noise: whether the isotropic model has one noise for all classes.
        features: whether classes and clusters are told apart by features too.
        max_iter, tol: the most passes of the last run of training, and the gain a reading at which it stops.
        accelerate: extrapolate in the last run of EM.
        stepwise: update after every minibatch.
        batch_size: surfaces in a minibatch.
        memory_budget: for cached minibatches, such as ``"500MB"``.
        dtype: ``"float32"`` or ``"float64"``. ``"auto"`` follows the data.
        accelerator, devices, num_nodes: ``"cpu"``, ``"cuda"`` or ``"auto"``; processes a machine; and machines.
        checkpoint_dir: save progress here, and resume from it.
        callbacks, logger: Lightning's own, which follow the training.
"""
