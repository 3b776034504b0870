"""Each reader on ordinary variants of a file, and each writer read back."""

import bz2
import csv
import gzip
import zipfile
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from reading import everything, images_of, read, write_filled
from simulate import families

from mssr_torch import InputError, limits

X, COMPLETE, LABELS = families(12, (4, 6))


def idx_bytes(array, code):
    return bytes([0, 0, code, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()


class TestArrays:
    def test_npy_round_trip(self):
        np.save("a.npy", np.nan_to_num(X, nan=-9999).reshape(12, 24))
        with pytest.raises(InputError, match=r"data\.image_shape"):
            read("a.npy")
        with pytest.raises(InputError, match=r"data\.sentinel=-9999"):
            read("a.npy", image_shape=[4, 6])
        write_filled(read("a.npy", image_shape=[4, 6], sentinel=-9999))
        np.testing.assert_array_equal(np.load("out/filled.npy"), np.nan_to_num(X, nan=5).reshape(12, 24))

    def test_npz_round_trip_with_a_mask(self):
        sea = np.arange(24).reshape(4, 6) > 3
        np.savez_compressed("a.npz", images=X[:, None], labels=np.array(["a", "b", "c"])[LABELS], mask=sea)
        write_filled(read("a.npz"))
        again = read("out/filled.npz")
        np.testing.assert_array_equal(images_of(again), np.where(sea, np.nan_to_num(X, nan=5), np.nan))
        assert again.labels[:3].tolist() == ["a", "b", "c"]

    def test_idx_finds_its_labels(self):
        pixels = np.arange(12 * 24, dtype=np.uint8).reshape(12, 4, 6)
        Path("t-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx_bytes(pixels, 8)))
        Path("t-labels-idx1-ubyte.gz").write_bytes(gzip.compress(idx_bytes(LABELS.astype(np.uint8), 8)))
        collection = read("t-images-idx3-ubyte.gz")
        np.testing.assert_array_equal(collection.labels, LABELS)
        write_filled(collection)
        np.testing.assert_array_equal(images_of(read("out/filled.idx")), pixels)

    def test_nifti_round_trip(self):
        volumes, affine = X.reshape(12, 2, 3, 4).T, np.diag([2.0, 2, 3, 1])
        nibabel.Nifti1Image(volumes, affine).to_filename("a.nii.gz")
        Path("labels.txt").write_text("condition\n" + "\n".join(["face", "house"] * 6))
        collection = read("a.nii.gz", Path("labels.txt"))
        assert collection.labels[:2].tolist() == ["face", "house"]
        write_filled(collection)
        result = nibabel.load("out/filled.nii.gz")
        np.testing.assert_array_equal(result.get_fdata(), np.nan_to_num(volumes, nan=5))
        np.testing.assert_array_equal(result.affine, affine)

    def test_nifti_is_turned_to_the_training_orientation(self, succeed):
        volumes, brain = families(30, (4, 6))[0].reshape(30, 2, 3, 4).T, np.arange(24).reshape(4, 3, 2) > 2
        left = nibabel.Nifti1Image(volumes, np.diag([-2.0, 2, 3, 1]))
        left.to_filename("las.nii")
        nibabel.as_closest_canonical(left).to_filename("ras.nii")
        nibabel.Nifti1Image(brain.astype("u1"), left.affine).to_filename("mask.nii")
        np.save("labels.npy", np.arange(30) % 3)
        data = "data=file", "data.labels=labels.npy"
        test = "data.test_path=ras.nii", "data.test_labels=labels.npy"
        assert succeed("fit", "model=paper", *data, "data.path=las.nii", *test)["test_error"] == 0
        assert (
            succeed("new", "task=predict", "checkpoint=fit/model.ckpt", *data, "data.path=ras.nii")["test_error"] == 0
        )
        write_filled(read("ras.nii", mask="mask.nii", orientation="LAS"))
        result = nibabel.load("out/filled.nii.gz")
        np.testing.assert_array_equal(result.affine, nibabel.load("ras.nii").affine)
        np.testing.assert_array_equal(
            result.get_fdata()[::-1], np.where(brain[..., None] & np.isnan(volumes), 5, volumes)
        )

    def test_an_archive_keeps_all_that_was_not_filled(self):
        sea = np.arange(24).reshape(4, 6) > 3
        np.savez("a.npz", images=X, mask=sea, std=[1], run=np.arange(12))
        write_filled(read("a.npz"))
        result = np.load("out/filled.npz")
        np.testing.assert_array_equal(result["images"], np.where(sea & np.isnan(X), 5, X))
        np.testing.assert_array_equal(result["imputed"], sea & np.isnan(X))
        assert (result["std"].tolist(), result["run"][-1], result["std_"].shape) == ([1], 11, X.shape)

    @pytest.mark.parametrize(
        "name", ["a.npy", "a.npz", "a.xlsx", "a.tif", "a.nc", "a.nii", "a.parquet", "a.png", "a.csv.gz"]
    )
    def test_a_broken_file_is_named(self, name):
        Path(name).write_bytes(gzip.compress(b"1,2,3\n" * 500)[:30])
        with pytest.raises(InputError, match=name):
            read(name)

    def test_pickles_and_bombs_are_refused(self, monkeypatch):
        np.savez("a.npz", images=X, labels=LABELS.astype(object))
        with pytest.raises(InputError, match=r"a\.npz"):
            read("a.npz")
        monkeypatch.setattr(limits, "MAX_DECOMPRESSED_BYTES", 1000)
        Path("b.txt.gz").write_bytes(gzip.compress(b"0 " * 5000))
        for name in ("a.npz", "b.txt.gz"):
            with pytest.raises(InputError, match="limit of 1,000"):
                read(name)


ROWS = "3,0.5,1,,2\n7,1.5,-1,0,4.25\n"


class TestRows:
    @pytest.mark.parametrize(
        "content",
        [
            ROWS.encode(),
            gzip.compress(b"3.0000 0.5 1 NaN 2 \n7.0000 1.5 -1 0 4.25 \n"),
            bz2.compress(ROWS.replace(",", "\t").encode()),
            ("Digits, 2024\n\nLabel,p0,p1,p2,p3\n" + ROWS).encode("utf-16"),
            ROWS.replace(",", ";").replace(".", ",").encode(),
            b"a,b,c,d,class\n0.5,1,NA,2,3\n1.5,-1,0,4.25,7\n",
            ROWS.replace("\n", ",\r\n").encode(),
        ],
        ids=["plain", "gzip", "bzip2", "utf-16 with a title", "decimal commas", "label last", "trailing commas"],
    )
    def test_variants_and_round_trip(self, content):
        path = Path("a.txt" + {b"\x1f\x8b": ".gz", b"BZ": ".bz2"}.get(content[:2], ""))
        path.write_bytes(content)
        collection = read(path)
        np.testing.assert_array_equal(images_of(collection).reshape(2, 4), [[0.5, 1, np.nan, 2], [1.5, -1, 0, 4.25]])
        write_filled(collection)
        again = read(next(Path("out").glob("filled.*")))
        np.testing.assert_array_equal(images_of(again), np.nan_to_num(images_of(collection), nan=5))
        assert again.labels.tolist() == collection.labels.tolist() == [3, 7]

    @pytest.mark.parametrize(
        ("text", "message"), [("1,5,5,5,2\n2,5,5,5,3\n", "data.label=first"), (ROWS + ROWS + "1,2,3\n", "line 5")]
    )
    def test_doubt_is_named(self, text, message):
        Path("a.csv").write_text(text)
        with pytest.raises(InputError, match=message):
            read("a.csv")


TABLE = """day,station,lon,lat,ppb
007,Zoë,-91.404,39.9,35.25
007,B,-88.2,40.125,
010,Zoë,-91.404,39.9,1046.5
010,B,-88.2,40.125,2
"""
NAMES = {"id": "day", "coords": ["lon", "lat"], "value": "ppb"}
TABLES = {
    "plain": TABLE.encode(),
    "bom": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "code page": TABLE.encode("cp1252"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ",").replace("1046", "1.046").encode(),
    "thousands": TABLE.replace("1046.5", '"1,046.5"').encode(),
    "title and empty rows": ("Ozone, by station\n,,,,\n" + TABLE.replace("\n", "\r\n\r\n")).encode(),
    "header case": TABLE.replace("day,station,lon,lat,ppb", " Day , station, LON ,Lat, PPB ").encode(),
    "NA": TABLE.replace("40.125,\n", "40.125,#N/A\n").encode(),
    "sentinel": TABLE.replace("40.125,\n", "40.125,-9999.0\n").encode(),
    "compressed": gzip.compress(TABLE.encode()),
}


class TestTables:
    @pytest.mark.parametrize("variant", TABLES)
    def test_variants_and_round_trip(self, variant):
        path = Path("a.csv.gz" if variant == "compressed" else "a.csv")
        path.write_bytes(TABLES[variant])
        if encoding := {"utf-16 without a mark": "utf-16-be", "code page": "cp1252"}.get(variant):
            with pytest.raises(InputError, match=r"data\.encoding"):
                read(path, **NAMES)
        collection = read(path, **NAMES, sentinel=-9999, encoding=encoding)
        assert collection.names.tolist() == ["007", "010"]
        assert collection.source.sites.tolist() == [[-88.2, 40.125], [-91.404, 39.9]]
        np.testing.assert_array_equal(everything(collection).dense(), [[np.nan, 35.25], [2, 1046.5]])
        write_filled(collection)
        again = read(next(Path("out").iterdir()), **NAMES)
        assert everything(again).dense().tolist() == [[5, 35.25], [2, 1046.5]]
        assert again.form.frame["station"].tolist() == ["Zoë", "B"] * 2

    def test_parquet_round_trip_adds_the_missing_stations(self):
        frame = pd.DataFrame(
            {"id": pd.to_datetime(["2020-01-01"] * 2 + ["2020-01-02"]), "x": [0, 1, 1], "y": [0, 1, 1]}
        )
        frame.assign(value=[1.0, 2, 3], name=["a", "b", "b"], label=["wet", "wet", "dry"]).to_parquet("a.parquet")
        collection = read("a.parquet")
        assert collection.labels.tolist() == ["wet", "dry"]
        write_filled(collection)
        added = pd.read_parquet("out/filled.parquet").query("imputed").to_dict("records")
        day = pd.Timestamp("2020-01-02")
        assert added == [
            {"id": day, "x": 0, "y": 0, "value": 5, "name": "a", "label": "dry", "value_std": 0.5, "imputed": True}
        ]

    def test_text_is_never_a_formula(self):
        Path("a.csv").write_text(TABLE.replace("010", "=1+1"), encoding="utf-8")
        write_filled(read("a.csv", **NAMES))
        rows = csv.DictReader(Path("out/filled.csv").read_text(encoding="utf-8-sig").splitlines())
        assert [row["day"] for row in rows] == ["007", "007", "'=1+1", "'=1+1"]

    @pytest.mark.parametrize(
        ("text", "options", "message"),
        [
            (TABLE, {"value": "ppb"}, r"columns day, station.*data\.id"),
            (TABLE, NAMES | {"value": "ozone"}, r"no column 'ozone' for data\.value"),
            (TABLE.replace("35.25", "~5"), NAMES, "line 2, column ppb: '~5'"),
            (TABLE.replace("35.25", "35,25"), NAMES, "line 2: 6 cells"),
            (TABLE.replace("-88.2", "", 1), NAMES, "line 3: no lon"),
            (TABLE.replace("35.25", "-9999"), NAMES, r"data\.sentinel=-9999"),
            (TABLE + "Total,,1,2,3\n", NAMES, "line 6.*summary"),
            ("id;x;y;value\na;1;2;1.234\n", {}, r"line 2.*data\.decimal"),
            ("id,x,y,value,label\na,1,2,3,u\na,2,2,3,v\n", {}, "surface a have different labels"),
        ],
    )
    def test_doubt_is_named(self, text, options, message):
        Path("a.csv").write_text(text, encoding="utf-8")
        with pytest.raises(InputError, match=message):
            read("a.csv", **options)

    def test_a_zip_of_one_file(self):
        with zipfile.ZipFile("a.zip", "w") as archive:
            archive.writestr("a.csv", TABLE)
        assert len(read("a.zip", **NAMES)) == 2


GREY = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10
SEEN = GREY % 30 > 0


def save(path, array):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).save(path)


def grey_alpha_png(grey, alpha, *more):
    """A 16-bit PNG with transparency, which Pillow cannot write."""
    lines = b"".join(b"\0" + row.astype(">u2").tobytes() for row in np.dstack([grey, alpha]))
    header = np.array(grey.shape[::-1], ">u4").tobytes() + bytes([16, 4, 0, 0, 0])
    chunks = b"IHDR" + header, *more, b"IDAT" + zlib.compress(lines), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)


class TestImages:
    def test_classes_transparency_strays_and_round_trip(self):
        save("in/cat/a.png", np.dstack([GREY, 255 * SEEN.astype(np.uint8)]))
        save("in/dog/a.BMP", np.dstack([GREY, 0 * GREY, 0 * GREY]))
        for stray in ("in/Thumbs.db", "in/cat/._a.png", "in/.DS_Store"):
            Path(stray).write_text("stray")
        collection = read("in", colour=False)
        assert collection.labels.tolist() == ["cat", "dog"]
        assert "Thumbs.db" in collection.notes[0]
        np.testing.assert_allclose(images_of(collection), [np.where(SEEN, GREY, np.nan), 0.299 * GREY], rtol=1e-6)
        write_filled(collection)
        np.testing.assert_array_equal(Image.open("out/filled/cat/a.png"), np.where(SEEN, GREY, 5))
        assert (np.array(Image.open("out/std/dog/a.tif")) == 0.5).all()

    @pytest.mark.parametrize("name", ["a.png", "a.tif"])
    def test_16_bit_with_a_mask_folder(self, name):
        save(f"in/{name}", GREY.astype(np.uint16) * 250)
        save("in/masks/a.png", SEEN)
        write_filled(read("in"), 300)
        np.testing.assert_array_equal(Image.open(f"out/filled/{name}"), np.where(SEEN, GREY.astype(int) * 250, 300))

    def test_16_bit_with_transparency_keeps_its_depth(self):
        Path("a.png").write_bytes(grey_alpha_png(GREY.astype(int) * 251, 65535 * SEEN))
        np.testing.assert_array_equal(images_of(read("a.png"))[0], np.where(SEEN, GREY * 251.0, np.nan))

    def test_16_bit_png_is_neither_rescaled_nor_left_unrotated(self):
        exif, deep = Image.Exif(), GREY.astype(int) * 251
        exif[274] = 6
        Path("a.png").write_bytes(grey_alpha_png(deep, 0 * deep + 65535, b"sBIT\x0c\x0c", b"eXIf" + exif.tobytes()[6:]))
        np.testing.assert_array_equal(images_of(read("a.png"))[0], np.rot90(deep, -1))

    @pytest.mark.parametrize(
        ("name", "header", "channels"), [("a.pgm", b"P5 6 4 4095\n", 1), ("a.ppm", b"P6 6 4 65535\n", 3)]
    )
    def test_deep_netpbm_keeps_its_values(self, name, header, channels):
        deep = GREY.astype(int) * 17
        Path(name).write_bytes(header + deep.repeat(channels).astype(">u2").tobytes())
        np.testing.assert_array_equal(images_of(read(name))[0], deep)

    def test_signed_tiffs_of_which_only_some_hold_negatives(self):
        signed = np.stack([GREY, GREY]).astype(np.int32) - [[[0]], [[100]]]
        for name, values in zip("ab", signed, strict=True):
            save(f"in/{name}.tif", values.astype(np.int32))
        write_filled(read("in"))
        np.testing.assert_array_equal([Image.open(f"out/filled/{name}.tif") for name in "ab"], signed)

    def test_any_non_zero_in_a_mask_is_observed(self):
        save("in/a.png", GREY)
        save("in/masks/a.png", GREY // 10 % 3)
        write_filled(read("in"))
        np.testing.assert_array_equal(Image.open("out/imputed/a.png"), ~SEEN)

    def test_another_size_is_named(self):
        save("in/a.png", GREY)
        save("in/b.png", GREY.T)
        with pytest.raises(InputError, match=r"b\.png has \(6, 4\)"):
            read("in")


def maps():
    coords = {"time": pd.date_range("2020-01-01", periods=12), "lat": [50.0, 49, 48, 47], "lon": np.arange(6.0)}
    land = np.arange(24).reshape(4, 6) < 4
    sst = xr.DataArray(np.where(land, np.nan, X), coords, attrs={"units": "K"})
    return xr.Dataset({"sst": sst, "land": (("lat", "lon"), land.astype("i1"))}, attrs={"title": "test"})


class TestNetCDF:
    @pytest.mark.parametrize(
        ("change", "encoding"),
        [
            (lambda d: d, {}),
            (lambda d: d, {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32768}),
            (lambda d: d.transpose("lon", "time", "lat"), {"missing_value": 1e20, "_FillValue": None}),
            (lambda d: d.assign(sst=d.sst.expand_dims(depth=[5.0], axis=1)), {}),
            (lambda d: d.isel(lat=slice(None, None, -1)), {}),
            (lambda d: d.assign(land=1 - d.land).rename(land="mask"), {}),
            (lambda d: d.drop_vars("land"), {}),
            (lambda d: d.assign(sst=d.sst.fillna(500).assign_attrs(valid_max=100.0)), {}),
        ],
    )
    def test_variants_and_round_trip(self, change, encoding):
        stored = change(maps())
        stored.to_netcdf("a.nc", encoding={"sst": encoding})
        collection = read("a.nc")
        assert collection.names[0] == "2020-01-01"
        np.testing.assert_allclose(everything(collection).dense(), maps().sst.values.reshape(12, -1)[:, 4:], atol=1e-3)
        write_filled(collection)
        with xr.open_dataset("out/filled.nc") as result:
            assert (result.sst.dims, result.attrs, result.sst.units) == (stored.sst.dims, stored.attrs, "K")
            xr.testing.assert_identical(result.coords.to_dataset(), stored.coords.to_dataset())
            wanted = maps().sst.fillna(5).where(maps().land == 0).reindex(lat=result.lat)
            sea = result.sst.where(result.sst_std.notnull())
            np.testing.assert_allclose(sea.squeeze().transpose(*wanted.dims), wanted, atol=1e-3)
            np.testing.assert_allclose(*(d.sst.where(sea.isnull()) for d in (result, stored)))  # land is as it was

    def test_a_truncated_classic_file(self):
        maps().to_netcdf("a.nc", format="NETCDF3_CLASSIC")
        Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:1500])
        with pytest.raises(InputError, match=r"a\.nc is truncated"):
            read("a.nc")

    def test_a_single_map_and_a_stack_of_volumes(self):
        maps().isel(time=[0]).to_netcdf("one.nc")
        xr.concat([maps().sst] * 2, pd.Index([0, 10], name="depth")).to_netcdf("deep.nc")
        assert images_of(read("one.nc")).shape == (1, 4, 6)
        assert images_of(read("deep.nc")).shape == (12, 2, 4, 6)

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (lambda d: d.assign(wind=d.sst), r"sst, wind.*data\.variable"),
            (lambda d: xr.Dataset({"v": (("a", "b", "c"), X)}), r"a or b or c.*data\.dim"),
        ],
    )
    def test_doubt_is_named(self, change, message):
        change(maps()).to_netcdf("a.nc")
        with pytest.raises(InputError, match=message):
            read("a.nc")
