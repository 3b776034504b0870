"""Filling a series in overlapping windows, which processes share and a stopped run does not repeat."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mssr_torch.basis import Rows
from mssr_torch.files import write_tensors
from mssr_torch.models import MixtureSSR
from mssr_torch.models.numerics import own_numerics
from mssr_torch.models.series.inference import Posterior, Window, series_part, windows
from mssr_torch.selection.calibration import Calibration, at_nodes
from mssr_torch.surfaces import Source, Times
from mssr_torch.surfaces.sources import digest
from mssr_torch.training.isolation import isolated
from mssr_torch.training.launch import launch
from mssr_torch.training.processes import Processes

T = TypeVar("T")
#: From (k,) rows of the source and their (k, layers, q) standardised results, to the results that are kept.
Finish = Callable[[Tensor, Tensor], Tensor]


class Series:
    """A source in the order of its times, and the model's results at q points for a window of it."""

    def __init__(
        self, model: MixtureSSR, calibration: Calibration, source: Source, times: Times | None, at: Rows
    ) -> None:
        self.model, self.calibration, self.source, self.at = model, calibration, source, at
        part = series_part(model)
        times = times if part.step is not None else None
        self.order = torch.arange(len(source)) if times is None else torch.from_numpy(times.order())
        self.days = None if times is None else torch.from_numpy(times.days)[self.order]
        size = part.window() if times is not None else min(part.window(), 256)
        self.windows = list(windows(len(source), size, related=times is not None))

    def rows(self, window: Window) -> Tensor:
        return self.order[window.whole][window.core]

    def values(self, window: Window) -> Tensor:
        rows = self.order[window.whole]
        return self.model.design(self.source.take(rows), rows).at_nodes().float()

    def posterior(self, window: Window, values: Tensor) -> Posterior:
        return Posterior(self.model, values, None if self.days is None else self.days[window.whole])

    def _spread(self, values: Tensor, nodes: Tensor) -> Tensor:
        usual = self.calibration.get("spread", 1.0)
        empty, live = (
            at_nodes(x, nodes, self.model.basis) for x in (self.calibration.get("empty_spread", usual), usual)
        )
        return torch.where(values.isnan().all(1, keepdim=True), empty, live).float()

    def moments(self, window: Window, values: Tensor, with_std: bool) -> Tensor:
        """(k, 1 or 3, q) the mean; and a new reading's standard deviation, and whether the one there is a spike."""
        solved = self.posterior(window, values)
        layers = [self.at.apply(solved.mean())]
        if with_std:
            nodes, place = self.at.nodes.unique(return_inverse=True)
            std = Rows(place, self.at.weights).apply(solved.variance(nodes)).sqrt() * self._spread(
                values, self.at.nodes[:, 0]
            )
            layers += [std, self.at.apply(solved.spikes.float()).round()]
        return torch.stack(layers, 1)[window.core]

    @torch.no_grad()
    @own_numerics()
    def draws(self, n_draws: int, generator: torch.Generator, finish: Finish) -> Tensor:
        """(n, n_draws, q). Each window goes on from the draws before it, so they are joint over the whole series."""
        results, before, reached = [], torch.empty(0), 0
        for window in self.windows:
            values, shared = self.values(window), reached - window.whole.start
            spread, drawn = self._spread(values, torch.arange(values.shape[1])), []
            solved = self.posterior(window, values) if not shared else None
            mean = None if solved is None else solved.mean()
            for k in range(n_draws):
                own = solved or self.posterior(window, torch.cat([before[k, -shared:], values[shared:]]))
                drawn.append((own.mean() if mean is None else mean) + spread * own.error_draw(generator))
            before, reached = torch.stack(drawn)[:, window.core], window.whole.start + window.core.stop
            results.append(finish(self.rows(window), self.at.apply(before.transpose(0, 1))))
        return torch.cat(results)[self.order.argsort()]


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
        return self.folder / f"window-{k:05d}.ckpt"

    def __getitem__(self, rows: Tensor) -> Tensor:
        place = self._place[rows]
        owner = torch.searchsorted(self._starts, place, right=True) - 1
        parts = [self._read(k)[place[owner == k] - self._starts[k]] for k in owner.unique().tolist()]
        return torch.cat(parts)[owner.argsort(stable=True).argsort()]


def fill(
    series: Series, with_std: bool, finish: Finish, folder: Path | None, devices: int, verbose: bool, asked: str
) -> Store | Tensor:
    """Results by row of the source. With a ``folder`` they stay on disk, where a later call finds them.

    ``asked`` describes what else they depend on than the model and the data.
    """
    count = len(series.windows)
    if folder is None and (devices == 1 or count == 1):
        with torch.no_grad(), own_numerics():
            shown = _shown(series.windows, verbose)
            parts = [finish(series.rows(w), series.moments(w, series.values(w), with_std)) for w in shown]
        return torch.cat(parts)[series.order.argsort()]
    scratch = tempfile.TemporaryDirectory(prefix="mssr-") if folder is None else None
    store = Store(series, Path(scratch.name) if scratch else folder or Path(), scratch)
    paths = [store.path(k) for k in range(count)]
    asked += digest(*series.model.state_dict().values(), *series.at)

    def work(processes: Processes) -> None:
        own = range(processes.rank, count, processes.size)
        with isolated():
            for k in _shown(own, verbose and not processes.rank):
                window, values = series.windows[k], series.values(series.windows[k])
                days = [] if series.days is None else [series.days[window.whole]]
                key = f"{asked} {with_std} {digest(values, series.rows(window), *days)}"
                if not paths[k].exists() or torch.load(paths[k], weights_only=True, mmap=True)["key"] != key:
                    result = finish(series.rows(window), series.moments(window, values, with_std))
                    write_tensors(paths[k], {"key": key, "result": result.clone()})

    launch(work, work, min(devices, count), 1)
    return store


def _shown(steps: Sequence[T], verbose: bool) -> Iterable[T]:
    return tqdm(steps, "filling", leave=False, disable=None if verbose and len(steps) > 1 else True)
