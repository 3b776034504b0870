"""Figures that show no surface."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mssr_torch.selection import search
from mssr_torch.selection.separation import SEPARATION
from mssr_torch.surfaces import Times

# In inches, a wide character of a label.
CHARACTER = 0.1
# More classes than this leave no room for their names and counts.
MAX_NAMED = 25


def plain(text: object, most: int = 24) -> str:
    """A user's text, shortened, and safe from Matplotlib's formula parser."""
    text = str(text)
    return (text if len(text) <= most else "…" + text[1 - most :]).replace("$", r"\$")


def _with_margins(
    width: float, height: float, left: float = 1.05, bottom: float = 0.5, right: float = 0.2, top: float = 0.25
) -> Figure:
    """In inches, with room for any numbers. Fitting a layout would nearly double the time to draw."""
    figure = Figure((width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    return figure


def convergence(history: Sequence[float]) -> Figure:
    figure = _with_margins(4.8, 3.0)
    axes = figure.subplots()
    axes.plot(history, ".-")
    axes.set(xlabel="iteration", ylabel="objective per surface")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def time_axis(times: Times | None, count: int) -> np.ndarray:
    """Where to draw each surface: at its date, its year in an unusual calendar, or its number."""
    if times is None or times.year is None:
        return np.arange(count) if times is None else times.days
    return 1970 + times.days / times.year if times.year % 1 == 0 else (times.days * 86400).astype("datetime64[s]")


def coverage(shares: np.ndarray, times: Times | None) -> Figure:
    figure = _with_margins(6.4, 2.6, left=0.65, bottom=0.9, right=0.45)
    axes = figure.subplots()
    axes.plot(time_axis(times, len(shares)), shares, ".", markersize=3)
    axes.set(ylim=(-0.03, 1.03), xlabel="surface" if times is None else "time", ylabel="share")
    figure.axes[-1].tick_params("x", labelrotation=30)
    return figure


def traces(when: np.ndarray, layers: np.ndarray, titles: Sequence[str]) -> Figure:
    """(k, 5, n) for k sites: the fill, its interval's ends, the readings, and the readings that were hidden."""
    figure = _with_margins(9.6, 0.9 + 1.5 * len(layers), left=0.9, bottom=0.7, right=0.45, top=0.45)
    panels = figure.subplots(len(layers), sharex=True, squeeze=False)[:, 0]
    for axes, (mean, lower, upper, given, hidden), title in zip(panels, layers, titles, strict=True):
        axes.fill_between(when, lower, upper, alpha=0.25, linewidth=0, label="90% interval")
        axes.plot(when, mean, linewidth=1, label="filled")
        axes.plot(when, given, ".", color="black", markersize=3, label="observed")
        axes.plot(when, hidden, "x", color="tab:red", markersize=3, label="hidden")
        axes.set_title(plain(f"at {title}", 60), fontsize=8, pad=2)  # a factor on the values takes the left corner
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper right", ncols=4, fontsize=8, frameon=False)
    figure.axes[-1].tick_params("x", labelrotation=30)
    return figure


def searches(tried: Mapping[str, Sequence[Sequence[float]]]) -> Figure:
    """Each criterion against the number of components, with the lowest value marked."""
    several = len(tried) > 1
    figure = Figure((6.0, 3.0), layout="constrained") if several else _with_margins(4.8, 3.0)
    axes = figure.subplots()
    for name, pairs in tried.items():
        g, value = np.array(sorted(map(tuple, pairs))).T
        value = value - several * value[0]
        (line,) = axes.plot(g, value, ".-", label=plain(name.rpartition(": ")[0]))
        axes.plot(g[value.argmin()], value.min(), "o", color=line.get_color())
    axes.set(
        xlabel="components", ylabel=next(iter(tried)).rpartition(": ")[2] + several * ", change from one component"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if 1 < len(tried) <= 12:
        figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure


def cluster_counts(tried: Mapping[str, Sequence[Sequence[float]]], best: int, runner_up: int) -> Figure:
    """The evidence for each number of clusters."""
    figure = Figure((5.4, 3.2), layout="constrained")
    axes = figure.subplots()
    name, pairs = next(iter(tried.items()))
    axes.plot(*np.array(sorted(map(tuple, pairs))).T, ".-", color="black")
    if name == search.SEPARATION:
        axes.axhline(SEPARATION.clear, color="tab:green", linewidth=0.8, label="clear above this")
        axes.axhline(SEPARATION.plausible, color="0.6", linewidth=0.8, label="no gap below this")
    axes.axvline(best, color="tab:blue", label="chosen")
    axes.axvline(runner_up, color="tab:orange", linestyle="--", label="runner-up")
    axes.set(xlabel="clusters", ylabel=name.replace(" the two ", " the\ntwo "))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize=8)
    return figure


def visits(counts: np.ndarray) -> Figure:
    figure = Figure((4.8, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.hist(counts, min(50, 1 + np.ptp(counts)), range=(counts.min() - 0.5, counts.max() + 0.5), rwidth=0.9)
    axes.set(xlabel="readings", ylabel="subjects")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def confusion(truth: np.ndarray, guess: np.ndarray, name: str = "prediction") -> Figure:
    table = pd.crosstab(truth, guess)
    counts = table.to_numpy()
    rows, columns = (list(map(plain, names)) for names in table.axes)
    is_named = max(counts.shape) <= MAX_NAMED
    is_upright = is_named and max(map(len, columns)) > 3
    left = 0.45 + CHARACTER * (max(map(len, rows)) if is_named else 3)
    bottom = 0.45 + CHARACTER * (max(map(len, columns)) if is_upright else 1)
    figure = _with_margins(left + 4.2, bottom + 3.7, left, bottom, top=0.1)
    axes = figure.subplots()
    axes.imshow(np.sqrt(counts), cmap="Blues", aspect="auto")
    axes.set(xlabel=name, ylabel="label")
    if is_named:
        axes.set_xticks(range(len(columns)), columns, rotation=90 if is_upright else 0)
        axes.set_yticks(range(len(rows)), rows)
        for i, j in np.argwhere(counts):
            colour = "white" if counts[i, j] > 0.35 * counts.max() else "black"
            axes.text(
                j, i, counts[i, j], ha="center", va="center", fontsize=min(8, 110 / counts.shape[1]), color=colour
            )
    return figure
