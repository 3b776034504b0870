"""NetCDF and Zarr as people download them, and the same variables handed over in Python."""

import gzip
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from reading import everything, images_of, read, write_filled
from simulate import families

from mssr_torch import InputError, SurfaceClassifier, SurfaceImputer, limits, load
from mssr_torch.surfaces.fields import Field

X, COMPLETE, LABELS = families(12, (4, 6))
DAYS = pd.date_range("2021-03-01", periods=12)
QUICK = {"kernel_range": 1.5, "noise": 0.05, "shrinkage": 10, "n_components": 1}
QUICKLY = ("task=impute", "data=file", "task.holdout=0", *(f"model.{key}={value}" for key, value in QUICK.items()))


def maps(values=X):
    return xr.DataArray(values, {"time": DAYS, "lat": [50.0, 49, 48, 47], "lon": np.arange(6.0)}, name="sst")


def raw(path, name="v"):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file[name][...]


def store(values, **attributes):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in zip(("time", "lat", "lon"), values.shape, strict=True):
            file.createDimension(name, size)
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("v", values.dtype, ("time", "lat", "lon"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[...] = values
        variable.setncatts(attributes)


def stored_and_read(values, attributes):
    store(values, **attributes)
    with netCDF4.Dataset("a.nc") as file:
        wanted = file["v"][...].astype(float).filled(np.nan)
    wanted[np.abs(wanted) > 1e30] = np.nan  # the default fill of floats is no reading, even beside another fill value
    return wanted


@st.composite
def codings(draw):
    dtype = np.dtype(draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])))
    pool = np.array([0, 1, 2, 7, 50, 100, 120, -1, -6, -100]).astype(dtype)
    pool = np.append(pool, np.array(netCDF4.default_fillvals[dtype.str[1:]], dtype))
    number, real = st.sampled_from(pool[: 7 if dtype.kind == "u" else 10]), draw(st.sampled_from([np.float32, float]))
    optional = dict.fromkeys(("_FillValue", "missing_value", "valid_min", "valid_max"), number)
    optional["valid_range"] = st.lists(number, min_size=2, max_size=2).map(np.array)
    optional["scale_factor"] = st.sampled_from([0.01, -0.5, 3.0]).map(real)
    optional["add_offset"] = st.sampled_from([273.15, -4.0]).map(real)
    optional |= {"_Unsigned": st.just("true")} if dtype.kind == "i" and dtype.itemsize < 4 else {}
    return np.resize(pool, (2, 3, 4)), draw(st.fixed_dictionaries({}, optional=optional))


@settings(max_examples=150, phases=[Phase.explicit, Phase.generate])
@given(codings())
@example((np.resize(np.array([0, 7, -127], "i1"), (2, 3, 4)), {"scale_factor": -0.5}))
def test_readings_are_what_netcdf4_reads_and_fills_read_back(coding):
    # In a DataArray, bytes and _Unsigned numbers have no default fill: it would lie among their real values.
    has_no_default = coding[0].itemsize == 1 or "_Unsigned" in coding[1]
    wanted_of_array = stored_and_read(coding[0], ({"_FillValue": 3} if has_no_default else {}) | coding[1])
    wanted = stored_and_read(*coding)
    collection = read("a.nc", mask="none", sentinel=[])
    np.testing.assert_allclose(images_of(collection), wanted, rtol=1e-6)
    with warnings.catch_warnings(action="ignore"), xr.open_dataset("a.nc") as opened:
        if opened.v.dtype.itemsize > coding[0].itemsize or coding[0].dtype.kind == "f":  # or xarray has lost digits
            np.testing.assert_allclose(Field.of(opened.v)[:], wanted_of_array, rtol=1e-5)
    if len(np.unique(wanted[np.isfinite(wanted)])):
        write_filled(collection, 1.0)
        np.testing.assert_array_equal(raw("out/filled.nc")[np.isfinite(wanted)], coding[0][np.isfinite(wanted)])
        np.testing.assert_array_equal(raw("out/filled.nc", "v_imputed"), np.isnan(wanted))
        with netCDF4.Dataset("out/filled.nc") as file:
            assert not np.ma.is_masked(file["v"][...])


