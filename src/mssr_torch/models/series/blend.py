"""The other candidates beside the leading model of a series, and their weights in each kind of question."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mssr_torch.models.base import SurfaceModel
from mssr_torch.models.baselines import Baseline, Gaps, steps_from_a_reading
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.posterior import shortlist
from mssr_torch.surfaces import Surfaces

#: Cells are told apart by how many steps away the nearest reading is: up to each of these, or more.
DISTANCES = (1, 4, 16, 64)
N_DISTANCES = len(DISTANCES) + 1
#: The kinds of question are those distances for gaps, then for dates without any reading, and then for forecasts.
EMPTY_DATE = N_DISTANCES
FIRST_LEAD = 2 * N_DISTANCES
N_KINDS = 3 * N_DISTANCES


def steps_ahead(observed: Tensor, days: Tensor, step: float) -> Tensor:
    """(n, 1) how many steps each of the (n,) rising times lies after the last of the (n, d) readings."""
    return (days - days[observed.any(1)][-1])[:, None] / step


def question_kinds(observed: Tensor, days: Tensor | None, step: float | None) -> Tensor:
    """(n, d) the kind of question that each cell poses. The (n,) times rise, by about that step."""
    is_read = observed.any(1, keepdim=True)
    first = torch.where(is_read, 0, EMPTY_DATE)
    if days is None or step is None or not is_read.any():
        return first + torch.full(observed.shape, len(DISTANCES))
    limits = torch.tensor(DISTANCES)
    kinds = first + torch.bucketize(steps_from_a_reading(observed), limits)
    leads = steps_ahead(observed, days, step)
    return kinds.where(leads <= 0, FIRST_LEAD + torch.bucketize(leads.round().long(), limits))


def faded(weights: Tensor, candidate: Any, leads: Tensor) -> Tensor:
    """A candidate's weights, which fall to zero from a quarter of its reach on, so that a forecast does not jump."""
    if not isinstance(candidate, Baseline) or candidate.reach is None:
        return weights
    return weights * ((candidate.reach / leads.clamp(min=1)).log2() / 2).clamp(0, 1).to(weights)


def cell_weights(weights: Tensor, own: Tensor, kinds: Tensor) -> Iterator[Tensor]:
    """(n, d) for each of k candidates, in cells of these kinds. The arguments are the buffers of a ``Blend``."""
    if not own.any():
        return (by_kind[kinds] for by_kind in weights.T)
    own = torch.cat([own, own, 0 * own])  # for gaps, for empty dates and for forecasts
    by_place = (1 - own.sum(2, keepdim=True)) * weights[:, None] + own[..., 1:]
    return (by_kind.gather(0, kinds) for by_kind in by_place.unbind(2))


class Estimate(NamedTuple):
    """(n, d) each, with NaN where there is none."""

    mean: Tensor
    std: Tensor | None = None  # only a quantile regression's counts beside the leading model's


class Blended(NamedTuple):
    """The weighted mean, and what the candidates that have deviations say of those. They are (n, d), or else zero."""

    mean: Tensor
    share: Tensor | float = 0.0  # of those candidates
    logs: Tensor | float = 0.0  # their weighted log deviations

    def toward(self, other: Estimate, weights: Tensor, own: Tensor) -> "Blended":
        """With these weights moved from the leading model's ``own`` mean to another estimate."""
        is_given = ~other.mean.isnan()
        mean = self.mean + weights * (other.mean.where(is_given, own) - own)
        if other.std is None:
            return self._replace(mean=mean)
        weights = weights * is_given
        return Blended(mean, self.share + weights, self.logs + weights * other.std.detach().where(is_given, 1).log())

    def std(self, own: Tensor, cells: Any = ...) -> Tensor:
        """The weighted geometric mean of the deviations, from the leading model's ``own`` in some cells."""
        if isinstance(self.share, float) or isinstance(self.logs, float):
            return own
        return own ** (1 - self.share[cells]) * self.logs[cells].exp()


def estimate(candidate: Any, gaps: Gaps) -> Estimate:
    """A baseline's, a mixture's or another series model's, at the wanted cells."""
    mean, std = candidate.with_deviations(gaps) if isinstance(candidate, Baseline) else (_mean(candidate, gaps), None)
    return Estimate(mean.where(gaps.wanted, torch.nan), std)


def _mean(candidate: Any, gaps: Gaps) -> Tensor:
    if not isinstance(candidate, MixtureSSR):
        return candidate.mean_at_nodes(gaps.values, gaps.days)
    nodes = candidate.basis.contains(positions := gaps.positions).nonzero()[:, 0]
    surfaces = Surfaces.at_sites(gaps.values[:, nodes].to(candidate.means), positions[nodes])
    responsibilities = shortlist(candidate.joint_log_prob(surfaces, exact=False))
    found = candidate.predict(surfaces, positions[nodes], responsibilities).to(gaps.values)
    return torch.full_like(gaps.values, torch.nan).index_copy(1, nodes, found)


class Blend(nn.Module):
    """Moves the leading model's fill toward those of k other candidates.

    Attributes:
        candidates: by name. They all work on standardised values at the leading model's nodes.
        weights: (kinds of question, k). The leading model has the rest.
        own: (distances, d, 1 + k) the shares of a node's fills that go to the leading model and to each of those
            instead.
        read: (d,) the nodes that they have learned from. At the others, the leading model answers alone.
    """

    weights: Tensor
    own: Tensor
    read: Tensor

    def __init__(self, candidates: Mapping[str, nn.Module], weights: Tensor, own: Tensor, read: Tensor) -> None:
        super().__init__()
        self.candidates: Any = nn.ModuleDict(candidates)
        self.register_buffer("weights", weights)
        self.register_buffer("own", own)
        self.register_buffer("read", read)

    def forward(self, gaps: Gaps, own: Tensor, step: float | None) -> Blended:
        """From the leading model's ``own`` fill."""
        observed = ~gaps.values.isnan()
        blended = Blended(own)
        if not observed.any():
            return blended
        by_cell = cell_weights(self.weights, self.own, question_kinds(observed, gaps.days, step))
        leads = torch.zeros(1) if gaps.days is None or step is None else steps_ahead(observed, gaps.days, step)
        for candidate, weights in zip(self.candidates.values(), by_cell, strict=True):
            weights = faded(weights, candidate, leads)
            if (wanted := gaps.wanted & self.read & (weights > 0)).any():
                blended = blended.toward(estimate(candidate, gaps._replace(wanted=wanted)), weights, own)
        return blended

    def outline(self) -> dict[str, Any]:
        return {name: candidate.outline() for name, candidate in self.candidates.items()}

    @classmethod
    def blank(cls, outline: Mapping[str, Any], n_nodes: int) -> "Blend":
        """One that can load the state of the one that gave this outline."""
        candidates = {
            name: (Baseline if own["kind"] in Baseline.kinds else SurfaceModel).blank(own)
            for name, own in outline.items()
        }
        own = torch.zeros(N_DISTANCES, n_nodes, 1 + len(outline))
        return cls(candidates, torch.zeros(N_KINDS, len(outline)), own, torch.zeros(n_nodes, dtype=torch.bool))
