"""The arguments, and the messages that ask for them."""

import datetime as dt

import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from fdejax._data import cells
from tests.data.files import read, text


@pytest.mark.parametrize(
    ("content", "options", "times", "values"),
    [
        ("date,n\n01/02/2020,1\n01/03/2020,2\n", {"dayfirst": True}, [0, 29], [1, 2]),
        ("date,n\n01/02/2020,1\n01/03/2020,2\n", {"dayfirst": False}, [0, 1], [1, 2]),
        ("date,n\n20-03-01,1\n20-03-02,2\n", {"date_format": "%y-%m-%d"}, [0, 1], [1, 2]),
        ("date,n\n2020:061,1\n2020:063,2\n", {"date_format": "%Y:%j"}, [0, 2], [1, 2]),
        ("day;n\n1;987\n2;1.234\n", {"decimal": ","}, [1, 2], [987, 1234]),
        ("day,n\n1,987\n2,1.234\n", {"decimal": "."}, [1, 2], [987, 1.234]),
        ("time;n\n1948,0274;3,762\n1948,0466;3,301\n", {"decimal": ","}, [1948.0274, 1948.0466], [3.762, 3.301]),
        ("day,n\n1,4\n1,5\n2,6\n", {"repeated": "sum"}, [1, 2], [9, 6]),
        ("day,n\n2,6\n1,4\n1,5\n", {"repeated": "first"}, [1, 2], [4, 6]),
        ("area,2020-03-01 09:00,2020-03-01 17:00\nn,4,5\n", {"repeated": "last"}, [0], [5]),
        ("day,n\n1,<5\n2,7\n3,9\n", {"missing": "<5"}, [1, 2, 3], [np.nan, 7, 9]),
        ("day,n,m\n1,1,1\n2,7,#REF!\n", {"columns": ["n"]}, [1, 2], [1, 7]),
        ("onset,report,n\n2020-03-01,2020-03-04,1\n2020-03-02,2020-03-09,2\n", {"time": "report"}, [0, 5], [1, 2]),
        ("n,x\n5,1\n9,2\n4,3\n", {"time": "x"}, [1, 2, 3], [5, 9, 4]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(tmp_path, content, options, times, values):
    with pytest.raises(fx.FdejaxError, match=f"{next(iter(options))}="):
        read(tmp_path, content)
    cases = read(tmp_path, content, **options)
    np.testing.assert_array_equal(cases["time"], times)
    np.testing.assert_array_equal(cases["n"], values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("date,n\n", {}, "no rows"),
        ("1,3\n2,8\n3,28\n", {}, "No header"),
        ("2020-03-01,3\n2020-03-02,8\n", {}, "No header"),
        ("<!DOCTYPE html><p>1,2</p>", {}, "not a table"),
        (b"\xd0\xcf\x11\xe0 old", {}, r"\.xlsx"),
        (b"PK\x03\x04 cut short", {}, "not a readable"),
        ("date,n\n2020-02-28,1\n2020-02-30,2\n", {}, "'2020-02-30' in 'date' .line 3"),
        ("date,n\n13/01/2020,1\n01/14/2020,2\n", {}, "mix two orders"),
        ("date,n\n13/01/2020,1\n01/02/2020,2\n", {"dayfirst": False}, "'13/01/2020'.*dayfirst="),
        ("date,n\n2020-03-01,987\n2020-03-02,1,234\n", {}, "Line 3 has 3 cells"),
        ('day,n,note\n1,3,"open\n2,8,\n3,9,\n', {}, "Line 2 opens a quote"),
        ("day;n\n1;1,5\n2;2,5\n3;3.5\n", {}, "'3.5' in 'n' .line 4"),
        ("day,n\n1,inf\n2,1\n", {}, "'inf'"),
        (text(), {"columns": ["case"]}, "Did you mean 'cases'"),
        (text(), {"where": {"cases": 4}}, "has 4 in 'cases'"),
        (text(), {"start": "2021-01-01"}, "run from 2020-02-24 to 2020-03-30"),
        (text(), {"end": 5}, "end must be"),
        (text(), {"decimal": ";"}, "decimal must be"),
        (text(), {"weeks": "cdc"}, "weeks must be one of .iso., .mmwr."),
        (text(), {"series": True}, "series must be text"),
        ('day,n,note\n1,3,"open\n2,8,\n3,9,"x"\n', {}, "Line 2 opens a quote"),
        ('day,n,note\n1,3,"a\nb"\n2,x,\n3,9,\n', {}, "'x' in 'n' .line 4"),
        (text(), {"encoding": "klingon"}, "not known"),
        ("day,n\n1,3\n", {"origin": "2020-01-01"}, "origin= is for dates"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, content, options, message):
    with pytest.raises(fx.FdejaxError, match=message):
        read(tmp_path, content, **options)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(fx.FdejaxError, match="no such file"):
        fx.read_cases(tmp_path / "none.csv")
    with pytest.raises(fx.FdejaxError, match="cannot be read"):
        fx.read_cases(tmp_path)


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "SIZE_LIMIT", 50)
    with pytest.raises(fx.FdejaxError, match="limit"):
        read(tmp_path, text())


@pytest.mark.parametrize("start", ["2020-03-02", "02/03/2020", dt.date(2020, 3, 2), np.datetime64("2020-03-02T12:00")])
def test_start_and_end_are_inclusive(tmp_path, start):
    cases = read(tmp_path, text(), start=start, end="2020-03-16", dayfirst=True)
    assert (cases["time"].values.tolist(), cases["cases"].values.tolist()) == ([0, 7, 14], [120, 1230, 25041])


def test_origin_and_a_month_as_the_end(tmp_path):
    cases = read(tmp_path, text(), origin="2020-02-20", end="2020-02")
    assert cases["time"].values.tolist() == [4]


def test_nothing_is_left_out_or_renamed_in_silence(tmp_path):
    content = "Title\nday,n,n,place,mostly text,n/1000,time\n1,1,2,a,x,5,a\n2,3,4,b,y,6,b\n3,5,6,c,7,7,c\n"
    with pytest.warns(UserWarning) as caught:
        cases = read(tmp_path, content, time="day")
    assert list(cases) == ["n", "n_2", "n_1000"]
    assert len(caught) == 2
    for word in ("line 1", "'n_2'", "'place'", "'mostly text'", "'n_1000'"):
        assert word in cases.attrs["notes"]


def test_the_dataset_survives_netcdf(tmp_path):
    cases = read(tmp_path, text())
    cases.to_netcdf(tmp_path / "cases.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "cases.nc"), cases)


@pytest.mark.parametrize(
    ("file", "options", "column", "count", "total", "last"),
    [
        ("zika_girardot_2015", {}, "Cases", 93, 1936, 95),
        ("boarding_school_flu_1978", {}, "reports", 14, 1557, 14),
        ("italy_dpc_national", {"end": "2020-06-30"}, "nuovi_positivi", 128, 240595, 127),
        ("rki_nowcast_r", {}, "PS_COVID_Faelle", 1203, 37960741, 1202),
        ("france_spf_hospital_departements", {"where": {"dep": "75", "sexe": 0}}, "hosp", 27, 57850, 26),
        ("ebola_2014_country_timeseries", {}, "Cases_Liberia", 83, 193833, 289),
        ("measles_england_wales_weekly", {}, "reports", 990, 8102973, 1966.9973),
    ],
)
def test_published_files(case_files, file, options, column, count, total, last):
    cases = fx.read_cases(case_files / f"{file}.csv", **options)
    assert (cases[column].count(), cases[column].sum(), cases["time"][-1]) == (count, total, last)


@pytest.mark.parametrize("label", ["", "n/a", "#REF!"])
def test_a_row_that_is_lost_to_a_bad_label_is_reported(tmp_path, label):
    file = tmp_path / "long.csv"
    file.write_text(f"day,sex,n\n1,0,5\n1,1,2\n2,{label},7\n2,1,3\n3,0,9\n3,1,4\n4,1,6\n")
    with pytest.warns(UserWarning, match=r"cannot read the label.*: line 4\.$"):
        assert fx.read_cases(file, where={"sex": 0})["n"].values.tolist() == [5, 9]
    assert fx.read_cases(file, where={"sex": 1}).attrs["notes"] == ""


def test_a_wide_table_may_be_headed_by_years(tmp_path):
    file = tmp_path / "wide.csv"
    file.write_text("country,2015,2016,2017,2018\nNorth,5,9,4,\nSouth,1,2,3,4\n")
    with pytest.warns(UserWarning, match="2015.*taken as the times"):
        cases = fx.read_cases(file)
    assert cases["time"].values.tolist() == [2015, 2016, 2017, 2018]
    np.testing.assert_array_equal([cases["North"], cases["South"]], [[5, 9, 4, np.nan], [1, 2, 3, 4]])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("country,2015,2016,2017,2018,Total\nPeru,5,9,4,7,25\nCuba,1,2,3,4,10\n", "Peru"),
        ("country,2018,2017,2016,2015\nPeru,7,4,9,5\nCuba,4,3,2,1\n", "Peru"),
        ("2015,2016,2017,2018,country\n5,9,4,7,Peru\n1,2,3,4,Cuba\n", "Peru"),
        ("Cases\ncountry,code,2015,2016,2017,2018\nPeru,PER,5,9,4,7\nCuba,CUB,1,2,3,4\n", "Peru, PER"),
    ],
    ids=["total", "newest first", "label last", "two labels"],
)
def test_years_among_other_headings(tmp_path, content, name):
    with pytest.warns(UserWarning, match="The years .* taken as the times"):
        cases = read(tmp_path, content)
    assert (cases["time"].values.tolist(), cases[name].values.tolist()) == ([2015, 2016, 2017, 2018], [5, 9, 4, 7])
    assert len(cases) == 2 and "named by its cells in 'country'" in cases.attrs["notes"]


def test_years_are_no_times_beside_a_column_of_dates(tmp_path):
    cases = read(tmp_path, "onset,town,2015,2016,2017,2018\n2020-01-13,A,5,9,4,7\n2020-01-14,A,1,2,3,4\n")
    assert (cases["time"].values.tolist(), cases["2016"].values.tolist()) == ([0, 1], [9, 2])


def test_counts_that_look_like_years_are_no_header(tmp_path):
    cases = read(tmp_path, "day,a,b,c,d\nMarch 30 2020,2015,2016,2017,2018\nMarch 31 2020,1,2,3,4\n", columns="b")
    assert cases["b"].values.tolist() == [2016, 2]


@pytest.mark.parametrize("weeks", [(51, 52, 1, 2), (2, 1, 52, 51)])
def test_weeks_that_run_over_new_year_are_not_sorted_in_silence(tmp_path, weeks):
    file = tmp_path / "season.csv"
    file.write_text("week,n\n" + "".join(f"{week},5\n" for week in weeks))
    with pytest.raises(fx.FdejaxError, match=r"starts again at 1 after 52.*year="):
        fx.read_cases(file)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_any_column_can_be_stored(tmp_path):
    names = ["cases\\100k", "cases/100k", "% positive", ".", "..", "zarr.json", "é" * 200, "é" * 201]
    cases = read(tmp_path, "".join(",".join(row) + "\n" for row in (["day", *names], "123456789", "223456789")))
    assert list(cases)[:6] == ["cases_100k", "cases_100k_", "% positive", "_", "_.", "zarr_json"]
    cases.to_zarr(tmp_path / "cases.zarr")
    cases.to_netcdf(tmp_path / "cases.nc")
    for stored in (xr.open_zarr(tmp_path / "cases.zarr"), xr.load_dataset(tmp_path / "cases.nc")):
        xr.testing.assert_equal(stored, cases)


def test_a_label_that_is_spelled_another_way(tmp_path):
    content = "day,land,n\n1,Nord,1\n2,NORD,2\n3,Nord.,3\n4,Nord (est.),4\n4,Sud,9\n"
    with pytest.warns(UserWarning, match=r"cannot read the label.*line 5\."):
        assert read(tmp_path, content, where={"land": "Nord"})["n"].values.tolist() == [1, 2, 3]


def test_numbers_with_units_are_left_out_aloud(tmp_path):
    with pytest.warns(UserWarning, match=r"a unit such as % stands beside their numbers: 'positive'\."):
        assert list(read(tmp_path, "day,n,positive,age\n1,4,3.5%,0-4\n2,5,4 %,0-4\n3,6,n/a,0-4\n")) == ["n"]


def test_a_few_numbers_among_text_are_left_out_aloud(tmp_path):
    with pytest.warns(UserWarning, match=r"among their text: 'deaths'\. See missing="):
        assert list(read(tmp_path, "day,n,deaths\n1,4,<5\n2,5,<5\n3,6,7\n")) == ["n"]


def test_a_total_below_years_and_weeks(tmp_path):
    with pytest.warns(UserWarning, match="numbers but no time: line 4"):
        assert read(tmp_path, "area,year,week,n\nA,2020,1,4\nA,2020,2,5\nTotal,,3,9\n").sizes["time"] == 2


@pytest.mark.parametrize(
    ("cell", "code"), [("-999.0", -999), ("-999,00", "-999"), ("9999", 9999.0), ("−99,9", -99.9), ("-999e-1", -99.9)]
)
def test_a_code_is_missing_however_its_number_is_spelled(tmp_path, cell, code):
    cases = read(tmp_path, f"day;n\n1;4\n2;{cell}\n3;5\n", missing=[code])
    np.testing.assert_array_equal(cases["n"], [4, np.nan, 5])
