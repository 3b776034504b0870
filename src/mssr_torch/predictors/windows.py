"""Filling a series in overlapping windows, which processes share and a stopped run does not repeat."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mssr_torch.execution.batches import computing_on
from mssr_torch.execution.isolation import isolated
from mssr_torch.execution.launch import launch
from mssr_torch.execution.processes import Processes
from mssr_torch.files import write_tensors
from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.models.windows import Window, windows
from mssr_torch.numerics import sharing
from mssr_torch.surfaces import Source, Times
from mssr_torch.surfaces.sources import digest

T = TypeVar("T")
#: From a posterior and the (k,) rows of the source that it is of, to a result for each of them.
Question = Callable[[Posterior, Tensor], Tensor]


class Series:
    """A source in the order of its times, cut into windows of ``size`` surfaces."""

    def __init__(self, model: SurfaceModel, source: Source, times: Times | None, size: int) -> None:
        self.model = model
        self.source = source
        self.order = torch.arange(len(source)) if times is None else torch.from_numpy(times.order())
        self.days = None if times is None else torch.from_numpy(times.days)
        self.windows = list(windows(len(source), size, related=times is not None))
        self.has_tiles = model.has_tiles(min(size, len(source)))

    def answer(self, question: Question, window: Window) -> Tensor:
        """For the surfaces in the window's core."""
        rows = self.order[window.whole]
        design = self.model.design(self.source.take(rows), rows)
        return question(self.model.condition(design, None if self.days is None else self.days[rows]), rows)[window.core]

    def fingerprint(self, window: Window) -> str:
        """Of all the data that the window's result depends on."""
        rows = self.order[window.whole]
        surfaces = self.source.take(rows)
        more = [] if self.days is None else [self.days[rows]]
        more += [] if surfaces.errors is None else [surfaces.errors]
        return f"{window.core} {digest(surfaces.values, surfaces.index, surfaces.site, surfaces.sites, rows, *more)}"


@dataclass
class Store:
    """Every window's result, in a folder. Indexing by (k,) rows of the source reads the few that hold them."""

    series: Series
    folder: Path
    _scratch: object = None  # a temporary folder, which lasts as long as this does

    def __post_init__(self) -> None:
        self._read = lru_cache(2)(lambda k: torch.load(self.path(k), weights_only=True)["result"])
        self._starts = torch.tensor([window.whole.start + window.core.start for window in self.series.windows])
        self._place = self.series.order.argsort()

    def path(self, k: int) -> Path:
        return _path(self.folder, k)

    def __getitem__(self, rows: Tensor) -> Tensor:
        place = self._place[rows]
        owner = torch.searchsorted(self._starts, place, right=True) - 1
        parts = [self._read(k)[place[owner == k] - self._starts[k]] for k in owner.unique().tolist()]
        return torch.cat(parts)[owner.argsort(stable=True).argsort()]


def _path(folder: Path, k: int) -> Path:
    return folder / f"window-{k:05d}.ckpt"


def fill(
    series: Series, question: Question, folder: Path | None, devices: int, verbose: bool, asked: str
) -> Store | Tensor:
    """Results by row of the source. With a ``folder`` they stay on disk, where a later call finds them.

    ``asked`` describes what else they depend on than the model and the data.
    """
    devices = devices if series.has_tiles else min(devices, len(series.windows))
    if folder is None and devices == 1:
        with computing_on(series.source):
            parts = [series.answer(question, window) for window in _shown(series.windows, verbose)]
        return torch.cat(parts)[series.order.argsort()].to(series.source.sites.device)
    scratch = tempfile.TemporaryDirectory(prefix="mssr-") if folder is None else None
    store = Store(series, Path(scratch.name) if scratch else folder or Path(), scratch)
    asked += digest(*series.model.state_dict().values())
    work = partial(_fill_share, series, question, store.folder, verbose, asked)
    launch(work, work, devices, 1)
    return store


def _fill_share(
    series: Series, question: Question, folder: Path, verbose: bool, asked: str, processes: Processes
) -> None:
    """Write the windows that are not there yet. The processes take turns, or else share each window's tiles."""
    team = processes if series.has_tiles else Processes()
    own = range(len(series.windows))[slice(None) if series.has_tiles else slice(processes.rank, None, processes.size)]
    with isolated(), sharing.among(team):
        for k in _shown(own, verbose and processes.rank == 0):
            path = _path(folder, k)
            key = f"{asked} {series.fingerprint(series.windows[k])}"
            if team.once(partial(_is_saved, path, key)):
                continue
            result = series.answer(question, series.windows[k])
            if team.rank == 0:
                write_tensors(path, {"key": key, "result": result.cpu().clone()})


def _is_saved(path: Path, key: str) -> bool:
    return path.exists() and torch.load(path, weights_only=True, mmap=True)["key"] == key


def _shown(steps: Sequence[T], verbose: bool) -> Iterable[T]:
    return tqdm(steps, "filling", leave=False, disable=None if verbose and len(steps) > 1 else True)
