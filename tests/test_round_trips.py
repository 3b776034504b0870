"""Every writer keeps each reading and all metadata, as the format's own library reads them: hard cases 74 to 83."""

import datetime
import re
import shutil
import zipfile
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from reading import everything, images_of, read, write_filled
from test_false_readings import long, weather
from test_geotiff import STORED, save

import mssr_torch
from mssr_torch.data.writers.netcdf import NetCDFWriter
from mssr_torch.surfaces import Times

RNG = np.random.default_rng(0)
VALUES = 10 + 80 * RNG.random((4, 5, 7))
GAPS = RNG.random(VALUES.shape) < 0.3
GAPPY = np.where(GAPS, np.nan, VALUES)
maybe = st.booleans()


def check(before, after, gaps=GAPS):
    """Readings are the same to the bit, and gaps hold the 5 that was written."""
    np.testing.assert_array_equal(after[~gaps], before[~gaps])
    np.testing.assert_allclose(after[gaps], 5, atol=0.6)


def same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_array_equal(first[key], second[key], err_msg=key)


# NetCDF, HDF5 and Zarr


@settings(max_examples=50)
@given(
    kind=st.sampled_from(["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_64BIT_OFFSET"]),
    dtype=st.sampled_from(["f4", "f8", "i2", "i4"]),
    packing=st.sampled_from([{}, {"scale_factor": 0.01, "add_offset": 47.65}, {"scale_factor": np.float32(-0.5)}]),
    rounding=st.sampled_from([None, -1, 0, 2, "BitGroom", "GranularBitRound"]),
    unlimited=maybe,
)
def test_netcdf(kind, dtype, packing, rounding, unlimited):
    is_mode = isinstance(rounding, str)
    quantize = (
        {"significant_digits": 3, "quantize_mode": rounding} if is_mode and "4" in kind[:7] and "f" in dtype else {}
    )
    with netCDF4.Dataset("in.nc", "w", format=kind) as root:
        root.title = "µ test"
        for name, size in zip(("time", "y", "x"), VALUES.shape, strict=True):
            root.createDimension(name, None if unlimited and name == "time" else size)
            root.createVariable(name, "f8", (name,))[:] = np.arange(size)
        variable = root.createVariable("air", dtype, ("time", "y", "x"), fill_value=-32000, **quantize)
        variable.setncatts(packing | {"units": "K", "precision": np.int16(2)})
        variable[:] = np.ma.masked_array(VALUES, GAPS)
        if rounding is not None and not is_mode:  # as in NCEP's files, whose readings are not rounded
            variable.least_significant_digit = np.int16(rounding)
    write_filled(read("in.nc", mask="none"))
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out/filled.nc") as after:
        assert after.data_model == kind and after.dimensions["time"].isunlimited() == unlimited
        check(before["air"][:].filled(0), after["air"][:].filled(0))
        same(before.__dict__, after.__dict__)
        same(before["air"].__dict__ | {"ancillary_variables": "air_std air_imputed"}, after["air"].__dict__)


@given(dtype=st.sampled_from(["f4", ">f8", "i2"]), scales=maybe, grouped=maybe)
def test_plain_hdf5(dtype, scales, grouped):
    name = "grid/air" if grouped else "air"
    with h5py.File("in.h5", "w") as root:
        root.attrs["title"] = "test"
        variable = root.create_dataset(name, data=np.nan_to_num(GAPPY, nan=-999).astype(dtype), compression="gzip")
        variable.attrs.update({"_FillValue": np.array(-999, dtype), "units": np.bytes_("K")})
        for dim, axis in zip(variable.dims, ("time", "y", "x") if scales else (), strict=False):
            scale = variable.parent.create_dataset(axis, data=np.arange(variable.shape[dim._dimension], dtype=float))
            scale.make_scale(axis)
            dim.attach_scale(scale)
    write_filled(read("in.h5", mask="none", dim="time" if scales else "phony_dim_0"))
    with h5py.File("in.h5") as before, h5py.File("out/filled.nc") as after:
        check(before[name][:], after[name][:])
        np.testing.assert_array_equal(after[f"{name}_imputed"][:], GAPS)
        assert after.attrs["title"] == "test" and after[name].attrs["units"] == b"K"