def test_unsigned_with_a_range_that_wraps():
    stored = np.array([40000, 65530, 65531, 65535, 0, 9], "u2").view("i2").reshape(1, 2, 3)
    store(stored, _Unsigned="true", valid_range=np.array([0, -6], "i2"), scale_factor=0.0025, add_offset=190.0)
    collection = read("a.nc")
    np.testing.assert_allclose(images_of(collection).ravel(), [290, 353.825, np.nan, np.nan, 190, 190.0225])
    assert collection.about.bounds == pytest.approx((190, 353.825))


def test_flag_codes_are_no_readings_and_stay_where_nothing_is_filled():
    stored = np.array([[[254, 251, 255], [10, 100, 30]], [[254, 251, 50], [255, 251, 30]]], "u1")
    store(stored, _FillValue=255, flag_values=np.array([251, 254], "u1"), flag_meanings="hole land", scale_factor=0.01)
    collection = read("a.nc")
    assert float(everything(collection).values.max()) == 1
    write_filled(collection, 2.51)
    assert raw("out/filled.nc").ravel().tolist() == [254, 251, 250, 10, 100, 30, 254, 251, 50, 250, 250, 30]


BAD = np.random.default_rng(0).random(X.shape) < 0.1


@pytest.mark.parametrize(
    ("flags", "attributes", "rule"),
    [
        (np.where(BAD, 1, 5), {"flag_values": [1, 5], "flag_meanings": "bad best"}, {"quality_keep": ["best"]}),
        (np.where(BAD, 1, 5), {}, {"quality_min": 4}),
        (np.where(BAD, 1, 5), {}, {"quality": "q", "quality_drop": 1}),
        (np.where(BAD, 0.9, 0.2), {}, {"quality_max": 0.5}),
        (np.where(BAD, 6, 4), {"flag_masks": [2, 4], "flag_meanings": "CLOUD COAST"}, {"quality_drop": ["cloud"]}),
    ],
)
def test_quality_flags(flags, attributes, rule):
    sst = maps().assign_attrs(ancillary_variables="q")
    xr.Dataset({"sst": sst, "q": (sst.dims, flags, attributes)}).to_netcdf("a.nc")
    is_declared_bad = {"bad", "bad_data", "cloud"} & set(attributes.get("flag_meanings", "").lower().split())
    assert f"data.quality={'none' if is_declared_bad else 'q'}" in read("a.nc").notes[0]
    collection = read("a.nc", **rule)
    assert not collection.notes
    np.testing.assert_array_equal(images_of(collection), np.where(BAD, np.nan, X))
    write_filled(collection)
    np.testing.assert_array_equal(raw("out/filled.nc", "sst_imputed"), BAD | np.isnan(X))


PLACES = np.random.default_rng(0).uniform((5, 45), (10, 50), (24, 2))
SERIES = X.reshape(12, 24)


def station_file(layout):
    where = {"lon": ("station", PLACES[:, 0], {"units": "degrees_east"}), "lat": ("station", PLACES[:, 1])}
    if layout == "orthogonal":
        return xr.Dataset({"v": (("station", "time"), SERIES.T)}, where | {"time": DAYS})
    if layout == "undeclared":
        return xr.Dataset({"v": (("time", "station"), SERIES)} | where, {"time": DAYS})
    if layout == "incomplete":
        times = np.tile(DAYS[::-1], (24, 1))
        return xr.Dataset({"v": (("station", "obs"), SERIES.T[:, ::-1])}, where | {"time": (("station", "obs"), times)})
    link = {"rows": ("station", [12] * 24, {"sample_dimension": "obs"})}
    if layout == "indexed":
        link = {"of": ("obs", np.arange(24).repeat(12), {"instance_dimension": "station"})}
    return xr.Dataset({"v": ("obs", SERIES.T.ravel())} | link, where | {"time": ("obs", np.tile(DAYS, 24))})


