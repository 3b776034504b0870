"""An approximate inverse of the covariance between a series' readings."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from mssr_torch.models import linalg
from mssr_torch.models.series.axes import Timeline
from mssr_torch.models.series.factors import Patterns
from mssr_torch.models.series.local import krige
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.models.series.terms import Term

# The broad maps are this many eigenfunctions of the terms, found from this many nodes.
BROAD_MAPS, LANDMARKS = 16, 200
# The broad maps' amplitudes are solved together in runs of dates with about this many in all.
COUPLED = 512

Multipliers = Sequence[Callable[[Tensor], Tensor]]


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    """A sparse matrix from (n, w) entries."""
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=columns.dtype)
    return csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


class Preconditioner:
    """Vecchia's sparse inverse Q = LᵀL, which is good at short range, with a coarse correction.

    Its small errors add up over a whole map, and it knows nothing of patterns. So each date's readings are
    regressed on a few broad maps Z. What is left goes through Q, and the coefficients through their own covariance.
    """

    def __init__(
        self, terms: Sequence[Term], noise: float, cells: Cells, timeline: Timeline, in_space: Multipliers
    ) -> None:
        local = [term for term in terms if not isinstance(term.space, Patterns)]
        hoods = cells.earlier(history=timeline.related and timeline.size > 1)
        _, numbers, coefficients = (part.numpy() for part in krige(local, noise, cells, timeline, hoods, weights=True))
        n, self.cells = len(numbers), cells.observed.flatten().nonzero()[:, 0]
        self.factor = _rows(coefficients, numbers, n)
        self.maps, covariances = _broad_maps(terms, cells, in_space)
        at_readings, r = self.maps[cells.node].numpy(), self.maps.shape[1]

        # The blocks of Q within each date, times Z. Each date slot of L reaches a single date.
        weighted, slot_dates = np.zeros_like(at_readings), np.array(hoods.slots)[:, 0]
        for slot in np.unique(slot_dates):
            part = _rows(coefficients[:, slot_dates == slot], numbers[:, slot_dates == slot], n)
            weighted += part.T @ (part @ at_readings)
        counts = cells.observed.sum(1).tolist()
        pairs = zip(*(torch.from_numpy(x).split(counts) for x in (at_readings, weighted)), strict=True)
        root, self.inverse_root = _roots(torch.stack([maps.double().T @ both.double() for maps, both in pairs]))
        self.weighted = _rows(weighted, cells.date.numpy()[:, None] * r + np.arange(r, dtype=np.int32), len(counts) * r)

        in_time, self.runs = [term.time.matrix(timeline).double() for term in terms], []
        for run in linalg.chunks(timeline.size, r, COUPLED):
            roots, k = root[run].transpose(0, 1).flatten(1), run.stop - run.start
            total = torch.eye(k * r, dtype=torch.float64)
            for time, space in zip(in_time, covariances, strict=True):
                total.view(k, r, k, r).addcmul_((roots.T @ space @ roots).view(k, r, k, r), time[run, None, run, None])
            self.runs.append((run, linalg.whitener(total[None])[0].float()))

    def __call__(self, residual: Tensor) -> Tensor:
        projected = torch.from_numpy(self.weighted.T @ residual.numpy()).view(len(self.inverse_root), -1)
        broad = linalg.times(self.inverse_root.mT, projected)
        rest = residual - (linalg.times(self.inverse_root, broad) @ self.maps.T).view(-1).index_select(0, self.cells)
        fine = torch.from_numpy(self.factor.T @ (self.factor @ rest.numpy()))
        solved = [whitener @ broad[run].flatten() @ whitener for run, whitener in self.runs]
        leaked = (
            fine.new_zeros(len(broad) * len(self.maps)).index_copy_(0, self.cells, fine).view(len(broad), -1)
            @ self.maps
        )
        broad = torch.cat(solved).view_as(broad) - linalg.times(self.inverse_root.mT, leaked)
        return fine + torch.from_numpy(self.weighted @ linalg.times(self.inverse_root, broad).flatten().numpy())


def _broad_maps(terms: Sequence[Term], cells: Cells, in_space: Multipliers) -> tuple[Tensor, list[Tensor]]:
    """Z (d, r), and for each term the (r, r) M with which Z M Zᵀ is about its covariance between the nodes."""
    geometry, seen = cells.geometry, cells.observed.any(0).nonzero()
    marks = seen[torch.randperm(len(seen), generator=torch.Generator().manual_seed(0))[:LANDMARKS]]
    local = [term for term in terms if not isinstance(term.space, Patterns)]
    among = {term: term.over_nodes(geometry, marks, marks)[..., 0].double() for term in local}
    values, vectors = torch.linalg.eigh(torch.stack(list(among.values())).sum(0))
    kept = slice(-max(1, min(BROAD_MAPS, len(marks) // 8)), None)
    values, vectors = values[kept], vectors[:, kept]
    # Nyström's extension, as each term's product with spikes at the landmarks.
    spikes = torch.zeros(len(values), geometry.size, dtype=torch.float32)
    spikes[:, marks[:, 0]] = (vectors / values.clamp(min=1e-6 * values[-1])).T.float()
    maps = [
        reduce(torch.add, (multiply(spikes) for term, multiply in zip(terms, in_space, strict=True) if term in among)).T
    ]
    maps += [t.space.loadings * t.amplitude(geometry)[:, None] for t in terms if isinstance(t.space, Patterns)]
    owners = [None, *(term for term in terms if term not in among)]

    def covariance(term: Term) -> Tensor:
        blocks = [
            torch.eye(part.shape[1], dtype=torch.float64) * (o is term) for part, o in zip(maps, owners, strict=True)
        ]
        return torch.block_diag(vectors.T @ among[term] @ vectors if term in among else blocks[0], *blocks[1:])

    return torch.cat(maps, 1), [covariance(term) for term in terms]


def _roots(grams: Tensor) -> tuple[Tensor, Tensor]:
    """For (n, r, r) G: R with R Rᵀ = G, and R⁻ᵀ, both without the directions that a date's readings do not span."""
    scale = grams.diagonal(dim1=1, dim2=2).mean(0).clamp(min=1e-30).sqrt()[:, None]
    values, vectors = torch.linalg.eigh((grams + grams.mT) / 2 / scale / scale.T)
    roots = values.where(values > 1e-4 * values[:, -1:].clamp(min=1), 0).sqrt()[:, None]
    return vectors * scale * roots, (vectors / scale / roots.where(roots > 0, torch.inf)).float()
