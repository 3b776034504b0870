"""The figures of surfaces with several channels: colour as colour, and others side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.data.channels import channel_of
from mssr_torch.data.readers.channels import COLOURS
from mssr_torch.report import pictures
from mssr_torch.report.canvas import Canvas, colour_scale
from mssr_torch.report.charts import plain
from mssr_torch.report.panel import GAP_COLOUR, Panel
from mssr_torch.surfaces import Data, Surfaces

MAX_CHANNELS = 6
# In inches: the room under a panel for its colour bar with the numbers, and the bar's own height.
BAR_ROOM = 0.3
BAR = 0.06


def n_shown(data: Data) -> int:
    """How many surfaces a figure has room for."""
    return 8 if _is_colour(data) else max(1, MAX_CHANNELS // len(data.about.channels))


def _is_colour(data: Data) -> bool:
    return tuple(own.variable for own in data.about.channels) == COLOURS


def comparison(data: Data, basis: Basis, layers: Mapping[str, Tensor], titles: Sequence[object]) -> Figure:
    """A row for each layer of (k, u) values at the data's sites, NaN in the gaps."""
    channel = data.source.sites[:, -1]
    parts = [channel_of(data, c) for c in range(min(MAX_CHANNELS, len(data.about.channels)))]
    if _is_colour(data):
        return _in_colour(parts[0], {name: layer.unflatten(1, (3, -1)) for name, layer in layers.items()}, titles)
    canvases = [Canvas(part.source, basis.plane) for part in parts]
    figure, panels = pictures.grid_of_panels(canvases[0], len(layers), len(titles) * len(parts), 2.0, 2, below=BAR_ROOM)
    for c, (part, canvas) in enumerate(zip(parts, canvases, strict=True)):
        own = {name: layer[:, channel == c] for name, layer in layers.items()}
        scale = colour_scale(torch.cat([layer for name, layer in own.items() if name != pictures.UNCERTAINTY]))
        for row, (name, layer) in zip(panels, own.items(), strict=True):
            style = colour_scale(layer, "magma") | {"vmin": 0} if name == pictures.UNCERTAINTY else scale
            surfaces = Surfaces.at_sites(layer, part.source.sites, part.source.grid)
            for j, panel in enumerate(row[c :: len(parts)]):
                if (drawn := canvas.readings(panel, surfaces[j], **style)) is not None:
                    _add_colour_bar(figure, drawn, panel)
        for panel, title in zip(panels[0][c :: len(parts)], titles, strict=True):
            panel.title(f"{plain(str(title))}\n{plain(str(part.about.variable))}", 8)
    for row, name in zip(panels, layers, strict=True):
        row[0].name_row(name)
    return figure


def _add_colour_bar(figure: Figure, drawn: Any, above: Panel) -> None:
    box = above.box
    height = BAR / figure.get_figheight()
    bar = figure.add_axes((box.x0 + 0.1 * box.width, box.y0 - 1.6 * height, 0.8 * box.width, height))
    figure.colorbar(drawn, cax=bar, location="bottom", ticks=MaxNLocator(3))
    bar.tick_params(labelsize=6)
    bar.xaxis.get_offset_text().set(fontsize=6)


def _in_colour(part: Data, layers: Mapping[str, Tensor], titles: Sequence[object]) -> Figure:
    """Of (k, 3, pixels) layers. A pixel that lacks only some colours is drawn without them."""
    grid = part.source.grid
    values = torch.cat([x.flatten() for name, x in layers.items() if name != pictures.UNCERTAINTY])
    assert grid is not None
    scale = colour_scale(values)
    figure = Figure((1.25 * len(titles) + 0.4, 1.25 * len(layers) + 0.3), layout="constrained")
    panels = figure.subplots(len(layers), len(titles), squeeze=False)
    for row, (name, layer) in zip(panels, layers.items(), strict=True):
        low, high = (0, colour_scale(layer)["vmax"]) if name == pictures.UNCERTAINTY else (scale["vmin"], scale["vmax"])
        for axes, image in zip(row, grid.arrange((layer - low) / (high - low)).movedim(1, -1).numpy(), strict=True):
            axes.imshow(np.dstack([np.nan_to_num(image).clip(0, 1), ~np.isnan(image).all(2)]), interpolation="nearest")
            axes.set(xticks=[], yticks=[], facecolor=GAP_COLOUR)
        row[0].set_ylabel(name, fontsize=9)
    for axes, title in zip(panels[0], titles, strict=True):
        axes.set_title(plain(str(title)), fontsize=8)
    return figure
