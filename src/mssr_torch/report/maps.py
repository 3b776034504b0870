"""Figures of groups in space and in time: a map of classes with their areas, and regimes with their persistence."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mssr_torch.data.writers.estimates import arranged, axis_names
from mssr_torch.data.writers.maps import ClassMap, palette
from mssr_torch.report.charts import plain, time_axis
from mssr_torch.report.page import Report
from mssr_torch.surfaces import Times

MAX_NAMED = 20


def add_map(report: Report, found: ClassMap, areas: np.ndarray, unit: str) -> None:
    colours = palette(len(found.names))
    figure = Figure((10.0, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    of_classes = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    layers = (
        (np.where(found.best < 0, np.nan, found.best), of_classes),
        (found.uncertainty, {"cmap": "magma", "vmin": 0}),
    )
    points = np.pad(found.points.numpy(), ((0, 0), (0, 1)))
    names = (*axis_names(found.stack.about, found.points.shape[1]), "")
    for axes, (values, style), title in zip(panels, layers, ("class", "uncertainty"), strict=True):
        if found.grid is not None and len(found.grid.shape) == 2 == found.points.shape[1]:
            drawn = axes.pcolormesh(*found.grid.axes[::-1], arranged(found.grid, values), rasterized=True, **style)
        else:
            drawn = axes.scatter(points[:, 0], points[:, 1], c=values, s=24, **style)
        axes.set(title=title, xlabel=plain(names[0]), ylabel=plain(names[1]), aspect="equal" if names[1] else "auto")
        axes.tick_params(labelsize=7)
        axes.locator_params(nbins=4)
    figure.colorbar(drawn, ax=panels[1], shrink=0.7)
    handles = [Patch(color=colour, label=plain(name)) for name, colour in zip(found.names, colours, strict=True)]
    figure.legend(handles=handles[:MAX_NAMED], loc="outside lower center", ncols=6, frameon=False)
    report.add("map", "The likeliest class of each place, and the chance that it is another", figure)

    figure = Figure((5.6, 1.0 + 0.3 * len(areas)), layout="constrained")
    axes = figure.subplots()
    axes.barh(np.arange(len(areas)), areas, color=colours, tick_label=list(map(plain, found.names)))
    axes.set(xlabel=unit, ylim=(len(areas) - 0.5, -0.5))
    report.add("areas", "The area of each class", figure)


def add_regimes(report: Report, regimes: np.ndarray, times: Times | None, transitions: np.ndarray) -> None:
    k = len(transitions)
    figure = Figure((10.0, 1.4 + 0.45 * k), layout="constrained")
    course, table = figure.subplots(1, 2, width_ratios=(3.5, 1), sharey=True)
    course.scatter(time_axis(times, len(regimes)), regimes, c=palette(k)[regimes], marker="|", s=160, linewidths=1)
    labels = [f"{j}: lasts {1 / (1 - stay):.1f} steps" for j, stay in enumerate(transitions.diagonal())]
    course.set_yticks(range(k), labels)
    course.tick_params("x", labelrotation=30)
    table.imshow(transitions, cmap="Blues", vmin=0, vmax=1.6, aspect="auto")
    for (row, column), chance in np.ndenumerate(transitions):
        table.text(column, row, f"{chance:.2f}", ha="center", va="center", fontsize=7)
    table.set(xticks=range(k), xlabel="next regime")
    report.add("regimes", "Each date's regime, how long each lasts, and the chance of each change in a step", figure)
