"""Python gets the checks that the command has, and names, units, times and places last to the result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from filelock import FileLock
from reading import everything, read
from scipy.ndimage import gaussian_filter

from mssr_torch import InputError, SurfaceClassifier, SurfaceImputer
from mssr_torch.errors import UnusedInputWarning
from mssr_torch.surfaces import Description
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.geometry import areas

COLUMNS = {"id": "date", "coords": ["x", "y"], "value": "v"}
MIXTURE = {"method": "mixture", "time": False, "n_components": 1, "effort": "quick"}


def sea(n=12, level=15.0, shape=(6, 7), **attributes):
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(n, *shape)), 1.5, mode="wrap")
    where = {"time": pd.date_range("2022", periods=n), "lat": np.linspace(50, 49, shape[0])}
    where["lon"] = np.linspace(3, 4, shape[1])
    truth = xr.DataArray(level + field / field.std(), where, name="sst", attrs=attributes)
    return truth, rng.random(truth.shape) < 0.2


def network(n_dates=30, n_stations=8):
    rng = np.random.default_rng(0)
    places = rng.random((n_stations, 2))
    field = rng.normal(size=(n_dates, 3)) @ np.vstack([places.T, np.ones(n_stations)])
    field = field + np.arange(n_stations) + 0.05 * rng.normal(size=field.shape)
    return pd.DataFrame(
        {
            "date": pd.date_range("2022", periods=n_dates).repeat(n_stations),
            "station": [f"s{k}" for k in range(n_stations)] * n_dates,
            "x": np.tile(places[:, 0], n_dates),
            "y": np.tile(places[:, 1], n_dates),
            "v": np.where(rng.random(field.size) < 0.2, np.nan, field.ravel()),
            "truth": field.ravel(),
        }
    )


@pytest.mark.parametrize(("code", "level"), [(-999, 15), (0, 290)])
def test_a_code_is_refused_until_it_is_declared(code, level):
    truth, gaps = sea(level=level)
    with pytest.raises(InputError, match=f"sentinel={code} "):
        SurfaceImputer().fit(truth.where(~gaps, code))
    filled = SurfaceImputer(sentinel=code, **MIXTURE).fit_transform(truth.where(~gaps, code))
    assert abs(filled - truth).max() < 2


def test_readings_that_their_own_flags_call_bad_are_gaps():
    truth, bad = sea(ancillary_variables="q")
    flags = xr.Variable(truth.dims, bad.astype("i1"), {"flag_values": [0, 1], "flag_meanings": "good_data bad_data"})
    truth.to_dataset().assign(q=flags).to_netcdf("a.nc")
    assert len(everything(read("a.nc")).values) == (~bad).sum()
    assert len(everything(read("a.nc", quality="none")).values) == bad.size


def test_other_units_and_another_scale_are_refused():
    truth, gaps = sea(units="degC")
    imputer = SurfaceImputer(**MIXTURE).fit(truth.where(~gaps))
    assert imputer.transform(truth.where(~gaps).assign_attrs(units="degrees_Celsius")).notnull().all()
    with pytest.raises(InputError, match="in K, but the model was fitted in degC"):
        imputer.transform((truth + 273.15).assign_attrs(units="K"))
    with pytest.raises(InputError, match="another scale"):
        imputer.transform((1e4 * truth).assign_attrs(units="degC"))


def test_a_cell_under_cloud_on_each_of_three_dates_is_filled_but_land_is_not():
    truth = sea(3, shape=(20, 20))[0]
    truth.where(np.random.default_rng(1).random(truth.shape) < 0.45).to_netcdf("short.nc")
    assert len(read("short.nc").source.sites) == 400
    truth, gaps = sea()
    truth.where(~gaps).where(truth.lon > 3).to_netcdf("coast.nc")
    assert len(read("coast.nc").source.sites) == 36


def test_a_map_of_classes_is_not_averaged():
    codes = xr.DataArray([[1.0, 5, np.nan], [5, 1, 1]], attrs={"flag_values": [1, 5], "flag_meanings": "wood town"})
    codes.rename(dim_0="y", dim_1="x").to_dataset(name="cover").to_netcdf("a.nc")
    with pytest.raises(InputError, match="codes of classes"):
        SurfaceImputer().fit(read("a.nc"))


def test_rows_keep_their_order_and_stations_their_names():
    table = network()
    table.loc[table.station == "s1", ["x", "y"]] = table.loc[0, ["x", "y"]].to_numpy(float)  # a roof and its street
    shuffled = table.sample(frac=1, random_state=0)
    imputer = SurfaceImputer(columns=COLUMNS, **MIXTURE).fit(table)
    result = imputer.transform(shuffled)
    assert result.index.equals(shuffled.index) and result.station.tolist() == shuffled.station.tolist()
    assert (result.v - shuffled.truth).std() < 0.15


def test_a_grown_network_is_filled_with_its_new_stations():
    table = network(n_stations=16)
    imputer = SurfaceImputer(columns=COLUMNS, effort="quick").fit(table[table.station.isin(table.station[:8])])
    with pytest.warns(UnusedInputWarning, match="has not seen 8 of these stations"):
        assert (imputer.transform(table).v - table.truth).std() < 0.3


def test_a_slip_in_one_curve_spares_the_others():
    rng = np.random.default_rng(0)
    truth = np.linspace(70, 170, 12) + 5 * rng.normal(size=(50, 1)) + 0.3 * rng.normal(size=(50, 12))
    given = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    given[0, 5] = 10 * truth[0, 5]
    with pytest.warns(UnusedInputWarning, match="far from all others"):
        filled = SurfaceImputer(effort="quick").fit_transform(given)
    assert filled[0, 5] == given[0, 5] and (filled - truth)[np.isnan(given)].std() < 0.6


def test_a_classifier_fits_where_float64_is_the_default():
    X = np.random.default_rng(0).normal(size=(24, 12)) + 3 * (np.arange(24) % 2)[:, None]
    torch.set_default_dtype(torch.float64)
    try:
        assert SurfaceClassifier(effort="quick").fit(X, np.arange(24) % 2).score(X, np.arange(24) % 2) == 1
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "times",
    [
        pd.bdate_range("2022-01-03", periods=44),
        pd.date_range("2022-03-26", periods=44, freq="h", tz="Europe/Vienna"),
        pd.date_range("2020-01-01", periods=44, freq="MS"),
        pd.date_range("2020-01-01", periods=44, freq="30D"),
    ],
    ids=["weekdays", "a time zone", "months", "thirty days"],
)
def test_a_forecast_goes_on_as_the_record_does(times):
    np.testing.assert_allclose(read_times(times[:38]).following(6).days, read_times(times[38:]).days, rtol=0, atol=1e-6)


def test_a_mistyped_year_and_an_endless_horizon_are_refused():
    times = pd.date_range("2022", periods=40)
    with pytest.raises(InputError, match="2202-01-09 stands alone"):
        read_times(times.insert(40, pd.Timestamp("2202-01-09"))).following(3)
    with pytest.raises(InputError, match="limit of 10,000"):
        read_times(times).following(10**7)


@pytest.mark.parametrize("west", [0, 175, -185])
def test_areas_are_true_on_either_side_of_the_date_line(west):
    lon, lat = np.meshgrid((west + np.arange(10) + 180.5) % 360 - 180, np.arange(10) + 60.5)
    sizes, are_km2 = areas(np.stack([lon.ravel(), lat.ravel()], 1), None, Description(geographic=(0, 1)))
    on_a_sphere = 6371**2 * np.radians(10) * (np.sin(np.radians(70)) - np.sin(np.radians(60)))
    assert are_km2 and sizes.sum() == pytest.approx(on_a_sphere, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "date x y v\n1 2022-01-01 0 0 1.5\n2 2022-01-01 1 0 2\n3 2022-01-02 0 0 3\n",
        '"TOA5","logger"\n"date","x","y","v"\n"TS","m","m","K"\n"","Smp","Smp","Avg"\n'
        "2022-01-01,0,0,1.5\n2022-01-01,1,0,2\n2022-01-02,0,0,3\n",
        "# from a survey\n# of rivers\ndate\tx\ty\tv\n10d\t5n\t5n\t14n\n"
        "2022-01-01\t0\t0\t1.5\n2022-01-01\t1\t0\t2\n2022-01-02\t0\t0\t3\n",
    ],
    ids=["row names", "a logger's header", "comments and formats"],
)
def test_lines_around_the_header_do_not_matter(text):
    Path("a.txt").write_text(text)
    np.testing.assert_array_equal(everything(read("a.txt", value="v")).dense(), [[1.5, 2], [3, np.nan]])


def test_a_folder_serves_one_run(mssr, succeed):
    for name in "ab":
        np.save(f"{name}.npy", np.random.default_rng(0).normal(size=(8, 4, 4)))
    for _ in range(2):
        succeed("out", "task=inspect", "data=file", "data.path=a.npy")
    status, printed = mssr("task=inspect", "data=file", "data.path=b.npy", "output_dir=out")
    assert status and "results of another run" in printed.err
    with FileLock("out/.running"):
        status, printed = mssr("task=inspect", "data=file", "data.path=a.npy", "output_dir=out")
    assert status and "another run is writing" in printed.err


def test_a_small_file_that_declares_a_billion_dates_is_refused():
    import netCDF4

    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in ("time", 10**9), ("y", 3), ("x", 3):
            file.createDimension(name, size)
        file.createVariable("v", "f4", ("time", "y", "x"), chunksizes=(1, 3, 3))
    with pytest.raises(InputError, match="limit"):
        read("a.nc")


def test_too_many_points_are_refused_before_any_fit(mssr):
    sea()[0].to_netcdf("sea.nc")
    Path("points.csv").write_text("lon,lat\n" + "1,2\n" * 250_001)
    status, printed = mssr("task=impute", "data=file", "data.path=sea.nc", "task.points=points.csv", "output_dir=out")
    assert status and "limit of 250,000" in printed.err
    assert not Path("out/model.ckpt").exists()


def test_a_title_and_a_column_of_remarks_change_nothing_in_a_table_of_stations():
    rows = [f"2021-03-{day:02},{day}.5,{day + 1}" for day in range(1, 9)]
    Path("clean.csv").write_text("\n".join(["date,Alba,Cork", *rows]))
    Path("typed.csv").write_text(
        "\n".join(["Rain at two gauges", "date,Alba,Cork,Remarks", *(f"{row},seen" for row in rows)])
    )
    clean, typed = (read(name, stations="none") for name in ("clean.csv", "typed.csv"))
    assert torch.equal(everything(typed).dense(), everything(clean).dense())
    assert typed.about.stations.names.tolist() == ["Alba", "Cork"]