def maps():
    where = {"time": pd.date_range("2021-01-01", periods=4), "y": np.arange(5.0), "x": np.arange(7.0)}
    return xr.DataArray(GAPPY, where, attrs={"units": "K"}).to_dataset(name="air").assign_attrs(title="test")


@settings(max_examples=8)
@given(version=st.sampled_from([2, 3]), packed=maybe)
def test_zarr(version, packed):
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1} if packed else {"dtype": "f4"}
    maps().to_zarr("in.zarr", mode="w", zarr_format=version, encoding={"air": packing}, consolidated=False)
    write_filled(read("in.zarr", mask="none"))
    before, after = (xr.open_zarr(path, consolidated=False) for path in ("in.zarr", "out/filled.zarr"))
    check(before.air.values, after.air.values)
    xr.testing.assert_identical(before.drop_vars("air"), after.drop_vars(["air", "air_std", "air_imputed"]))
    assert zarr.open_group("out/filled.zarr", mode="r")["air"].dtype == packing["dtype"]


@pytest.mark.parametrize("path", ["in", "in/*.zarr"])
def test_a_folder_of_read_only_stores(path):
    for k in range(2):
        maps().isel(time=slice(2 * k, 2 * k + 2)).to_zarr(f"in/part{k}.zarr", consolidated=False)
    inside = list(Path("in").glob("*/**/*"))
    for item in inside:
        item.chmod(0o555)
    write_filled(read(path, mask="none"))
    for item in inside:
        item.chmod(0o755)
    assert all(item.stat().st_mode & 0o200 for item in Path("out").rglob("*"))
    check(GAPPY, np.concatenate([xr.open_zarr(f"out/filled/part{k}.zarr").air for k in range(2)]))


def test_what_cannot_be_written_is_found_before_the_fit(mssr, monkeypatch):
    def refuse(*arguments):
        raise ValueError("no such codec")

    maps().to_netcdf("in.nc")
    monkeypatch.setattr(NetCDFWriter, "write", refuse)
    monkeypatch.setattr(mssr_torch.SurfaceImputer, "fit", lambda *given: pytest.fail("it was fitted"))
    status, printed = mssr("task=impute", "data=file", "data.path=in.nc", "output_dir=out")
    assert status == 1 and "nothing was fitted: no such codec" in printed.err and not Path("out").exists()


@pytest.mark.parametrize(
    ("units", "numbers", "labels"),
    [
        ("day as %Y%m%d.%f", [20210130, 20210131.5, 20210201], ["2021-01-30", "2021-01-31T12:00", "2021-02-01"]),
        ("month as %Y%m.%f", [202011, 202012, 202101], ["2020-11-01", "2020-12-01", "2021-01-01"]),
        ("months since 1960-01-01", [720, 721, 722], ["2020-01-01", "2020-02-01", "2020-03-01"]),
        ("months since 2021-01-01", [1.5, 3.5, 5.5], ["2021-02-15", "2021-04-16", "2021-06-16"]),
        ("years since 1900-7-1", [120, 121, 122], ["2020-07-01", "2021-07-01", "2022-07-01"]),
    ],
)
def test_times_have_their_true_distances(units, numbers, labels):
    maps().isel(time=slice(3)).assign_coords(time=("time", numbers, {"units": units})).to_netcdf("in.nc")
    times = read("in.nc").about.times
    assert times.labels().tolist() == labels
    np.testing.assert_allclose(times.days, Times.of(np.array(labels, "datetime64[s]")).days, rtol=0, atol=1e-6)


# GeoTIFF

RPCS = RPC(
    0, 500, 45, 0.1, [1] + [0] * 19, [0, 0, -1] + [0] * 17, 2, 2, 5, 0.1, [1] + [0] * 19, [0, 1] + [0] * 18, 3, 3
)
PROJECTIONS = ["EPSG:4326", "+proj=eqearth +datum=WGS84", "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +lon_0=18 +R=6e6"]


