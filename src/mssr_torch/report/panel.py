"""A box of a figure that has no ticks. Dozens of matplotlib's own axes would take longer than a small fit does."""

from typing import Any, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import CircleCollection, LineCollection, QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.transforms import Bbox, BboxTransform, TransformedBbox

GAP_COLOUR = "#d9dde3"
# In square points.
DOT_AREA = 14
# Between a panel and the text beside it, in inches.
PAD = 0.04

A = TypeVar("A", bound=Artist)


class Panel:
    """Draws in the data's coordinates, within a ``box`` that is given in shares of the figure."""

    def __init__(self, figure: Figure, box: Bbox) -> None:
        self.figure = figure
        self.box = box
        self._pixels = TransformedBbox(box, figure.transFigure)
        self._view = Bbox.unit()
        self._transform = BboxTransform(self._view, self._pixels)

    def show(self, x: Any, y: Any) -> None:
        """Span these values along each axis, on the colour of a gap."""
        self._view.set_points(np.array([_span(x), _span(y)]).T)
        box = self.box
        self.figure.add_artist(Rectangle(box.p0, box.width, box.height, color=GAP_COLOUR, linewidth=0, zorder=0))

    def _add(self, artist: A) -> A:
        artist.set_clip_box(self._pixels)
        self.figure.add_artist(artist)
        return artist

    def cells(self, x: np.ndarray, y: np.ndarray, values: np.ndarray, cmap: str, vmin: float, vmax: float) -> QuadMesh:
        """(rows, columns) values between (columns + 1,) and (rows + 1,) edges."""
        corners = np.stack(np.meshgrid(x, y), 2)
        colours: dict[str, Any] = {"array": np.ma.masked_invalid(values), "cmap": cmap, "norm": Normalize(vmin, vmax)}
        return self._add(QuadMesh(corners, transform=self._transform, antialiased=False, linewidth=0, **colours))

    def dots(self, points: np.ndarray, values: np.ndarray, cmap: str, vmin: float, vmax: float) -> CircleCollection:
        """(n,) values at (n, 2) points."""
        colours: dict[str, Any] = {"array": values, "cmap": cmap, "norm": Normalize(vmin, vmax)}
        places = {"offsets": points, "offset_transform": self._transform}
        return self._add(CircleCollection([DOT_AREA], zorder=3, **places, **colours))

    def line(self, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
        self._add(Line2D(x, y, transform=self._transform, color="C0", marker=".", **style))

    def outlines(self, polygons: np.ndarray) -> None:
        """Of (n, corners, 2) polygons."""
        closed = np.concatenate([polygons, polygons[:, :1]], 1)
        self._add(LineCollection(list(closed), transform=self._transform, colors="white", linewidths=0.3))

    def title(self, text: str, size: float) -> None:
        above = self.box.y1 + PAD / self.figure.get_figheight()
        self.figure.text(self.box.x0 + self.box.width / 2, above, text, ha="center", va="baseline", fontsize=size)

    def name_row(self, name: str) -> None:
        left = self.box.x0 - PAD / self.figure.get_figwidth()
        self.figure.text(left, self.box.y0 + self.box.height / 2, name, rotation=90, ha="right", va="center", size=9)


def _span(values: Any) -> tuple[float, float]:
    low, high = float(np.min(values)), float(np.max(values))
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def edges(centres: np.ndarray) -> np.ndarray:
    """(n + 1,) of the cells around (n,) centres."""
    steps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.concatenate([centres[:1] - steps[0] / 2, centres + np.append(steps, steps[-1])[: len(centres)] / 2])
