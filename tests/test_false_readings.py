"""Readings that are not what they seem: hard cases 65 to 73."""

import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import torch
import xarray as xr
from reading import everything, images_of, read, write_filled
from scipy.spatial.distance import cdist
from test_geotiff import STORED, save
from test_series import GIVEN, TRUTH, error

from mssr_torch import InputError, SurfaceImputer
from mssr_torch.data.absent import absent_times
from mssr_torch.data.angles import suggestions
from mssr_torch.models.stuck import find_stuck
from mssr_torch.surfaces import Times
from mssr_torch.surfaces.summary import Coverage

RNG = np.random.default_rng(0)
PLACES = (RNG.random((15, 2)) * 2 + [5, 45]).round(3)
DATES = pd.date_range("2021-03-01", periods=60)
GAPS = RNG.random((60, 15)) < 0.2
IMPUTE = "task=impute", "data=file", "model.effort=quick", "model.time=true"


def weather(seed=0):
    """(60, 15) values with a standard deviation of about 1."""
    rng, r = np.random.default_rng(seed), cdist(PLACES, PLACES)
    field = rng.normal(size=(60, 15)) @ np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-3 * np.eye(15)).T
    for t in range(1, 60):
        field[t] = 0.8 * field[t - 1] + 0.6 * field[t]
    return field


def long(**columns):
    lon, lat = np.tile(PLACES, (60, 1)).T
    values = {name: np.where(GAPS, np.nan, own.round(2)).ravel() for name, own in columns.items()}
    return pd.DataFrame({"date": DATES.strftime("%Y-%m-%d").repeat(15), "lon": lon, "lat": lat, **values})


def result(frame, path="out/filled.csv"):
    """The written rows, in the order of the frame's."""
    return frame[["date", "lon", "lat"]].merge(pd.read_csv(path), how="left")


def stations():
    names = [f"s{k}" for k in range(15)]
    pd.DataFrame({"station": names, "lon": PLACES[:, 0], "lat": PLACES[:, 1]}).to_csv("sites.csv", index=False)
    return names


# 65


def test_directions_are_filled_on_the_circle(succeed):
    truth = 30 * weather() % 360
    (frame := long(wind_direction=truth)).to_csv("in.csv", index=False)
    metrics = succeed("out", *IMPUTE, "data.path=in.csv", "data.angle=degrees")
    filled = result(frame)
    missed = ((filled.wind_direction - truth.ravel() + 180) % 360 - 180)[GAPS.ravel()]
    assert np.sqrt(np.mean(missed**2)) < 6 and metrics["rmse_missing"] < 8
    assert 0.8 < np.mean(missed.abs() <= 1.645 * filled.wind_direction_std[GAPS.ravel()]) <= 1
    assert filled.wind_direction.between(0, 360).all()
    assert filled.wind_direction[~filled.imputed].equals(frame.wind_direction.dropna())
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", "data=file", "data.path=in.csv")
    pd.testing.assert_frame_equal(result(frame, "again/filled.csv"), filled)


def test_one_channel_of_a_map_is_an_angle_in_radians(succeed):
    truth = (np.pi + TRUTH / 2 + np.pi) % (2 * np.pi) - np.pi
    heading = truth.where(GIVEN.notnull()).assign_attrs(units="rad")
    xr.Dataset({"heading": heading, "speed": GIVEN + 5}).isel(time=slice(12)).to_netcdf("in.nc")
    succeed("out", *IMPUTE, "data.path=in.nc", "data.variable=[heading,speed]", "data.angle=heading")
    filled = xr.load_dataset("out/filled.nc")
    assert np.abs(np.sin((filled.heading - truth) / 2)).mean() < 0.02 and np.abs(filled.heading).max() <= np.pi
    assert error(filled.speed, GIVEN[:12], TRUTH[:12] + 5) < 0.3


@pytest.mark.parametrize(
    ("name", "values", "option"),
    [
        ("WDIR", 180 + 10 * weather(), "degrees"),
        ("value", 30 * weather() % 360, "degrees"),
        ("value", (weather() + np.pi + np.pi) % (2 * np.pi) - np.pi, "radians"),
        ("direct_radiation", 180 + 10 * weather(), None),
        ("value", 20 + 5 * weather(), None),
    ],
)
def test_an_angle_is_suggested_by_its_name_or_values(name, values, option):
    long(**{name: values}).to_csv("in.csv", index=False)
    collection = read("in.csv")
    notes = suggestions(collection.about, Coverage.of(collection.source))
    assert [f"data.angle={option} " in note for note in notes] == ([True] if option else [])


