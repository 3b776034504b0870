"""Figures of surfaces. Those of the paper are named by their numbers there."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from torch import Tensor

from mssr_torch.basis import Basis, MeshBasis
from mssr_torch.report.canvas import Canvas, colour_scale
from mssr_torch.report.charts import plain
from mssr_torch.report.panel import Panel
from mssr_torch.surfaces import Surfaces

UNCERTAINTY = "std"
# In inches. The layout is fixed, since fitting it to dozens of panels takes longer than a small fit does.
GAP = 0.07
LINE = 0.14  # of a title
LEFT = 0.3  # for the rows' names
RIGHT = 0.8  # for colour bars


def grid_of_panels(
    canvas: Canvas, rows: int, columns: int, height: float, title_lines: int, between: float = 0.0, below: float = 0.0
) -> tuple[Figure, list[list[Panel]]]:
    """With further room, in inches, ``between`` the rows and ``below`` each."""
    height = min(height, 10 / (columns * canvas.aspect))
    width = height * canvas.aspect
    row_step = height + below + between + GAP
    across = LEFT + columns * (width + GAP) - GAP + RIGHT
    down = GAP + LINE * title_lines + rows * row_step - between
    figure = Figure((across, down))

    def panel(row: int, column: int) -> Panel:
        left = LEFT + column * (width + GAP)
        bottom = GAP + below + (rows - 1 - row) * row_step
        return Panel(figure, Bbox.from_bounds(left / across, bottom / down, width / across, height / down))

    return figure, [[panel(row, column) for column in range(columns)] for row in range(rows)]


def _add_colour_bar(figure: Figure, drawn: Any, first: Panel, last: Panel) -> None:
    """To the right of the panels, beside the rows from that of ``first`` to that of ``last``."""
    across = figure.get_figwidth()
    low = last.box.y0
    height = first.box.y1 - low
    bar = figure.add_axes((1 - (RIGHT - GAP) / across, low + 0.08 * height, 0.08 / across, 0.8 * height))
    figure.colorbar(drawn, cax=bar)
    bar.tick_params(labelsize=7)
    bar.yaxis.get_offset_text().set(fontsize=7, horizontalalignment="left")


def comparison(canvas: Canvas, layers: Mapping[str, Surfaces | Tensor], titles: Sequence[object]) -> Figure:
    """A row for each layer, of readings or of (k, q) fields, and a column for each of k surfaces."""
    n_lines = max(len(str(title).split("\n")) for title in titles)
    figure, panels = grid_of_panels(
        canvas, len(layers), len(titles), 1.2 if len(canvas.points) < 1000 else 2.2, n_lines
    )
    values = {name: (x.values if isinstance(x, Surfaces) else x.flatten()).double() for name, x in layers.items()}
    scale = colour_scale(torch.cat([v for name, v in values.items() if name != UNCERTAINTY]))
    for row, (name, layer) in zip(panels, layers.items(), strict=True):
        style = colour_scale(values[name], "magma") | {"vmin": 0} if name == UNCERTAINTY else scale
        for j, panel in enumerate(row):
            drawn = (
                canvas.readings(panel, layer[j], **style)
                if isinstance(layer, Surfaces)
                else canvas.field(panel, layer[j], **style)
            )
        row[0].name_row(name)
        if drawn is not None:
            _add_colour_bar(figure, drawn, row[0], row[0])
    for panel, title in zip(panels[0], titles, strict=True):
        panel.title("\n".join(map(plain, str(title).split("\n"))), 8)
    return figure


def tiles(canvas: Canvas, fields: Tensor, titles: Sequence[str]) -> Figure:
    """(k, q) fields on one colour scale."""
    columns = min(len(fields), max(2, round(10 / canvas.aspect**1.5)))
    rows = math.ceil(len(fields) / columns)
    figure, panels = grid_of_panels(canvas, rows, columns, 1.0 if len(fields) > 6 else 2.2, 1, between=LINE)
    scale = colour_scale(fields)
    for panel, field, title in zip(chain(*panels), fields, titles, strict=False):
        drawn = canvas.field(panel, field, **scale)
        panel.title(plain(title), 7)
    if drawn is not None:
        _add_colour_bar(figure, drawn, panels[0][0], panels[-1][0])
    return figure


def _raster(basis: Basis, low: Tensor, high: Tensor, coefficients: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and the (k, side, side) surfaces over a box, with NaN outside the domain."""
    x, y = np.meshgrid(*(np.linspace(float(a), float(b), 41) for a, b in zip(low, high, strict=True)))
    rows, inside = basis.locate(torch.from_numpy(np.stack([x.ravel(), y.ravel()], 1)))
    return x, y, rows.apply(coefficients).where(inside, torch.nan).view(-1, *x.shape).numpy()


def basis_function(basis: Basis) -> Figure:
    """Figure 1: the function of a node near the middle of a two-dimensional basis."""
    positions = basis.positions()
    node = int((positions - positions.mean(0)).square().sum(1).argmin())
    low, high = positions[torch.from_numpy(basis.couplings()[[node]].indices).long()].aminmax(dim=0)
    x, y, z = _raster(basis, low, high, (torch.arange(basis.n_nodes) == node).double()[None])
    figure = Figure((4.8, 3.8))
    axes: Any = figure.add_axes((0, 0.03, 1, 1), projection="3d")
    axes.plot_surface(x, y, z[0], cmap="viridis", linewidth=0.1, edgecolor="white")
    axes.set(xlabel="x", ylabel="y")
    axes.locator_params(nbins=4)
    return figure


def mesh(basis: MeshBasis, aspect: float) -> Figure:
    figure = Figure((3.4 * aspect, 3.4), layout="constrained")
    figure.subplots().triplot(*basis.vertices.T, basis.cells, color="tab:blue", linewidth=0.3)
    return figure


def families(basis: Basis, means: Tensor) -> Figure:
    """Figure 5: (k, d) mean coefficients as surfaces, above the same as heat maps."""
    low, high = basis.positions().aminmax(dim=0)
    x, y, surfaces = _raster(basis, low, high, means)
    figure = Figure((2.2 * len(means), 4.2))
    figure.subplots_adjust(0.01, 0.02, 0.99, 1, wspace=0.04, hspace=0.04)
    scale = colour_scale(torch.from_numpy(surfaces))
    for k, z in enumerate(surfaces):
        relief: Any = figure.add_subplot(2, len(means), 1 + k, projection="3d")
        relief.plot_surface(x, y, z, **scale)
        relief.view_init(55, -75)
        relief.set_axis_off()
        flat = figure.add_subplot(2, len(means), len(means) + 1 + k, xticks=[], yticks=[])
        flat.pcolormesh(x, y, z, shading="nearest", **scale)
    return figure
