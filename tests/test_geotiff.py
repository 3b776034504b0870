"""GeoTIFFs: a file a date, or a band a date."""

import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import images_of, read, write_filled
from simulate import families

from mssr_torch import InputError

X = families(6, (16, 20))[0]
STORED = np.nan_to_num(1000 * X, nan=-3000 * 3).astype("i2")
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(250, 0, 500000, 0, -250, 4650000)}


def save(path, bands, mask=None, settings=(), **profile):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=bands.dtype, **PLACE | profile) as file:
        for name, value in dict(settings).items():
            setattr(file, name, value)
        file.write(bands)
        file.update_tags(sensor="test")
        if mask is not None:
            file.write_mask(mask)


@settings(max_examples=60)
@given(
    dtype=st.sampled_from(["uint8", "int8", "int16", "uint16", "int32", "float32", "float64"]),
    gaps=st.sampled_from([0, 100, "mask", None]),
    scale=st.sampled_from([1, 1e-4, -2.5]),
    offset=st.sampled_from([0, 273.15]),
    layout=st.fixed_dictionaries(
        {},
        optional={
            "compress": st.sampled_from(["lzw", "deflate", "zstd"]),
            "interleave": st.sampled_from(["pixel", "band"]),
            "tiled": st.just(True),
            "bigtiff": st.just("yes"),
        },
    ),
)
def test_readings_are_what_rasterio_reads_and_fills_read_back(dtype, gaps, scale, offset, layout):
    bands = np.random.default_rng(0).integers(0, 101, (2, 16, 20)).astype(dtype)
    mask, nodata = (bands[0] > 20, None) if gaps == "mask" else (None, gaps)
    save("a.tif", bands, mask, {"scales": [scale] * 2, "offsets": [offset] * 2}, nodata=nodata, **layout)
    with rasterio.open("a.tif") as file:
        wanted, profile = (file.read(masked=True) * np.float64(scale) + offset).filled(np.nan), file.profile
    collection = read("a.tif", mask="none")
    np.testing.assert_allclose(images_of(collection), wanted, rtol=1e-6)
    write_filled(collection, offset)  # which is stored as 0, and that may be nodata
    with rasterio.open("out/filled.tif") as file, rasterio.open("out/imputed.tif") as marks:
        assert not np.ma.is_masked(file.read(masked=True))
        np.testing.assert_allclose(file.read(), np.where(np.isnan(wanted), 0, bands), atol=1)
        np.testing.assert_array_equal(file.read()[~np.isnan(wanted)], bands[~np.isnan(wanted)])
        np.testing.assert_array_equal(marks.read(), np.isnan(wanted))
        assert (file.scales, file.offsets, file.tags()["sensor"]) == ((scale,) * 2, (offset,) * 2, "test")
        assert all(
            file.profile.get(key) == profile.get(key) for key in ("crs", "transform", "nodata", "compress", "tiled")
        )


def test_a_folder_is_filled_under_its_own_names(succeed):
    names = [f"MOD13Q1.A2021{97 - 16 * k:03}.h18v04.061.2022001120000.tif" for k in range(6)]
    for name, band in zip(names, STORED, strict=True):
        save(f"in/{name}", band[None], nodata=-9000)
    assert read("in").about.times.labels()[:2].tolist() == ["2021-01-17", "2021-02-02"]
    succeed("out", "task=impute", "data=file", "data.path=in", "data.mask=none", "model=paper")
    for name, band, truth in zip(names, STORED, families(6, (16, 20))[1], strict=True):
        with rasterio.open(f"out/filled/{name}") as file, rasterio.open(f"out/std/{name}") as std:
            assert (file.crs, file.transform) == (std.crs, std.transform) == tuple(PLACE.values())
            np.testing.assert_array_equal(file.read(1)[band != -9000], band[band != -9000])
            assert np.abs(file.read(1) / 1000 - truth).mean() < 0.1


def test_bands_are_dates_or_must_be_chosen():
    save("a.tif", STORED[:2], settings={"descriptions": ["ndvi_2021_03_11", "ndvi_2021_03_01"]}, nodata=-9000)
    assert read("a.tif").about.times.labels().tolist() == ["2021-03-01", "2021-03-11"]
    write_filled(read("a.tif", mask="none"))
    with rasterio.open("out/filled.tif") as file:
        np.testing.assert_array_equal(file.read(), np.where(STORED[:2] == -9000, 5, STORED[:2]))
    save("b.tif", STORED[:2], settings={"descriptions": ["red", "nir"]}, nodata=-9000)
    with pytest.raises(InputError, match=r"red, nir.*data\.variable"):
        read("b.tif")
    write_filled(read("b.tif", variable="nir"))
    with rasterio.open("out/filled.tif") as file:
        np.testing.assert_array_equal(file.read(), [STORED[0], np.where(STORED[1] == -9000, 5, STORED[1])])


def test_scenes_in_different_places():
    save("in/a.tif", STORED[:1], nodata=-9000)
    save("in/b.tif", STORED[1:2], nodata=-9000, transform=rasterio.Affine(250, 0, 500750, 0, -250, 4650000))
    with pytest.raises(InputError, match=r"different places.*data\.format=images"):
        read("in")
    np.testing.assert_array_equal(np.isnan(images_of(read("in", format="images"))), np.isnan(X[:2]))


def test_a_missing_extra_is_named(monkeypatch):
    save("a.tif", STORED)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"\[geotiff\]"):
        read("a.tif")
