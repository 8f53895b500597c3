"""Workbooks: sheets, day numbers and formulas."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from openpyxl.worksheet.formula import ArrayFormula

import fdejax as fx
from tests.data.files import CASES, DATES, RATES, assert_is_the_outbreak, days, rows


def saved(folder, epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for name, table in sheets.items():
        page = book.create_sheet(name)
        for row in table:
            page.append(row)
    book.save(folder / "cases.xlsx")
    return folder / "cases.xlsx"


def test_sheets(tmp_path):
    counts = [["Weekly report"], [], rows()[0]]
    for date, count, rate in zip(DATES, CASES, RATES, strict=True):
        counts.append([dt.datetime.combine(date, dt.time(17)), count, None if np.isnan(rate) else rate])
    assert_is_the_outbreak(fx.read_cases(saved(tmp_path, about=[["About these data"]], empty=[], counts=counts)))

    path = saved(tmp_path, counts=counts, other=[["day", "n"], [1, 1.234], [2, 5], [3, "#N/A"]])
    with pytest.raises(fx.FdejaxError, match="sheet='counts'"):
        fx.read_cases(path)
    assert_is_the_outbreak(fx.read_cases(path, sheet="counts"))
    np.testing.assert_array_equal(fx.read_cases(path, sheet=1)["n"], [1.234, 5, np.nan])
    with pytest.raises(fx.FdejaxError, match="no sheet 2"):
        fx.read_cases(path, sheet=2)


@pytest.mark.parametrize("cells", [(42430, 42431), (dt.date(2020, 3, 2), dt.date(2020, 3, 3))])
def test_days_that_count_from_1904(tmp_path, cells):
    path = saved(tmp_path, CALENDAR_MAC_1904, counts=[["date", "n"], [cells[0], 4], [cells[1], 5]])
    assert days(fx.read_cases(path)) == ["2020-03-02", "2020-03-03"]


@pytest.mark.parametrize(
    "column",
    [[2, "=2*B3", 12], [2, ArrayFormula("C3", "=SUM(B2:B2*2)"), 12], [2, '=IF(B3,B3,"")', 12], ["=B2", "=B3", "=B4"]],
    ids=["plain", "array", "maybe empty", "all"],
)
def test_a_formula_that_was_never_computed(tmp_path, column):
    path = saved(tmp_path, counts=[["day", "n", "twice"], *zip([1, 2, 3], [1, 5, 6], column, strict=True)])
    with pytest.raises(fx.FdejaxError, match=r"formula that was never computed' in 'twice'.*columns="):
        fx.read_cases(path)
    assert fx.read_cases(path, columns="n")["n"].values.tolist() == [1, 5, 6]


def test_dates_that_were_never_computed(tmp_path):
    path = saved(tmp_path, counts=[["date", "n"], [dt.date(2020, 3, 2), 1], ["=A2+1", 2], ["=A3+1", 3]])
    with pytest.raises(fx.FdejaxError, match="never computed' in 'date'"):
        fx.read_cases(path)


def test_a_formula_that_gave_an_empty_text_is_missing(tmp_path):
    path, computed = saved(tmp_path, counts=[["day", "n"], [1, 4], [2, '=""'], [3, 6]]), tmp_path / "computed.xlsx"
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(computed, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    np.testing.assert_array_equal(fx.read_cases(computed)["n"], [4, np.nan, 6])