@settings(max_examples=60)
@given(
    dtype=st.sampled_from(["uint8", "int16", "uint16", "float32"]),
    count=st.sampled_from([1, 2, 4]),
    gaps=st.sampled_from(["nodata", "alpha", "mask", "valid_range", "flag_values"]),
    crs=st.sampled_from(PROJECTIONS),
    rpcs=maybe,
)
def test_geotiff(dtype, count, gaps, crs, rpcs):
    shutil.rmtree("out", ignore_errors=True)
    missing = GAPS[:count] if gaps not in ("alpha", "mask") else GAPS[[0] * count]
    bands = np.where(missing, 0 if gaps == "alpha" else 250, VALUES[:count]).astype(dtype)
    bands = np.concatenate([bands, np.where(missing[:1], 0, 255).astype(dtype)]) if gaps == "alpha" else bands
    profile = {"crs": crs, "nodata": 250 if gaps == "nodata" else None, "rpcs": RPCS if rpcs else None}
    colours = {"colorinterp": [ColorInterp.gray] + [ColorInterp.undefined] * (count - 1) + [ColorInterp.alpha]}
    save("in.tif", bands, ~missing[0] if gaps == "mask" else None, colours if gaps == "alpha" else (), **profile)
    with rasterio.open("in.tif", "r+") as file:
        file.update_tags(
            **{"valid_range": {"valid_range": "{0, 100}"}, "flag_values": {"flag_values": "250"}}.get(gaps, {})
        )
        file.update_tags(ns="processing", level="2A")
    collection = read("in.tif", mask="none")
    np.testing.assert_array_equal(images_of(collection), np.where(missing, np.nan, bands[:count]))
    write_filled(collection)
    np.testing.assert_array_equal(images_of(read("out/filled.tif")), np.where(missing, 5, bands[:count]))
    with (
        rasterio.open("in.tif") as before,
        rasterio.open("out/filled.tif") as after,
        rasterio.open("out/std.tif") as std,
    ):
        check(before.read()[:count], after.read()[:count], missing)
        for name in ("crs", "transform", "nodata", "dtypes", "colorinterp", "descriptions"):
            assert getattr(after, name) == getattr(before, name), name
        assert std.crs == before.crs and before.crs is not None
        assert all(after.tags(ns=name) == before.tags(ns=name) for name in (None, "processing", "RPC"))
    assert not list(Path("out").glob(".*"))


def test_a_true_alpha_band_of_a_picture_stays_one():
    picture = np.concatenate([VALUES[:3], np.where(GAPS[:1], 0, 255)]).astype("u1")
    save("in.tif", picture)
    assert np.isnan(images_of(read("in.tif", colour=False))).tolist() == GAPS[:1].tolist()
    write_filled(read("in.tif"))
    with rasterio.open("out/filled.tif") as file:
        np.testing.assert_array_equal(file.read(), [*np.where(GAPS[0], 5, picture[:3]), np.full((5, 7), 255)])


def test_filling_one_band_bares_no_other_bands_stale_numbers():
    save("in.tif", STORED[:2], STORED[0] != -9000, {"descriptions": ["red", "nir"]})
    write_filled(collection := read("in.tif", variable="red", mask="none"))
    assert any("share a mask" in note for note in collection.notes)
    with rasterio.open("out/filled.tif") as file:
        np.testing.assert_array_equal(file.read_masks(2) > 0, STORED[0] != -9000)


def test_bands_that_may_be_channels_get_a_note():
    save("in.tif", STORED[:3], settings={"descriptions": ["B2", "B3", "B4"]}, nodata=-9000)
    assert any("data.variable=[B2,B3,B4]" in note for note in read("in.tif").notes)


# Volumes, arrays and images


@given(
    dtype=st.sampled_from(["f4", "f8", "i2"]), voxel=st.sampled_from([(1, 1, 1), (1, 1, 5), (-2, 2, 3)]), scaled=maybe
)
def test_nifti(dtype, voxel, scaled):
    image = nibabel.Nifti1Image(np.where(GAPS, 0, VALUES).astype(dtype), np.diag([*voxel, 1.0]))
    image.header["descrip"] = b"test"
    image.header.set_slope_inter(*(0.25, 0) if scaled else (1, 0))
    image.to_filename("in.nii")
    collection = read("in.nii", sentinel=0)
    steps = [abs(axis[1] - axis[0]) for axis in collection.source.grid.axes[::-1]]
    np.testing.assert_allclose(steps, np.abs(voxel) / np.abs(voxel).min())
    write_filled(collection)
    before, after = nibabel.load("in.nii"), nibabel.load("out/filled.nii.gz")
    check(before.get_fdata(), after.get_fdata())
    np.testing.assert_array_equal(after.affine, before.affine)
    assert after.header["descrip"] == b"test"


