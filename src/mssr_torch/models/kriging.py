"""Reading a field at new places from its values at known ones, and what that leaves unknown."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.kernels import Coordinates, LowRank, Separable, Timeline
from mssr_torch.kernels.base import square_root, within_a_date
from mssr_torch.numerics import linalg

# The nearest known places screen off the rest, so more of them would change little.
NEIGHBOURS = 16
# What kriging leaves is drawn jointly for this many places at a time, and independently between such groups.
JOINT_PLACES = 512


def knows_only_nodes(term: Separable) -> bool:
    """Whether a term rests on maps, of patterns or of covariates, which have no values elsewhere."""
    return any(isinstance(part, LowRank) for part in term.space.modules())


def nearest(known: Coordinates, usable: Tensor, new: Coordinates, k: int) -> Tensor:
    """(q, k or fewer) for each new place, the nearest of the ``usable`` known ones in its own channel."""
    from scipy.spatial import KDTree

    assert known.channel is not None and new.channel is not None
    pools = {c: (usable & (known.channel == c)).nonzero()[:, 0] for c in new.channel.unique().tolist()}
    k = min(k, *map(len, pools.values()))
    found = torch.empty(len(new), k, dtype=torch.long)
    for channel, pool in pools.items():
        tree = KDTree(known.along("space")[pool].numpy(), balanced_tree=False)
        own = new.channel == channel
        found[own] = pool[tree.query(new.along("space")[own].numpy(), k)[1].reshape(-1, k)]
    return found


def kriging_rows(terms: Sequence[Separable], known: Coordinates, neighbours: Tensor, new: Coordinates) -> Rows:
    """(q, k) the weights of ordinary kriging from (q, k) neighbours. They sum to one, so they carry a mean too."""
    weights = []
    for part in linalg.chunks(len(new), neighbours.shape[1] ** 2):
        around = known[neighbours[part]]
        among = within_a_date(terms, around[:, :, None], around[:, None]).double()
        toward = within_a_date(terms, around, new[part, None]).double()
        among.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4)  # a smooth kernel's matrix is nearly singular
        solved = torch.cholesky_solve(torch.stack([toward, torch.ones_like(toward)], 2), linalg.cholesky(among))
        simple, of_level = solved.unbind(2)
        left_over = 1 - simple.sum(1, keepdim=True)
        weights.append(simple + left_over * of_level / of_level.sum(1, keepdim=True))
    return Rows(neighbours, torch.cat(weights))


def residual_variance(terms: Sequence[Separable], known: Coordinates, rows: Rows, new: Coordinates) -> Tensor:
    """(q,) float64: the variance of the field at each new place, less its ``rows`` of the known values."""
    variances = []
    for part in linalg.chunks(len(new), rows.nodes.shape[1] ** 2):
        neighbours, weights = rows.take(part)
        around = known[neighbours]
        own = within_a_date(terms, new[part], new[part]).double()
        toward = within_a_date(terms, around, new[part, None]).double()
        among = within_a_date(terms, around[:, :, None], around[:, None]).double()
        variances.append(own + (weights * (linalg.times(among, weights) - 2 * toward)).sum(1))
    return torch.cat(variances).clamp(min=0)


def residual_draws(
    terms: Sequence[Separable],
    known: Coordinates,
    rows: Rows,
    new: Coordinates,
    timeline: Timeline,
    n_draws: int,
    generator: torch.Generator | None,
) -> Tensor:
    """(n_draws, n, q) draws of that residual on the timeline's n dates."""
    draws = torch.zeros(n_draws, timeline.size, len(new), dtype=terms[0].dtype)
    for term in terms:
        in_time = term.time_root(timeline.dates) if timeline.related else None
        for part, in_space in _residual_roots(term, known, rows, new):
            depth = timeline.size if in_time is None else in_time.shape[1]
            maps = torch.randn(n_draws, depth, len(in_space), generator=generator, dtype=draws.dtype) @ in_space.T
            draws[..., part] += maps * term.time_variance().sqrt() if in_time is None else in_time @ maps
    return draws


def _residual_roots(
    term: Separable, known: Coordinates, rows: Rows, new: Coordinates
) -> Iterator[tuple[slice, Tensor]]:
    """Each group of new places, and a root of its residuals' covariance in space."""
    for part in linalg.chunks(len(new), 1, JOINT_PLACES):
        used, renumbered = rows.nodes[part].unique(return_inverse=True)
        weights = Rows(renumbered, rows.weights[part]).dense(len(used))
        residual = torch.cat([-weights, torch.eye(len(weights), dtype=weights.dtype)], 1)
        covariance = term.space_matrix(known[used].followed_by(new[part])).double()
        yield part, square_root(residual @ covariance @ residual.T).to(term.dtype)
