"""Drawing a surface, whatever its domain: a line, a map, or slices of a volume."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis, MeshBasis
from mssr_torch.report.panel import Panel, edges
from mssr_torch.surfaces import Grid, Source, Surfaces

MAX_SLICES = 4


class Canvas:
    """Where smooth surfaces are drawn: the data's own grid, or a raster over scattered points.

    Attributes:
        points: (q, dim) where ``field`` wants its values.
    """

    def __init__(self, source: Source, basis: Basis) -> None:
        self.basis = basis
        self.scattered = source.grid is None
        grid = source.grid
        if grid is None:
            low, high = basis.positions().aminmax(dim=0)
            side = (200, 90, 16)[basis.dim - 1]
            grid = Grid.of(
                [side] * basis.dim,
                [np.linspace(a, b, side) for a, b in zip(low.tolist(), high.tolist(), strict=True)][::-1],
            )
        inside = basis.contains(grid.points).numpy().reshape(grid.shape)
        self.grid = replace(grid, domain=inside if grid.domain is None else inside & grid.domain)
        self.points = self.grid.sites
        self.axes = [axis for axis in grid.axes if len(axis) > 1] or list(grid.axes[-1:])

    @property
    def aspect(self) -> float:
        """The width of a panel over its height."""
        if len(self.axes) == 2:
            return float(np.clip(np.ptp(self.axes[1]) / np.ptp(self.axes[0]), 0.5, 3))
        return 1.6 if len(self.axes) == 1 else 1.0

    def field(self, panel: Panel, values: Tensor, **style: Any) -> Any:
        """Draw (q,) values at ``points``, and return what a colour bar needs."""
        return self.image(panel, self.grid.arrange(values.detach()).numpy(), **style)

    def image(self, panel: Panel, array: np.ndarray, **style: Any) -> Any:
        array = array.reshape([len(axis) for axis in self.axes])
        if array.ndim == 1:
            panel.show(edges(self.axes[0]), _with_margin(style))
            panel.line(self.axes[0], array, markersize=2, linewidth=1)
            return None
        if array.ndim == 3:
            array = self._slices(array)
            x, y = np.arange(array.shape[1] + 1), -np.arange(array.shape[0] + 1)
        else:
            y, x = map(edges, self.axes)
        panel.show(x, y)
        domain = self.grid.domain
        if len(self.axes) == 2 and domain is not None and not domain.all():  # so that land does not look like a gap
            panel.cells(x, y, np.where(domain.reshape(array.shape), np.nan, 0), "Greys", 0, 1)
        return panel.cells(x, y, array, **style)

    def readings(self, panel: Panel, surface: Surfaces, **style: Any) -> Any:
        """Draw one surface's readings, and nothing between them."""
        if not self.scattered:
            return self.image(panel, surface.to_images()[0].numpy(), **style)
        points = self.basis.chart.wrap(surface.points).numpy()
        values = surface.values.numpy()
        if points.shape[1] == 1:
            panel.show(self.axes[0], _with_margin(style))
            panel.line(points[:, 0], values, linestyle="")
            return None
        panel.show(self.axes[-1], self.axes[-2])
        if isinstance(self.basis, MeshBasis) and self.basis.dim == 2:
            panel.outlines(np.asarray(self.basis.vertices)[self.basis.cells])
        return panel.dots(points[:, :2], values, **style)

    def _slices(self, volume: np.ndarray) -> np.ndarray:
        """Evenly spaced slices, two by two, with y up."""
        volume = volume[:, np.argsort(-self.axes[1])]
        chosen = volume[((np.arange(MAX_SLICES) + 0.5) * len(volume) / MAX_SLICES).astype(int)]
        tiles = np.pad(chosen, ((0, 0), (0, 1), (0, 1)), constant_values=np.nan)
        return np.block([[tiles[0], tiles[1]], [tiles[2], tiles[3]]])[:-1, :-1]


def colour_scale(values: Tensor, cmap: str = "viridis") -> dict[str, Any]:
    """One scale for several panels, not stretched by a few extremes."""
    finite = values[values.isfinite()].detach().double().numpy()
    low, high = np.percentile(finite, [0.5, 99.5]) if len(finite) else (0, 1)
    return {"cmap": cmap, "vmin": low, "vmax": high if high > low else low + max(1e-3 * abs(low), 1e-9)}


def _with_margin(style: dict[str, Any]) -> tuple[float, float]:
    room = 0.1 * (style["vmax"] - style["vmin"])
    return style["vmin"] - room, style["vmax"] + room


def spread_rows(count: int, most: int) -> Tensor:
    """Up to ``most`` positions spread evenly over ``count``."""
    return torch.linspace(0, count - 1, min(count, most)).round().long()