@given(dtype=st.sampled_from(["f2", "f4", "f8", "u1", "i4", "i8"]), archive=maybe)
def test_numpy(dtype, archive):
    stored = np.where(GAPS, 0, VALUES * (20_000_001 if dtype in ("i4", "i8") else 1)).astype(dtype)
    np.savez("in.npz", images=stored, note=np.array(["a"])) if archive else np.save("in.npy", stored)
    write_filled(read("in.npz" if archive else "in.npy", sentinel=0))
    check(stored, np.load("out/filled.npz")["images"] if archive else np.load("out/filled.npy"))
    assert not archive or np.load("out/filled.npz")["note"].tolist() == ["a"]


@given(kind=st.sampled_from([("u1", "png"), ("u2", "png"), ("u2", "tif"), ("i4", "tif"), ("f4", "tif")]))
def test_images(kind):
    dtype, suffix = kind
    stored = np.where(GAPS, 0, VALUES * {"u2": 700, "i4": 20_000_001}.get(dtype, 1)).astype(dtype)
    (folder := Path(dtype + suffix)).mkdir(exist_ok=True)
    for k, image in enumerate(stored):
        Image.fromarray(image).save(folder / f"{k}.{suffix}")
    write_filled(read(folder, sentinel=0))
    check(stored, np.stack([Image.open(f"out/filled/{k}.{suffix}") for k in range(4)]))


# Tables

FRAME = long(pm25=10 + weather()).head(45).sample(frac=1, random_state=0).reset_index(drop=True)


@given(delimiter=st.sampled_from(",;\t"), digits=st.sampled_from([1e-9, 1 / 3, 1e12]), complete=maybe)
def test_text(delimiter, digits, complete):
    style = {"sep": delimiter, "decimal": "," if delimiter == ";" else "."}
    frame = FRAME.assign(pm25=FRAME.pm25 * digits, code="007", remark='a "b"; c, d')
    (frame if complete else frame.dropna()).to_csv("in.csv", index=False, **style)
    write_filled(read("in.csv", value="pm25"))
    (path,) = Path("out").glob("filled.tsv" if delimiter == "\t" else "filled.csv")
    after = pd.read_csv(path, dtype={"code": str}, float_precision="round_trip", **style)
    pd.testing.assert_frame_equal(frame.dropna().merge(after)[list(frame)], frame.dropna().reset_index(drop=True))


@given(
    value=st.sampled_from([pa.float32(), pa.float64()]), date=st.sampled_from([pa.date32(), pa.timestamp("ms", "CET")])
)
def test_parquet(value, date):
    fields = [
        ("date", date),
        ("lon", pa.float64()),
        ("lat", pa.float64()),
        pa.field("pm25", value, metadata={"u": "µg"}),
    ]
    schema = pa.schema([*fields, ("count", pa.uint64()), ("name", pa.large_string())], {"source": "test"})
    frame = FRAME.assign(date=pd.to_datetime(FRAME.date, utc=True), count=np.uint64(2**63 + 1), name="a")
    before = pa.Table.from_pandas(frame, preserve_index=False).cast(schema, safe=False)
    pq.write_table(before, "in.parquet")
    write_filled(read("in.parquet", value="pm25"))
    after = pq.read_table("out/filled.parquet")
    assert after.schema.metadata[b"source"] == b"test" and after.schema.field("pm25").metadata == {b"u": "µg".encode()}
    order = [(name, "ascending") for name in ("date", "lon")]
    kept = after.filter(~after["imputed"].to_numpy()).select(schema.names).sort_by(order)
    assert kept.equals(before.drop_null().sort_by(order))


def cells_of(path, **how):
    sheets = openpyxl.load_workbook(path, **how).worksheets
    return {(sheet.title, cell.coordinate): cell for sheet in sheets for row in sheet.iter_rows() for cell in row}


