"""What ``task.points``, ``task.grid`` and ``task.regions`` ask for, of a fill or a forecast."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mssr_torch.basis import Chart
from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers import read_file
from mssr_torch.data.readers.companions import at_places, field_named, read_places
from mssr_torch.data.writers.estimates import Estimates, axis_names, form_of, geotiff_profile, own_format
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.data.writers.tables import TableForm
from mssr_torch.errors import SettingError
from mssr_torch.estimators import SurfaceImputer
from mssr_torch.limits import check_memory
from mssr_torch.surfaces import Grid, Surfaces, Times
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.summary import longitude_span
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.run import Run


@dataclass(frozen=True)
class Requests:
    """They are read before the fit, so that a wrong one need not wait for it."""

    points: pd.DataFrame | None
    grid: Grid | None
    regions: Surfaces | None
    times: Times | None
    kind: str

    @classmethod
    def of(cls, run: Run, collection: Collection) -> "Requests":
        task = settings.section(run.config, "task")
        for key in ("grid", "points", "regions", "times"):
            if task.get(key) is not None and collection.periods:
                raise SettingError(
                    f"task.{key}", task[key], "nothing with data.angle: add blank rows for what you want"
                )
        about = collection.about
        points = regions = grid = times = None
        if task.get("points") is not None:
            names = axis_names(about, about.dim(collection.source))
            points = read_places(Path(task["points"]).expanduser(), names, about.covariate_names)
        if task.get("regions") is not None:
            options = ReadOptions(**datasets.read_options(run.config))
            path = Path(str(run.config.data.path)).expanduser()
            regions = _at_sites(field_named(read_file, path, options, collection, str(task["regions"])), collection)
        if task.get("times") is not None:
            times = read_times([str(time) if about.times and about.times.calendar else time for time in task["times"]])
        kind = task.get("format", "auto")
        if task.get("grid") is not None:
            grid = _grid(task["grid"], collection)
            if kind == "geotiff":
                geotiff_profile(collection, grid)
        return cls(points, grid, regions, times, kind)

    def answer(self, run: Run, imputer: SurfaceImputer, shown: Collection, labels: np.ndarray | None) -> None:
        """Write each into a file of its own name."""
        with run.noting_warnings():
            if self.points is not None:
                self._estimates(imputer, shown, labels, self.points, None).write(run.folder / "points", "csv")
            if self.grid is not None:
                self._write_grid(run, imputer, shown, labels, self.grid)
            if self.regions is not None:
                _write_regions(run, imputer, shown, labels, self.regions)
            if self.times is not None and self.points is None and self.grid is None:
                self.at_own_places(imputer, shown).write(run.folder / "times", self.kind)

    def at_own_places(self, imputer: SurfaceImputer, shown: Collection) -> Estimates:
        about = shown.about
        grid = about.channels[0].grid if about.channels else shown.source.grid
        sites = shown.source.sites[:, : about.dim(shown.source)]
        points = grid.sites if grid is not None else sites.unique(dim=0) if about.channels else sites
        places = _table(shown, points)
        if shown.place_names is not None:
            places["name"] = shown.place_names
        return self._estimates(imputer, shown, None, places, grid)

    def _estimates(
        self,
        imputer: SurfaceImputer,
        shown: Collection,
        labels: np.ndarray | None,
        places: pd.DataFrame,
        grid: Grid | None,
    ) -> Estimates:
        names = list(axis_names(shown.about, shown.about.dim(shown.source)))
        points = places if shown.about.axis_names else places[names].to_numpy(float)
        labels = labels if self.times is None else None
        layers = imputer.predict_at(shown.described, points, labels, return_std=True, at_times=self.times)
        mean, std = (layer.reshape(*layer.shape[:2], -1) for layer in layers)
        ids = shown.names if self.times is None else self.times.labels()
        return Estimates(shown, ids, shown.about.times if self.times is None else self.times, places, grid, mean, std)

    def _write_grid(
        self, run: Run, imputer: SurfaceImputer, shown: Collection, labels: np.ndarray | None, grid: Grid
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
        if isinstance(shown.form, TableForm):
            shown.form.write_grid(run.folder, found.ids, points.numpy(), found.mean[..., 0], found.std[..., 0])
        else:
            found.write(run.folder / "grid", "csv")


def _table(collection: Collection, points: torch.Tensor) -> pd.DataFrame:
    return pd.DataFrame(points.numpy(), columns=list(axis_names(collection.about, points.shape[1])))


def _grid(sizes: list[int], collection: Collection) -> Grid:
    """Over the extent of the data's own places, with north at the top."""
    about = collection.about
    sites = collection.source.sites[:, : about.dim(collection.source)]
    if len(sizes) != sites.shape[1] or not (about.axis_names or isinstance(form_of(collection), TableForm)):
        raise SettingError(
            "task.grid", sizes, "one number for each coordinate of a long table, or of any data that has some"
        )
    check_memory(200 * len(collection) * np.prod(sizes, dtype=float), "the grid", "lower task.grid")
    if about.geographic is not None:
        axis = about.geographic[0]
        sites = Chart({axis: sum(longitude_span(sites[:, axis].numpy())) / 2 - 180}).wrap(sites)
    axes = [np.linspace(own.min(), own.max(), n) for own, n in zip(sites.numpy().T, sizes, strict=True)]
    axes[1:2] = [axis[::-1] for axis in axes[1:2]]
    return Grid.of(sizes[::-1], axes[::-1])


def _at_sites(field: Surfaces, collection: Collection) -> Surfaces:
    """A field's one surface at the collection's own sites, with no reading where it has none."""
    sites = collection.source.sites
    values = at_places(field, sites[:, : collection.about.dim(collection.source)], "the regions")
    return Surfaces.at_sites(torch.from_numpy(values)[None], sites)


def _write_regions(
    run: Run, imputer: SurfaceImputer, shown: Collection, labels: np.ndarray | None, regions: Surfaces
) -> None:
    numbers = regions.values[regions.values >= 0].unique().long().numpy()
    layers = imputer.average(shown.described, regions, return_std=True, y=labels)
    mean, std = (layer.reshape(len(shown) * len(numbers), -1) for layer in layers)
    columns = {shown.id_name: shown.names.repeat(len(numbers)), "region": np.tile(numbers, len(shown))}
    for c, own in enumerate(shown.about.channels or [shown.about]):
        name = own.variable or "value"
        columns |= {name: mean[:, c], f"{name}_std": std[:, c]}
    TextTarget().save(run.folder / "regions", pd.DataFrame(columns))
