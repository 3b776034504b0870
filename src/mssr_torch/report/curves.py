"""Pictures of curves, with axes in the user's units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from torch import Tensor

from mssr_torch.data.writers.filled import INTERVAL
from mssr_torch.inputs.kinds import evident_bounds
from mssr_torch.models.posterior import shortlist
from mssr_torch.predictors import FillPredictor
from mssr_torch.report.canvas import spread_rows
from mssr_torch.report.charts import plain
from mssr_torch.report.page import Report
from mssr_torch.selection.calibration import Z_90
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.channels import channel_numbers, in_channels, one_channel

if TYPE_CHECKING:
    from mssr_torch.estimators import SurfaceEstimator

# A curve is drawn at its own grid's points up to this many, or else at this many even ones.
MAX_POINTS = 400
EVEN_POINTS = 200
MAX_CHANNELS = 4
MAX_GROUPS = 12
PANELS_A_ROW = 4
SUBJECTS = 8
# The bands and the components come from this many subjects, and so many of a group's are drawn behind its mean.
MEMBERS = 1000
TRACED = 25
COMPONENTS = 3
# A component with less of the variance could not be told from the mean.
MIN_SHARE = 1e-3
# A mean curve is drawn between its members' third visit from either end.
OUTER_VISITS = 3
_OF_GROUPS = "Each group's mean curve and some of its members. The dashed lines hold 80% of the members' curves"


class Frame:
    """Where the data's curves are drawn, and how their axes are named.

    Attributes:
        x: (q,) along the axis.
        points: (channels · q, dim) the same, as a model takes them.
    """

    def __init__(self, data: Data, estimator: SurfaceEstimator | None = None) -> None:
        self.about = data.about
        x = data.source.sites[:, 0].unique()
        if estimator is not None and (inside := estimator.model_.basis.plane.contains(x)).any():
            x = x[inside]
        is_grid = data.source.grid is not None and len(x) <= MAX_POINTS
        self.x = x if is_grid else torch.linspace(float(x[0]), float(x[-1]), EVEN_POINTS, dtype=x.dtype)
        n_channels = len(self.about.channels)
        self.points = in_channels([self.x[:, None]] * n_channels) if n_channels else self.x[:, None]
        self.n_channels = max(1, min(MAX_CHANNELS, n_channels))

    def along(self, x: Tensor) -> np.ndarray:
        return (x.numpy() * 86400).astype("datetime64[s]") if self.about.axis_has_dates else x.numpy()

    def panels(self, titles: Sequence[str]) -> tuple[Figure, np.ndarray]:
        """A figure, and its (titles, channels) axes."""
        n_columns = min(PANELS_A_ROW, len(titles))
        n_rows = -(-len(titles) // n_columns) * self.n_channels
        figure = Figure((max(5.0, 0.6 + 2.5 * n_columns), 0.8 + 1.9 * n_rows), layout="constrained")
        grid = figure.subplots(n_rows, n_columns, squeeze=False).reshape(-1, self.n_channels, n_columns)
        panels = grid.transpose(0, 2, 1).reshape(-1, self.n_channels)
        for axes in panels[len(titles) :].ravel():
            axes.remove()
        for (k, c), axes in np.ndenumerate(panels[: len(titles)]):
            own = self.about.of_channel(c) if self.about.channels else self.about
            axes.sharex(panels[0, 0])
            axes.sharey(panels[0, c])
            axes.tick_params(labelsize=8)
            axes.set_title(plain(titles[k], 34) if c == 0 else "", fontsize=9)
            if k % n_columns == 0:
                axes.set_ylabel(plain((own.variable or "value") + (f" ({own.units})" if own.units else "")), fontsize=9)
            if k >= len(titles) - n_columns and c == self.n_channels - 1:
                axes.set_xlabel(plain("".join(self.about.axis_names) or "position", 34), fontsize=9)
            if self.about.axis_has_dates:
                axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
                axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return figure, panels[: len(titles)]

    def split(self, values: Tensor) -> Tensor:
        """(..., channels, q) of values at ``points``."""
        return values.unflatten(-1, (-1, len(self.x)))

    def has_data(self, members: Surfaces) -> Tensor:
        """(channels, q) True along the stretch that some subjects' visits cover."""
        is_covered = torch.zeros(len(self.points), dtype=torch.bool).view(-1, len(self.x))
        channel = channel_numbers(members.points, self.about)
        for c in channel.unique().tolist():
            visits = members.points[channel == c, 0].sort().values
            outer = min(OUTER_VISITS - 1, (len(visits) - 1) // 4)
            is_covered[c] = (visits[outer] <= self.x) & (self.x <= visits[-1 - outer])
        return is_covered

    def readings(self, axes: Axes, subject: Surfaces, channel: int, *style: str, **more: object) -> None:
        own = one_channel(subject, channel) if self.about.channels else subject
        axes.plot(self.along(own.points[:, 0]), own.values.numpy(), *style, **more)  # type: ignore[arg-type]


def describe(
    report: Report,
    estimator: SurfaceEstimator,
    whole: Data,
    shown: Data,
    groups: np.ndarray | None = None,
) -> None:
    """Add each of the (n,) ``groups``' mean and band, some subjects with their intervals, and the main components."""
    frame = Frame(shown, estimator)
    model = estimator.model_
    rows = spread_rows(len(shown), MEMBERS)
    members = shown.source.take(rows)
    members = members.where(model.basis.contains(members.sites)[members.site])
    responsibilities = shortlist(model.joint_log_prob(members, exact=False))
    posterior = model.condition(members, responsibilities=responsibilities)
    # Draws and not means, or the band of subjects with few visits would be too narrow.
    drawn = posterior.sample(frame.points, 1, generator=torch.Generator().manual_seed(0), noise=False)[0]
    names = np.full(len(shown), "all") if groups is None else groups.astype(str)
    possible = partial(_within_bounds, shown, members, frame.points)
    means = possible(posterior.mean(frame.points))
    caption = _OF_GROUPS
    bands = None
    if groups is not None and "classes" in estimator.predictor_.calibration:
        bands = _class_curves(estimator, frame, members, responsibilities.argmax(1).cpu())
        report.add("class_means", "The classes' mean curves, with 95% confidence bands", _classes(frame, bands))
        caption += ". The shaded band is the 95% confidence band of the mean"
    figure = _groups(frame, members, means, possible(drawn), names[rows.numpy()], Counter(names.tolist()), bands)
    report.add("component_means", caption, figure)

    some = spread_rows(len(rows), SUBJECTS // min(2, frame.n_channels))
    if isinstance(estimator.predictor_, FillPredictor):
        found = estimator.predictor_.at_points(Data(members[some]), None, frame.points, None, True, None, INTERVAL)
        layers = found[:, [0, 3, 4]]
    else:
        mean, variance = model.condition(members[some], responsibilities=responsibilities[some]).moments(frame.points)
        reach = Z_90 * variance.sqrt()
        layers = possible(model.to_units(torch.stack([mean, mean - reach, mean + reach], 1), frame.points))
    figure = subjects(frame, shown, rows[some], whole, layers)
    report.add("recovery", "Some subjects: their readings, and their curves with 90% intervals for a reading", figure)
    if len(rows) > COMPONENTS:
        caption = "The leading principal components: the mean, two standard deviations up and down"
        report.add("principal_components", caption, _components(frame, drawn))


def _within_bounds(data: Data, sample: Surfaces, points: Tensor, values: Tensor) -> Tensor:
    """(..., q) values at (q, dim) points, within the bounds that the data declares or that a sample of it shows."""
    channel = channel_numbers(sample.points, data.about)
    readings = [sample.values[channel == c] for c in range(len(data.about.quantities))]
    pairs = zip(readings, data.about.quantities, strict=True)
    ends = values.new_tensor([evident_bounds(x, own.bounds) if len(x) > 1 else own.bounds for x, own in pairs])
    return values.clamp(*ends[channel_numbers(points, data.about)].T)


def describe_places(report: Report, estimator: SurfaceEstimator, curves: Data, groups: np.ndarray) -> None:
    """Add the seasonal curve of each of the (n,) ``groups`` of some places, with its band."""
    frame = Frame(curves, estimator)
    model = estimator.model_
    members = curves.source.take(torch.arange(len(curves)))
    posterior = model.condition(members, responsibilities=shortlist(model.joint_log_prob(members, exact=False)))
    drawn = posterior.sample(frame.points, 1, generator=torch.Generator().manual_seed(0), noise=False)[0]
    figure = _groups(frame, members, posterior.mean(frame.points), drawn, groups.astype(str), {})
    report.add("component_means", _OF_GROUPS, figure)


def _class_curves(mixture: SurfaceEstimator, frame: Frame, members: Surfaces, classes: Tensor) -> Tensor:
    """(g, 3, channels, q) each latent class's mean and the ends of its confidence band, with NaN beyond its visits."""
    from mssr_torch.estimators.summary import Estimates

    curves = frame.split(Estimates(mixture.predictor_).mean_curves(frame.points)).transpose(0, 1)
    is_covered = torch.stack([frame.has_data(members[classes == k]) for k in range(len(curves))])
    return curves.where(is_covered[:, None], torch.nan)


def mean_curve_table(mixture: SurfaceEstimator, data: Data, classes: np.ndarray) -> pd.DataFrame:
    """The same for subjects in (n,) classes, with a row for each class, channel and point."""
    frame = Frame(data, mixture)
    curves = _class_curves(mixture, frame, data.source.take(torch.arange(len(data))), torch.from_numpy(classes))
    keys = [range(len(curves)), [own.variable or "value" for own in data.about.quantities], frame.along(frame.x)]
    index = pd.MultiIndex.from_product(
        keys, names=["cluster", "quantity", "".join(data.about.axis_names) or "position"]
    )
    table = pd.DataFrame(curves.movedim(1, -1).flatten(0, 2).numpy(), index, ["mean", "lower", "upper"])
    return table.dropna(subset="mean").reset_index(allow_duplicates=True)


def _classes(frame: Frame, bands: Tensor) -> Figure:
    figure, panels = frame.panels([""])
    figure.set_size_inches(6, 1 + 2.6 * frame.n_channels)
    for c, axes in enumerate(panels[0]):
        for k, (mean, lower, upper) in enumerate(bands[:, :, c].numpy()):
            axes.fill_between(frame.along(frame.x), lower, upper, color=f"C{k}", alpha=0.25, linewidth=0)
            axes.plot(frame.along(frame.x), mean, color=f"C{k}", linewidth=2, label=f"cluster {k}")
    panels[0, 0].legend(fontsize=8, frameon=False)
    return figure


def _groups(
    frame: Frame,
    members: Surfaces,
    means: Tensor,
    drawn: Tensor,
    names: np.ndarray,
    sizes: dict[str, int],
    bands: Tensor | None = None,
) -> Figure:
    """A panel for each of the members' (n,) ``names``. Latent classes have the ``bands`` of ``_class_curves``."""
    shown = sorted(
        sorted(set(names), key=lambda name: -np.sum(names == name))[:MAX_GROUPS], key=lambda name: (len(name), name)
    )
    figure, panels = frame.panels([f"{name}: {sizes[name]:,} subjects" if sizes else name for name in shown])
    x = frame.along(frame.x)
    for (k, c), axes in np.ndenumerate(panels):
        own = torch.from_numpy(names == shown[k]).nonzero()[:, 0]
        for row in own[spread_rows(len(own), TRACED)].tolist():
            marker = "." if members.counts[row] <= 12 * frame.n_channels else ""
            frame.readings(axes, members[row], c, f"{marker}-", color="0.6", linewidth=0.4, markersize=2, alpha=0.6)
        blank = np.where(frame.has_data(members[own])[c], 0, np.nan)
        mean = frame.split(means)[own, c].mean(0).numpy() + blank
        colour = f"C{k}"
        if bands is not None:
            number = int(shown[k].split()[-1])
            colour = f"C{number}"
            mean, lower, upper = bands[number, :, c].numpy()
            axes.fill_between(x, lower, upper, color=colour, alpha=0.35, linewidth=0, zorder=3)
        for edge in np.quantile(frame.split(drawn)[own, c].numpy(), [0.1, 0.9], axis=0):
            axes.plot(x, edge + blank, "--", color=colour, linewidth=1, zorder=3)
        axes.plot(x, mean, color=colour, linewidth=2, zorder=4)
    return figure


def subjects(
    frame: Frame, shown: Data, rows: Tensor, whole: Data | None = None, layers: Tensor | None = None
) -> Figure:
    """Their readings, any that only ``whole`` has, and (k, 3, points) curves with the ends of their intervals."""
    figure, panels = frame.panels([f"{shown.id_name} {name}" for name in shown.names[rows.numpy()]])
    x = frame.along(frame.x)
    for (k, c), axes in np.ndenumerate(panels):
        given = shown.source.take(rows[k : k + 1])
        if layers is not None:
            mean, lower, upper = frame.split(layers)[k, :, c].numpy()
            axes.fill_between(x, lower, upper, alpha=0.25, linewidth=0, label="90% interval")
            axes.plot(x, mean, linewidth=1.2, label="curve")
        if whole is not None:
            truth = whole.source.take(rows[k : k + 1])
            hidden = truth.where(~torch.isin(truth.site, given.site))
            if len(hidden.values):
                size = 4 if len(hidden.values) < 30 else 2
                frame.readings(axes, hidden, c, "x", color="tab:red", markersize=size, label="hidden")
        frame.readings(axes, given, c, ".", color="black", markersize=5 if len(given.values) < 30 else 2, label="read")
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=4, fontsize=8, frameon=False)
    return figure


def _components(frame: Frame, drawn: Tensor) -> Figure:
    curves = frame.split(drawn).double()
    mean = curves.mean(0)
    spread = (curves - mean).square().mean((0, 2), keepdim=True).sqrt().clamp(min=1e-30)
    _, values, axes_of = torch.linalg.svd(((curves - mean) / spread).flatten(1), full_matrices=False)
    shares = values.square() / values.square().sum().clamp(min=1e-30)
    moves = (
        frame.split(2 * values[:, None] * axes_of * axes_of.sum(1, keepdim=True).sign()) * spread / len(curves) ** 0.5
    )
    figure, panels = frame.panels(
        [
            f"{k + 1}: {share:.1%} of the variance"
            for k, share in enumerate(shares[: max(1, min(COMPONENTS, int((shares > MIN_SHARE).sum())))])
        ]
    )
    x = frame.along(frame.x)
    for (k, c), axes in np.ndenumerate(panels):
        axes.plot(x, mean[c], color="black", linewidth=1.2, label="mean")
        axes.plot(x, mean[c] + moves[k, c], color="tab:red", linewidth=1, label="up")
        axes.plot(x, mean[c] - moves[k, c], color="tab:blue", linewidth=1, linestyle="--", label="down")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, fontsize=8, frameon=False
    )
    return figure
