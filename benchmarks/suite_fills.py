"""The suite's tasks of filling and forecasting. ``docs/benchmarks.md`` has their protocols."""

from collections.abc import Callable
from functools import partial
from typing import Any

import channels
import gaps
import masks
import numpy as np
import pandas as pd
import simple
import xarray as xr
from anywhere import stations
from common import data_folder, fill_with_quantiles, zip_data
from suite_tasks import Score, Task, covered, mean_loss, root_mean_square

from mssr_torch import SurfaceImputer
from mssr_torch.data.masking import hide

#: The last release, which runs these tasks too, has none.
HAS_QUANTILES = hasattr(SurfaceImputer, "quantile")


def _absolute(errors: np.ndarray) -> Score:
    return mean_loss(np.abs(errors))


def _places(field: xr.DataArray) -> np.ndarray | None:
    """(places, 2), if they have any positions."""
    if field.ndim == 3:
        return np.indices(field.shape[1:]).reshape(2, -1).T.astype(float)
    if "lon" in field.coords:
        return np.stack([field.lon * np.cos(np.radians(field.lat.mean())), field.lat], 1)
    return np.stack([field.x, field.y], 1) if "x" in field.coords else None


def _simple_fills(field: xr.DataArray, is_scored: np.ndarray) -> dict[str, np.ndarray]:
    values = field.values.reshape(len(field), -1).astype(float)
    means = simple.place_means(values)
    fills = {"each place's mean": means}
    if len(values) > 1 and "time" in field.coords:
        times = pd.DatetimeIndex(field.time)
        days = ((times - times[0]) / pd.Timedelta(days=1)).to_numpy()
        phase = (days % 1).round(4) if np.median(np.diff(days)) < 0.9 else times.month.to_numpy()
        fills["linear in time"] = simple.linear_in_time(values, days)
        fills["seasonal mean"] = simple.seasonal_means(values, phase)
        if 1 < values.shape[1] <= 500:
            firsts = {"lines": fills["linear in time"], "seasons": fills["seasonal mean"]}
            fills |= {f"neighbours, from {k}": simple.regression_on_neighbours(values, x) for k, x in firsts.items()}
    if (places := _places(field)) is not None:
        wanted = is_scored.reshape(values.shape)
        fills["inverse distance"] = simple.inverse_distance(values, places, wanted)
        fills["inverse distance of anomalies"] = means + simple.inverse_distance(values - means, places, wanted)
    fills |= {f"{k} EOFs": simple.iterated_eof(values, k) for k in (2, 6, 18) if 2 * k < min(values.shape)}
    return {name: fill.reshape(field.shape) for name, fill in fills.items()}


class Fill(Task):
    """``truth`` is NaN where nothing is scored. Of a Dataset, the variable ``name`` is."""

    def __init__(
        self, given: Any, truth: np.ndarray, loss: Callable = root_mean_square, name: str = "", **options: Any
    ) -> None:
        self.given = given
        self.truth = truth
        self.loss = loss
        self.name = name
        self.options = options

    def ours(self, seed: int) -> Score:
        imputer = SurfaceImputer(random_state=seed, **self.options).fit(self.given)
        layers = fill_with_quantiles(imputer, self.given)
        mean, median, *ends = (np.asarray(layer[self.name] if self.name else layer) for layer in layers)
        estimate = median if self.loss is _absolute else mean
        return self.loss(estimate - self.truth)._replace(coverage=covered(*ends, self.truth))

    def baselines(self) -> dict[str, Score]:
        fills = _simple_fills(self.given[self.name] if self.name else self.given, np.isfinite(self.truth))
        return {name: self.loss(fill - self.truth) for name, fill in fills.items()}


def hiding(whole: xr.DataArray, hidden: np.ndarray) -> Fill:
    return Fill(whole.where(~hidden), whole.where(hidden).values)


def in_runs(whole: xr.DataArray, length: int) -> Fill:
    """A fifth is hidden, in runs of that many dates."""
    return hiding(whole, masks.in_runs(whole.shape, length))


def real_gaps(name: str) -> Fill:
    given, truth, mask = gaps.case(name)
    return Fill(given, truth, _absolute if name == "beijing" else root_mean_square, mask=mask)


def metro(mask: str) -> Fill:
    return hiding(stations("hangzhou_metro"), masks.of_the_metro(mask))


def landsat() -> Fill:
    data = np.load(data_folder() / "fields/landsat.npz")
    whole = xr.DataArray(data["values"], {"time": data["time"].astype("datetime64[ns]")}, ("time", "y", "x"))
    return hiding(whole, masks.borrowed_gaps(whole.values, 40, 20))


def digits(share: float) -> Fill:
    images = zip_data()[0]
    return hiding(xr.DataArray(images, dims=("image", "y", "x")), np.isnan(hide(images, share, seed=0)))


def undated_maps() -> Fill:
    given, truth, mask = gaps.case("pacific")
    return Fill(xr.DataArray(given.values[::2], dims=("map", "y", "x")), truth[::2], mask=mask.values)