# 66


@pytest.mark.parametrize(("code", "level"), [(-99, 10), (-9.99, 30), (999.9, 10), (-8888, 0), (0, 280), (65535, 10)])
def test_an_undeclared_code_stops_the_run(code, level):
    long(value=level + 8 * weather()).fillna(code).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match=f"data.sentinel={code} "):
        read("in.csv")
    assert len(everything(read("in.csv", sentinel=code)).values) == (~GAPS).sum()


@pytest.mark.parametrize(
    "values",
    [np.exp(2 * weather()), (5 * weather()).clip(0), 4 * weather()],
    ids=["heavy tail", "dry spells", "near -9"],
)
def test_real_values_are_not_taken_for_codes(values):
    long(value=values).to_csv("in.csv", index=False)
    assert len(everything(read("in.csv")).values) == (~GAPS).sum()


def test_a_far_zero_may_be_a_machine_at_rest_or_a_code_so_the_reader_asks():
    long(value=np.where(weather() > 0, 700 + 20 * weather(1), 0)).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match=r"data.sentinel=0 .* data.sentinel=\[\]"):
        read("in.csv")
    assert len(everything(read("in.csv", sentinel=[])).values) == (~GAPS).sum()


# 67


def test_a_stuck_sensor_is_listed_and_informs_no_fill(succeed):
    truth = 10 + 3 * weather()
    values = truth.copy()
    values[20:45, 3] = values[20, 3]
    (frame := long(value=values)).to_csv("in.csv", index=False)
    long(value=np.where(values == values[20, 3], np.nan, values)).to_csv("blank.csv", index=False)
    errors = []
    for name, out in ("blank", "first"), ("in", "out"):
        succeed(out, *IMPUTE, f"data.path={name}.csv", "task.holdout=0")
        errors.append(error(result(frame, f"{out}/filled.csv").value, frame.value, truth.ravel()))
    assert errors[1] < 1.1 * errors[0]
    listed = pd.read_csv("out/spikes.csv")
    assert len(listed) == (~GAPS[20:45, 3]).sum() and set(listed.lon) == {PLACES[3, 0]}
    assert result(frame).value[frame.value.notna()].equals(frame.value.dropna())
    assert succeed("checked", *IMPUTE, "data.path=in.csv")["rmse_missing"] < 2 * errors[0]


def test_two_thermometers_that_die_at_zero_are_both_stuck():
    values = 18 + 3 * weather()
    values[5:25, 0] = values[35:55, 1] = 0
    np.testing.assert_array_equal(find_stuck(torch.tensor(values), torch.tensor(PLACES)), values == 0)


@pytest.mark.parametrize(
    "values",
    [
        np.where(np.arange(15) == 3, 0, (weather() + 1).clip(0)),
        (90 + 20 * weather()).clip(0, 100),
        np.where(np.abs(weather()) < 0.7, 0, weather()),
        (1.5 * weather()).round(),
    ],
    ids=["a dry place", "sea ice", "a freezing point", "coarse rounding"],
)
def test_real_constants_stay(values):
    assert not find_stuck(torch.tensor(np.where(GAPS, np.nan, values)), torch.tensor(PLACES)).any()


# 68


def test_a_reading_below_a_limit_stays_so_and_counts_as_low(succeed):
    truth = np.exp(weather() - 0.3)
    frame = long(value=truth)
    below = frame.value < 0.5
    frame.assign(value=frame.value.astype(object).mask(below, "<0.5")).to_csv("in.csv", index=False)
    succeed("out", *IMPUTE, "data.path=in.csv", "task.holdout=0")
    filled = result(frame)
    assert (filled.value[below] == "<0.5").all() and filled.imputed.equals(frame.value.isna())
    assert filled.value[filled.imputed & (truth.ravel() < 0.35)].astype(float).max() < 0.55


