"""Reading surfaces from a user's own ``DataLoader``."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from mssr_torch.errors import InputError
from mssr_torch.execution.processes import Processes
from mssr_torch.models import SurfaceModel
from mssr_torch.models.posterior import as_days
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.items import unpacked

T = TypeVar("T")
Label = int | float | str


class Minibatch(NamedTuple):
    surfaces: Surfaces
    targets: Any  # whatever came paired with them, or None

    @classmethod
    def of(cls, batch: Any, model: SurfaceModel) -> "Minibatch":
        """From images or ``Surfaces``: alone, paired with labels, or in a dict."""
        data, targets = unpacked(batch)
        if not isinstance(data, Surfaces | Tensor | np.ndarray):
            raise InputError(
                f"a batch must hold images or Surfaces, alone or paired with labels, not {type(data).__name__}"
            )
        surfaces = model.as_surfaces(data if isinstance(data, Surfaces) else as_floats(data))
        surfaces = surfaces.with_values(surfaces.values.detach())
        if model.kind == "mixture" and model.effects is not None and surfaces.covariates is None:
            surfaces = surfaces.with_covariates(batch.get("covariates") if isinstance(batch, Mapping) else targets)
        return cls(surfaces, targets)

    def labels(self) -> list[Label]:
        """One a surface."""
        if self.targets is None:
            raise InputError("per_class=True needs batches of (surfaces, labels)")
        labels = np.ravel(self.targets.cpu() if isinstance(self.targets, Tensor) else self.targets).tolist()
        if len(labels) != len(self.surfaces):
            raise InputError(f"a batch has {len(self.surfaces)} surfaces but {len(labels)} labels")
        if any(isinstance(label, float) and not label.is_integer() for label in labels):
            raise InputError("the labels must name classes, but some are fractions or NaN")
        return labels


class Dated(NamedTuple):
    """Surfaces, and their (n,) times if they have any."""

    surfaces: Surfaces
    days: Tensor | None

    @classmethod
    def of(cls, batch: Any, model: SurfaceModel) -> "Dated":
        """From images or ``Surfaces``, alone or paired with times."""
        surfaces, times = Minibatch.of(batch, model)
        return cls(surfaces, as_days(times, len(surfaces)))

    @classmethod
    def cat(cls, parts: Sequence["Dated"]) -> "Dated":
        days = [part.days for part in parts if part.days is not None]
        return cls(Surfaces.cat([part.surfaces for part in parts]), torch.cat(days) if days else None)

    def take(self, rows: slice) -> "Dated":
        return Dated(self.surfaces[rows], None if self.days is None else self.days[rows])


def genuine_rows(loader: Any, batch_idx: int) -> slice:
    """The rows of a batch that are this process's own. A ``DistributedSampler`` pads its shard with repeats."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return slice(None)
    dataset: Any = sampler.dataset
    n_genuine = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return slice(max(0, n_genuine - batch_idx * loader.batch_sampler.batch_size))


def starting_sample(
    trainer: Trainer, model: SurfaceModel, labelled: bool, most_values: int, processes: Processes
) -> tuple[Surfaces, list[Label]] | None:
    """Surfaces from all over one pass, and their labels. Only the first process gets them."""
    parts = _from_one_pass(trainer, partial(_thinned, model=model, labelled=labelled), most_values, processes)
    if not parts:
        return None
    return Surfaces.cat([part.surfaces for part in parts]), [label for part in parts for label in part.labels]


def starting_series(trainer: Trainer, model: SurfaceModel, most_values: int, processes: Processes) -> Dated | None:
    """Likewise, the first surfaces of a pass, whose times then have their true steps."""
    parts = _from_one_pass(trainer, partial(_leading, model=model), most_values, processes)
    return Dated.cat(parts) if parts else None


def _from_one_pass(trainer: Trainer, read: Callable[..., list[T]], most_values: int, processes: Processes) -> list[T]:
    """What ``read`` keeps of the batches, on the first process; nothing on the others.

    A map-style data set is read in its own order, so neither shuffling nor sharding changes the result.
    """
    loader: Any = trainer.train_dataloader
    n_batches = trainer.num_training_batches
    is_map_style = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    if is_map_style and not trainer.fast_dev_run:  # type: ignore[attr-defined]
        batched = loader.batch_sampler is not None
        with torch.random.fork_rng(devices=[]):
            drawn = [int(j) for rows in loader.batch_sampler or () for j in rows] if batched else list(loader.sampler)
        rows = sorted(set(processes.gather(drawn)))
        if processes.rank:
            return []
        size = (loader.batch_size or 256) if batched else None
        parts = read(_again(loader, size, rows), most_values=most_values)
    else:
        batches = (
            _again(loader, loader.batch_size or getattr(loader.batch_sampler, "batch_size", None))
            if isinstance(loader, DataLoader)
            else loader
        )
        batches = islice(batches, None if n_batches == float("inf") else int(n_batches))
        parts = processes.gather(read(batches, most_values=most_values // processes.size))
        if processes.rank:
            return []
    if not parts:
        raise InputError("the training loader yields no surfaces")
    return parts


def _leading(batches: Iterable[Any], model: SurfaceModel, most_values: int) -> list[Dated]:
    parts = []
    for batch in batches:
        parts.append(Dated.of(batch, model))
        most_values -= len(parts[-1].surfaces.values)
        if most_values <= 0:
            break
    return parts


def _again(loader: DataLoader[Any], batch_size: int | None, rows: list[int] | None = None) -> DataLoader[Any]:
    """A loader of our own over the same data, since Lightning is already iterating the user's."""
    return DataLoader(
        loader.dataset, batch_size, sampler=rows, collate_fn=loader.collate_fn, generator=torch.Generator()
    )


class _Part(NamedTuple):
    surfaces: Surfaces
    labels: list[Label]
    places: np.ndarray  # of each surface among those of its label

    def every(self, stride: int) -> "_Part":
        rows = np.flatnonzero(self.places % stride == 0)
        return _Part(self.surfaces[rows], [self.labels[j] for j in rows], self.places[rows])


def _thinned(batches: Iterable[Any], model: SurfaceModel, labelled: bool, most_values: int) -> list[_Part]:
    """Every k-th surface of each label, with k doubled whenever they grow too many."""
    parts = list[_Part]()
    stride = 1
    held = 0
    seen = Counter[Label]()
    for batch in batches:
        minibatch = Minibatch.of(batch, model)
        labels: list[Label] = minibatch.labels() if labelled else [0] * len(minibatch.surfaces)
        places = np.zeros(len(labels), int)
        for j, label in enumerate(labels):
            places[j] = seen[label]
            seen[label] += 1
        parts.append(_Part(minibatch.surfaces, labels, places).every(stride))
        held += len(parts[-1].surfaces.values)
        if held > most_values:
            stride *= 2
            parts = [part.every(stride) for part in parts]
            held = sum(len(part.surfaces.values) for part in parts)
    return parts
