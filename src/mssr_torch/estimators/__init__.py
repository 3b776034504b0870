"""The scikit-learn face of the training loop."""

from pathlib import Path
from typing import Any

from mssr_torch.estimators import checkpoint
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.classifier import SurfaceClassifier
from mssr_torch.estimators.imputer import SurfaceImputer
from mssr_torch.estimators.mixture import SurfaceMixture
from mssr_torch.estimators.pca import SurfacePCA

__all__ = ["SurfaceClassifier", "SurfaceEstimator", "SurfaceImputer", "SurfaceMixture", "SurfacePCA", "load"]


def load(path: str | Path) -> Any:
    """The fitted estimator in a checkpoint, whose torch module is ``predictor_``. Loading runs no stored code.

    A Lightning Trainer's checkpoint gives an estimator around the model that it holds. The checkpoint of
    ``task=compress`` gives a ``SplineRegression``.

    Args:
        path: a file that ``save``, the command or a Trainer wrote, in this release or an earlier one.

    Returns:
        The estimator, ready to predict.

    Examples:
        >>> import tempfile, torch
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     SurfaceMixture(2).fit(torch.randn(30, 4, 4)).save(f"{folder}/model.ckpt")
        ...     load(f"{folder}/model.ckpt").n_clusters
        2
    """
    return checkpoint.read(path, (SurfaceClassifier, SurfaceImputer, SurfaceMixture, SurfacePCA))
