"""Every public file is read with no option but its variable, and what was understood is said."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading import everything, read, write_filled
from simulate import families


@pytest.mark.parametrize(
    ("name", "variable", "n", "sites", "first"),
    [
        ("fields/alboranSST_small.nc", None, 10, 22186, "2017-05-14"),
        ("fields/heaton_satellite.nc", "temp", 1, 150000, None),
        ("fields/medwind_uvp.nc", "u", 28, 1175, "0"),
        ("fields/modis_chl_daily_vancouver.nc", None, 229, 4795, "2020-01-01"),
        ("fields/modis_lst_istria.nc", None, 46, 6714, "2008-01-01"),
        ("fields/ncep_uv200_global_monthly.nc", "uwnd", 12, 10512, "1970-01-01"),
        ("fields/pacific_sst_anom.nc", None, 399, 2261, "1970-01-01"),
        ("fields/s2_ndvi_slovenia.nc", None, 68, 10100, "2015-07-11T10:00:08"),
        ("fields/sst_ndjfm_anom.nc", None, 50, 450, "1963-01-15T12:00"),
        ("stations/aqi36_missing.csv", None, 8759, 36, "2014-05-01T01:00"),
        ("stations/noaa_daily_stations.nc", "TDP", 1461, 137, "1990-01-01"),
        ("stations/ozone2_long.csv", None, 89, 153, "1987-06-03"),
        ("mnist/t10k-images-idx3-ubyte.gz", None, 10000, 784, None),
        ("zip/zip.test.gz", None, 2007, 256, None),
        ("volumes/haxby_25mm.npz", None, 1452, 129, None),
    ],
)
def test_public_files(public_data, name, variable, n, sites, first):
    options = {"stations": public_data / "stations/aqi36_latlng.csv"} if "aqi" in name else {"variable": variable}
    collection = read(public_data / name, **options)
    times = collection.about.times
    assert (len(collection), len(collection.source.sites), times and times.labels()[0]) == (n, sites, first)
    if name.endswith(".nc") or "aqi" in name:
        write_filled(collection, float(everything(collection).values.median()))
        assert not everything(read(f"out/filled{Path(name).suffix}", **options)).dense().isnan().any()


def test_inspect_says_what_it_understood_and_fits_nothing(public_data, mssr):
    path = public_data / "cases/unsigned.nc"
    status, printed = mssr("task=inspect", "data=file", f"data.path={path}", "output_dir=out")
    assert status == 0
    for fact in (
        "LST in K",
        "40, at 2021-03-01 to 2021-04-09",
        "16 × 20; lon 2 to 6.75, lat 40 to 43.75",
        "declared: 190",
    ):
        assert fact in printed.out
    assert {"first_surfaces.png", "coverage.png"} < {path.name for path in Path("out/figures").iterdir()}
    assert not Path("out/model.ckpt").exists()


def test_no_readings_and_nothing_to_fill_are_said_plainly(mssr):
    np.save("empty.npy", np.full((3, 4, 4), np.nan))
    np.save("full.npy", families(12)[1])
    assert "has no readings" in mssr("task=impute", "data=file", "data.path=empty.npy")[1].err
    assert "nothing to fill" in mssr("task=impute", "model=paper", "data=file", "data.path=full.npy")[1].out


def test_a_model_of_stations_gives_a_grid_and_applies_again(public_data, succeed):
    reading = "data=file", f"data.path={public_data / 'stations/ozone2_long.csv'}"
    metrics = succeed("out", "task=impute", "task.grid=[8,6]", *reading)
    assert metrics["rmse_missing"] < metrics["rmse_missing_linear_in_time"]
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", *reading)
    assert len(pd.read_csv("again/filled.csv")) == 89 * 153
    assert pd.read_csv("out/grid.csv").date.nunique() == 89
