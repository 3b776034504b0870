"""Which figures a run gets."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis, MeshBasis
from mssr_torch.data.channels import channel_of, filled_channel
from mssr_torch.data.masking import MaskedSource
from mssr_torch.data.writers.filled import INTERVAL, Filled
from mssr_torch.errors import UnusedInputWarning
from mssr_torch.models.posterior import shortlist
from mssr_torch.report import channels, charts, curves, pictures
from mssr_torch.report.canvas import Canvas, spread_rows
from mssr_torch.report.page import Report
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.angles import nearest_turn
from mssr_torch.surfaces.summary import Coverage, titles

if TYPE_CHECKING:
    from mssr_torch.estimators import SurfaceEstimator, SurfaceImputer
    from mssr_torch.models.mixture import MixtureSSR

MAX_MEANS = 40
MAX_RANKED = 10_000
# Cells that are scored to find the least likely surfaces. The model of a series takes far longer over each.
RANKED_CELLS = 20_000_000
RANKED_SERIES_CELLS = 300_000
# Sites that get a plot over time, and the dates in it.
TRACED_SITES = 4
TRACED_DATES = 240
LEVELS = (0.5, 0.75, 0.9, 0.95)


def describe_model(
    report: Report, estimator: SurfaceEstimator, whole: Data, shown: Data, groups: np.ndarray | None = None
) -> None:
    """Add a fitted model's figures.

    ``shown`` is ``whole`` less any readings hidden on purpose, and ``groups`` are its (n,) classes or clusters.
    """
    report.searches = estimator.searches_
    model = estimator.model_
    canvas = Canvas((channel_of(shown, 0) if shown.about.channels else shown).source, model.basis.plane)
    if shown.has_curves:
        curves.describe(report, estimator, whole, shown, groups)
        worst = _rank(report, estimator, shown, RANKED_CELLS)
        figure = curves.subjects(curves.Frame(shown), shown, worst[: curves.PANELS_A_ROW])
        report.add("least_likely", "The least likely subjects", figure)
    elif shown.about.channels:
        rows = spread_rows(len(shown), channels.n_shown(shown))
        sites = shown.source.sites
        if model.basis.contains(sites).all():
            mean, std = model.predict_with_std(shown.source.take(rows), sites, noise=False)
            _add_channels(report, model.basis, whole, shown, rows, {"recovered": mean, pictures.UNCERTAINTY: std})
            heaviest = model.weights.argsort(descending=True)[: channels.n_shown(shown)]
            means = model.mean_surfaces(sites)[heaviest]
            titles = [f"{w:.1%}" for w in model.weights[heaviest]]
            figure = channels.comparison(shown, model.basis, {"mean": means}, titles)
            report.add("component_means", "The means of the heaviest components, with their weights", figure)
    else:
        _add_examples(report, estimator, canvas, whole, shown, spread_rows(len(shown), _columns(canvas)))
        _add_means(report, estimator, canvas)
        if shown.grid is not None and model.basis.dim == 2:
            _add_families(report, estimator)
        _add_least_likely(report, estimator, canvas, shown, RANKED_CELLS)
    state = "converged after" if estimator.converged_ else "stopped, without converging, after"
    if len(estimator.history_) > 3 or not estimator.converged_:
        caption = f"EM {state} {estimator.n_iter_} iterations"
        report.add("convergence", caption, charts.convergence(estimator.history_))
    if "runner_up" in estimator.choices_:
        numbers = estimator.choices_["n_clusters"], estimator.choices_["runner_up"]
        caption = "The evidence for {} clusters; the runner-up is {}".format(*numbers)
        report.add("criterion", caption, charts.cluster_counts(estimator.searches_, *numbers))
    elif any(len(tried) > 2 for tried in estimator.searches_.values()):
        report.add("criterion", "The search over the number of components", charts.searches(estimator.searches_))
    _add_basis(report, canvas, shown)


def add_confusion(report: Report, caption: str, truth: np.ndarray, guess: np.ndarray, *name: str) -> None:
    report.add("confusion_matrix", caption, charts.confusion(truth, guess, *name))


def describe_imputation(report: Report, imputer: SurfaceImputer, whole: Data, shown: Data, filled: Filled) -> None:
    """As ``describe_model``, for surfaces in the order of their times. A series is drawn from ``filled``."""
    if shown.is_one_series:
        pass  # its plot over time says all
    elif shown.has_curves and imputer.model_.window_size() is None and not shown.has_angles:
        describe_model(report, imputer, whole, shown, shown.labels if hasattr(imputer, "classes_") else None)
    elif shown.about.channels:
        rows = spread_rows(len(shown), channels.n_shown(shown))
        layers = dict(zip(("filled", pictures.UNCERTAINTY), filled.take(rows)[:2], strict=True))
        _add_channels(report, imputer.model_.basis, whole, shown, rows, layers)
    elif imputer.model_.window_size() is not None or shown.has_angles:
        canvas = Canvas(shown.source, imputer.model_.basis.plane)
        _add_filled(report, canvas, whole, shown, filled)
        if len(shown) > 1 and len(shown.source.sites) <= RANKED_SERIES_CELLS / 4 and not shown.has_angles:
            _add_mean(report, canvas, shown, filled)
            _add_least_likely(report, imputer, canvas, shown, RANKED_SERIES_CELLS)
    else:
        describe_model(report, imputer, whole, shown)
    if shown.about.times is not None and len(shown) > 2:
        if not shown.about.channels:
            _add_traces(report, whole, shown, filled, "")
        for c, _ in shown.about.answered[: channels.MAX_CHANNELS] if shown.about.channels else ():
            parts = channel_of(whole, c), channel_of(shown, c), filled_channel(shown, filled, c)
            _add_traces(report, *parts, f"_{c}")


def _add_channels(
    report: Report, basis: Basis, whole: Data, shown: Data, rows: Tensor, layers: dict[str, Tensor]
) -> None:
    given = shown.source.take(rows)
    truth = whole.source.take(rows)
    layers = (
        {"observed": given.dense()}
        | layers
        | ({"true": truth.dense()} if len(truth.values) > len(given.values) else {})
    )
    figure = channels.comparison(shown, basis, layers, shown.names[rows.numpy()].tolist())
    report.add("recovery" if len(layers) > 1 else "first_surfaces", f"Surfaces: {', '.join(layers)}", figure)


def _add_filled(report: Report, canvas: Canvas, whole: Data, shown: Data, filled: Filled) -> None:
    every = torch.arange(len(shown))
    source = shown.source
    known = whole.source.take(every).counts
    left = source.take(every).counts
    # The dates on which most is to be seen both of the readings and of the hidden truth.
    rows = (left * (known - left + 1) * (len(source.sites) - left)).argsort(descending=True, stable=True)
    rows = rows[: _columns(canvas)].sort().values
    mean, std = (Surfaces.at_sites(layer, source.sites, source.grid) for layer in filled.take(rows)[:2])
    layers = {"observed": source.take(rows), "filled": mean, pictures.UNCERTAINTY: std}
    layers |= {"true": whole.source.take(rows)} if (known > left)[rows].any() else {}
    figure = pictures.comparison(canvas, layers, shown.names[rows.numpy()].tolist())
    report.add("recovery", "Surfaces as observed and as filled, with the uncertainty", figure)


def _add_mean(report: Report, canvas: Canvas, shown: Data, filled: Filled) -> None:
    """The model's own mean would not do: it may lie on another scale, such as the square root of rain."""
    values = filled.take(torch.arange(len(shown)))[0]
    mean = Surfaces.at_sites(values.nanmean(0, keepdim=True), shown.source.sites, shown.source.grid)
    figure = pictures.comparison(canvas, {"mean": mean}, [""])
    report.add("component_means", "The mean of the filled surfaces", figure)


