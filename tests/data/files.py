"""A small outbreak, and ways to write it down."""

import datetime as dt

import numpy as np

import fdejax as fx

DATES = [dt.date(2020, 2, 24) + dt.timedelta(7 * week) for week in range(6)]
CASES = [3, 120, 1230, 25041, 1234567, 987]
RATES = [0.5, 1.25, 2.0, np.nan, 1234.5, -0.75]


def rows(date=str, number="{:.10g}".format, missing=""):
    body = [
        [date(d), number(c), missing if np.isnan(r) else number(r)] for d, c, r in zip(DATES, CASES, RATES, strict=True)
    ]
    return [["date", "cases", "rate"], *body]


def text(table=None, separator=",", end="\n"):
    quoted = [[f'"{cell}"' if separator in cell else cell for cell in row] for row in table or rows()]
    return "".join(separator.join(row) + end for row in quoted)


def read(folder, content, **options):
    path = folder / "cases.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return fx.read_cases(path, **options)


def assert_is_the_outbreak(cases):
    assert sorted(cases.data_vars) == ["cases", "rate"]
    np.testing.assert_array_equal(cases["time"], [0, 7, 14, 21, 28, 35])
    np.testing.assert_array_equal(cases["date"], np.array(DATES, "datetime64[D]"))
    np.testing.assert_array_equal(cases["cases"], CASES)
    np.testing.assert_array_equal(cases["rate"], RATES)


def days(cases):
    return cases["date"].dt.strftime("%F").values.tolist()
