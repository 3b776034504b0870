"""A first look at how the channels of a series go together, and at which of them are mere noise."""

from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mssr_torch.models.series.axes import Geometry

# At the start, every combination of the channels has at least this share of a variance.
MIN_OWN_SHARE = 0.3
# A correlation below this many standard errors may be chance.
CHANCE = 3.0


class Likeness(NamedTuple):
    correlation: Tensor  # (c, c) between the channels
    structure: Tensor  # (c,) each one's highest correlation with the next node, the next date or another channel
    slopes: Tensor | None  # on a grid, (c, 1 + D) correlations with the smoothest channel and with its gradient

    @classmethod
    def of(cls, values: Tensor, geometry: Geometry) -> "Likeness":
        """From (n, d) values with NaN in the gaps."""
        maps, points = values.view(len(values), geometry.channels, -1).transpose(0, 1), geometry.plane.positions.numpy()
        maps = maps - maps.nanmean((1, 2), keepdim=True)
        near = torch.from_numpy(KDTree(points, balanced_tree=False).query(points, 2)[1][:, 1])
        correlation, evident = _correlations(maps, maps)
        with_others = evident.fill_diagonal_(0).amax(1)
        in_space, in_time = (_correlations(maps, next_)[1].diagonal() for next_ in (maps[..., near], maps.roll(1, 1)))
        # Without a pair of neighbours to judge by, a channel is taken to be smooth.
        structure = torch.stack([in_space.nan_to_num(1), in_time.nan_to_num(), with_others.nan_to_num()]).amax(0)
        spectrum, axes = torch.linalg.eigh(correlation.nan_to_num())
        slopes = (
            None if geometry.kind == "points" else _slopes(maps, int(in_space.nan_to_num().argmax()), geometry.plane)
        )
        return cls((axes * spectrum.clamp(min=MIN_OWN_SHARE) @ axes.T).float(), structure.float(), slopes)


def _slopes(maps: Tensor, lead: int, plane: Geometry) -> Tensor:
    field, places = maps[lead].reshape(-1, *plane.shape), plane.positions.view(*plane.shape, -1)
    steps = torch.stack([places.diff(dim=axis).flatten(0, -2).mean(0) for axis in range(len(plane.shape))])
    slopes = torch.gradient(field, dim=list(range(1, field.ndim)))
    found = _correlations(maps, torch.stack([field, *slopes]))[0].nan_to_num()
    return torch.cat([found[:, :1], found[:, 1:] @ torch.nn.functional.normalize(steps, dim=1)], 1).float()


def _correlations(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """(c, k) of centred (c, ...) and (k, ...) arrays where both have values; and their sizes beyond chance."""
    (ours, here), (theirs, there) = (
        (x.flatten(1).double().nan_to_num(), (~x.flatten(1).isnan()).double()) for x in (first, second)
    )
    correlation = ours @ theirs.T / ((ours.square() @ there.T) * (here @ theirs.square().T)).sqrt()
    return correlation, (correlation.abs() - CHANCE * (here @ there.T).rsqrt()).clamp(min=0)