@pytest.mark.parametrize("layout", ["orthogonal", "undeclared", "incomplete", "contiguous", "indexed"])
def test_cf_stations_are_the_same_surfaces_as_a_table(layout):
    station_file(layout).to_netcdf("a.nc")
    table = pd.DataFrame(np.tile(PLACES, (12, 1)), columns=["lon", "lat"])
    table.assign(date=DAYS.repeat(24), v=SERIES.ravel()).to_csv("a.csv", index=False)
    ours, control = read("a.nc"), read("a.csv")
    np.testing.assert_array_equal(ours.source.sites, control.source.sites)
    np.testing.assert_array_equal(everything(ours).dense(), everything(control).dense())
    np.testing.assert_array_equal(ours.about.times.days, control.about.times.days)
    assert ours.about.geographic == control.about.geographic == (0, 1)
    write_filled(ours)
    np.testing.assert_array_equal(raw("out/filled.nc"), np.nan_to_num(raw("a.nc"), nan=5))


def test_stations_in_python_that_share_a_place_or_have_none():
    stations = station_file("orthogonal").v.copy()
    lon, lat = stations.lon.values.copy(), stations.lat.values.copy()
    lon[1], lat[1], lon[2] = lon[0], lat[0], np.nan
    filled = SurfaceImputer(**QUICK).fit_transform(stations.assign_coords(lon=("station", lon), lat=("station", lat)))
    np.testing.assert_array_equal(filled.where(stations.notnull()), stations)
    np.testing.assert_array_equal(filled.isnull().any("time"), np.arange(24) == 2)


def test_uneven_levels_fit_as_numbered_ones_do():
    volumes = maps().expand_dims(depth=3, axis=1) + np.array([0, 1, 3])[:, None, None]
    volumes = volumes.where(np.random.default_rng(0).random(volumes.shape) < 0.8)
    uneven, numbered = (volumes.assign_coords(depth=levels) for levels in ([0.5, 5, 1000], [0.0, 1, 2]))
    SurfaceImputer(**QUICK).fit(uneven).save("a.ckpt")
    np.testing.assert_allclose(load("a.ckpt").transform(uneven), SurfaceImputer(**QUICK).fit_transform(numbered))
    assert load("a.ckpt").model_.basis.positions()[:, 2].unique().tolist() == pytest.approx([0.5, 5, 1000])


def test_longitudes_in_either_convention():
    east = maps().assign_coords(lon=177.0 + np.arange(6))
    split = east.assign_coords(lon=(east.lon + 180) % 360 - 180)
    imputer = SurfaceImputer(**QUICK).fit(east)
    for other in (split, east.assign_coords(lon=east.lon - 360)):
        np.testing.assert_allclose(imputer.transform(other), imputer.transform(east))
    sorted_fit = SurfaceImputer(**QUICK).fit(split.sortby("lon"))
    assert sorted_fit.model_.basis.bounds[0] == (177, 182)
    np.testing.assert_allclose(*(imputer.predict_at(east, [[lon, 48.5]]) for lon in (181.5, -178.5)))


@pytest.mark.parametrize("name", ["member", "expver", "run"])
def test_another_dimension_is_never_space(name):
    both = xr.concat([maps(), maps() + 1], pd.Index([1, 5], name=name))
    both.to_netcdf("a.nc")
    with pytest.raises(InputError, match=rf"data\.select={{{name}:1}}.*data\.dim=\[time,{name}\]"):
        read("a.nc")
    with pytest.raises(InputError, match=rf"sel\({name}="):
        SurfaceImputer().fit(both)
    write_filled(read("a.nc", select={name: 5}))
    np.testing.assert_array_equal(raw("out/filled.nc", "sst"), [X, np.nan_to_num(X + 1, nan=5)])
    np.testing.assert_array_equal(raw("out/filled.nc", "sst_imputed"), [np.zeros(X.shape), np.isnan(X)])
    stacked = read("a.nc", dim=["time", name])
    np.testing.assert_array_equal(images_of(stacked)[1::2], X + 1)
    write_filled(stacked)
    np.testing.assert_array_equal(raw("out/filled.nc", "sst"), np.nan_to_num(both, nan=5))
    assert images_of(read("a.nc", coords=["lon", "lat", name])).shape == (12, 2, 4, 6)


def curvilinear(east=0.0):
    j, i = np.mgrid[:4, :6]
    where = {"nav_lon": (("a", "b"), east + i + 0.3 * j), "nav_lat": (("a", "b"), 40 + j - 0.2 * i)}
    return xr.DataArray(X, where | {"time": DAYS}, ("time", "a", "b"), "sst")