@pytest.mark.parametrize(
    ("cell", "options", "counts_as"),
    [("< 0,5", {}, 0.354), ("≤2", {}, 1.414), (">9", {}, 9), ("BDL", {"limit": 1}, 0.707)]
    + [(word, {}, 1.061) for word in ("ND", "n.d.", "<LOD", "<LOQ", "below detection limit", "not detected")],
)
def test_every_way_to_say_so(cell, options, counts_as):
    Path("sites.csv").write_text("name,lon,lat\na,4,50\nb,5,50\n")
    texts = f"date;a;b\n2021-03-01;{cell};{cell}\n2021-03-02;1,5;\n"
    rows = f"name;date;no2\na;2021-03-01;{cell}\nb;2021-03-01;{cell}\na;2021-03-02;1,5\n"
    for text in texts, rows:
        Path("in.csv").write_text(text, encoding="utf-8")
        collection = read("in.csv", stations="sites.csv", value="no2" if text is rows else None, **options)
        np.testing.assert_allclose(everything(collection).dense(), [[counts_as] * 2, [1.5, np.nan]], atol=1e-3)
        write_filled(collection)
        written = Path("out/filled.csv").read_text(encoding="utf-8-sig")
        assert written.count(f";{cell}") == 2 and ";1,5" in written and ";5,0" in written


# 69

HOURS = pd.date_range("2021-03-20 01:00", periods=60, freq="h")
SPLITS = {
    "clock": {"date": HOURS.strftime("%Y-%m-%d"), "time": HOURS.strftime("%H:%M")},
    "number": {"Datum": HOURS.strftime("%d.%m.%Y"), "Stunde": HOURS.hour},
    "hhmm": {"date": HOURS.strftime("%Y%m%d"), "HHMM": HOURS.strftime("%H%M")},
    "am and pm": {"Date": HOURS.strftime("%m/%d/%Y"), "when": HOURS.strftime("%I:%M %p")},
    "ending": {"date": (ended := HOURS - pd.Timedelta("1h")).strftime("%Y-%m-%d"), "hour": ended.hour + 1},
    "parts": {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour},
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("split", SPLITS)
def test_a_time_in_several_columns(split, wide):
    values, when = np.where(GAPS, np.nan, weather().round(2)), pd.DataFrame(SPLITS[split])
    if wide:
        frame, options = when.join(pd.DataFrame(values, columns=stations())), {"stations": "sites.csv"}
    else:
        frame, options = (
            long(pm10=values).drop(columns="date").join(when.loc[when.index.repeat(15)].reset_index(drop=True)),
            {},
        )
    frame.to_csv("in.csv", index=False)
    collection = read("in.csv", **options)
    np.testing.assert_allclose(collection.about.times.days, Times.of(HOURS).days, rtol=0, atol=1e-6)
    assert everything(collection).counts.tolist() == (~GAPS).sum(1).tolist()
    write_filled(collection)
    assert list(pd.read_csv("out/filled.csv"))[: frame.shape[1]] == list(frame)

    frame[frame.index // (1 if wide else 15) != 30].to_csv("in.csv", index=False)
    completed = read("in.csv", absent_dates=True, id=list(when), **options)
    np.testing.assert_allclose(np.sort(completed.about.times.days), Times.of(HOURS).days, rtol=0, atol=1e-6)


def test_the_hour_of_a_daily_reading_does_not_split_its_date():
    long(value=weather()).assign(time=np.resize(["07:00", "08:00", "18:30"], 900)).to_csv("in.csv", index=False)
    assert len(read("in.csv")) == 60


# 70


def test_absent_dates_get_a_note_and_an_option(mssr, succeed):
    truth = weather()
    frame = long(value=truth).assign(name=np.tile(stations(), 60))
    absent = frame.date.isin(DATES[[10, 11, 30]].strftime("%Y-%m-%d"))
    frame["date"] = pd.to_datetime(frame.date).dt.strftime("%d/%m/%Y")
    frame[~absent].to_csv("in.csv", index=False)
    printed = mssr(*IMPUTE, "data.path=in.csv", "task.holdout=0")[1].out
    assert "3 dates (2021-03-11, 2021-03-12, 2021-03-31) are absent" in printed and "data.absent_dates=true" in printed
    succeed("out", *IMPUTE, "data.path=in.csv", "data.absent_dates=true", "task.holdout=0")
    filled = result(frame)
    assert filled.imputed[absent].all() and filled.name.equals(frame.name)
    assert np.corrcoef(filled.value[absent], truth.ravel()[absent])[0, 1] > 0.5
    assert pd.read_csv("out/filled.csv").date.tolist() == [*frame.date[~absent], *frame.date[absent]]


def test_absent_dates_of_maps_get_a_file_of_their_own(succeed):
    GIVEN.drop_isel(time=[7, 20]).to_netcdf("in.nc")
    succeed("out", *IMPUTE, "data.path=in.nc", "data.absent_dates=true")
    absent = xr.load_dataset("out/absent_dates.nc").sst
    assert len(xr.load_dataset("out/filled.nc").time) == 28 and len(absent) == 2
    assert np.abs(absent - TRUTH[[7, 20]]).mean() < 0.2 and (absent - TRUTH[[7, 20]]).size == absent.size


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "by date"])
def test_absent_dates_in_other_tables(suffix):
    frame = long(value=weather()).assign(date=DATES.repeat(15)).query("date != '2021-03-11'")
    if suffix == "by date":
        frame.pivot(index=["lon", "lat"], columns="date", values="value").to_csv(path := "in.csv")
    else:
        (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path := f"in.{suffix}", index=False)
    write_filled(read(path, absent_dates=True))
    again = read(path.replace("in", "out/filled"))
    assert np.sort(again.about.times.days).tolist() == Times.of(DATES).days.tolist()
    assert everything(again).counts.tolist() == [15] * 60


