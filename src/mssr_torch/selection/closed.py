"""The times of day at which a quantity is always zero, as solar power is at night."""

import torch
from torch import Tensor

from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.channels import channel_numbers

# A time of day is closed if it was read on this many days, and never above zero.
MIN_DAYS = 10
# And if a run of zeros that long would be this unlikely, at the quantity's own share of zeros. Rain has many by chance.
CHANCE = 1e-3


#: (k,) seconds of the day, each plus a day for every channel before its own.
Closed = Tensor


def _keys(days: Tensor, channel: Tensor | int) -> Tensor:
    return (days * 86400).round().long() % 86400 + 86400 * channel


def is_closed(closed: Closed, days: Tensor, channel: Tensor | int) -> Tensor:
    """Whether each time is closed, in its channel."""
    return torch.isin(_keys(days, channel), closed)


def find_closed(data: Data) -> Closed | None:
    """For the quantities that cannot be negative; None if no time is closed."""
    times = data.about.times
    is_floored = torch.tensor([own.bounds[0] == 0 and own.kind is not None for own in data.about.quantities])
    if times is None or times.calendar is None or (times.step() or 1) > 0.5 or not is_floored.any():
        return None
    sample, days = Sample.of(data.source, times)
    assert days is not None
    values = sample.dense()
    channel = channel_numbers(sample.sites, data.about)
    found = []
    for c in is_floored.nonzero()[:, 0].tolist():
        is_read = ~values[:, channel == c].isnan().all(1)
        is_zero = ~(values[is_read][:, channel == c] > 0).any(1)
        keys, phase, counts = _keys(days[is_read], c).unique(return_inverse=True, return_counts=True)
        is_always = torch.bincount(phase, 1.0 * ~is_zero, len(keys)) == 0
        found.append(keys[is_always & (counts >= MIN_DAYS) & (is_zero.double().mean() ** counts < CHANCE)])
    seconds = torch.cat(found)
    return seconds if len(seconds) else None
