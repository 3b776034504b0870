"""Telling that new readings are in other units than a model's, where nothing declares it."""

import torch

from mssr_torch.errors import InputError
from mssr_torch.models.base import SurfaceModel
from mssr_torch.surfaces import Source

# Values are on another scale if their level is this many training deviations off, or their spread this factor.
OTHER_LEVEL = 10.0
OTHER_SPREAD = 20.0
# So many values show that. Fewer than the second number may just be an unusual few.
CHECKED_VALUES = 100_000
MIN_VALUES = 100


def check_scale(source: Source, model: SurfaceModel) -> None:
    """Refuse readings that have nothing in common with the training data, as kelvin have with degrees Celsius."""
    some = source.take(torch.arange(0, len(source), 1 + len(source) * len(source.sites) // CHECKED_VALUES))
    if some.sites.shape[1] != model.basis.dim or len(some.values) < MIN_VALUES:
        return
    readings = some.values.detach().cpu().double()
    standardised = model.standardised(some).detach().cpu().double()
    channel = some.points[:, -1] if model.basis.n_channels else torch.zeros(len(readings))
    shares = readings.new_tensor([0.05, 0.5, 0.95])
    for own in (channel == c for c in channel.unique()):
        low, level, high = standardised[own][:CHECKED_VALUES].quantile(shares).tolist()
        spread = (high - low) / 3.3  # as a Gaussian's deviation
        is_shrunk = 0 < spread < 1 / OTHER_SPREAD**1.5 and abs(level) > 1  # a calm stretch lies nearer the mean
        if own.sum() >= MIN_VALUES and (abs(level) > OTHER_LEVEL or spread > OTHER_SPREAD or is_shrunk):
            low, _, high = readings[own][:CHECKED_VALUES].quantile(shares).tolist()
            raise InputError(
                f"most values lie between {low:.3g} and {high:.3g}, which is another scale than the training data's: "
                "convert them to its units (data.scale multiplies them), or fit a model to them"
            )
