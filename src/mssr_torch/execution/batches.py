"""Cutting a source into minibatches of prepared designs, sharded over processes and cached."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.execution.processes import Processes
from mssr_torch.limits import check_memory
from mssr_torch.models import SurfaceModel
from mssr_torch.models.design import Design
from mssr_torch.numerics.context import is_differentiated, own_numerics
from mssr_torch.surfaces import Source, Surfaces
from mssr_torch.surfaces.batch import n_sites_read

UNLABELLED = -1
MAX_BATCH = 8192


class Block(NamedTuple):
    """Surfaces of one label, so that an E-step visits only that class's components."""

    design: Design
    label: int
    positions: Tensor  # (b,) among the surfaces of the ``Batches``


class Cache:
    """Designs kept between passes. Past its budget it keeps the earliest, which suits repeated sweeps."""

    def __init__(self, budget: int, keep: bool = True) -> None:
        self.budget = budget
        self.keep = keep
        self.designs = dict[Hashable, Design]()
        self._sizes: dict[Hashable, int] = {}
        self._lent: list[Hashable] = []

    @property
    def nbytes(self) -> int:
        return sum(self._sizes.values())

    def get(self, key: Hashable, build: Callable[[], Design]) -> Design:
        if key not in self.designs:
            self.designs[key] = build()
        self._lent.append(key)
        return self.designs[key]

    def settle(self) -> None:
        """Weigh the designs just used, which have grown by what a model stored in them."""
        self._sizes |= {key: self.designs[key].nbytes for key in self._lent}
        self._lent.clear()
        while self.nbytes > self.budget:
            del self.designs[self._sizes.popitem()[0]]

    def clear(self) -> None:
        for store in (self.designs, self._sizes, self._lent):
            store.clear()


def _loader(minibatches: Any) -> torch.utils.data.DataLoader[Any]:
    # Its own generator leaves the user's random state alone.
    return torch.utils.data.DataLoader(minibatches, batch_size=None, collate_fn=_unchanged, generator=torch.Generator())


def _unchanged(minibatch: Any) -> Any:
    return minibatch


class Prebuilt:
    """Minibatches that a recipe has prepared, each a random sample already."""

    def __init__(self, minibatches: Sequence[Any], n_surfaces: int = 0) -> None:
        self.minibatches = minibatches
        self.n_surfaces = n_surfaces

    @classmethod
    def for_em(cls, minibatches: Sequence[Any], processes: Processes) -> "Prebuilt":
        """This process's share of each, as the blocks that an E-step takes."""
        shares = [minibatch[processes.rank :: processes.size] for minibatch in minibatches]
        blocks = [[Block(share, UNLABELLED, torch.arange(len(share)))] if len(share) else [] for share in shares]
        return cls(blocks, sum(map(len, minibatches)))

    def __len__(self) -> int:
        return len(self.minibatches)

    def __getitem__(self, k: int) -> Any:
        return self.minibatches[k]

    def loader(self) -> torch.utils.data.DataLoader[Any]:
        return _loader(self.minibatches)