def test_a_curvilinear_grid_must_be_the_models(mssr, succeed):
    curvilinear().to_netcdf("here.nc")
    curvilinear(100).to_netcdf("there.nc")
    succeed("fit", *QUICKLY, "data.path=here.nc")
    assert "100°" in mssr("task=predict", "checkpoint=fit/model.ckpt", "data=file", "data.path=there.nc")[1].err
    assert load("fit/model.ckpt").transform(curvilinear()).notnull().all()
    with pytest.raises(InputError, match="100°"):
        load("fit/model.ckpt").transform(curvilinear(100))


def test_groups_and_everything_else_come_back_unchanged():
    swath = curvilinear()[0].drop_vars("time")
    others = {"id": ("k", np.array([2**62 + 1, -1])), "count": ("k", np.array([2**64 - 3, 0], "u8"))}
    groups = {"data": swath.reset_coords(drop=True).to_dataset(), "navigation": swath.reset_coords().drop_vars("sst")}
    xr.DataTree.from_dict(groups | {"meta/deep": xr.Dataset(others, attrs={"a": "b"})}).to_netcdf("a.nc")
    collection = read("a.nc")
    assert collection.about.places.shape == (4, 6, 2)
    write_filled(collection)
    np.testing.assert_array_equal(raw("out/filled.nc", "data/sst"), np.nan_to_num(X[0], nan=5))
    for group in ("navigation", "meta/deep"):
        xr.testing.assert_identical(*(xr.load_dataset(path, group=group) for path in ("a.nc", "out/filled.nc")))


def test_a_name_that_only_mentions_a_mask_is_a_field():
    xr.Dataset({"sst_masked": maps(), "n_obs": maps().notnull().astype(int)}).to_netcdf("a.nc")
    with pytest.raises(InputError, match=r"sst_masked, n_obs.*data\.variable"):
        read("a.nc")


def test_an_explicit_mask_is_inside_where_it_is_non_zero():
    codes = np.arange(24).reshape(4, 6) % 3
    xr.Dataset({"sst": maps(), "region": (("lon", "lat"), codes.T)}).to_netcdf("a.nc")
    for invert in (False, True):
        collection = read("a.nc", mask="region", invert_mask=invert)
        np.testing.assert_array_equal(collection.source.grid.domain, (codes != 0) != invert)
    write_filled(collection)
    np.testing.assert_array_equal(raw("out/filled.nc", "sst"), np.where(np.isnan(X) & (codes == 0), 5, X))


@pytest.mark.parametrize("dated", ["axis", "scalar", "attribute", "name"])
def test_a_file_a_day(dated):
    Path("daily").mkdir()
    names = [f"sst_{day:%Y%m%d}.nc" if dated == "name" else f"{5 * k % 12}.nc" for k, day in enumerate(DAYS)]
    for k, name in enumerate(names):
        day = maps()[[k] if dated == "axis" else k].to_dataset()
        day = day if dated in ("axis", "scalar") else day.drop_vars("time")
        day.assign_attrs(
            {"time_coverage_start": f"{DAYS[k]:%Y%m%dT%H%M%SZ}"} if dated == "attribute" else {}
        ).to_netcdf(f"daily/{name}")
    Path("daily/readme.txt").write_text("hello")
    in_utc = "T00:00:00+00:00" if dated == "attribute" else ""
    for path in ("daily", "daily/*.nc"):
        collection = read(path)
        np.testing.assert_array_equal(images_of(collection), X)
        assert collection.names.tolist() == DAYS.strftime("%Y-%m-%d" + in_utc).tolist()
    write_filled(collection)
    np.testing.assert_array_equal([raw(f"out/filled/{n}", "sst").squeeze() for n in names], np.nan_to_num(X, nan=5))


def test_files_that_do_not_belong_together_or_are_too_many(monkeypatch):
    maps()[:6].to_netcdf("a.nc")
    maps()[6:].assign_coords(lon=np.arange(6.0) + 1).to_netcdf("b.nc")
    with pytest.raises(InputError, match=r"b\.nc has other points"):
        read("*.nc")
    for limit in ("MAX_OPENED_FILES", "MAX_LISTED_FILES"):
        monkeypatch.setattr(limits, limit, 1)
        with pytest.raises(InputError, match="limit of 1"):
            read(".")


