"""An approximate inverse of the covariance between a series' readings.

Vecchia's sparse inverse Q = LᵀL is good at short range. But its small errors add up over a whole map, and it knows
nothing of low-rank kernels. So each date's readings are regressed on a few broad maps Z, weighted by that date's
block of Q. What the regression leaves goes through Q, and its coefficients go through their own covariance.

For one date, with G = ZᵀQZ = R Rᵀ, the whitened coefficients are c = R⁻¹ZᵀQ y. The noise in them has unit variance,
and a term whose covariance is about Z M Zᵀ adds Rᵀ M R, times its correlation between the dates.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.kernels import Separable, Timeline
from mssr_torch.kernels.base import MatrixProduct
from mssr_torch.models.series.local import Kriged, krige
from mssr_torch.models.series.neighbours import Cells, Neighbourhoods
from mssr_torch.numerics import linalg, native, threads

# The broad maps are this many eigenfunctions of the kernels, found from this many nodes. A thorough Q needs half.
BROAD_MAPS = 16
LANDMARKS = 200
# Where detail lasts, a regression of each date alone breaks what Q expects from date to date, and iterations multiply.
# So there is only one broad map if a reading's own previous one usually has more than this weight in its forecast.
LASTING = 0.45
# The coefficients are solved together in runs of dates with about this many in all.
COUPLED = 512
# The microseconds that a row of L takes in each iteration.
ROW_COST = 0.05


class BroadMaps(NamedTuple):
    maps: Tensor  # Z, (d, r)
    covariances: list[Tensor]  # for each term, the (r, r) M with which Z M Zᵀ is about its covariance in space


class _Sparse:
    """An (n, width) matrix with equally many entries in each row. On the host, SciPy multiplies it faster."""

    def __init__(self, rows: Rows, width: int) -> None:
        self.rows = rows
        self.width = width
        self.on_host = _sparse(rows.weights.numpy(), rows.nodes.numpy(), width) if rows.weights.is_cpu else None

    def times(self, vector: Tensor) -> Tensor:
        if self.on_host is not None:
            return torch.from_numpy(self.on_host @ vector.numpy())
        return (self.rows.weights * vector[self.rows.nodes]).sum(1)

    def transposed_times(self, vector: Tensor) -> Tensor:
        if self.on_host is not None:
            return torch.from_numpy(self.on_host.T @ vector.numpy())
        terms = self.rows.weights * vector[:, None]
        return vector.new_zeros(self.width).index_add_(0, self.rows.nodes.flatten(), terms.flatten())


class Preconditioner:
    """Maps a residual at the n readings to about (K + σ² I)⁻¹ times it.

    Args:
        in_space: for each term, the product with its matrix between the nodes.
        is_thorough: whether to look for the most telling other dates, and to allow for detail that lasts.
        device: of the residuals. It is built on the host.
    """

    def __init__(
        self,
        terms: Sequence[Separable],
        noise: float,
        cells: Cells,
        timeline: Timeline,
        in_space: Sequence[MatrixProduct],
        is_thorough: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        self.cells = cells.observed.flatten().nonzero()[:, 0].to(device)
        loadings = [_loadings(term, cells) for term in terms]

        # 1. L, from the terms of full rank. If there is none, the low-rank ones must serve.
        local = [term for term, own in zip(terms, loadings, strict=True) if own is None] or terms
        if is_thorough and timeline.has_history:
            neighbourhoods = cells.most_telling(_at_a_node(local, noise, cells, timeline))
        else:
            neighbourhoods = cells.earlier(timeline.has_history)
        kriged = krige(local, noise, cells, timeline, neighbourhoods, with_weights=True)
        n_parts = threads.available(self.cells, ROW_COST * len(self.cells))
        parts = map(Rows, kriged.readings.to(device).chunk(n_parts), kriged.weights.to(device).chunk(n_parts))
        self.products = [_gram_product(rows, len(self.cells)) for rows in parts]

        # 2. Z, and Q Z within each date. The latter gets r columns for each date.
        n_maps = BROAD_MAPS
        if is_thorough:
            n_maps = 1 if _persistence(kriged, neighbourhoods) > LASTING else BROAD_MAPS // 2
        self.maps, covariances = _broad_maps(terms, loadings, cells, in_space, n_maps)
        rank = self.maps.shape[1]
        at_readings = self.maps[cells.node]
        weighted = _within_dates(kriged, neighbourhoods, at_readings)
        columns = cells.date[:, None] * rank + torch.arange(rank, dtype=torch.int32)
        self.weighted_maps = _Sparse(Rows(columns.to(device), weighted.to(device)), timeline.size * rank)

        # 3. R and R⁻ᵀ of each date's G.
        counts = cells.observed.sum(1).tolist()
        by_date = zip(at_readings.split(counts), weighted.split(counts), strict=True)
        root, inverse_root = _roots(torch.stack([maps.double().T @ both.double() for maps, both in by_date]))
        self.maps = self.maps.to(device)
        self.inverse_root = inverse_root.to(self.maps)

        # 4. For each run of dates, a whitener of the covariance of c.
        in_time = [term.time_matrix(timeline.dates).double() for term in terms]
        self.runs = [
            (run, _whitener(root[run], covariances, [time[run, run] for time in in_time]).to(self.maps))
            for run in linalg.chunks(timeline.size, rank, COUPLED)
        ]

    def __call__(self, residual: Tensor) -> Tensor:
        n_dates = len(self.inverse_root)

        # 1. Regress each date on the broad maps.
        projected = self.weighted_maps.transposed_times(residual).view(n_dates, -1)
        broad = linalg.times(self.inverse_root.mT, projected)
        fitted = linalg.times(self.inverse_root, broad) @ self.maps.T
        rest = residual - fitted.view(-1).index_select(0, self.cells)

        # 2. The rest goes through Q, and the coefficients through the inverse of their covariance.
        fine = reduce(Tensor.add_, threads.each(lambda product: product(rest), self.products, rest))
        solved = torch.cat([whitener @ broad[run].flatten() @ whitener for run, whitener in self.runs])

        # 3. The transpose of step 1, which keeps the whole symmetric.
        fine_maps = torch.zeros_like(fitted).view(-1).index_copy_(0, self.cells, fine).view_as(fitted)
        broad = solved.view_as(broad) - linalg.times(self.inverse_root.mT, fine_maps @ self.maps)
        coefficients = linalg.times(self.inverse_root, broad)
        return fine + self.weighted_maps.times(coefficients.flatten())


def _at_a_node(terms: Sequence[Separable], noise: float, cells: Cells, timeline: Timeline) -> Tensor:
    """(n, n) the covariance between the dates at a typical node."""
    some = cells.places[cells.node[:: 1 + len(cells.node) // LANDMARKS].long()]
    in_time = [term.time_matrix(timeline.dates) * term.in_space(some, some).mean() for term in terms]
    return torch.stack(in_time).sum(0) + noise * torch.eye(timeline.size)


def _gram_product(rows: Rows, width: int) -> Callable[[Tensor], Tensor]:
    """From a vector to Lᵀ L times it, for some rows of L."""
    if native.available("add_through_rows", rows.weights):
        return partial(_gram_product_in_c, rows)
    factor = _Sparse(rows, width)
    return lambda vector: factor.transposed_times(factor.times(vector))


def _gram_product_in_c(rows: Rows, vector: Tensor) -> Tensor:
    sums = torch.zeros_like(vector)
    native.call("add_through_rows", vector.dtype, *rows.nodes.shape, rows.weights, rows.nodes, vector, sums)
    return sums


def _sparse(values: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    """A sparse matrix from (n, w) entries."""
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=columns.dtype)
    return csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


def _persistence(kriged: Kriged, neighbourhoods: Neighbourhoods) -> float:
    """The median weight that the forecast of a reading gives to the earlier ones of its own node."""
    own_past = [k for k, (date, node) in enumerate(neighbourhoods.slots) if date > 0 and node == 0]
    return float((-kriged.weights[:, own_past].sum(1) / kriged.weights[:, -1]).median())


def _within_dates(kriged: Kriged, neighbourhoods: Neighbourhoods, maps: Tensor) -> Tensor:
    """(n, r) maps at the readings, times the blocks of Q within each date. Each date slot of L reaches one date."""
    date_slots = np.array(neighbourhoods.slots)[:, 0]
    product = np.zeros_like(maps.numpy())
    for slot in np.unique(date_slots):
        own = np.flatnonzero(date_slots == slot)
        factor = _sparse(kriged.weights.numpy().take(own, 1), kriged.readings.numpy().take(own, 1), len(maps))
        product += factor.T @ (factor @ maps.numpy())
    return torch.from_numpy(product)


def _loadings(term: Separable, cells: Cells) -> Tensor | None:
    """(d, k) a root of the term's covariance in space, if that has a low rank."""
    loadings = term.space.loadings(cells.places)
    return None if loadings is None else loadings * term.amplitude(cells.places)[:, None]


