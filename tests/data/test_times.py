"""Times that are easy to misread. Each is read rightly, or refused with the argument that reads it."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

import fdejax as fx
from fdejax._data.frames import frame_times
from tests.data.files import days, read
from tests.data.test_workbooks import saved

pytestmark = pytest.mark.filterwarnings("error")

SPRING = ["2020-03-30", "2020-03-31", "2020-04-01", "2020-04-02"]
NEW_YEAR = ["2019-12-30", "2019-12-31", "2020-01-01", "2020-01-02"]
MONDAYS = ["2019-12-16", "2019-12-23", "2019-12-30", "2020-01-06"]
MONTHS = ["2019-11-01", "2019-12-01", "2020-01-01", "2020-02-01"]
QUARTERS = ["2019-07-01", "2019-10-01", "2020-01-01", "2020-04-01"]


def table(heading, cells):
    """The counts rise by one from row to row."""
    return f"{heading};n\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells))


def spelled(dates, spelling):
    return list(pd.DatetimeIndex(dates).strftime(spelling))


def readers(folder, content):
    """The table as a file, and as the DataFrame that pandas makes of it."""
    frame = pd.read_csv(io.StringIO(content), sep=";")
    return lambda **options: read(folder, content, **options), lambda **options: fx.read_cases(frame, **options)


@pytest.mark.parametrize(
    ("heading", "cells", "dates"),
    [
        ("date", spelled(SPRING, "%Y%m%d"), SPRING),
        ("onset", spelled(SPRING, "%Y%m%d"), SPRING),
        ("date", spelled(SPRING, "%d-%b-%y"), SPRING),
        ("date", spelled(MONTHS, "%d-%b-%y"), MONTHS),
        ("timestamp", [1585526400 + 86400 * n for n in range(4)], SPRING),
        ("date", [1585526400000 + 86400000 * n for n in range(4)], SPRING),
        ("month", spelled(MONTHS, "%Y.%m"), MONTHS),
        ("week", spelled(MONDAYS, "%G.%V"), MONDAYS),
        ("period", ["2019-Q3", "2019Q4", "Q1 2020", "2020 T2"], QUARTERS),
        ("quarter", ["2019-3", "2019-4", "2020-1", "2020-2"], QUARTERS),
        ("Quartal", ["3/2019", "4/2019", "1/2020", "2/2020"], QUARTERS),
        ("quarter", [20193, 20194, 20201, 20202], QUARTERS),
        ("year;quarter", ["2019;3", "2019;4", "2020;1", "2020;2"], QUARTERS),
        ("year;quarter", ["2019;Q3", "2019;Q4", "2020;Q1", "2020;Q2"], QUARTERS),
        ("week_start;week_end", [f"{day};{pd.Timestamp(day) + pd.Timedelta(days=6):%F}" for day in MONDAYS], MONDAYS),
        ("year;week", ["2019;5.1E+01", "2019;52.0", "2020;1", "2020;2"], MONDAYS),
        ("season;date", [f"2019/20;{day}" for day in SPRING], SPRING),
        ("season;year;week", [f"2019/20;{cell}" for cell in spelled(MONDAYS, "%G;%V")], MONDAYS),
    ],
)
def test_read_without_help(tmp_path, heading, cells, dates):
    for reader in readers(tmp_path, table(heading, cells)):
        cases = reader()
        assert (days(cases), cases["n"].values.tolist()) == (dates, [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("heading", "dates", "spelling"),
    [
        ("date", SPRING, "%y-%b-%d"),
        ("date", NEW_YEAR, "%y %B %d"),
        ("date", NEW_YEAR, "%y/%m/%d"),
        ("date", MONTHS, "%y-%m-%d"),
        ("date", ["2020-03-01", "2020-04-01", "2020-05-01"], "%y-%b-%d"),
        ("date", SPRING, "%y%m%d"),
        ("date", SPRING, "%d%m%y"),
        ("day", SPRING, "%d%m%Y"),
        ("date", SPRING, "%m%d%Y"),
        ("date", NEW_YEAR, "%Y%j"),
        ("date", SPRING, "%Y%m%d%H"),
        ("date", MONTHS, "%Y%m"),
        ("time", MONTHS, "%Y%m"),
        ("date", MONTHS, "%Y.%m"),
        ("date", MONTHS, "%m.%Y"),
        ("date", MONTHS, "%b-%y"),
        ("period", MONDAYS, "%G%V"),
        ("month", MONTHS, "%y%m"),
    ],
)
def test_a_doubtful_spelling_asks_for_its_format(tmp_path, heading, dates, spelling):
    content = table(heading, spelled(dates, spelling))
    for reader in readers(tmp_path, content):
        with pytest.raises(fx.FdejaxError, match="date_format="):
            reader()
        cases = reader(date_format=spelling)
        assert (days(cases), cases["n"].values.tolist()) == (dates, list(range(len(dates))))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("heading", "dates", "spelling", "is_needed"),
    [
        ("Meldedatum", SPRING, "%d.%m", True),
        ("Tag", NEW_YEAR, "%d.%m.", True),
        ("day", SPRING, "%m.%d", True),
        ("date", SPRING, "%m%d", True),
        ("date", NEW_YEAR, "%d-%b", True),
        ("date", ["2020-02-28", "2020-02-29", "2020-03-01"], "%m/%d", True),
        ("week", MONDAYS, "%V", False),
        ("week", MONDAYS, "W%V", False),
        ("month", MONTHS, "%m", False),
        ("month", MONTHS, "%b", False),
        ("day", NEW_YEAR, "%j", False),
    ],
)
def test_times_with_no_year(tmp_path, heading, dates, spelling, is_needed, order):
    options = {"date_format": spelling} if is_needed else {}
    for reader in readers(tmp_path, table(heading, spelled(dates, spelling)[::order])):
        with pytest.raises(fx.FdejaxError, match="date_format=" if is_needed else "year="):
            reader()
        with pytest.raises(fx.FdejaxError, match="year="):
            reader(**options)
        cases = reader(year=int(dates[0][:4]), **options)
        assert (days(cases), cases["n"].values.tolist()) == (dates, list(range(len(dates)))[::order])


def test_a_wide_season_with_no_year(tmp_path):
    content = "area,Nov,Dec,Jan,Feb\nn,1,2,3,4\n"
    with pytest.raises(fx.FdejaxError, match="year="):
        read(tmp_path, content)
    assert days(read(tmp_path, content, year=2019)) == MONTHS


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", [1.1, 1.2, 1.3, 1.4]),
        ("day", [1.5, 2.5, 4.5, 10.5]),
        ("date", [2020.25, 2020.5, 2020.75, 2021]),
        ("date", [2001, 2002, 2003, 2004]),
        ("day", [101, 102, 103, 110]),
        ("hours", [0, 6, 12, 24]),
    ],
)
def test_plain_numbers_stay_numbers(tmp_path, heading, times):
    for reader in readers(tmp_path, table(heading, times)):
        assert reader()["time"].values.tolist() == times


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"date_format": "%Y-%W"}, "2020-03-09"),
        ({"date_format": "%Y-%U"}, "2020-03-08"),
        ({"date_format": "%G-%V"}, "2020-03-02"),
        ({"date_format": "%Y-%V"}, "2020-03-02"),
        ({"date_format": "%Y-%W", "weeks": "mmwr"}, "2020-03-01"),
    ],
)
def test_a_format_with_a_week(tmp_path, options, first):
    cases = read(tmp_path, table("week", ["2020-10", "2020-11", "2020-12"]), **options)
    assert (days(cases)[0], cases["time"].values.tolist(), cases["period_days"][0]) == (first, [0, 7, 14], 7)


@pytest.mark.parametrize("heading", ["season", "year", "when"])
@pytest.mark.parametrize("spelling", ["{}/{:02}", "{}-{:02}", "{}-20{:02}"])
def test_a_season_is_its_first_year(tmp_path, heading, spelling):
    cases = read(tmp_path, table(heading, [spelling.format(2000 + n, n + 1) for n in range(9, 14)]))
    assert cases["time"].values.tolist() == [2009, 2010, 2011, 2012, 2013]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table("period", ["2019-3", "2019-4", "2020-1"]), {}, "date_format='%Y-%q'"),
        (table("date", [20200330, 20200331, 20201401]), {}, "'20201401'.*not a valid time"),
        (table("week", ["2020-52", "2020-53"]), {"date_format": "%Y-%W"}, "'2020-53'.*not a valid time"),
        (table("year;week", ["2019;51", "2019;52", "2019;1"]), {}, "the year stays 2019.*year="),
        (table("week", [1, 2, 51, 52]), {}, "sorted by week.*year="),
        (table("period", ["2019-S1", "2019-S2", "2020-S1"]), {}, "half years"),
        ("id,n\n1,4\n2,5\n3,6\n", {}, "time="),
        ("Year,Jan,Feb\n2019,4,5\n2020,6,7\n", {}, "series="),
        ("Season,W1,W2,W52\n2018/19,4,5,1\n2019/20,6,7,1\n", {"series": "n"}, "where New Year falls"),
        ("Year,1,2,3,4\n2019,4,5,6,7\n", {"series": "n"}, "quarters or months"),
    ],
)
def test_what_cannot_be_known(tmp_path, content, options, message):
    with pytest.raises(fx.FdejaxError, match=message):
        read(tmp_path, content, **options)


def test_years_by_quarters(tmp_path):
    cases = read(tmp_path, "Year,Q1,Q2,Q3,Q4\n2019,1,2,3,4\n2020,5,6,7,8\n", series="n")
    assert (days(cases)[2:6], cases["period_days"].values[:4].tolist()) == (QUARTERS, [90, 91, 92, 92])


@pytest.mark.parametrize(
    ("heading", "cells", "times"),
    [
        ("date", ["2020-03-01 06:00", "2020-03-01 18:00", "2020-03-03"], [0.25, 0.75, 2]),
        ("date", ["3/13/20 6:00 AM", "3/13/20 12:00 PM", "3/14/20 12:00 AM"], [0.25, 0.5, 1]),
        ("date;time", ["2020-03-01;06:00", "2020-03-01;18:00", "2020-03-02;06:00"], [0.25, 0.75, 1.25]),
        ("date;hour", ["2020-03-01;6", "2020-03-02;18"], [0.25, 1.75]),
        ("date;hour", ["2020-03-01;0000", "2020-03-01;0600", "2020-03-02;1800"], [0, 0.25, 1.75]),
        ("date;time", ["2020-03-01;0600", "2020-03-01;1930", "2020-03-02;0045"], [0.25, 0.8125, 1.03125]),
        ("date;time", ["2020-03-01;158", "2020-03-02;159"], [0, 1]),
        ("date;time", ["20200301;0600", "20200301;1800", "20200302;0600"], [0.25, 0.75, 1.25]),
        ("day;hour", ["1;6", "1;18", "2;12"], [1.25, 1.75, 2.5]),
        ("day;time", ["1;06:00", "2;18:00"], [1.25, 2.75]),
        ("day;hour", ["1;8", "2;8"], [1, 2]),
        ("day;hour", ["1.25;6", "1.75;18"], [1.25, 1.75]),
        ("date", ["2020-03-01 12:00 CET", "2020-03-02 12:00 EST"], [0.5, 1.75]),
        ("date", ["2020-03-01 12:00+01:00", "2020-03-02 12:00-05:00"], [0.5, 1.75]),
        ("date", ["2020-03-07 18:00 CST", "2020-03-08 13:00 CDT"], [0.75, 1.5]),
        ("date", ["2020-03-28 18:00 GMT", "2020-03-29 18:00 BST"], [0, 1]),
        ("date", ["2020-03-01 06:00 IST", "2020-03-01 18:00 IST"], [0.25, 0.75]),
        ("date", [43891.25, 43891.75, 43892.5], [0.25, 0.75, 1.5]),
        ("date", ["2020-03-28T12:00+01:00", "2020-03-29T00:00+01:00", "2020-03-29T13:00+02:00"], [0.5, 1, 1.5]),
        ("date", ["2020-03-28T18:00", "2020-03-29T17:00", "2020-03-30T17:00"], [0, 1, 2]),
        ("date", ["2020-03-28T18:00", "2020-03-28T19:00"], [18 / 24, 19 / 24]),
    ],
)
def test_the_time_of_day_is_kept_unless_the_rows_share_it(tmp_path, heading, cells, times):
    for reader in readers(tmp_path, table(heading, cells)):
        assert reader()["time"].values.tolist() == times


def test_hours_in_a_workbook_and_in_start_and_end(tmp_path):
    rows = [[dt.datetime(2020, 3, 1) + dt.timedelta(hours=12 * n), n] for n in range(6)]
    path = saved(tmp_path, counts=[["date", "n"], *rows])
    cases = fx.read_cases(path, start="2020-03-01 12:00", end="2020-03-02")
    assert (cases["time"].values.tolist(), cases["n"].values.tolist()) == ([0.5, 1, 1.5], [1, 2, 3])


@pytest.mark.parametrize(
    ("content", "times", "sums"),
    [
        ("date,n\n2020-03-01 06:00,1\n2020-03-01 18:00,2\n2020-03-02 09:00,4\n", [0], [3, 4]),
        ("date,g,n\n" + "".join(f"2020-03-01 {h}:00,{g},{h}\n" for h in (12, 18) for g in "AB"), [0.5], [24, 36]),
        ("date,g,n\n2020-03-01 12:00,A,1\n2020-03-01 12:00,B,2\n2020-03-01 18:00,C,9\n", [0], [12]),
    ],
    ids=["a day's reports", "groups twice a day", "groups at their own hours"],
)
def test_which_hours_are_added_up(tmp_path, content, times, sums):
    cases = read(tmp_path, content, repeated="sum")
    assert (cases["time"].values[:1].tolist(), cases["n"].values.tolist()) == (times, sums)


def test_a_wide_table_may_keep_its_hours(tmp_path):
    cases = read(tmp_path, "area,2020-03-01 06:00,2020-03-01 18:00\nn,4,5\n", repeated="keep")
    assert cases["time"].values.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    "content",
    [
        "id,onset,ward,age\n1,{0},A,30\n2,{0},B,41\n3,{1},A,7\n4,{2},B,66\n",
        "id,onset,ward,age,n_contacts\n1,{0},A,30,1\n2,{0},B,41,0\n3,{1},A,7,5\n4,{2},B,66,1\n",
        "onset,age\n{0},30\n{0},41\n{1},7\n{2},66\n",
        "onset,sex\n{0},f\n{0},m\n{1},f\n{2},m\n",
        "onset,sex,weight\n{0},f,61\n{0},f,70\n{1},m,82\n{2},m,75\n",
        "case_no,onset,fever\n11,{0} 08:00,38.5\n12,{0} 08:00,39\n13,{1} 15:30,38\n14,{2} 10:00,40\n",
    ],
)
@pytest.mark.parametrize("repeated", [None, "sum"])
def test_a_line_list_is_counted_and_never_added_up(tmp_path, content, repeated):
    content = content.format("2020-03-02", "2020-03-03", "2020-03-05")
    with pytest.raises(fx.FdejaxError, match=r"line list.*repeated='count'"):
        read(tmp_path, content, repeated=repeated)
    cases = read(tmp_path, content, repeated="count")
    assert (list(cases), cases["time"].values.tolist()) == (["count"], [0, 1, 2, 3])
    assert cases["count"].values.tolist() == [2, 1, 0, 1]


@pytest.mark.parametrize(
    ("cells", "lengths"),
    [(["2020-W10", "2020-W10", "2020-W12"], [7, 7, 7]), (["2020-01", "2020-01", "2020-03"], [31, 29, 31])],
)
def test_a_line_list_by_weeks_or_months(tmp_path, cells, lengths):
    cases = read(tmp_path, "\n".join(["onset", *cells]), repeated="count")
    assert (cases["count"].values.tolist(), cases["period_days"].values.tolist()) == ([2, 0, 1], lengths)


@pytest.mark.parametrize(
    "content",
    [
        "day,ill\n1,4\n1,5\n2,6\n",
        "day,age,ill\n1,0,4\n1,5,5\n2,0,1\n2,5,5\n",
        "id,day,age,cases\n1,1,30,4\n2,1,41,5\n3,2,7,6\n",
        "day,town,case,cases_per_100k\n1,A,4,1\n1,B,5,2\n2,A,6,3\n2,B,0,0\n",
        "day,town,ill\n1,A,8\n1,B,1\n2,A,6\n",
    ],
)
def test_counts_are_added_up_without_ages_or_keys(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content, repeated="sum").to_array(), [[9, 6]])


@pytest.mark.parametrize(
    ("heading", "cells", "first", "lengths"),
    [
        ("quarter", ["Mar 2020", "Jun 2020", "Sep 2020"], "2020-01-01", [91, 91, 92]),
        ("date", ["2020-01", "2020-04", "2020-07"], "2020-01-01", [91, 91, 92]),
        ("month", ["2020-01", "2020-04", "2020-07"], "2020-01-01", [31, 30, 31]),
        ("year ending", ["Mar 2019", "Mar 2020"], "2018-04-01", [365, 366]),
        ("month", ["2020-01-15", "2020-02-15"], "2020-01-01", [31, 29]),
        ("month", ["2020.1", "2020.11", "2020.12"], "2020-10-01", [31, 30, 31]),
        ("week", ["2020.19", "2020.2", "2020.21"], "2020-05-04", [7, 7, 7]),
        ("W/C date", ["2020-03-01", "2020-03-08"], "2020-03-01", [7, 7]),
        ("period_from", ["2020-03-01", "2020-03-08"], "2020-03-01", [7, 7]),
        ("Woche ab", ["2020-03-01", "2020-03-08"], "2020-03-01", [7, 7]),
    ],
)
def test_the_period_that_a_row_stands_for(tmp_path, heading, cells, first, lengths):
    cases = read(tmp_path, table(heading, cells))
    assert (str(cases["date"].values[0])[:10], cases["period_days"].values.tolist()) == (first, lengths)


@pytest.mark.parametrize(
    ("content", "lengths"),
    [
        ("year_week,date,n\n2020-W10,2020-03-02,1\n2020-W11,2020-03-09,2\n", [7, 7]),
        ("start,end,n\n2020-03-02,2020-03-08,1\n2020-03-16,2020-03-22,2\n", [7, 7]),
        ("start,end,n\n2020-03-02,2020-03-09,1\n2020-03-09,2020-03-12,2\n", [7, 3]),
    ],
)
def test_a_column_beside_the_dates_shows_their_period(tmp_path, content, lengths):
    assert read(tmp_path, content)["period_days"].values.tolist() == lengths


def test_an_hour_beside_the_parts_of_a_date(tmp_path):
    cases = read(tmp_path, "year,month,day,hour,n\n2020,3,1,6,1\n2020,3,2,18,2\n")
    assert (list(cases), cases["time"].values.tolist()) == (["n"], [0.25, 1.75])


@pytest.mark.parametrize(
    ("heading", "cells", "argument"),
    [
        ("date", ["15-12-31", "16-12-31", "17-12-31"], "date_format='%y-%m-%d'"),
        ("week", ["Mar 9-15", "Mar 16-22", "Mar 23-29"], "no times that can be read"),
        ("year", ["2019.2", "2019.3", "2019.4", "2020.1", "2020.2"], "date_format='%Y.%q'"),
        ("quarter", ["Feb 2020", "May 2020", "Aug 2020"], "dated="),
        ("date", ["2020-03-01 12:00 CET", "2020-03-02 12:00 IST"], "'IST' may stand for"),
        ("date;time", ["2020-03-01;800", "2020-03-02;1400", "2020-03-03;2000"], "may hold times of day"),
        ("date;hour", ["2020-03-01;8.30", "2020-03-02;17.45"], "time='date'"),
        ("date;time", ["2020-03-01;0800", "2020-03-02;0875", "2020-03-03;0900"], "not a valid time"),
        ("day;hour", ["30;6", "31;18", "1;6", "2;18"], "starts again"),
    ],
)
def test_times_that_would_pass_for_others_are_refused(tmp_path, heading, cells, argument):
    with pytest.raises(fx.FdejaxError, match=argument):
        read(tmp_path, table(heading, cells))


def test_the_last_day_to_keep_includes_its_hours(tmp_path):
    assert read(tmp_path, "day,hour,n\n1,6,1\n2,18,2\n3,6,3\n", end=2)["time"].values.tolist() == [1.25, 2.75]


def test_a_frame_to_fit_keeps_the_hour_beside_its_dates():
    frame = pd.DataFrame({"date": SPRING[:1] * 2 + SPRING[1:2], "time": [600, 1800, 600], "n": 1})
    assert frame_times(frame, ["n"])["time"].tolist() == [0.25, 0.75, 1.25]


def test_bare_numbers_across_the_top_may_be_ages(tmp_path):
    content = "area,10,20,30,40\nNorth,5,9,4,7\nSouth,1,2,3,4\n"
    with pytest.raises(fx.FdejaxError, match="time='headings'"):
        read(tmp_path, content)
    for cases in read(tmp_path, content, time="headings"), read(tmp_path, content.replace("area", "day")):
        assert (cases["time"].values.tolist(), cases["North"].values.tolist()) == ([10, 20, 30, 40], [5, 9, 4, 7])


@pytest.mark.parametrize(
    "content",
    [
        "day,ill\n1,4\n2,9\n3,6\n",
        "day,town,ill\n1,A,1\n1,B,2\n2,A,5\n2,B,9\n",
        "day,cases\n1,0\n2,1\n3,0\n",
        "day,town,ill\n1,A,8\n1,B,1\n2,A,6\n2,B,3\n",
        "id,day,age,AnzahlFall\n1,1,30,1\n2,1,41,3\n3,2,7,1\n",
    ],
)
def test_the_rows_of_a_table_of_counts_are_counted_only_if_asked_twice(tmp_path, content):
    with pytest.raises(fx.FdejaxError, match=r"column of counts.*columns=\[\]"):
        read(tmp_path, content, repeated="count")
    assert read(tmp_path, content, repeated="count", columns=[])["count"].sum() == content.count("\n") - 1


@pytest.mark.parametrize(
    "content",
    [
        "day,sex,death\n1,f,0\n1,m,1\n2,f,0\n",
        "case,day\n1,1\n2,1\n3,2\n",
        "day,cases\n1,1\n1,1\n2,1\n",
        "id,day,ct_value\n1,1,31\n2,1,24\n3,2,28\n",
    ],
)
def test_flags_and_serial_numbers_are_no_counts(tmp_path, content):
    assert read(tmp_path, content, repeated="count")["count"].values.tolist() == [2, 1]
