"""A first look at how the channels of a series go together, and the kernels that start from it."""

from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from mssr_torch.kernels import Coregionalisation, Derivative, Geometry, Separable, White
from mssr_torch.models.gp.start import in_time
from mssr_torch.models.series.fit.settings import SETTINGS

# At the start, every combination of the channels has at least this share of a variance.
MIN_OWN_SHARE = 0.3
# A correlation below this many standard errors may be chance.
CHANCE = 3.0


class ChannelCorrelations(NamedTuple):
    between: Tensor  # (c, c)
    structure: Tensor  # (c,) each one's highest correlation with the next node, the next date or another channel
    with_gradient: Tensor | None  # on a grid, (c, 1 + D) with the smoothest channel and with its gradient

    @classmethod
    def of(cls, values: Tensor, geometry: Geometry) -> "ChannelCorrelations":
        """From (n, d) values with NaN in the gaps."""
        maps = values.view(len(values), geometry.channels, -1).transpose(0, 1)
        maps = maps - maps.nanmean((1, 2), keepdim=True)
        points = geometry.plane.positions.numpy()
        nearest = torch.from_numpy(scipy.spatial.KDTree(points, balanced_tree=False).query(points, 2)[1][:, 1])

        between, beyond_chance = _correlations(maps, maps)
        with_others = beyond_chance.fill_diagonal_(0).amax(1).nan_to_num()
        across_space = _correlations(maps, maps[..., nearest])[1].diagonal()
        across_time = _correlations(maps, maps.roll(1, 1))[1].diagonal().nan_to_num()
        # Without a pair of neighbours to judge by, a channel is taken to be smooth.
        structure = torch.stack([across_space.nan_to_num(1), across_time, with_others]).amax(0)

        spectrum, axes = torch.linalg.eigh(between.nan_to_num())
        between = axes * spectrum.clamp(min=MIN_OWN_SHARE) @ axes.T
        smoothest = int(across_space.nan_to_num().argmax())
        with_gradient = None if geometry.kind == "points" else _with_gradient(maps, smoothest, geometry.plane)
        return cls(between.float(), structure.float(), with_gradient)


def _with_gradient(maps: Tensor, channel: int, plane: Geometry) -> Tensor:
    field = maps[channel].reshape(-1, *plane.shape)
    places = plane.positions.view(*plane.shape, -1)
    steps = torch.stack([places.diff(dim=axis).flatten(0, -2).mean(0) for axis in range(len(plane.shape))])
    derivatives = torch.gradient(field, dim=list(range(1, field.ndim)))
    found = _correlations(maps, torch.stack([field, *derivatives]))[0].nan_to_num()
    return torch.cat([found[:, :1], found[:, 1:] @ torch.nn.functional.normalize(steps, dim=1)], 1).float()


def _correlations(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """(c, k) of centred (c, ...) and (k, ...) arrays where both have values; and their sizes beyond chance."""
    ours = first.flatten(1).double().nan_to_num()
    theirs = second.flatten(1).double().nan_to_num()
    here = (~first.flatten(1).isnan()).double()
    there = (~second.flatten(1).isnan()).double()
    correlation = ours @ theirs.T / ((ours.square() @ there.T) * (here @ theirs.square().T)).sqrt()
    return correlation, (correlation.abs() - CHANCE * (here @ there.T).rsqrt()).clamp(min=0)


def channel_weights(values: Tensor, geometry: Geometry) -> Tensor:
    """(c,) from nearly 0 for a channel of noise, to 1 for one with structure."""
    if geometry.channels == 1:
        return values.new_ones(1)
    structure = ChannelCorrelations.of(values, geometry).structure
    return (structure / SETTINGS.structured).clamp(SETTINGS.min_channel_weight, 1)


def tied_together(terms: list[Separable], geometry: Geometry, values: Tensor, derivative: bool) -> list[Separable]:
    """The terms, each with a covariance between the channels that starts from that of the (n, d) values.

    A channel of noise starts in a further term of its own, or it would drag the ranges of the others down to nothing.

    Args:
        derivative: add terms in which the channels follow the gradient of one field.
    """
    correlations = ChannelCorrelations.of(values, geometry)
    smooth = (correlations.structure / SETTINGS.structured).clamp(SETTINGS.min_smooth_share, 1)
    noise = Separable(White(), White("time"), SETTINGS.own_noise)
    for term in terms:
        _coregionalise(term, correlations.between, smooth)
    _coregionalise(noise, correlations.between, 1 + (1 - smooth) / SETTINGS.own_noise)
    terms = [*terms, noise]
    if derivative and correlations.with_gradient is not None:
        for length in (geometry.extent / 8) ** 0.5, geometry.extent / 8:
            kernel = Derivative.starting_from(correlations.with_gradient, geometry.is_round, length)
            terms.append(Separable(kernel, in_time(1), 0.3))
    return terms


def _coregionalise(term: Separable, correlation: Tensor, variances: Tensor) -> None:
    term.space = Coregionalisation.starting_from(term.space, correlation, variances)
    term.rescale(float(variances.mean()))