class Batches(torch.utils.data.Dataset[list[Block]]):
    """A map-style Dataset whose items are minibatches.

    Each process takes every ``processes.size``-th surface of each minibatch. So none is repeated as padding,
    and all processes take the same number of steps even if a class is absent from a shard.

    Args:
        source: the surfaces.
        labels: (n,) class of each, or ``UNLABELLED``.
        model: gives the basis, the standardisation and the memory that a surface takes.
        batch_size: surfaces a minibatch; by default as many as fit in a quarter of the budget.
    """

    def __init__(
        self,
        source: Source,
        labels: Tensor,
        model: SurfaceModel,
        cache: Cache,
        batch_size: int | None = None,
        processes: Processes | None = None,
    ) -> None:
        self.source = source
        self.labels = labels
        self.cache = cache
        self.processes = processes or Processes()
        self.model = model
        self._rows = torch.arange(len(source))
        self._identity = object()
        in_memory = isinstance(source, Surfaces)
        self._counts = source.counts.cpu() if isinstance(source, Surfaces) else torch.zeros_like(labels)
        self._n_sites = n_sites_read(source) if isinstance(source, Surfaces) else 0
        counts = self._counts if in_memory else source.take(self._rows[:: 1 + len(source) // 32]).counts
        each = model.footprint(max(1, int(counts.max()))) * model.means.element_size()
        each += 0 if in_memory else 24 * len(source.sites)
        roomy = min(MAX_BATCH, max(1, max(cache.budget, 2**26) // 4 // each)) * self.processes.size
        self.batch_size = batch_size or roomy
        check_memory(
            each * min(self.batch_size, len(source)) / self.processes.size, "a minibatch", "lower batch_size or nodes"
        )
        self._plan = self._by_label()

    def _by_label(self) -> list[Tensor]:
        """Minibatches of one label each, with surfaces of like size together so that little is padding."""
        counts = self._counts[self._rows]
        order = counts.argsort(stable=True)
        # Complete surfaces share one design, which a single gappy one among them would spoil.
        complete = (counts == self._n_sites) & (counts > 0)
        kind = 2 * self.labels
        if complete.sum() >= 32:
            kind[complete] += 1
        order = order[kind[order].argsort(stable=True)]
        runs = order.split(kind[order].unique_consecutive(return_counts=True)[1].tolist())
        return [batch for run in runs for batch in run.split(self.batch_size)]

    @property
    def n_surfaces(self) -> int:
        return len(self.labels)

    def only(self, keep: Tensor) -> "Batches":
        """The surfaces where (n,) ``keep`` is True. Whole classes reuse their cached designs."""
        other = copy.copy(self)
        other._rows = self._rows[keep]
        other.labels = self.labels[keep]
        other._plan = other._by_label()
        return other

    def every(self, step: int) -> "Batches":
        """Every ``step``-th surface, from the first."""
        return self.only(torch.arange(self.n_surfaces) % step == 0)

    def relabelled(self, labels: Tensor) -> "Batches":
        """The same surfaces under other (n,) labels."""
        other = copy.copy(self)
        other.labels = labels
        other._plan = other._by_label()
        return other

    def without_classes(self) -> "Batches":
        return self.relabelled(torch.full_like(self.labels, UNLABELLED))

    def shuffled(self, batch_size: int, generator: torch.Generator, parts: int = 1) -> "Batches":
        """Random samples of about that size, as stepwise EM needs. Each comes as that many minibatches."""
        other = copy.copy(self)
        order = torch.randperm(self.n_surfaces, generator=generator)
        samples = order.tensor_split(math.ceil(len(order) / batch_size))
        other._plan = [part for sample in samples for part in sample.sort().values.tensor_split(parts)]
        return other

    def __len__(self) -> int:
        return len(self._plan)

    def __getitem__(self, k: int) -> list[Block]:
        self.cache.settle()
        mine = self._plan[k][self.processes.rank :: self.processes.size]
        labels = self.labels[mine]
        if len(mine) and labels.min() == labels.max():
            return [self._block(mine, int(labels[0]))]
        return [self._block(mine[labels == label], label) for label in labels.unique().tolist()]

    def _block(self, positions: Tensor, label: int) -> Block:
        rows = self._rows[positions]

        def build() -> Design:
            return self.model.design(self.source.take(rows), rows)

        design = self.cache.get((self._identity, rows.numpy().tobytes()), build) if self.cache.keep else build()
        return Block(design, label, positions)

    def loader(self) -> torch.utils.data.DataLoader[list[Block]]:
        return _loader(self)

    def blocks(self) -> Iterator[Block]:
        """This process's blocks, one pass."""
        for k in range(len(self)):
            yield from self[k]
        self.cache.settle()

    def map(self, compute: Callable[[Block], Tensor]) -> Tensor:
        """(n, ...) a result for every surface, in order, on every process and on the source's device."""

        def of_block(block: Block) -> tuple[Tensor, Tensor]:
            return block.positions, compute(block).to(self.source.sites.device)

        with computing_on(self.source):
            parts = self.processes.gather(list(map(of_block, self.blocks())))
            result = parts[0][1].new_empty(self.n_surfaces, *parts[0][1].shape[1:])
            while parts:
                positions, values = parts.pop()
                result[positions] = values
        return result


@contextmanager
def computing_on(source: Source) -> Iterator[None]:
    """A block under the models' own numerics, with autograd on only if it follows the source's readings."""
    with torch.set_grad_enabled(isinstance(source, Surfaces) and is_differentiated(source.values)), own_numerics():
        yield
