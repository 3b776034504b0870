"""Drawing a surface, whatever its domain: a line, a map, or slices of a volume."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from torch import Tensor

from mssr_torch.basis import Basis, MeshBasis
from mssr_torch.surfaces import Grid, Source, Surfaces

GAP_COLOUR = "#d9dde3"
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

    def field(self, axes: Axes, values: Tensor, **style: Any) -> Any:
        """Draw (q,) values at ``points``, and return what a colour bar needs."""
        return self.image(axes, self.grid.arrange(values.detach()).numpy(), **style)

    def image(self, axes: Axes, array: np.ndarray, **style: Any) -> Any:
        array = array.reshape([len(axis) for axis in self.axes])
        self._frame(axes)
        if array.ndim == 1:
            axes.plot(self.axes[0], array, ".-", markersize=2, linewidth=1)
            axes.set_ylim(*_with_margin(style))
            return None
        if array.ndim == 3:
            return axes.imshow(self._slices(array), interpolation="nearest", aspect="auto", **style)
        if self.grid.domain is not None:  # so that land does not look like a gap
            outside = np.where(self.grid.domain.reshape(array.shape), np.nan, 0)
            axes.pcolormesh(self.axes[1], self.axes[0], outside, shading="nearest", cmap="Greys", vmin=0, vmax=1)
        return axes.pcolormesh(self.axes[1], self.axes[0], array, shading="nearest", **style)

    def readings(self, axes: Axes, surface: Surfaces, **style: Any) -> Any:
        """Draw one surface's readings, and nothing between them."""
        if not self.scattered:
            return self.image(axes, surface.to_images()[0].numpy(), **style)
        points = self.basis.chart.wrap(surface.points).numpy()
        values = surface.values.numpy()
        self._frame(axes)
        if points.shape[1] == 1:
            axes.plot(points[:, 0], values, ".")
            axes.set(xlim=self.axes[0][[0, -1]], ylim=_with_margin(style))
            return None
        self.mesh(axes)
        axes.set(xlim=self.axes[-1][[0, -1]], ylim=self.axes[-2][[0, -1]])
        return axes.scatter(points[:, 0], points[:, 1], c=values, s=12, zorder=3, **style)

    def mesh(self, axes: Axes, colour: str = "white") -> None:
        """The edges of a triangle mesh, if the basis has one."""
        if isinstance(self.basis, MeshBasis) and self.basis.dim == 2:
            axes.triplot(*self.basis.vertices.T, self.basis.cells, color=colour, linewidth=0.3)

    def _slices(self, volume: np.ndarray) -> np.ndarray:
        """Evenly spaced slices, two by two, with y up."""
        volume = volume[:, np.argsort(-self.axes[1])]
        chosen = volume[((np.arange(MAX_SLICES) + 0.5) * len(volume) / MAX_SLICES).astype(int)]
        tiles = np.pad(chosen, ((0, 0), (0, 1), (0, 1)), constant_values=np.nan)
        return np.block([[tiles[0], tiles[1]], [tiles[2], tiles[3]]])[:-1, :-1]

    @staticmethod
    def _frame(axes: Axes) -> None:
        axes.set_axis_off()
        axes.add_artist(Rectangle((0, 0), 1, 1, transform=axes.transAxes, color=GAP_COLOUR, linewidth=0, zorder=0))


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
