"""Several rows for one time: the advice that reads them, and totals among them."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import fdejax as fx
from fdejax._data.matrix import read_matrix
from tests.data.files import read

pytestmark = pytest.mark.filterwarnings("error")


def long(labels, *counts):
    """A row for each label on each day."""
    rows = (f"{day},{label},{n}\n" for day, row in enumerate(counts, 1) for label, n in zip(labels, row, strict=True))
    return "day,group,n\n" + "".join(rows)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("day,n,deaths,land\n3,68,2,A\n2,54,1,A\n1,57,0,A\n3,4,0,B\n2,7,1,B\n1,9,0,B\n", {}),
        ("day,deaths,code\n3,2,10\n2,1,10\n1,0,10\n3,0,11\n2,1,11\n1,0,11\n", {}),
        ("day,land,n\n1,rare,1\n1,A,2\n2,A,3\n3,A,4\n", {}),
        ("day,land,n\n1,a,1\n1,A,2\n2,A,3\n3,A,4\n", {}),
        ("day,land,n\n1,A,1\n1,A,2\n2,A,3\n3,A,4\n1,B,5\n", {}),
        ("day,land,sex,n\n1,A,f,1\n1,A,m,2\n2,A,f,3\n3,A,f,4\n1,B,f,5\n2,B,f,6\n", {"where": {"land": "A"}}),
        ("Area,1/23/20 12:00,1/24/20 0:00,1/24/20 12:00,1/25/20 0:00\nNorth,2,2,4,4\nSouth,3,5,5,8\n", {}),
        ("date,n\n20.03.01,1\n20.03.02,2\n20.03.03,3\n", {}),
        ("day,n\n1,4\n2," + "suppressed " * 9 + "\n3,5\n", {}),
    ],
)
def test_the_advice_in_an_error_works(tmp_path, content, options):
    with pytest.raises(fx.FdejaxError) as error:
        read(tmp_path, content, **options)
    name, value = re.search(r"(\w+)=(\{.*?\}|\[.*?\]|'.*?')", str(error.value)).groups()
    assert read(tmp_path, content, **options | {name: ast.literal_eval(value)}).sizes["time"] == 3


@pytest.mark.parametrize(
    ("content", "total"),
    [
        (long(["female", "male", "all"], (5, 8, 13), (11, 9, 20)), "all"),
        (long(["0", "1", "2"], (131, 50, 80), (200, 110, 89)), "0"),
        (long(["Land", "A", "B", "C"], (6, 1, 2, 3), (9, "", 4, 5)), "Land"),
        (long(["f", "m", "young", "old", "Total"], (1, 2, 3, 0, 3), (4, 4, 2, 6, 8)), "Total"),
    ],
)
def test_a_total_among_the_groups_is_refused(tmp_path, content, total):
    with pytest.raises(fx.FdejaxError, match=f"'{total}' in 'group' looks like the total"):
        read(tmp_path, content, repeated="sum")


def test_groups_without_a_total_are_added_in_silence(tmp_path):
    assert read(tmp_path, long("AB", (5, 5), (7, 7)), repeated="sum")["n"].values.tolist() == [10, 14]
    assert read(tmp_path, long("ABC", (1, 2, 3), (4, 9, 2)), repeated="sum")["n"].values.tolist() == [6, 15]
    content = long(["f", "m", "all"], (5, 8, 13), (11, 9, 20))
    assert read(tmp_path, content, where={"group": ["f", "m"]}, repeated="sum")["n"].values.tolist() == [13, 20]


def test_the_total_of_both_sexes_in_every_departement(case_files):
    with pytest.raises(fx.FdejaxError, match="'0' in 'sexe' looks like the total"):
        fx.read_cases(case_files / "france_spf_hospital_departements.csv", repeated="sum")


@pytest.mark.parametrize(
    ("a", "b", "sums"),
    [
        ([50, 60, 70, 80], [40, None, 45, 50], [90, np.nan, 115, 130]),
        ([50, 60, 70, 80], [40, "", 45, 50], [90, np.nan, 115, 130]),
        ([50, 60, 70, 80], [None, None, 45, 50], [np.nan, np.nan, 115, 130]),
        ([0, 1, 2, 0], [1, None, 0, 2], [1, np.nan, 2, 2]),
        ([5, 6, 7, 8], [1, None, 2, None], [6, 6, 9, 8]),
        ([50, 60, 70, 80], [None, None, 1, 4], [50, 60, 71, 84]),
    ],
    ids=["lost", "blank", "joins late", "zeros are written", "a tally", "from the first case"],
)
def test_a_group_with_no_row_is_missing_unless_it_had_no_cases(tmp_path, a, b, sums):
    lines = [f"{day},{g},{n}" for g, own in (("A", a), ("B", b)) for day, n in enumerate(own) if n is not None]
    np.testing.assert_array_equal(read(tmp_path, "\n".join(["day,group,n", *lines]), repeated="sum")["n"], sums)


def test_a_subtotal_among_the_groups_is_refused(tmp_path):
    counts = [(30, 7, 4, 3), (41, 11, 9, 2), (28, 15, 8, 7), (50, 21, 13, 8)]
    content = long(["young", "old", "retired", "oldest"], *counts)
    with pytest.raises(fx.FdejaxError, match="'old' in 'group' looks like the total of 'oldest', 'retired'"):
        read(tmp_path, content, repeated="sum")
    cases = read(tmp_path, content, repeated="sum", where={"group": ["young", "old"]})
    assert cases["n"].values.tolist() == [37, 52, 43, 71]


def test_rows_below_a_merged_date_are_not_lost(tmp_path):
    with pytest.raises(fx.FdejaxError, match=r"line 3.*merged cells"):
        read(tmp_path, "date,area,n\n2020-03-01,A,1\n,B,5\n2020-03-02,A,3\n,B,4\n", repeated="sum")


def test_a_copied_row_is_not_added_twice(tmp_path):
    with pytest.raises(fx.FdejaxError, match="repeated in line 5"):
        read(tmp_path, "day,area,n\n1,A,10\n1,B,20\n2,A,30\n2,A,30\n2,B,40\n", repeated="sum")


def test_a_total_does_not_stand_in_for_a_group_of_a_population(tmp_path):
    (tmp_path / "people.csv").write_text("Age,people\n0-4,3857\n5+,4149\nTotal,8006\n")
    assert read_matrix(tmp_path / "people.csv", {"age": 3}).tolist() == [3857, 4149]


@pytest.mark.parametrize(
    ("heading", "labels"),
    [("type", ["cases", "deaths"]), ("type", ["new cases", "cumulative cases"]), ("indicator", ["ILI", "ARI"])],
)
def test_different_measures_are_not_added_up(tmp_path, heading, labels):
    rows = [
        f"{day},{area},{label},{day * n + k}"
        for day in (1, 2)
        for k, area in enumerate("AB")
        for label, n in zip(labels, (50, 3), strict=True)
    ]
    content = "\n".join([f"day,area,{heading},value", *rows])
    with pytest.raises(fx.FdejaxError, match=f"'{heading}' holds different measures"):
        read(tmp_path, content, repeated="sum")
    assert read(tmp_path, content, repeated="sum", where={heading: labels[0]})["value"].values.tolist() == [101, 201]
    assert read(tmp_path, content, repeated="sum", where={heading: labels})["value"].values.tolist() == [108, 214]


def test_kinds_of_one_measure_are_added_up(tmp_path):
    content = long(["confirmed cases", "probable cases"], (5, 2), (7, 1))
    assert read(tmp_path, content, repeated="sum")["n"].values.tolist() == [7, 8]


@pytest.mark.parametrize("name", ["incidence", "Incidencia", "casesPer100k", "cas pour 100 000"])
def test_counts_per_head_are_not_added_up(tmp_path, name):
    content = f"day,area,n,{name}\n1,A,4,2\n1,B,9,3\n2,A,8,4\n2,B,3,1\n"
    assert list(read(tmp_path, content, repeated="sum")) == ["n"]
    assert read(tmp_path, content, repeated="sum", columns=name)[name].values.tolist() == [5, 5]
    with pytest.raises(fx.FdejaxError, match="sum would mean nothing"):
        read(tmp_path, f"day,area,kind,n\n1,A,{name},2\n1,B,{name},3\n", repeated="sum", where={"kind": name})


@pytest.mark.parametrize("counts", [[(30, 7, 4, 3)], [(30, 2, 1, 1), (41, 2, 0, 2), (28, 1, 1, 0)]])
def test_a_subtotal_with_few_different_counts_is_refused(tmp_path, counts):
    with pytest.raises(fx.FdejaxError, match=r"'60\+' in 'group' looks like the total"):
        read(tmp_path, long(["0-59", "60+", "60-79", "80+"], *counts), repeated="sum")


def test_small_counts_that_add_up_by_chance_are_added(tmp_path):
    content = long("ABCDE", (9, 1, 1, 0, 0), (7, 1, 0, 1, 0), (8, 0, 0, 0, 1))
    assert read(tmp_path, content, repeated="sum")["n"].values.tolist() == [11, 9, 9]


def test_listed_codes_are_added_up_whatever_the_counts_are_called(tmp_path):
    content = "day,sex,ill\n1,0,9\n1,1,4\n1,2,5\n2,0,8\n2,1,6\n2,2,2\n"
    assert read(tmp_path, content, repeated="sum", where={"sex": [1, 2]})["ill"].values.tolist() == [9, 8]


def test_a_label_is_one_group_in_any_letter_case(tmp_path):
    content = "day,area,n\n1,North,30\n1,South,0\n2,north,41\n2,SOUTH,52\n3,North,35\n3,South,47\n"
    assert read(tmp_path, content, repeated="sum")["n"].values.tolist() == [30, 93, 82]


def test_a_frame_may_have_an_empty_row_and_a_column_of_any_name():
    frame = pd.DataFrame({"day": [1, None, 2], "self": ["Yes", None, "yes"], "n": [4, None, 5]})
    assert fx.read_cases(frame)["n"].values.tolist() == [4, 5]


def test_a_decimal_code_for_missing_matches_in_any_spelling(tmp_path):
    found = read(tmp_path, "day,n\n1,2.5\n2,-9.90\n3,4\n", missing=["-9.9"])
    np.testing.assert_array_equal(found["n"], [2.5, np.nan, 4])


def test_an_end_at_midnight_is_that_moment(tmp_path):
    content = "time,n\n2020-03-01 12:00,1\n2020-03-02 00:00,2\n2020-03-02 12:00,3\n"
    assert read(tmp_path, content, end="2020-03-02 00:00")["n"].values.tolist() == [1, 2]
    assert read(tmp_path, content, end="2020-03-02")["n"].values.tolist() == [1, 2, 3]


def test_a_zero_in_a_week_53_that_one_calendar_lacks_asks_for_the_calendar(tmp_path):
    content = "week,2015,2016\n" + "".join(f"{week},{week % 53},{week % 53}\n" for week in range(1, 54))
    with pytest.raises(fx.FdejaxError, match="weeks="):
        read(tmp_path, content, series="n")
    assert [read(tmp_path, content, series="n", weeks=weeks)["n"].size for weeks in ("iso", "mmwr")] == [105, 104]
