"""``task=compress``: each surface as its least-squares coefficients (section 5.2 of the paper)."""

import numpy as np
import torch
from torch import Tensor

from mssr_torch.estimators import checkpoint
from mssr_torch.files import atomic
from mssr_torch.models.mixture.fit.domain import choose_basis
from mssr_torch.models.mixture.fit.isotropic import IsotropicRecipe
from mssr_torch.models.regression import SplineRegression
from mssr_torch.report import gallery
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.run import Run


def run(run: Run) -> None:
    whole = run.data_for_model()[0]
    chosen = settings.checked(run.config)
    sample = whole.source.take(torch.arange(min(len(whole), 1000)))
    # The isotropic model's rule for "auto" is the one that compresses: a node for every two pixels.
    regression = SplineRegression(
        choose_basis(chosen, IsotropicRecipe.node_rule, whole.source.sites, sample, whole.about)
    )
    if run.writes:
        checkpoint.write_regression(run.folder / "model.ckpt", regression)
        apply(run, regression, whole, datasets.masked(run.config, whole, "train"))


def block_means(surfaces: Surfaces) -> Tensor:
    """(n, u) the mean of each block of two pixels a side (eq. 43), for surfaces on a grid."""
    assert surfaces.grid is not None
    shape = surfaces.grid.shape
    values = surfaces.dense().double()
    corners = [index // 2 for index in np.unravel_index(surfaces.grid.entries.numpy(), shape)]
    block = torch.from_numpy(np.ravel_multi_index(corners, shape))
    sums, counts = (
        values.new_zeros(len(values), int(block.max()) + 1).index_add_(1, block, part)
        for part in (values.nan_to_num(), (~values.isnan()).double())
    )
    return (sums / counts).where(counts > 0, values.nanmean(1, keepdim=True))[:, block]


def reconstruct(regression: SplineRegression, shown: Surfaces, truth: Surfaces) -> tuple[Tensor, dict[str, Tensor]]:
    """The coefficients (n, d), and each method's (p,) estimates of the readings in ``truth``."""
    coefficients = regression(shown)[0]
    index = truth.index
    nodes, weights = regression.basis.rows(truth.points)
    totals = torch.bincount(shown.index, shown.values.double(), len(shown))
    estimates = {
        "": (coefficients[index[:, None], nodes] * weights).sum(1),
        "_naive": (totals / shown.counts.clamp(min=1))[index],
    }
    if shown.grid is not None:
        estimates["_averaging"] = block_means(shown).nan_to_num()[index, truth.site]
    return coefficients, estimates


def apply(run: Run, regression: SplineRegression, whole: Data, shown: Data) -> None:
    """Write the coefficients of ``shown``, and score the surfaces that they give against ``whole``."""
    parts = []
    totals = dict[str, float]()
    readings = 0
    for rows in torch.arange(len(whole)).split(1 + 2**19 // len(whole.source.sites)):
        truth = whole.source.take(rows)
        coefficients, estimates = reconstruct(regression, shown.source.take(rows), truth)
        parts.append(coefficients)
        readings += len(truth.values)
        for method, estimate in estimates.items():
            for name, power in (("mse", 2), ("mad", 1)):
                totals[name + method] = totals.get(name + method, 0) + float(
                    (estimate - truth.values).abs().pow(power).sum()
                )
    basis = regression.basis
    coefficients = torch.cat(parts)
    run.metrics |= {name: total / max(1, readings) for name, total in totals.items()}
    run.metrics["compression_ratio"] = readings / coefficients.numel()
    run.report.choices |= {"basis": basis.plane.kind, "nodes": basis.plane.spec().get("nodes", basis.plane.n_nodes)}
    with atomic(run.folder / "compressed.npz") as path:
        np.savez(path, coefficients=coefficients.numpy(), nodes=basis.positions().numpy(), ids=whole.names.astype(str))
    first = shown.source.take(torch.arange(min(3, len(shown))))
    run.draw(
        gallery.describe_compression, basis, whole, coefficients[:3], None if first.grid is None else block_means(first)
    )