@pytest.mark.parametrize(
    ("units", "calendar", "second", "year"),
    [
        ("days since 2000-02-29", "360_day", "2000-02-30", 360),
        ("hours since 1-1-1 00:00:0.0", "noleap", "0001-01-01T01:00:00", 365),
        ("months since 1960-01-01", "360_day", "1960-02-01", 360),
        ("seconds since 1981-01-01T00:00:00Z", "gregorian", "1981-01-01T00:00:01", 365.2425),
    ],
)
def test_calendars(units, calendar, second, year):
    maps().assign_coords(time=("time", np.arange(12), {"units": units, "calendar": calendar})).to_netcdf("a.nc")
    times = read("a.nc").about.times
    assert (times.labels()[1], times.year) == (second, year)


def test_a_compressed_file():
    maps().to_netcdf("a.nc")
    Path("b.nc.gz").write_bytes(gzip.compress(Path("a.nc").read_bytes()))
    write_filled(read("b.nc.gz"))
    np.testing.assert_array_equal(raw("out/filled.nc", "sst"), np.nan_to_num(X, nan=5))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr(version):
    packing = {"sst": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32768}}
    data = maps().to_dataset().assign(ids=("k", [2**62 + 1])).assign_attrs(title="test")
    data.to_zarr("a.zarr", zarr_format=version, encoding=packing)
    for _ in range(2):  # a second run replaces the first's store
        write_filled(read("a.zarr"))
    result = xr.open_zarr("out/filled.zarr")
    np.testing.assert_allclose(result.sst, np.nan_to_num(X, nan=5), atol=1e-3)
    np.testing.assert_array_equal(result.sst_imputed, np.isnan(X))
    assert (result.sst_std == 0.5).all()
    xr.testing.assert_identical(result[["ids", "time"]], data[["ids", "time"]])


@pytest.mark.parametrize("decoded", [True, False])
def test_results_in_python_carry_no_stale_packing(decoded):
    stored = np.nan_to_num(1000 * X, nan=-32768).astype("i2")
    stored[0, 0, :2] = 30000, 9999
    flags = {"flag_values": np.int16(9999), "flag_meanings": "ice", "valid_max": np.int16(20000)}
    store(stored, _FillValue=-32768, scale_factor=0.01, add_offset=273.15, units="K", **flags)
    variable = xr.load_dataset("a.nc", mask_and_scale=decoded).v
    for result in (results := SurfaceImputer(**QUICK).fit(variable).transform(variable, return_std=True)):
        result.to_netcdf("b.nc")
        with netCDF4.Dataset("b.nc") as file:
            np.testing.assert_array_equal(file["v"][...].filled(np.nan), result)
    assert results[0].max() < 273.15 + 60
    assert results[0].attrs == {"units": "K"}


def test_a_range_left_over_from_other_units_is_ignored():
    with pytest.warns(UserWarning, match="stale"):
        np.testing.assert_array_equal(Field.of(maps().assign_attrs(valid_range=[270.0, 320.0]))[:], X)


def test_masks_new_data_and_labels_are_aligned_by_their_coordinates():
    sea = (maps().lat > 48.5) | (maps().lon > 3)
    data = maps().where(sea)
    imputer = SurfaceImputer(mask=sea[::-1].T, **QUICK).fit(data)
    filled = imputer.transform(data)
    assert (filled.notnull() == sea).all()
    xr.testing.assert_allclose(imputer.transform(data[:, ::-1]), filled[:, ::-1])
    assert (imputer.transform(data[:, 1:, 2:]).notnull() == sea[1:, 2:]).all()
    with pytest.raises(InputError, match="no lat 50"):
        SurfaceImputer(mask=sea[1:]).fit(data)
    labels = pd.Series(LABELS, DAYS).sample(frac=1, random_state=0)
    assert SurfaceClassifier(**QUICK).fit(maps(), labels).predict(maps()).tolist() == LABELS.tolist()
