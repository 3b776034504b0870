"""``task=inspect``: say and draw what was understood of the data, without fitting."""

import torch

from mssr_torch.models.mixture.fit import recipe_for
from mssr_torch.models.mixture.fit.domain import choose_basis
from mssr_torch.report import gallery
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.run import Run

# Enough surfaces to tell stations from points that are never read twice.
SAMPLE_VALUES = 2_000_000


def run(run: Run) -> None:
    whole = run.main
    datasets.check_dates(whole)
    source = whole.source
    coverage = run.coverage
    chosen = settings.checked(run.config)
    sample = source.take(torch.arange(min(len(source), 1 + SAMPLE_VALUES // len(source.sites))))
    basis = choose_basis(chosen, recipe_for(chosen.covariance).node_rule, source.sites, sample, whole.about)
    run.metrics |= {"n_surfaces": len(source), "n_points": len(source.sites), "share_missing": coverage.missing}
    run.draw(gallery.describe_data, basis, whole, coverage)
