"""A torch DataLoader as the Dataset of its surfaces."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from mssr_torch.errors import InputError
from mssr_torch.limits import check_memory
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.items import unpacked


class _Batches(torch.utils.data.Dataset[tuple[Any, Any]]):
    """The surfaces of one pass over a loader, each with its label or None."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.items = list[tuple[Any, Any]]()
        size = 0
        for batch in loader:
            surfaces, labels = unpacked(batch)
            surfaces = surfaces if isinstance(surfaces, Surfaces) else as_floats(surfaces).detach().cpu()
            labels = labels.tolist() if isinstance(labels, Tensor) else labels
            self.items += [(surfaces[j], None if labels is None else labels[j]) for j in range(len(surfaces))]
            size += (surfaces.values if isinstance(surfaces, Surfaces) else surfaces).nbytes
            check_memory(size, "one pass over the DataLoader", "pass its Dataset, which is read as it is needed")

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, j: int) -> tuple[Any, Any]:
        return self.items[j]


def as_dataset(X: Any, is_training: bool) -> Any:
    """Read a DataLoader once, with its sampler and its ``collate_fn``. Any other X stays as it is."""
    if not isinstance(X, DataLoader):
        return X
    if not is_training and isinstance(X.sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler):
        raise InputError("this DataLoader shuffles, so the results would be in no known order: use shuffle=False")
    return _Batches(X)
