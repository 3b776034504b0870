"""Training the quantile networks of a series."""

import copy

import torch
from torch import Tensor

from mssr_torch.models.quantiles import ColumnNetwork, Examples, LagNetwork
from mssr_torch.models.quantiles.network import QuantileNetwork
from mssr_torch.models.series.fit.fitter import SeriesFitter
from mssr_torch.selection.gaps import hide_like_gaps
from mssr_torch.training.run import Stage

BATCH = 512
# A training takes this many steps, or fewer if it would see each example more than this many times.
STEPS = 240
MOST_EPOCHS = 20
LEARNING_RATE = 1e-2
# The weight decay is the first over the number of dates, plus the second. It is dates that are learned by heart.
DECAY = 200.0
LEAST_DECAY = 0.1
# With fewer readings than this, a network would learn them by heart.
MIN_READINGS = 1000
N_CORRELATED = 10


def calendar_periods(days: Tensor, step: float, year: float | None, cycles: list[float]) -> Tensor:
    """The ``cycles`` that the record shows, and the day, the week and the year where it resolves and spans them."""
    span = float(days[-1] - days[0])
    calendar = [] if year is None else [period for period in (1.0, 7.0, year) if 3 * step < period < 1.5 * span]
    return torch.tensor(sorted({*calendar, *cycles}), dtype=torch.float64)


def _trained(
    fitter: SeriesFitter, network: QuantileNetwork, examples: Examples, name: str, steps: int
) -> QuantileNetwork:
    engine = fitter.engine
    network.weight_decay = LEAST_DECAY + DECAY / len(fitter.values)
    steps = fitter.budget.repeats(steps)
    order = torch.randperm(len(examples), generator=engine.generator)[: steps * BATCH]
    minibatches = [examples[rows] for rows in order.tensor_split(max(1, len(order) // BATCH))]
    epochs = min(max(1, round(steps / len(minibatches))), MOST_EPOCHS)
    return engine.descend(network, minibatches, Stage(name, epochs), LEARNING_RATE).model.requires_grad_(False)


def _levels_and_scales(values: Tensor) -> tuple[Tensor, Tensor]:
    """(d,) each, of (n, d) values. A series that never varies gets the usual scale."""
    levels = values.nanmean(0).nan_to_num()
    scales = (values - levels).square().nanmean(0).sqrt()
    is_varied = scales > 1e-6
    return levels, scales.where(is_varied, scales[is_varied].median().nan_to_num(1.0))


def new_lag_network(fitter: SeriesFitter, periods: Tensor, step: float, season: int, horizon: int) -> LagNetwork:
    """Untrained, for the fitter's series."""
    values = fitter.values
    levels, scales = _levels_and_scales(values)
    anomalies = ((values - levels) / scales).nan_to_num()
    correlated = (anomalies.T @ anomalies).fill_diagonal_(-torch.inf).topk(min(N_CORRELATED, len(levels))).indices
    n_lags = max(8, min(max(2 * season + 2, 16), 112, len(values) // 2))
    lag = min(season, n_lags // 2)
    changes = (values[lag:] - values[:-lag]).square().nanmean(0).sqrt()
    changes = changes.where(changes > 1e-3 * scales, scales)
    model = LagNetwork(levels, scales, changes, correlated, periods, step, season, n_lags, horizon)
    model.network.start(fitter.engine.generator)
    return model


def fit_lag_network(fitter: SeriesFitter, start: LagNetwork, steps: int = STEPS) -> LagNetwork:
    """A copy that has learned from random origins in the fitter's series."""
    assert fitter.days is not None
    series = start.on_even_steps(fitter.values, fitter.days)
    is_read = ~series.isnan()
    has_a_past = is_read.cumsum(0) >= min(start.season, start.n_lags // 2)
    pairs = (is_read & has_a_past)[:-1].nonzero()
    origins, nodes = pairs[torch.randperm(len(pairs), generator=fitter.engine.generator)[: steps * BATCH // 2]].T
    found = start.inputs(series, float(fitter.days[0]), origins, nodes)
    padded = torch.nn.functional.pad(series, (0, 0, 0, start.horizon), value=torch.nan)
    future = padded[origins[:, None] + 1 + torch.arange(start.horizon), nodes[:, None]]
    examples = Examples(found.features, (future - found.centre) / found.scale)
    model = copy.deepcopy(start).requires_grad_(True)
    if len(examples := examples[examples.counts > 0]):
        model.network = _trained(fitter, model.network, examples, "network on lags", steps)
    return model.requires_grad_(False)


def new_column_network(fitter: SeriesFitter, periods: Tensor, step: float, season: int) -> ColumnNetwork:
    """Untrained. Its columns are the channels; or without any, the stations, as the quantities of one place."""
    nodes = torch.arange(fitter.geometry.size).view(fitter.geometry.channels, -1)
    nodes = nodes.T if fitter.geometry.channels > 1 else nodes
    nodes = nodes[(~fitter.values.isnan()).any(0)[nodes].any(1)]
    levels, scales = _levels_and_scales(fitter.values)
    return ColumnNetwork(nodes, levels[nodes], scales[nodes], periods, step, season)


def fit_column_network(fitter: SeriesFitter, start: ColumnNetwork, rounds: int = 12) -> ColumnNetwork:
    """A copy that has learned from readings that were hidden as the real gaps fall, in that many ways."""
    assert fitter.days is not None
    is_read = ~fitter.values.isnan()
    values = start.standardised(fitter.values)
    parts: list[Examples] = []
    while len(parts) < rounds and sum(map(len, parts)) < STEPS * BATCH:
        hidden = hide_like_gaps(is_read, fitter.geometry.positions, 0.2, fitter.engine.generator)[:, start.nodes]
        features = start.features(values.masked_fill(hidden, torch.nan), fitter.days, hidden)
        parts.append(Examples(features, values[hidden][:, None]))
    examples = Examples(torch.cat([own.features for own in parts]), torch.cat([own.targets for own in parts]))
    model = copy.deepcopy(start).requires_grad_(True)
    model.network.start(fitter.engine.generator)  # anew, or it would be surer than its trial was
    if len(examples):
        model.network = _trained(fitter, model.network, examples, "network on other columns", 3 * STEPS)
    return model.requires_grad_(False)
