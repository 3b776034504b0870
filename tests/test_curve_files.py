"""Curves in tables, as people keep them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading import everything, read, write_filled
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from test_curves import shapes, visits

from mssr_torch import InputError
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import geometries

VALUES = np.array([[1.5, np.nan, 3, 4], [2.5, 2, np.nan, 0.5], [7, 6.5, 5, 4.25]])
DAYS = ["2021-03-01", "2021-03-04", "2021-03-07", "2021-03-16"]
AT_DAYS = [18687, 18690, 18693, 18702]
QUICK = ("data=file", "model.effort=quick")


def by_row(header, ids="ABC"):
    return pd.DataFrame(VALUES, pd.Index(list(ids), name=header[0]), header[1:]).to_csv()


def by_column(name, axis):
    return pd.DataFrame(VALUES.T, pd.Index(axis, name=name), list("ABC")).to_csv()


def long(header, axis):
    rows = [(name, at, VALUES[j, k]) for j, name in enumerate("ABC") for k, at in enumerate(axis)]
    return pd.DataFrame(rows, columns=header).dropna().to_csv(index=False)


LAYOUTS = {
    "54 waves": (by_row(["ID", "score_0mo", "score_3mo", "score_6mo", "score_12mo"]), [0, 3, 6, 12]),
    "54 counted days": (by_row(["patient", "day1", "day2", "day3", "day4"]), [1, 2, 3, 4]),
    "57 numbers": (by_row(["sample", 1100, 1104, 1108.5, 1112]), [1100, 1104, 1108.5, 1112]),
    "58 a row each": (by_row(["meter", *DAYS]), AT_DAYS),
    "58 a column each": (by_column("when", DAYS), AT_DAYS),
    "a column each over numbers": (by_column("wavelength", [400, 410, 420, 440]), [400, 410, 420, 440]),
    "55 months": (long(["id", "months", "value"], [0, 1.5, 7, 9]), [0, 1.5, 7, 9]),
    "55 dates": (long(["Subject ID", "seen", "bmi"], DAYS), AT_DAYS),
    "day first": (long(["who", "date", "kg"], ["01.03.2021", "04.03.2021", "07.03.2021", "16.03.2021"]), AT_DAYS),
    "semicolons": (long(["id", "age", "cm"], [1, 1.5, 2, 3]).replace(",", ";").replace(".", ","), [1, 1.5, 2, 3]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_is_the_same_curves_and_comes_back_in_it(layout):
    text, axis = LAYOUTS[layout]
    Path("a.csv").write_text(text)
    collection = read("a.csv", is_grouping=True)
    assert collection.names.tolist() == list("ABC") and collection.labels is None
    assert collection.source.sites[:, 0].tolist() == axis and collection.about.axis_has_dates == (axis == AT_DAYS)
    np.testing.assert_array_equal(everything(collection).dense(), VALUES)
    write_filled(collection)
    is_long = not Path("out/imputed.csv").exists()
    again = read("out/filled.csv", is_grouping=True, value=collection.about.variable if is_long else None)
    assert again.source.sites[:, 0].tolist() == axis
    np.testing.assert_array_equal(everything(again).dense(), np.nan_to_num(VALUES, nan=5))


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("length", [36, 35, 30])
def test_case_54_a_square_number_of_columns_is_no_image(header, length):
    X, labels = shapes(30, 2, length)
    pd.DataFrame(X).add_prefix("V").assign(label=labels).iloc[:, np.r_[-1:length]].to_csv(
        "a.csv", index=False, header=header
    )
    collection = read("a.csv")
    assert collection.labels.tolist() == labels.tolist() and "read as a curve" in collection.notes[0]
    np.testing.assert_allclose(everything(collection).dense(), X)


@pytest.mark.parametrize("prefix", [None, "", "V", "pixel"])
def test_images_stay_images(prefix):
    table = pd.DataFrame(load_digits().data[:40]).add_prefix(prefix or "")
    table.to_csv("a.csv", index=False, header=prefix is not None)
    assert read("a.csv", is_grouping=True).source.grid.shape == (8, 8)


def test_other_columns_are_named_and_several_series_are_asked_about():
    Path("a.csv").write_text(
        "id,age,class,sbp_1,sbp_2,sbp_3,dbp_1,dbp_2,dbp_3\n7,61,a,1,2,3,4,5,6\n9,70,b,2,3,4,5,6,8\n"
    )
    with pytest.raises(InputError, match=r"data\.value=dbp"):
        read("a.csv")
    collection = read("a.csv", value="dbp")
    assert everything(collection).dense().tolist() == [[4, 5, 6], [5, 6, 8]] and collection.labels.tolist() == [
        "a",
        "b",
    ]
    assert "age, sbp_1" in collection.notes[0]


def test_case_55_counting_from_each_first_visit():
    Path("a.csv").write_text(
        "id,sex,age,date,value\nA,f,50,2018-01-01,1\nA,f,50,2018-01-11,2\nB,m,60,2020-02-25,3\nB,m,60,2020-03-01,4\n"
    )
    assert any("data.origin=first" in note for note in read("a.csv").notes)
    collection = read("a.csv", origin="first")
    assert collection.source.sites[:, 0].tolist() == [0, 5, 10] and not collection.about.axis_has_dates
    write_filled(collection)
    added = pd.read_csv("out/filled.csv").query("imputed")
    assert added[["id", "sex", "date"]].to_numpy().tolist() == [["A", "f", "2018-01-06"], ["B", "m", "2020-03-06"]]
    np.testing.assert_allclose(added[["value_lower", "value_upper"]], [[5 - 0.8224, 5 + 0.8224]] * 2, atol=1e-3)


def crops(year, seed):
    X, labels = shapes(30, 3, 20, seed)
    dates = pd.date_range(f"{year}-01-01", periods=20, freq="16D")
    rows = [
        (j, -54 + (j + seed / 2) / 100, -11, "abc"[labels[j]], dates[k], X[j, k]) for j in range(30) for k in range(20)
    ]
    table = pd.DataFrame(rows, columns=["id", "longitude", "latitude", "label", "date", "ndvi"])
    return table.sample(frac=0.8, random_state=seed).sort_index()


def test_case_56_another_year_is_the_same_season(succeed):
    crops(2020, 0).to_csv("2020.csv", index=False)
    crops(2021, 1).to_csv("2021.csv", index=False)
    assert succeed("fit", *QUICK, "data.path=2020.csv", "data.test_path=2021.csv")["test_error"] < 0.05
    assert (
        succeed("new", *QUICK, "task=predict", "checkpoint=fit/model.ckpt", "data.path=2021.csv")["test_error"] < 0.05
    )


def test_places_of_several_years_share_one_season_unless_told_otherwise():
    pd.concat([crops(2020, 0), crops(2023, 1).eval("id = id + 30")]).to_csv("a.csv", index=False)
    assert read("a.csv", is_grouping=True).source.sites.shape == (20, 1)
    assert read("a.csv", is_grouping=True, origin="calendar").source.sites.shape == (40, 1)
    assert read("a.csv", label="none").source.sites.shape == (60, 2)  # to be filled, they are maps


def test_case_59_a_label_file_with_more_columns():
    Path("a.csv").write_text(long(["id", "x", "value"], range(4)))
    Path("labels.tsv").write_text("age\tparticipant_id\tgroup\n24\tC\tb\n68\tA\tc\n36\tB\tb\n")
    with pytest.raises(InputError, match=r"data\.label to one of age, group"):
        read("a.csv", Path("labels.tsv"))
    assert read("a.csv", Path("labels.tsv"), label="group").labels.tolist() == ["c", "b", "b"]


def test_the_command_counts_clusters_and_speaks_of_subjects(mssr):
    table, labels = visits(60)
    table.assign(label=labels[table.id]).to_csv("a.csv", index=False)
    status, printed = mssr("task=cluster", *QUICK, "data.path=a.csv", "output_dir=out")
    assert status == 0 and adjusted_rand_score(labels, pd.read_csv("out/clusters.csv").cluster) > 0.9
    assert "3 to 7 (median" in printed.out and "from label: 0 (20)" in printed.out and "missing" not in printed.out
    assert "The evidence for 3 clusters; the runner-up is" in Path("out/report.html").read_text()
    assert {"component_means", "recovery", "principal_components"} <= {
        path.stem for path in Path("out/figures").iterdir()
    }


def test_case_54_an_empty_cluster_gets_a_note(mssr):
    np.save("a.npy", np.tile(np.arange(6.0), (20, 1)))
    status, printed = mssr("task=cluster", "task.n_clusters=3", "model=paper", "data=file", "data.path=a.npy")
    assert status == 0 and "2 of the 3 clusters have no member" in printed.out


def test_the_command_fills_each_subjects_curve(succeed):
    table, labels = visits(90, (-1, 1))
    table.assign(arm=labels[table.id]).to_csv("a.csv", index=False)
    succeed("out", "task=impute", *QUICK, "data.path=a.csv")
    filled = pd.read_csv("out/filled.csv")
    pd.testing.assert_frame_equal(filled[~filled.imputed][list(table)].reset_index(drop=True), table)
    added = filled[filled.imputed]
    assert (added.arm == labels[added.id]).all() and added.groupby("id").size().min() > 100
    assert ((added.score_lower < added.score) & (added.score < added.score_upper)).all()
    assert (added.score - 50 - (2 * added.arm - 1) * added.month).std() < 3


def test_case_63_recall_by_class(succeed):
    X, labels = shapes(80, 2, labels=(np.arange(80) % 10 == 0).astype(int))
    np.savez("a.npz", images=X, labels=labels)
    metrics = succeed("out", *QUICK, "data.path=a.npz", "model.priors=uniform")
    assert metrics["balanced_accuracy"] == (metrics["recall/0"] + metrics["recall/1"]) / 2 > 0.9


@pytest.mark.parametrize(
    ("text", "axis"),
    [
        ('id,"1,100","1,104","1,112"\nA,0.5,1.25,2\nB,1,2,3.5\n', [1100, 1104, 1112]),
        ("id;1.100;1.104;1.112\nA;0,5;1,25;2\nB;1;2;3,5\n", [1100, 1104, 1112]),
        ("id,1.125,1.250,1.375\nA,0.5,1.25,2\nB,1,2,3.5\n", [1.125, 1.25, 1.375]),
        ("id;t0.5;t1.5;t2.5\nA;0,5;1,25;2\nB;1;2;3,5\n", [0.5, 1.5, 2.5]),
    ],
)
def test_thousands_in_a_header_follow_the_decimal_mark_below(text, axis):
    Path("a.csv").write_text(text)
    assert read("a.csv", is_grouping=True).source.sites[:, 0].tolist() == axis


@pytest.mark.parametrize("cell", ["about 1.5", "#DIV/0!"])
def test_a_spoilt_first_reading_is_no_row_of_units(cell):
    Path("a.csv").write_text(long(["id", "date", "value"], DAYS).replace("1.5", cell, 1))
    with pytest.raises(InputError, match="line 2"):
        read("a.csv", is_grouping=True)


def test_titles_above_visits_and_labelled_points():
    Path("a.csv").write_text("Report,,\n,,\n" + long(["id", "date", "value"], DAYS))
    np.testing.assert_array_equal(everything(read("a.csv", is_grouping=True)).dense(), VALUES)
    Path("points.csv").write_text("Survey of 2020\nlon,lat,label\ndeg,deg,\n5.5,40.25,wheat\n6.5,41,rye\n")
    shapes = geometries.read_table(Path("points.csv"), ReadOptions())
    assert [(own.x, own.y) for own in shapes.shapes] == [(5.5, 40.25), (6.5, 41)]
    assert list(shapes.labels) == ["wheat", "rye"]
