"""A map of classes, with each one's probability and the uncertainty, on the input's grid and in its kind of file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from torch import Tensor

from mssr_torch.data.rasters import opened
from mssr_torch.data.writers.estimates import (
    arranged,
    axis_names,
    geotiff_profile,
    grid_mapping,
    netcdf_axes,
    own_format,
    with_station_names,
)
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.files import atomic
from mssr_torch.surfaces import Data, Grid


def palette(count: int) -> np.ndarray:
    """(count, 3) colours from 0 to 1, for the files and the report alike."""
    from matplotlib import colormaps

    name = "tab10" if count <= 10 else "tab20" if count <= 20 else "turbo"
    return colormaps[name](np.arange(count) if count <= 20 else np.linspace(0, 1, count))[:, :3]


@dataclass(frozen=True)
class ClassMap:
    """Of u places.

    Attributes:
        names: (k,) of the classes or clusters.
        probabilities: (u, k), with NaN at the places that have no reading.
    """

    stack: Data
    points: Tensor
    grid: Grid | None
    names: np.ndarray
    probabilities: np.ndarray

    @property
    def best(self) -> np.ndarray:
        """(u,) each place's position among the names, or -1."""
        return np.where(np.isnan(self.probabilities[:, 0]), -1, np.nan_to_num(self.probabilities).argmax(1))

    @property
    def uncertainty(self) -> np.ndarray:
        """(u,) the chance that the class is another."""
        return 1 - self.probabilities.max(1)

    def _coded(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The map of codes, each class's code, and the code for none. Small whole numbers are their own codes."""
        assert self.grid is not None
        are_codes = self.names.dtype.kind in "iu" and 0 <= self.names.min() <= self.names.max() < 2**16 - 1
        codes = self.names if are_codes else np.arange(1, len(self.names) + 1)
        dtype = np.uint8 if codes.max() < 255 else np.uint16
        none = int(np.iinfo(dtype).max)
        coded = np.nan_to_num(arranged(self.grid, np.append(codes, none)[self.best]), nan=none)
        return coded.astype(dtype), codes.astype(dtype), none

    def write(self, folder: Path, table: str) -> None:
        """Stations come back as a ``table`` of that name."""
        if self.grid is None or self.points.shape[1] == 1:
            self._table(folder / table, "cluster" if table == "clusters" else "prediction")
        else:
            {"geotiff": self._geotiff, "npz": self._arrays}.get(own_format(self.stack), self._netcdf)(folder)

    def _table(self, stem: Path, column: str) -> None:
        table = pd.DataFrame(self.points.numpy(), columns=list(axis_names(self.stack.about, self.points.shape[1])))
        table = with_station_names(table, self.stack.about)
        table[column] = np.append(self.names.astype(object), [None])[self.best]
        columns = {f"p_{name}": own for name, own in zip(self.names, self.probabilities.T, strict=True)}
        TextTarget().save(stem, table.assign(**columns, uncertainty=self.uncertainty))

    def _layers(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.grid is not None
        return arranged(self.grid, self.probabilities.T), arranged(self.grid, self.uncertainty)

    def _arrays(self, folder: Path) -> None:
        coded, codes, _ = self._coded()
        probability, uncertainty = self._layers()
        with atomic(folder / "map.npz") as path, path.open("wb") as file:
            names = self.names.astype(str)
            np.savez(file, classes=coded, codes=codes, names=names, probability=probability, uncertainty=uncertainty)

    def _netcdf(self, folder: Path) -> None:
        import xarray as xr

        coded, codes, none = self._coded()
        probability, uncertainty = self._layers()
        dims, coords = netcdf_axes(self.stack.about, self.grid, pd.DataFrame())
        meanings = " ".join(re.sub(r"[^\w.+@-]", "_", str(name)) for name in self.names)
        mapping, placed = grid_mapping(self.stack.about)
        variables: dict[str, Any] = {
            "class": (dims, coded, {"flag_values": codes, "flag_meanings": meanings} | placed),
            "probability": (("label", *dims), probability, placed),
            "uncertainty": (dims, uncertainty, {"long_name": "the chance that the class is another"} | placed),
        } | mapping
        dataset = xr.Dataset(variables, coords | {"label": self.names.astype(str)})
        with atomic(folder / "map.nc") as path:
            dataset.to_netcdf(path, encoding={"class": {"_FillValue": none}})

    def _geotiff(self, folder: Path) -> None:
        assert self.grid is not None
        coded, codes, none = self._coded()
        profile = geotiff_profile(self.stack, self.grid)
        by_code = dict(zip(codes.tolist(), map(str, self.names), strict=True))
        colours = (255 * palette(len(codes))).round().astype(int).tolist()
        with atomic(folder / "map.tif", sidecar=".aux.xml") as path:
            with opened(path, "w", count=1, dtype=coded.dtype, nodata=none, **profile) as file:
                file.write(coded, 1)
                file.write_colormap(1, {code: (*own, 255) for code, own in zip(by_code, colours, strict=True)})
                file.set_band_description(1, "class")
                file.update_tags(1, **{f"class_{code}": name for code, name in by_code.items()})
            _name_categories(Path(f"{path}.aux.xml"), by_code)
        probability, uncertainty = self._layers()
        layers = {"probability": (probability, by_code.values()), "uncertainty": (uncertainty[None], ["uncertainty"])}
        for name, (bands, titles) in layers.items():
            options = profile | {"count": len(bands), "dtype": "float32", "nodata": np.nan, "photometric": "minisblack"}
            with atomic(folder / f"{name}.tif", sidecar=".aux.xml") as path, opened(path, "w", **options) as file:
                file.write(bands.astype(np.float32))
                file.descriptions = tuple(titles)


def _name_categories(sidecar: Path, names: dict[int, str]) -> None:
    """GeoTIFF has no place for them, so GDAL and QGIS look in the file beside it."""
    root = ElementTree.parse(sidecar).getroot() if sidecar.exists() else ElementTree.Element("PAMDataset")
    categories = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for code in range(max(names) + 1):
        ElementTree.SubElement(categories, "Category").text = names.get(code, "")
    ElementTree.ElementTree(root).write(sidecar, encoding="utf-8")
