"""However the same table is saved, the same dataset comes back."""

import gzip

import numpy as np
import pytest

import fdejax as fx
from tests.data.files import CASES, DATES, RATES, assert_is_the_outbreak, read, rows, text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", ", ", "   "])
def test_separators_and_line_ends(tmp_path, separator, end):
    assert_is_the_outbreak(read(tmp_path, text(rows(missing="NA"), separator, end)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["Fälle décès", "€ ≥65 μ±σ"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(tmp_path, encoding, name):
    assert_is_the_outbreak(read(tmp_path, text().replace("cases", name).encode(encoding)).rename({name: "cases"}))


def test_a_guessed_encoding_is_said(tmp_path):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        cases = read(tmp_path, text().replace("cases", "Fälle décès").encode("cp1252"))
    assert_is_the_outbreak(cases.rename({"Fälle décès": "cases"}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("encoding", "name"), [("cp1250", "Počet"), ("cp1251", "число"), ("cp932", "新規の陽性者数")])
def test_other_code_pages_ask_for_their_name(tmp_path, encoding, name):
    content = text().replace("cases", name).encode(encoding)
    assert_is_the_outbreak(read(tmp_path, content, encoding=encoding).rename({name: "cases"}))
    with pytest.raises((fx.FdejaxError, UserWarning), match="encoding="):
        read(tmp_path, content)


def test_gzip(tmp_path):
    assert_is_the_outbreak(read(tmp_path, gzip.compress(text().encode())))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("marks", [",.", ".,", " ,", "\xa0,", "\u202f.", "'.", "’."])
def test_thousands_and_decimal_marks(tmp_path, separator, marks):
    table = rows(number=lambda x: f"{x:,}".translate(str.maketrans(",.", marks)))
    assert_is_the_outbreak(read(tmp_path, text(table, separator)))


@pytest.mark.parametrize(
    "number",
    [
        "{:e}".format,
        lambda x: f"{x:.2f}".replace(".", ","),
        lambda x: str(x).replace("-", "−"),
        lambda x: f"({-x})" if x < 0 else f"+{x}",
        lambda x: f"{-x}-" if x < 0 else str(x).replace("1", "１"),
    ],
)
def test_number_spellings(tmp_path, number):
    assert_is_the_outbreak(read(tmp_path, text(rows(number=number), ";")))


@pytest.mark.parametrize("missing", ["NA", "n/a", "NaN", "null", "-", ".", "#N/A", " ", "n.d."])
def test_missing_values(tmp_path, missing):
    assert_is_the_outbreak(read(tmp_path, text(rows(missing=missing))))


@pytest.mark.parametrize(
    "spelling",
    [
        *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日"],
        *["%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%A, %d %B %Y", "%Y-%b-%d", "%G-W%V", "%GW%V", "%G-W%V-%u"],
        *["%Y-%m-%dT23:30:00-05:00", "%Y-%m-%d 00:00:00.000Z", "%m/%d/%Y 1:05 PM", "KW %V/%G", "%G-%V"],
    ],
)
def test_date_spellings(tmp_path, spelling):
    assert_is_the_outbreak(read(tmp_path, text(rows(date=lambda date: date.strftime(spelling)))))


@pytest.mark.parametrize("months", [("Februar", "März"), ("févr.", "mars"), ("de febrero de", "de marzo de")])
def test_month_names_in_other_languages(tmp_path, months):
    assert_is_the_outbreak(read(tmp_path, text(rows(date=lambda d: f"{d.day} {months[d.month - 2]} {d.year}"))))


def test_spreadsheet_day_numbers(tmp_path):
    cases = read(tmp_path, text(rows(date=lambda date: str(43885.75 + (date - DATES[0]).days))))
    assert_is_the_outbreak(cases)
    assert "spreadsheet" in cases.attrs["notes"]


@pytest.mark.parametrize(
    "content",
    [
        "year,week,n\n2020,52,1\n2020,53,2\n2021,1,3\n",
        "year_week,n\n2020-52,1\n2020-53,2\n2021-01,3\n",
        "week,n\n202052,1\n202053,2\n202101,3\n",
        "Year,Month,Day,n\n2020,12,21,1\n2020,12,28,2\n2021,1,4,3\n",
    ],
)
def test_weeks_across_a_new_year(tmp_path, content):
    cases = read(tmp_path, content)
    assert list(cases) == ["n"]
    assert cases["date"].dt.strftime("%F").values.tolist() == ["2020-12-21", "2020-12-28", "2021-01-04"]


@pytest.mark.parametrize("months", [("2020-01", "2020-02", "2020-03"), ("Jan 2020", "Feb 2020", "Mar 2020")])
def test_months(tmp_path, months):
    assert read(tmp_path, "month,n\n" + "".join(f"{month},1\n" for month in months))["time"].values.tolist() == [
        0,
        31,
        60,
    ]


def test_two_digit_years_stay_in_one_run(tmp_path):
    cases = read(tmp_path, "date,n\n1/13/48,1\n1/13/60,2\n1/13/75,3\n")
    assert cases["date"].dt.year.values.tolist() == [1948, 1960, 1975]


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("Weekly report\n\n", "\n\n,,\n"),
        ("Weekly report,,\n,,\n", "Source: the ministry\n"),
        ("# Exported: 2022-10-05\n# Region: north, east, west, south\n", "# end\n"),
        ("Exported,2022-10-05\nPopulation,763\n", ""),
        ("2022-10-05\n", ""),
        ("When,Counts,\n", ""),
        ("sep=,\n", ""),
        ("```csv\n", "```\n"),
        ("# ", ""),
    ],
)
def test_what_stands_round_the_table(tmp_path, above, below):
    assert_is_the_outbreak(read(tmp_path, above + text() + below))


@pytest.mark.parametrize("above", ["Influenza, 1978\n", "Population,763\n", "1978\n\n"])
def test_titles_above_plain_times(tmp_path, above):
    cases = read(tmp_path, above + "day,n\n1,3\n2,8\n3,28\n")
    assert (cases["time"].values.tolist(), cases["n"].values.tolist()) == ([1, 2, 3], [3, 8, 28])


@pytest.mark.parametrize(
    "change",
    [
        lambda table: [table[0], *table[:0:-1]],
        lambda table: [row[::-1] for row in table],
        lambda table: [table[0], ["(ISO)", "persons", "per 1000"], *table[1:]],
        lambda table: [*table[:3], ["", "", ""], table[0], *table[3:]],
        lambda table: [["", *row, ""] for row in table],
        lambda table: [[*row, "a note,\nin two lines"] for row in table],
        lambda table: [list(row) for row in zip(*table, strict=True)],
    ],
    ids=["newest first", "time last", "units", "header again", "empty columns", "text", "wide"],
)
def test_layouts(tmp_path, change):
    assert_is_the_outbreak(read(tmp_path, text(change(rows()))))


def test_a_totals_row_is_left_out_aloud(tmp_path):
    with pytest.warns(UserWarning, match="line 8 .'Total'"):
        assert_is_the_outbreak(read(tmp_path, text() + "Total,1261948,\n"))


def test_a_long_table(tmp_path):
    table = [["region", "sex", *rows()[0]]]
    for row in rows()[1:]:
        table += [["01", "0", *row], ["01", "1", row[0], "1", "1"], ["2A", "0", row[0], "<5", "2"]]
    assert_is_the_outbreak(read(tmp_path, text(table), where={"region": "01", "Sex": 0}))
    both = read(tmp_path, text(table), where={"region": 1, "sex": [0, 1]}, repeated="sum")
    np.testing.assert_array_equal(both["cases"], np.add(CASES, 1))
    assert "rate" not in both
    both = read(tmp_path, text(table), where={"region": 1, "sex": [0, 1]}, repeated="sum", columns="rate")
    np.testing.assert_array_equal(both["rate"], np.add(RATES, 1))
    with pytest.raises(fx.FdejaxError, match=r"where=\{'region': '01', 'sex': '0'\}"):
        read(tmp_path, text(table))


def test_a_wide_table_of_places(tmp_path):
    content = "Province/State,Country/Region,Lat,1/12/20,1/13/20\n"
    content += ",Italy,41.9,1,2\nHubei,China,31.0,30,40\nAnhui,China,31.8,5,\n"
    assert read(tmp_path, content, where={"Country/Region": "Italy"})["Italy"].values.tolist() == [1, 2]
    assert list(read(tmp_path, content, where={"Country/Region": "China"})) == ["Hubei", "Anhui"]
    assert list(read(tmp_path, content)) == ["Italy", "Hubei, China", "Anhui, China"]


def test_a_wide_table_of_day_numbers(tmp_path):
    cases = read(tmp_path, "day,1,2,4\ncases,3,8,76\ndeaths,0,0,1\n")
    assert (cases["time"].values.tolist(), cases["cases"].values.tolist()) == ([1, 2, 4], [3, 8, 76])


def test_text_after_a_closing_quote(tmp_path):
    assert_is_the_outbreak(read(tmp_path, '"Weekly" report\n' + text().replace("cases", '"cases" ')))


def test_a_very_long_cell(tmp_path):
    cases = read(tmp_path, f'day,n,shape\n1,3,"{"x, " * 60_000}"\n2,8,\n')
    assert cases["n"].values.tolist() == [3, 8]
