"""What ``task.points``, ``task.grid``, ``task.regions`` and ``task.period`` ask for, of a fill or a forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mssr_torch.basis import Chart
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import read_file
from mssr_torch.data.readers.companions import at_places, field_named, read_places
from mssr_torch.data.writers.estimates import Estimates, axis_names, geotiff_profile, own_format, writer_of
from mssr_torch.data.writers.tables import TableWriter
from mssr_torch.errors import SettingError
from mssr_torch.estimators import SurfaceImputer
from mssr_torch.estimators.points import known_covariates
from mssr_torch.limits import check_memory
from mssr_torch.predictors.other_times import own_times
from mssr_torch.surfaces import Data, Grid, Surfaces, Times
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.geometry import longitude_span
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.means import write_means
from mssr_torch.tasks.run import Run


@dataclass(frozen=True)
class Requests:
    """They are read before the fit, so that a wrong one need not wait for it."""

    points: pd.DataFrame | None
    grid: Grid | None
    regions: Surfaces | None
    times: Times | None
    kind: str
    period: str | None
    levels: Sequence[float]  # of the quantiles

    @classmethod
    def of(cls, run: Run, data: Data) -> "Requests":
        task = settings.section(run.config, "task")
        about = data.about
        points = regions = grid = times = None
        if task.get("points") is not None:
            names = axis_names(about, about.dim(data.source))
            points = read_places(
                Path(task["points"]).expanduser(), names, about.covariate_names, run.config.data.get("encoding")
            )
        if task.get("regions") is not None:
            options = ReadOptions(**datasets.read_options(run.config))
            path = Path(str(run.config.data.path)).expanduser()
            regions = _at_sites(field_named(read_file, path, options, data, str(task["regions"])), data)
        if task.get("times") is not None:
            times = read_times([str(time) if about.times and about.times.calendar else time for time in task["times"]])
        kind = task.get("format", "auto")
        if task.get("grid") is not None:
            grid = _grid(task["grid"], data)
            if kind == "geotiff":
                geotiff_profile(data, grid)
        if about.covariates and data.grid is None:
            for places in points, None if grid is None else _table(data, grid.points):
                _check_covariates(data, places)
        if (period := task.get("period")) is not None:
            own_times(data).periods(period)
        return cls(points, grid, regions, times, kind, period, task.get("quantiles") or ())

    def answer(self, run: Run, imputer: SurfaceImputer, shown: Data, labels: np.ndarray | None) -> None:
        """Write each into a file of its own name."""
        with run.noting_warnings():
            if self.points is not None:
                self._estimates(imputer, shown, labels, self.points, None).write(run.folder / "points", "csv")
            if self.grid is not None:
                self._write_grid(run, imputer, shown, labels, self.grid)
            if self.regions is not None or self.period is not None:
                write_means(run, imputer, shown, labels, self.regions, self.period)
            if self.times is not None and self.points is None and self.grid is None:
                self.at_own_places(imputer, shown).write(run.folder / "times", self.kind)

    def at_own_places(self, imputer: SurfaceImputer, shown: Data) -> Estimates:
        about = shown.about
        grid = shown.grid
        sites = shown.source.sites[:, : about.dim(shown.source)]
        points = grid.sites if grid is not None else sites.unique(dim=0) if about.channels else sites
        return self._estimates(imputer, shown, None, _table(shown, points), grid)

    def _estimates(
        self,
        imputer: SurfaceImputer,
        shown: Data,
        labels: np.ndarray | None,
        places: pd.DataFrame,
        grid: Grid | None,
    ) -> Estimates:
        names = list(axis_names(shown.about, shown.about.dim(shown.source)))
        points = places if shown.about.axis_names else places[names].to_numpy(float)
        labels = labels if self.times is None else None
        layers = imputer.layers_at(shown, points, labels, at_times=self.times, levels=self.levels)
        mean, std, *quantiles = (layer.reshape(*layer.shape[:2], -1) for layer in layers)
        ids = shown.names if self.times is None else self.times.labels()
        times = shown.about.times if self.times is None else self.times
        return Estimates(shown, ids, times, places, grid, mean, std, dict(zip(self.levels, quantiles, strict=True)))

    def _write_grid(
        self, run: Run, imputer: SurfaceImputer, shown: Data, labels: np.ndarray | None, grid: Grid
    ) -> None:
        basis = imputer.model_.basis.plane
        if (self.kind if self.kind != "auto" else own_format(shown)) != "csv":
            grid = replace(grid, domain=basis.contains(grid.points).numpy().reshape(grid.shape))
            self._estimates(imputer, shown, labels, _table(shown, grid.sites), grid).write(
                run.folder / "grid", self.kind
            )
            return
        points = grid.points.unique(dim=0)
        points = points[basis.contains(points)]
        found = self._estimates(imputer, shown, labels, _table(shown, points), None)
        if isinstance(shown.writer, TableWriter) and not self.levels:
            shown.writer.write_grid(run.folder, found.ids, points.numpy(), found.mean[..., 0], found.std[..., 0])
        else:
            found.write(run.folder / "grid", "csv")


def _check_covariates(data: Data, places: pd.DataFrame | None) -> None:
    if places is None:
        return
    about = data.about
    known = {key: [getattr(field, key).double() for field in about.covariates] for key in ("points", "values")}
    points, given = (
        torch.tensor(places.reindex(columns=list(names)).to_numpy(float))
        for names in (axis_names(about, data.dim), about.covariate_names)
    )
    known_covariates(known | {"names": about.covariate_names}, points, given)


def _table(data: Data, points: torch.Tensor) -> pd.DataFrame:
    return pd.DataFrame(points.numpy(), columns=list(axis_names(data.about, points.shape[1])))


def _grid(sizes: list[int], data: Data) -> Grid:
    """Over the extent of the data's own places, with north at the top."""
    about = data.about
    sites = data.source.sites[:, : about.dim(data.source)]
    if len(sizes) != sites.shape[1] or not (about.axis_names or isinstance(writer_of(data), TableWriter)):
        raise SettingError(
            "task.grid", sizes, "one number for each coordinate of a long table, or of any data that has some"
        )
    check_memory(200 * len(data) * np.prod(sizes, dtype=float), "the grid", "lower task.grid")
    if about.geographic is not None:
        axis = about.geographic[0]
        sites = Chart({axis: sum(longitude_span(sites[:, axis].numpy())) / 2 - 180}).wrap(sites)
    axes = [np.linspace(own.min(), own.max(), n) for own, n in zip(sites.numpy().T, sizes, strict=True)]
    axes[1:2] = [axis[::-1] for axis in axes[1:2]]
    return Grid.of(sizes[::-1], axes[::-1])


def _at_sites(field: Surfaces, data: Data) -> Surfaces:
    """A field's one surface at the data's own sites, with no reading where it has none."""
    sites = data.source.sites
    values = at_places(field, sites[:, : data.about.dim(data.source)], "the regions", data.about.stations)
    return Surfaces.at_sites(torch.from_numpy(values)[None], sites)