def test_which_dates_are_absent():
    months = pd.date_range("2020-01-31", periods=14, freq="ME")
    assert absent_times(Times.of(months.delete([1, 4, 5]))).labels().tolist() == [
        str(d.date()) for d in months[[1, 4, 5]]
    ]
    assert absent_times(Times.of(months)) is None
    assert absent_times(Times.of(np.random.default_rng(0).random(30))) is None


# 71


@pytest.mark.parametrize("name", ["MOD13Q1.061__250m_{}_doy2020{:03}_aid0001.tif", "{}.A2020{:03}.tif"])
def test_layers_of_one_folder_are_named_and_picked(name):
    flags = np.where(np.random.default_rng(0).random(STORED.shape) < 0.1, 3, 0).astype("u1")
    for k in range(6):
        save("in/" + name.format("NDVI", 1 + 16 * k), STORED[k : k + 1], nodata=-9000)
        save("in/" + name.format("VI_Quality", 1 + 16 * k), flags[k : k + 1], nodata=0)
    with pytest.raises(InputError, match=r"layers NDVI, VI_Quality.*data\.variable.*data\.quality"):
        read("in")
    collection = read("in", variable="NDVI", quality="VI_Quality", quality_keep=[0], mask="none")
    assert np.diff(collection.about.times.days).tolist() == [16] * 5
    np.testing.assert_array_equal(images_of(collection), np.where((STORED == -9000) | (flags > 0), np.nan, STORED))
    write_filled(read("in", variable=["NDVI", "VI_Quality"], mask="none"))
    assert {path.name for path in Path("out/filled").iterdir()} == {path.name for path in Path("in").iterdir()}
    with rasterio.open("out/filled/" + name.format("NDVI", 17)) as file:
        np.testing.assert_array_equal(file.read(1), np.where(STORED[1] == -9000, 5, STORED[1]))


def test_two_satellites_on_their_own_dates_are_one_series():
    for k in range(6):
        save(f"in/S2{'AB'[k % 2]}_2020-03-0{k + 1}.tif", STORED[k : k + 1], nodata=-9000)
    assert len(read("in").about.times) == 6


# 72 and 73


def test_a_wide_frames_index_gives_the_times():
    values = np.where(GAPS, np.nan, weather())
    frame, imputer = pd.DataFrame(values, DATES), SurfaceImputer(effort="quick", time=True)
    filled = imputer.fit_transform(frame)
    assert isinstance(filled, np.ndarray)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(filled, imputer.fit_transform(values, times=DATES))
    assert imputer.set_output(transform="pandas").fit_transform(frame.to_period()).index.equals(DATES.to_period())


@pytest.mark.parametrize("station", ["station", "station_id", "Nr", "wmo"])
def test_an_empty_column_is_named(station):
    rows = "".join(f"{1000 + 7 * k},{lon},{lat},\n" for k, (lon, lat) in enumerate(PLACES))
    Path("in.csv").write_text(f"{station},lon,lat,pm25\n{rows}")
    with pytest.raises(InputError, match="column pm25 is empty"):
        read("in.csv")


# 80


@pytest.mark.parametrize("cells", [["D3"], ["D2", "D3", "D4"], ["B3"]])
def test_a_formula_without_a_result_is_no_gap(cells):
    book = openpyxl.Workbook()
    for row in [["date", "lon", "lat", "pm25"], *(["2021-03-01", k, 50, k] for k in range(3))]:
        book.active.append(row)
    for cell in cells:
        book.active[cell] = "=1+1"
    book.save("in.xlsx")
    with pytest.raises(InputError, match=f"cell {cells[0]}: this formula has no saved result"):
        read("in.xlsx")