def with_results(path):
    """Give every formula the result that a spreadsheet would have saved."""
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            new.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>12.5</v>", content))


@settings(max_examples=40)
@given(wide=maybe, title=maybe, merged=maybe, computed=maybe, complete=maybe)
def test_a_workbooks_cells_stay_where_they_are(wide, title, merged, computed, complete):
    frame = FRAME.assign(date=pd.to_datetime(FRAME.date))
    frame = frame.pivot(index=["lon", "lat"], columns="date", values="pm25").reset_index() if wide else frame
    frame = frame if complete or wide else frame.dropna()
    book = openpyxl.Workbook()
    sheet = book.active
    if title:
        sheet.append(["Air quality"])
        sheet.merge_cells("A1:H1")
    for row in [[*frame.columns, "remark"], *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        sheet.append([item.to_pydatetime() if isinstance(item, pd.Timestamp) else item for item in row])
    top, last = sheet.max_row - len(frame), frame.shape[1]
    if merged:
        sheet.merge_cells(start_row=top, end_row=top, start_column=last + 1, end_column=last + 2)
    sheet.cell(top + 1, last + 1, "=D4*2")
    for line in range(top + 1, sheet.max_row + 1):
        sheet.cell(line, last).number_format = "0.0" if line % 2 else "0.000"
    if computed:
        sheet.cell(top + 1 + int(frame.iloc[:, -1].notna().argmax()), last, "=10+2.5")
    book.create_sheet("summary")["A1"] = "=Sheet!D5"
    book.save("in.xlsx")
    if computed:
        with_results("in.xlsx")

    write_filled(read("in.xlsx", sheet="Sheet", value=None if wide else "pm25"))
    for how in {}, {"data_only": True}:
        after = cells_of("out/filled.xlsx", **how)
        for place, cell in cells_of("in.xlsx", **how).items():
            is_gap = place[0] == "Sheet" and cell.row > top and cell.column <= last and cell.value is None
            if is_gap or cell.value is not None:
                assert (after[place].value, after[place].number_format) == (cell.value or 5, cell.number_format)
    assert openpyxl.load_workbook("out/filled.xlsx").active.merged_cells == sheet.merged_cells
    again = read("out/filled.xlsx", sentinel=[], sheet="Sheet", value=None if wide else "pm25")
    assert everything(again).counts.tolist() == [15] * 3


def test_a_merged_date_stands_for_each_of_its_rows():
    book = openpyxl.Workbook()
    book.active.append(["date", "lon", "lat", "pm25"])
    for k in range(4):
        book.active.append([datetime.date(2021, 3, 1 + k // 2), k % 2, 50, k or None])
    for area in "A2:A3", "A4:A5":
        book.active.merge_cells(area)
    book.save("in.xlsx")
    write_filled(read("in.xlsx", value="pm25"))
    assert pd.read_excel("out/filled.xlsx").pm25.tolist() == [5, 1, 2, 3]


# One way out for text


def test_no_table_of_a_run_holds_a_formula(succeed):
    frame = long(value=weather()).rename(columns={"date": "=1+1", "lon": "@x"})
    frame.loc[100, "value"] = 40
    frame.to_csv("in.csv", index=False)
    options = "data=file", "data.path=in.csv", "data.coords=[@x,lat]", "model.effort=quick"
    succeed("out", "task=impute", "task.grid=[3,3]", "task.holdout=0", *options)
    succeed("clusters", "task=cluster", "task.n_clusters=2", "model.n_components=1", *options)
    paths = [*Path("out").glob("*.csv"), *Path("clusters").glob("*.csv")]
    assert {path.name for path in paths} == {"filled.csv", "grid.csv", "spikes.csv", "clusters.csv"}
    assert {pd.read_csv(path).columns[0] for path in paths} == {"'=1+1"}


def test_only_the_targets_write_tables():
    package = Path(mssr_torch.__file__).parent
    writes = re.compile(r"\.to_(csv|parquet)\(|csv\.writer|savetxt|ExcelWriter|(?<!\))\.to_excel")
    assert [path.name for path in package.rglob("*.py") if writes.search(path.read_text("utf-8"))] == ["sheets.py"]