def _broad_maps(
    terms: Sequence[Separable],
    loadings: list[Tensor | None],
    cells: Cells,
    in_space: Sequence[MatrixProduct],
    most: int,
) -> BroadMaps:
    """The leading eigenfunctions of the full-rank terms together, followed by each low-rank term's own maps."""
    maps = []
    covariances = [torch.zeros(0, 0, dtype=torch.float64)] * len(terms)
    full = [k for k, own in enumerate(loadings) if own is None]
    if full:
        eigenfunctions = _eigenfunctions([terms[k] for k in full], [in_space[k] for k in full], cells, most)
        maps.append(eigenfunctions.maps)
        for k, covariance in zip(full, eigenfunctions.covariances, strict=True):
            covariances[k] = covariance
    for k, own in enumerate(loadings):
        if own is not None:
            before = sum(part.shape[1] for part in maps)
            covariances[k] = torch.tensor([0.0] * before + [1.0] * own.shape[1], dtype=torch.float64).diag()
            maps.append(own)
    rank = sum(part.shape[1] for part in maps)
    padded = [torch.nn.functional.pad(own, (0, rank - len(own)) * 2) for own in covariances]
    return BroadMaps(torch.cat(maps, 1), padded)


def _eigenfunctions(
    terms: Sequence[Separable], in_space: Sequence[MatrixProduct], cells: Cells, most: int
) -> BroadMaps:
    # 1. The leading eigenvectors among a few of the nodes that were read.
    read = cells.observed.any(0).nonzero()[:, 0]
    landmarks = read[torch.randperm(len(read), generator=torch.Generator().manual_seed(0))[:LANDMARKS]]
    among = [term.space_matrix(cells.places[landmarks]).double() for term in terms]
    values, vectors = torch.linalg.eigh(torch.stack(among).sum(0))
    rank = max(1, min(most, len(landmarks) // 8))
    values = values[-rank:]
    vectors = vectors[:, -rank:]

    # 2. Nyström's extension to all nodes: the product with maps that are zero but at the landmarks.
    impulses = torch.zeros(rank, len(cells.places), dtype=terms[0].dtype)
    impulses[:, landmarks] = (vectors / values.clamp(min=1e-6 * values[-1])).T.to(impulses)
    maps = reduce(torch.add, (multiply(impulses) for multiply in in_space)).T
    return BroadMaps(maps, [vectors.T @ matrix @ vectors for matrix in among])


def _roots(grams: Tensor) -> tuple[Tensor, Tensor]:
    """For (n, r, r) G: R with R Rᵀ = G, and R⁻ᵀ, both without the directions that a date's readings do not span."""
    scale = grams.diagonal(dim1=1, dim2=2).mean(0).clamp(min=1e-30).sqrt()[:, None]
    values, vectors = torch.linalg.eigh((grams + grams.mT) / 2 / scale / scale.T)
    roots = values.where(values > 1e-4 * values[:, -1:].clamp(min=1), 0).sqrt()[:, None]
    return vectors * scale * roots, vectors / scale / roots.where(roots > 0, torch.inf)


def _whitener(roots: Tensor, in_space: list[Tensor], in_time: list[Tensor]) -> Tensor:
    """(k r, k r) of I + Σ time(t, t') R_tᵀ M R_t', for k dates' (k, r, r) R and each term's M and (k, k) time."""
    k, r, _ = roots.shape
    side_by_side = roots.transpose(0, 1).flatten(1)
    total = torch.eye(k * r, dtype=torch.float64)
    for space, time in zip(in_space, in_time, strict=True):
        between_dates = (side_by_side.T @ space @ side_by_side).view(k, r, k, r)
        total.view(k, r, k, r).addcmul_(between_dates, time[:, None, :, None])
    return linalg.whitener(total[None])[0]
