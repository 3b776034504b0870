"""Tables as people keep them: long, wide, in workbooks and in Parquet."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import everything, read, write_filled
from simulate import families

from mssr_torch import InputError, SurfaceClassifier, SurfaceImputer, Surfaces, limits
from mssr_torch.surfaces.dates import DateDoubt, dates_in_names, parse_dates

QUICK = {"kernel_range": 1.5, "noise": 0.05, "shrinkage": 10, "n_components": 1}
SITES = "name,station,Latitude,Longitude\nWest,001,50,4\nEast,002,50,5\nSouth,003,49,4.5\n"
VALUES = [[1.5, np.nan, 3], [np.nan, -2.25, 6]]
FORMS = {
    "a column a station": "date,001,002,003\n2021-03-01,1.5,,3\n2021-03-14,NA,-2.25,6\n",
    "shuffled, with units": "Title\n3;Datum;1;2\nK;;K;K\n3;01.03.2021;1,5;\n6;14.03.2021;;-2,25\n",
    "a column a date": "station,2021-03-01,2021-03-14\n002,,-2.25\n001,1.5,\n003,3,6\n",
    "long": "site,day,v\n001,3/1/2021,1.5\n003,3/1/2021,3\n002,3/14/2021,-2.25\n003,3/14/2021,6\n",
}
OWN_PLACES = {
    "a column a date": "id,lon,lat,t_2021-03-01,t_2021-03-14\na,4,50,1.5,\nb,5,50,,-2.25\nc,4.5,49,3,6\n",
    "units": "time,longitude,latitude,v\nUTC,degrees_east,degrees_north,K\n2021-03-01T00:00:00Z,4,50,1.5\n"
    "2021-03-01T00:00:00Z,4.5,49,3\n2021-03-14T00:00:00Z,5,50,-2.25\n2021-03-14T00:00:00Z,4.5,49,6\n",
    "an id for the station": "id,date,lon,lat,v\n1,20210301,4,50,1.5\n3,20210301,4.5,49,3\n2,20210314,5,50,-2.25\n"
    "3,20210314,4.5,49,6\n",
}


def check(collection, values=VALUES):
    assert collection.source.sites.tolist() == [[4, 50], [5, 50], [4.5, 49]]
    np.testing.assert_array_equal(everything(collection).dense(), values)
    assert [label.removesuffix("T00:00:00+00:00") for label in collection.about.times.labels()] == [
        "2021-03-01",
        "2021-03-14",
    ]
    assert collection.about.geographic == (0, 1)


@pytest.mark.parametrize(
    ("text", "options"),
    [*((text, {"stations": "sites.csv"}) for text in FORMS.values()), *((text, {}) for text in OWN_PLACES.values())],
    ids=[*FORMS, *OWN_PLACES],
)
def test_every_layout_is_the_same_data_and_comes_back_in_it(text, options):
    Path("a.csv").write_text(text)
    Path("sites.csv").write_text(SITES)
    check(collection := read("a.csv", **options))
    assert collection.about.units == ("K" if ",K" in text or ";K" in text else None)
    write_filled(collection)
    wide = Path("out/imputed.csv").exists()
    again = read("out/filled.csv", **options if wide else {"value": "v"})
    check(again, np.nan_to_num(VALUES, nan=5))
    assert again.about.units == collection.about.units


def test_a_wide_table_needs_its_stations_and_marks_what_was_filled():
    Path("a.csv").write_text("date,001,002,003,004\n=1+1,1,,3,x\n2021-03-14,,2,6,y\n2021-03-15,,2,6,=y\n")
    Path("sites.csv").write_text(SITES)
    with pytest.raises(InputError, match=r"data\.stations=FILE"):
        read("a.csv")
    collection = read("a.csv", stations="sites.csv")
    assert "004" in collection.notes[0]
    assert "'=1+1' is not a date" in collection.about.time_doubt
    write_filled(collection)
    marks = pd.read_csv("out/imputed.csv")
    assert marks.iloc[:2].to_numpy().tolist() == [
        ["'=1+1", False, True, False, "x"],
        ["2021-03-14", True, False, False, "y"],
    ]
    assert pd.read_csv("out/filled.csv")["004"].tolist() == ["x", "y", "'=y"]


def test_a_workbook_keeps_its_sheets_types_and_text():
    book = openpyxl.Workbook()
    days = pd.to_datetime(["2021-03-01", "2021-03-14"]).to_pydatetime()
    for row in (
        ["PM2.5"],
        ["date", "001", "002", "003", "note"],
        [days[0], 1.5, None, 3, "=a"],
        [days[1], None, -2.25, 6],
    ):
        book.active.append(row)
    book.active["E3"].data_type = "s"
    sites = book.create_sheet("sites")
    for row in [line.split(",") for line in SITES.split()]:
        sites.append(row)
    book.save("a.xlsx")
    with pytest.raises(InputError, match=r"Sheet, sites.*data\.sheet"):
        read("a.xlsx")
    check(collection := read("a.xlsx", stations="a.xlsx"))
    write_filled(collection)
    result = openpyxl.load_workbook("out/filled.xlsx")
    assert list(result["sites"].values) == list(sites.values)
    assert [row[:5] for row in result.active.values][::2] == [("PM2.5", *[None] * 4), (days[0], 1.5, 5, 3, "=a")]
    assert result.active["E3"].data_type == "s"


def test_a_long_table_in_a_workbook_and_one_that_is_too_large(monkeypatch):
    table = pd.DataFrame({"lon": [4, 4.5, 5, 4.5], "lat": [50, 49, 50, 49], "v": [1.5, 3, -2.25, 6], "code": 7})
    table.assign(day=pd.to_datetime(["2021-03-01", "2021-03-14"]).repeat(2)).to_excel("a.xlsx", index=False)
    check(collection := read("a.xlsx"))
    write_filled(collection)
    result = pd.read_excel("out/filled.xlsx")
    assert (result.imputed.sum(), result.day.dtype.kind, result.code.tolist()) == (2, "M", [7] * 6)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_DECOMPRESSED_BYTES", 2000)
    with zipfile.ZipFile("b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b.csv", "0," * 5000)
    for name in ("a.xlsx", "b.zip"):
        with pytest.raises(InputError, match=r"limit of [12],000"):
            read(name)


MIXED = "date,lon,lat,value,KIND\n" + "".join(
    f"2021-03-0{day},{lon},50,{'' if (day, lon) == (1, 4) else 20 + day + lon},pm25\n2021-03-0{day},{lon},50,0.04,o3\n"
    for day in (1, 2)
    for lon in (4, 5)
)


@pytest.mark.parametrize("name", ["parameter", "what"])
def test_two_quantities_in_one_column(name):
    Path("a.csv").write_text(MIXED.replace("KIND", name))
    with pytest.raises(InputError, match=rf"data\.select={{{name}:pm25}}"):
        read("a.csv")
    write_filled(read("a.csv", select={name: "pm25"}))
    result = pd.read_csv("out/filled.csv")
    assert result.value.tolist() == pd.read_csv("a.csv").value.fillna(5).tolist()
    assert result.imputed.tolist() == [True] + [False] * 7
    write_filled(read("a.csv", select={}))  # a blank row beside a reading takes a value, and says so
    assert pd.read_csv("out/filled.csv").imputed.tolist() == [True] + [False] * 7


def test_one_map_may_repeat_a_place_by_chance_but_not_throughout():
    rows = [f"{k % 8},{k // 8},{k}" for k in range(40)]
    Path("a.csv").write_text("\n".join(["lon,lat,value", *rows, "3,3,1.5"]))
    assert everything(read("a.csv")).counts.tolist() == [41]
    Path("a.csv").write_text("\n".join(["lon,lat,value", *rows, *rows]))
    with pytest.raises(InputError, match=r"data\.id"):
        read("a.csv")


def test_one_map_a_quality_column_and_the_users_own_columns():
    Path("a.csv").write_text(
        "lon,lat,value,flag,imputed,,flag2,flag2\n4,50,1,ok,a,b,c,d\n5,50,9,bad,,,,\n4,49,,ok,,,,\n"
    )
    collection = read("a.csv", quality="flag", quality_keep=["ok"])
    np.testing.assert_array_equal(everything(collection).dense(), [[1, np.nan, np.nan]])
    write_filled(collection)
    lines = Path("out/filled.csv").read_text().replace('"', "").splitlines()
    assert lines[:2] == [
        "lon,lat,value,flag,imputed,,flag2,flag2,value_std,imputed_",
        "4.0,50.0,1.0,ok,a,b,c,d,0.5,False",
    ]


@pytest.mark.parametrize("partitions", [None, ["day"]])
def test_parquet_keeps_large_ids_lists_and_partitions(partitions):
    big = 2**62 + np.array([1, 3, 2, 3])
    table = pd.DataFrame(
        {"lon": [4, 4.5, 5, 4.5], "lat": [50, 49, 50, 49], "station": big, "row": 2**62 + np.arange(4)}
    )
    table = table.assign(v=pd.array([1, 3, None, 6], "Int64"), tags=[["a"], [], ["b", "c"], None])
    table.assign(day=np.repeat(["2021-03-01", "2021-03-14"], 2)).to_parquet("a.parquet", partition_cols=partitions)
    check(collection := read("a.parquet", value="v"), [[1, np.nan, 3], [np.nan, np.nan, 6]])
    write_filled(collection)
    result = pd.read_parquet("out/filled.parquet")
    assert Path("out/filled.parquet").is_dir() == bool(partitions)
    if partitions:  # each holds its own new rows
        result = result.sort_values("row", kind="stable", ignore_index=True)
    assert (result.station - 2**62).tolist() == [1, 3, 2, 3, 2, 1]
    assert (result.row.dropna() - 2**62).tolist() == [0, 1, 2, 3]
    assert (result.v.tolist(), list(result.tags[2])) == ([1, 3, 5, 6, 5, 5], ["b", "c"])


@pytest.mark.parametrize(
    ("cells", "order", "last"),
    [
        (["01/02/2021", "13/02/2021"], None, "2021-02-13"),
        (["01/02/2021 10:00", "02/13/2021 1:30 PM"], None, "2021-02-13T13:30"),
        (["01/02/2021", "01/03/2021"], "dayfirst", "2021-03-01"),
        (["01/02/21", "01/03/21"], "monthfirst", "2021-01-03"),
        (["21/03/01"], "%y/%m/%d", "2021-03-01"),
        (["2021/3/1 23:00", "2021/3/1 24:00"], None, "2021-03-02"),
        (["2021-03-01T02:00+02:00"], None, "2021-03-01T02:00:00+02:00"),
        (["1 Mar 2021", "March 2, 2021", "2021-04"], None, "2021-04-01"),
    ],
)
def test_dates(cells, order, last):
    assert parse_dates(cells, order).labels()[-1] == last


def test_dates_in_doubt(mssr):
    Path("a.csv").write_text("date,x,y,value\n01/02/2021,0,0,1\n01/03/2021,0,0,2\n01/03/2021,1,1,2\n")
    assert "data.dates=dayfirst" in mssr("task=impute", "data=file", "data.path=a.csv")[1].err
    with pytest.raises(DateDoubt, match="dayfirst"):
        dates_in_names(["a_01-02-2021.tif", "a_01-03-2021.tif"])
    assert dates_in_names(["ndvi_00.tif", "ndvi_01.tif"]) is dates_in_names(["a20210301", "b20210301"]) is None
    assert (
        dates_in_names(["S2A_20210301T101031_x_20220101", "S2B_20210302T090000"]).labels()[0] == "2021-03-01T10:10:31"
    )


def long_table(n=30):
    images, _, labels = families(n)
    surfaces = Surfaces.from_images(images)
    table = pd.DataFrame(surfaces.points.numpy() + np.random.default_rng(0).normal(0, 0.1, (48, 2))[surfaces.site])
    return table.set_axis(["lon", "lat"], axis=1).assign(id=surfaces.index.numpy(), v=surfaces.values.numpy()), labels


COLUMNS = {"id": "id", "coords": ["lon", "lat"], "value": "v"}


def test_stations_on_both_sides_of_the_date_line():
    control = long_table()[0].eval("lon = lon + 176")
    split = control.assign(lon=(control.lon + 180) % 360 - 180)
    fits = [SurfaceImputer(columns=COLUMNS, **QUICK).fit(table) for table in (control, split)]
    np.testing.assert_allclose(*(fit.model_.basis.positions() for fit in fits))
    np.testing.assert_allclose(*(fit.predict_at(split, [[179.5, 3], [-178, 2]]) for fit in fits), atol=0.05)


@pytest.mark.parametrize("per_row", [False, True])
def test_labels_are_aligned_by_their_index(per_row):
    table, labels = long_table()
    y = pd.Series(labels[table.id]) if per_row else pd.Series(labels)
    classifier = SurfaceClassifier(columns=COLUMNS, **QUICK).fit(table.sample(frac=1, random_state=0), y)
    assert classifier.predict(table).tolist() == labels.tolist()
    with pytest.raises(InputError, match="index of y"):
        classifier.score(table, pd.Series(labels, np.arange(30) + 1))