def one_of_several(case: str, name: str) -> Fill:
    given, truth = channels.case(case, 0)
    return Fill(given, truth[name].where(given[name].isnull()).values, name=name)


def noaa_rain() -> Fill:
    return in_runs(xr.load_dataset(data_folder() / "stations/noaa_daily_stations.nc").Precip[:365], 5)


def flu_cases() -> xr.DataArray:
    data = np.load(data_folder() / "forecasts/flu.npz")
    where = {"time": data["time"].astype("datetime64[ns]"), "x": ("station", data["xy"][:, 0])}
    return xr.DataArray(data["values"], where | {"y": ("station", data["xy"][:, 1])}, ("time", "station"))


def trentino(name: str) -> xr.DataArray:
    folder = data_folder() / "stations/trentino"
    table = pd.read_csv(folder / f"{name}.csv")
    times = pd.to_datetime(table[["year", "month", "day"]]).to_numpy()
    table = table.drop(columns=["year", "month", "day"])
    about = pd.read_csv(folder / "stations.csv", index_col="station").loc[table.columns]
    where = {key: ("station", about[key].to_numpy()) for key in ("lon", "lat")}
    where |= {
        "time": times,
        "station": table.columns.to_numpy(str),
        "altitude": ("station", about.elevation.to_numpy()),
    }
    return xr.DataArray(table.to_numpy(float), where, ("time", "station"))


def trentino_rain() -> Fill:
    return in_runs(trentino("rain_truth").sel(station=trentino("rain").station).drop_vars("altitude"), 30)


def tower() -> Fill:
    table = pd.read_csv(data_folder() / "stations/tharandt.csv", index_col="time", parse_dates=True)
    is_hidden = np.arange(len(table)) // 480 % 5 == 2
    given = table[["NEE", "Rg", "Tair", "Tsoil", "rH", "VPD"]].assign(NEE=table.NEE.mask(is_hidden))
    series = xr.DataArray(given.to_numpy(), {"time": table.index, "station": list(given)}, ("time", "station"))
    truth = np.full(series.shape, np.nan)
    truth[is_hidden, 0] = table.NEE[is_hidden]
    return Fill(series, truth)


class NewStations(Task):
    """Each fold's stations are named after the fit, with their altitude."""

    def __init__(self, whole: xr.DataArray, folds: list[np.ndarray]) -> None:
        self.whole = whole
        self.folds = folds
        self.truth = np.concatenate([whole.values[:, is_new] for is_new in folds], 1)

    def ours(self, seed: int) -> Score:
        found = []
        for is_new in self.folds:
            given = self.whole[:, ~is_new].rename("value").reset_coords("altitude")
            imputer = SurfaceImputer(random_state=seed).fit(given)
            points = pd.DataFrame({key: self.whole[key][is_new] for key in ("lon", "lat", "altitude")})
            if HAS_QUANTILES:
                mean, _, *ends = imputer.layers_at(given, points, levels=[0.05, 0.95])
            else:
                mean, ends = imputer.predict_at(given, points, return_std=True)[0], []
            found.append([mean, *ends])
        mean, *ends = np.concatenate(found, 2)
        score = root_mean_square((mean - self.truth).T)
        return score._replace(coverage=covered(*ends, self.truth)) if ends else score

    def baselines(self) -> dict[str, Score]:
        places = _places(self.whole)
        found: dict[str, list[np.ndarray]] = {"inverse distance": [], "regression on elevation": []}
        for is_new in self.folds:
            values = np.where(is_new, np.nan, self.whole)
            by_height = simple.regression_on_elevation(values, places, self.whole.altitude.values)
            found["inverse distance"].append(simple.inverse_distance(values, places, np.isnan(values))[:, is_new])
            found["regression on elevation"].append(by_height[:, is_new])
        return {name: root_mean_square((np.concatenate(own, 1) - self.truth).T) for name, own in found.items()}


def pm10() -> NewStations:
    whole = stations("german_pm10")
    return NewStations(whole, [np.arange(whole.shape[1]) % 10 == fold for fold in range(3)])


def catalan_gauges() -> NewStations:
    fold = np.load(data_folder() / "stations/catalonia_rain.npz")["fold"]
    return NewStations(stations("catalonia_rain"), [fold == k for k in np.unique(fold)])


def trentino_stations() -> NewStations:
    new = pd.read_csv(data_folder() / "stations/trentino/tmax_points.csv").station.to_numpy(str)
    whole = trentino("tmax_truth").sel(station=[*trentino("tmax").station.values, *new])
    return NewStations(whole, [np.isin(whole.station, new)])