def _add_traces(report: Report, whole: Data, shown: Data, filled: Filled, suffix: str) -> None:
    every = torch.arange(len(shown))
    mean, _, observed = filled.take(every)
    truth = whole.source.take(every).dense()
    wanted = (~observed & ~truth.isnan()) + 1e-3 * ~observed  # hidden readings, or else real gaps
    start = int(wanted.sum(1).unfold(0, min(len(shown), TRACED_DATES), 1).sum(1).argmax())
    dates = slice(start, start + TRACED_DATES)
    ranked = (wanted[dates].sum(0) * observed[dates].sum(0)).argsort(descending=True, stable=True)
    sites = ranked[spread_rows(max(len(ranked) // 2, min(len(ranked), TRACED_SITES)), TRACED_SITES)]
    layers_in_full = mean, *filled.quantiles(every, INTERVAL), observed, truth
    mean, lower, upper, observed, truth = (layer[dates, sites].T for layer in layers_in_full)
    if turn := shown.about.turn:  # an interval may cross north
        lower, upper = nearest_turn(lower, mean, turn), nearest_turn(upper, mean, turn)
    layers = torch.stack([mean, lower, upper, truth.where(observed, torch.nan), truth.where(~observed, torch.nan)], 1)
    names = titles(shown.source.sites[sites].numpy(), shown.about).tolist()
    figure = charts.traces(charts.time_axis(shown.about.times, len(shown))[dates], layers.numpy(), names)
    what = f"{shown.about.variable} at some points" if suffix else "Some points"
    report.add(f"time_series{suffix}", f"{what} over time, with 90% intervals in the gaps", figure)


def describe_data(report: Report, basis: Basis, whole: Data, coverage: Coverage) -> None:
    """Add the first surfaces, and where and when there are readings."""
    source = whole.source
    share = coverage.by_site[None] / len(whole)
    if whole.has_curves:
        rows = torch.arange(min(len(source), curves.SUBJECTS))
        report.add("first_surfaces", "The first subjects", curves.subjects(curves.Frame(whole), whole, rows))
        return report.add("coverage", "How many visits the subjects have", charts.visits(coverage.by_surface.numpy()))
    if whole.about.channels:
        _add_channels(report, basis, whole, whole, torch.arange(min(len(source), channels.n_shown(whole))), {})
        figure = channels.comparison(whole, basis, {"coverage": share}, [""])
    else:
        canvas = Canvas(source, basis)
        rows = torch.arange(min(len(source), _columns(canvas)))
        figure = pictures.comparison(canvas, {"observed": source.take(rows)}, whole.names[rows.numpy()].tolist())
        report.add("first_surfaces", "The first surfaces", figure)
        figure = pictures.comparison(canvas, {"coverage": Surfaces.at_sites(share, source.sites, source.grid)}, [""])
    report.add("coverage", "The share of surfaces with a reading", figure)
    if len(source) > 1:
        figure = charts.coverage((coverage.by_surface / len(source.sites)).numpy(), whole.about.times)
        report.add("coverage_by_surface", "The share of points with a reading", figure)


def _columns(canvas: Canvas) -> int:
    if len(canvas.points) < 1000:
        return max(2, min(8, round(8 / canvas.aspect**1.3)))
    return 3 if canvas.aspect < 2 else 2


def describe_compression(
    report: Report, basis: Basis, whole: Data, coefficients: Tensor, averaged: Tensor | None
) -> None:
    """Add the paper's Figure 2 for the first k surfaces, from (k, d) coefficients and (k, u) block means."""
    if whole.about.channels:
        rows = torch.arange(min(len(coefficients), channels.n_shown(whole)))
        return _add_channels(
            report, basis, whole, whole, rows, {"SSR": basis.rows(whole.source.sites).apply(coefficients[rows])}
        )
    canvas = Canvas(whole.source, basis)
    k = len(coefficients)
    layers: dict[str, Surfaces | Tensor] = {"SSR": basis.rows(canvas.points).apply(coefficients)}
    if averaged is not None:
        layers["averaging"] = Surfaces.at_sites(averaged, whole.source.sites, whole.source.grid)
    layers["true"] = whole.source.take(torch.arange(k))
    figure = pictures.comparison(canvas, layers, whole.names[:k].tolist())
    report.add("figure2_compression", "Compressed surfaces beside the true ones", figure)
    _add_basis(report, canvas, whole)


def _add_basis(report: Report, canvas: Canvas, data: Data) -> None:
    if canvas.basis.dim == 2:
        if data.grid is not None:
            report.add("figure1_basis_function", "One of the basis functions", pictures.basis_function(canvas.basis))
        if isinstance(canvas.basis, MeshBasis):
            report.add("mesh", "The mesh", pictures.mesh(canvas.basis, canvas.aspect))


def _recover(
    estimator: SurfaceEstimator, canvas: Canvas, surfaces: Surfaces, labels: np.ndarray | None
) -> tuple[Tensor, Tensor]:
    """The (k, q) estimates and their standard deviations."""
    if hasattr(estimator, "predict_at"):
        labels = labels if hasattr(estimator, "classes_") else None
        data = estimator._read(surfaces)
        found = estimator.predictor_.at_points(data, estimator._labels(data, labels), canvas.points, None, True)
        return found[:, 0], found[:, 1]
    responsibilities = shortlist(estimator.model_.joint_log_prob(surfaces, exact=False))
    return estimator.model_.predict_with_std(surfaces, canvas.points, responsibilities, noise=False)


def _add_examples(
    report: Report, estimator: SurfaceEstimator, canvas: Canvas, whole: Data, shown: Data, rows: Tensor
) -> None:
    given = shown.source.take(rows)
    truth = whole.source.take(rows)
    labels = None if shown.labels is None else shown.labels[rows.numpy()]
    mean, std = _recover(estimator, canvas, given, labels)
    layers: dict[str, Surfaces | Tensor] = {"observed": given, "recovered": mean, pictures.UNCERTAINTY: std}
    layers |= {"true": truth} if len(truth.values) > len(given.values) else {}
    figure = pictures.comparison(canvas, layers, shown.names[rows.numpy()].tolist())
    report.add("recovery", "Surfaces as observed and as the model sees them, with its uncertainty", figure)

    thinned = Surfaces.cat([MaskedSource(truth[0], level).take(torch.tensor([0])) for level in LEVELS])
    mean, _ = _recover(estimator, canvas, thinned, None if labels is None else labels[:1].repeat(len(LEVELS)))
    figure = pictures.comparison(
        canvas, {"observed": thinned, "recovered": mean}, [f"{level:.0%} hidden" for level in LEVELS]
    )
    report.add("figure3_recovery", "The first surface, recovered from fewer and fewer readings", figure)


def _add_means(report: Report, estimator: SurfaceEstimator, canvas: Canvas) -> None:
    model = estimator.model_
    classes = getattr(estimator, "classes_", None)
    each = max(1, MAX_MEANS // model.n_groups)
    chosen = torch.cat([members[:each] for members in _heaviest(model)])[:MAX_MEANS]
    names = np.arange(model.n_groups) if classes is None else classes
    titles = [(f"{names[model.groups[i]]}: " if model.n_groups > 1 else "") + f"{model.weights[i]:.1%}" for i in chosen]
    caption = (
        f"The means of {len(chosen)} of the {model.n_components} components, with their class or cluster and weight"
    )
    report.add("component_means", caption, pictures.tiles(canvas, model.mean_surfaces(canvas.points)[chosen], titles))


def _heaviest(model: MixtureSSR) -> list[Tensor]:
    """The components of each class or cluster, in the order of their weights."""
    members = map(model.members, range(model.n_groups))
    return [own.start + model.weights[own].argsort(descending=True) for own in members]


def _add_families(report: Report, estimator: SurfaceEstimator) -> None:
    """The paper's Figure 5."""
    model = estimator.model_
    members = model.weights.argsort(descending=True)
    caption = "The heaviest families"
    if hasattr(estimator, "classes_"):
        name, members = max(zip(estimator.classes_, _heaviest(model), strict=True), key=lambda pair: len(pair[1]))
        caption += f" of class {name}"
    report.add("figure5_families", caption, pictures.families(model.basis, model.to_units(model.means[members[:4]])))


def _rank(report: Report, estimator: SurfaceEstimator, shown: Data, cells: int) -> Tensor:
    """List the least likely surfaces, and return their rows."""
    rows = spread_rows(len(shown), min(MAX_RANKED, 1 + cells // len(shown.source.sites)))
    surfaces = shown.source.take(rows)
    with warnings.catch_warnings(action="ignore", category=UnusedInputWarning):  # the task has said so
        scores = estimator.outlier_score(surfaces)
    worst = np.argsort(-scores, kind="stable")[:10]
    report.least_likely = [(str(shown.names[rows[j]]), int(surfaces.counts[j]), float(scores[j])) for j in worst]
    return rows[worst]


def _add_least_likely(report: Report, estimator: SurfaceEstimator, canvas: Canvas, shown: Data, cells: int) -> None:
    worst = _rank(report, estimator, shown, cells)[: _columns(canvas)]
    titles = [f"{name}\nscore {score:.1f}" for name, _, score in report.least_likely[: len(worst)]]
    figure = pictures.comparison(canvas, {"observed": shown.source.take(worst)}, titles)
    report.add("least_likely", "The least likely surfaces", figure)