class Windows(Task):
    """Half of the values are hidden, in runs of that many hours. Each test window is filled alone."""

    def __init__(self, name: str, length: int) -> None:
        data = np.load(data_folder() / f"curves/windows_{name}.npz")
        hours_first = (data[part].swapaxes(0, 1) for part in ("train", "test"))
        self.train, self.test = (
            np.where(masks.in_runs(own.shape, length, 0.5, seed), np.nan, own).swapaxes(0, 1)
            for seed, own in enumerate(hours_first)
        )
        self.truth = np.where(np.isnan(self.test), data["test"], np.nan)

    def ours(self, seed: int) -> Score:
        imputer = SurfaceImputer(channel_axis=-1, random_state=seed).fit(self.train)
        _, median, *ends = fill_with_quantiles(imputer, self.test)
        return _absolute(median - self.truth)._replace(coverage=covered(*ends, self.truth))

    def baselines(self) -> dict[str, Score]:
        hours = np.arange(self.test.shape[1])
        lines = np.stack([simple.linear_in_time(window, hours) for window in self.test])
        return {"linear in time": _absolute(lines - self.truth)}


class Forecast(Task):
    """From each of the ``origins``, by one fit to the dates before the first. The loss is the MASE."""

    def __init__(self, whole: xr.DataArray, origins: range, horizon: int, season: int) -> None:
        self.whole = whole
        self.origins = origins
        self.rows = np.array(origins)[:, None] + np.arange(horizon)
        self.season = season
        past = whole.values[: origins[0]]
        scale = pd.DataFrame(np.abs(past[season:] - past[:-season])).mean().to_numpy()
        self.scale = np.where(scale > 0, scale, np.nan)

    def _loss(self, forecasts: np.ndarray) -> Score:
        return mean_loss((np.abs(forecasts - self.whole.values[self.rows]) / self.scale).T)

    def ours(self, seed: int) -> Score:
        imputer = SurfaceImputer(time=True, random_state=seed).fit(self.whole[: self.origins[0]])
        horizon = self.rows.shape[1]
        if not HAS_QUANTILES:
            forecasts = [imputer.forecast(self.whole[:k], horizon, return_std=True)[0] for k in self.origins]
            return self._loss(np.stack(forecasts))
        levels = [0.5, 0.05, 0.95]
        median, *ends = np.stack([imputer.forecast(self.whole[:k], horizon, quantiles=levels) for k in self.origins], 1)
        return self._loss(median)._replace(coverage=covered(*ends, self.whole.values[self.rows]))

    def baselines(self) -> dict[str, Score]:
        known = pd.DataFrame(self.whole.values).ffill().to_numpy()
        first = self.rows[:, :1]
        past = self.whole.where(self.whole.time < self.whole.time[self.origins[0]]).values
        forecasts = {
            "persistence": known[first - 1],
            "seasonal naive": known[first - self.season + (self.rows - first) % self.season],
            "mean of the last season": np.stack([known[k - self.season : k].mean(0) for k in self.origins])[:, None],
            "seasonal mean": simple.seasonal_means(past, self.whole.time.dt.month.values)[self.rows],
        }
        return {name: self._loss(own) for name, own in forecasts.items()}


def many_series(name: str) -> Forecast:
    data = np.load(data_folder() / f"forecasts/{name}.npz")
    names = [f"s{k}" for k in range(data["values"].shape[1])]
    whole = xr.DataArray(data["values"], {"time": data["time"], "station": names}, ("time", "station"))
    origin = len(whole) - int(data["horizon"])
    return Forecast(whole, range(origin, origin + 1), int(data["horizon"]), int(data["season"]))


FILLS: dict[str, Callable[[], Task]] = {
    **{name: partial(real_gaps, name) for name in gaps.SETS},
    **{f"metro, {mask}": partial(metro, mask) for mask in ("random", "days", "blackouts")},
    "landsat": landsat,
    **{f"ZIP fill, {share:.0%}": partial(digits, share) for share in (0.5, 0.9)},
    "undated maps": undated_maps,
    "photographs, red": partial(one_of_several, "colour", "R"),
    "dew point": partial(one_of_several, "dew", "TDP"),
    "wind": partial(one_of_several, "wind", "u"),
    "PM10 stations": pm10,
    "NOAA rain": noaa_rain,
    "Catalan rain": lambda: in_runs(stations("catalonia_rain")[:365].drop_vars("altitude"), 30),
    "Catalan gauges": catalan_gauges,
    "Trentino rain": trentino_rain,
    "Trentino stations": trentino_stations,
    "flu fill": lambda: in_runs(flu_cases()[-208:], 2),
    "Tharandt": tower,
    "ETT windows": partial(Windows, "ett", 1),
    "ETT windows, blocks": partial(Windows, "ett", 6),
    "Beijing windows": partial(Windows, "beijing_air", 1),
}
FORECASTS: dict[str, Callable[[], Task]] = {
    **{name: partial(many_series, name) for name in ("hospital", "car_parts", "tourism_quarterly", "exchange_rate")},
    "Irish wind": lambda: Forecast(stations("irish_wind"), range(5000, 6481, 40), 7, 1),
    "flu forecast": lambda: Forecast(flu_cases(), range(312, 416, 8), 1, 52),
}
