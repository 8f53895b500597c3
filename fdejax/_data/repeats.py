"""Several rows for one time: what tells them apart, and whether they may be counted or added up.

A line list has a row for each case, so its rows are counted, and its numbers must not be added up. The groups of a long
table are added up, with no case counted twice and none left out.
"""

import dataclasses
import datetime as dt
import itertools
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.dates import DateParts
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import NumberReader
from fdejax._data.rows import picked
from fdejax._data.times import TimeColumn

_FULL_PANEL = 0.75  # a group's code recurs at most times, unlike a count that tells rows apart by chance
_RATIO = re.compile(
    r"%|100.?(k|000)|(?<![a-z])(percent|pct|mean|median|average|avg|per.?(\d|capita|million|thousand|hundred)|"
    r"in[cz]iden(ce|cia|tie|z)|prevalence|"
    r"(rates?|ratio|share|proportion|positivity|taux|tasa)(?![a-z]))"
)
_KEY = f"(case|patient|person|record)?({words.IDENTITY})|(case|patient|person|record)number|patient|record"
_PLURALS = "cases|counts?|deaths|anzahl|falle|casos|casi|aantal"  # unlike "death" or "case", these name counts
_MOST_COUNTED = 200_000  # days from the first case to the last: more than five centuries
_TOTAL_TOLERANCE = 0.03  # a published total also counts the few cases that belong to no group
_LARGEST, _BUSIEST = 30, 200  # the most groups that are tried as subtotals, and the most times compared
_NO_CHANCE = 4  # distinct counts. With so many, a group does not equal a sum of others by luck
_ALL_TRIED = 12  # with up to so many groups, every subset is tried
_FEW, _MANY = 3, 20  # cases. Next to a count of _FEW a zero is likely, and next to one of _MANY it is not
_SPARSE = 0.05  # groups that have a row at a smaller share of the times are single events, not series


def label_columns(table: pd.DataFrame, time: TimeColumn, numbers: NumberReader) -> list[str]:
    """The columns that tell apart the rows of one time. Columns of text are tried before numeric codes."""
    times = time.of(table)
    keys: list[str] = []
    rows, series = len(np.unique(times)), 1
    if rows == len(table) or table.index.name == "column":  # a wide table's labels have become its names
        return keys
    frame = table.reset_index(drop=True).assign(**{time.name: times})
    kinds = {name: (numbers.is_numeric(name), frame[name].nunique()) for name in frame if name != time.name}
    for name in sorted(kinds, key=kinds.__getitem__):
        more_rows, more_series = (frame.groupby([*first, *keys, name]).ngroups for first in ([time.name], []))
        if more_rows > rows and (not kinds[name][0] or more_rows / rows >= _FULL_PANEL * more_series / series):
            keys, rows, series = [*keys, name], more_rows, more_series
    return [name for name in table if name in keys]


def merges_by_day(table: pd.DataFrame, moments: TimeColumn, days: TimeColumn, numbers: NumberReader) -> bool:
    """Whether `repeated` merges whole days: if no two rows share an hour, or groups report at different hours."""
    at, day = moments.of(table), days.of(table)
    if len(np.unique(at)) == len(np.unique(day)):
        return False
    groups = table.groupby(labels).ngroup() if (labels := label_columns(table, moments, numbers)) else None
    if groups is None:
        return len(np.unique(at)) == len(at)
    return bool((groups.groupby(at).transform("nunique") < groups.groupby(day).transform("nunique")).any())


def refuse_two_a_day(table: pd.DataFrame, days: TimeColumn) -> None:
    """Refuse a wide table with two columns for one day, since the second may only be a correction of the first."""
    if (again := pd.Index(days.of(table)).duplicated()).any():
        raise FdejaxError(
            f"{table[days.name][again].iloc[0]!r} is a day's second column. Pass repeated='last' if it corrects the "
            "first, 'sum' to add them up, or 'keep' for a row at each hour."
        )


def refuse_repeats(table: pd.DataFrame, time: TimeColumn, labels: list[str], where: Mapping[str, Any]) -> None:
    """Refuse a time that stands in several rows. The error suggests arguments that would read the file."""
    times = pd.Index(time.of(table))
    if times.is_unique:
        return
    same = table[time.name][times == times[times.duplicated()][0]]
    advice = "Say which row counts with repeated='sum', 'first' or 'last'."
    if not labels and not time.dates and words.unit_of(time.name):
        advice += " If the numbers start again each year, add a column of years."
    if labels:
        example = dict(where) | dict(zip(labels, table[labels].value_counts(sort=False).idxmax(), strict=True))
        if pd.Index(time.of(picked(table, example))).is_unique:
            advice = f"Pick one series, as in where={example}, or add them up with repeated='sum'."
        advice = f"The rows differ in {listed(labels)}. {advice}"
    raise FdejaxError(f"The time {same.iloc[0]!r} is repeated ({table.index.name} {listed(same.index, 3)}). {advice}")


def describing(names: Collection[str]) -> list[str]:
    """The columns, such as an age or a code, whose numbers describe a row and count nothing."""
    is_attribute = f"(case|patient|person)?({words.ATTRIBUTE})(in)?(years?|yrs|group)?"
    return [name for name in names if words.is_named(name, is_attribute) or words.mentions(name, "id|code|zip|fips")]


def not_additive(names: Collection[str]) -> list[str]:
    """The columns whose sum means nothing: those that describe a row, and shares, means and counts per head."""
    return [name for name in names if describing([name]) or is_ratio(name)]


def is_ratio(name: str) -> bool:
    return bool(_RATIO.search(words.plain(name)))


def is_line_list(table: pd.DataFrame, time: TimeColumn, labels: list[str], numbers: NumberReader) -> bool:
    """Whether each row is one case: no column is named like a count, and the rows are not regular group reports."""
    numeric = [name for name in table if name != time.name and numbers.is_numeric(name) and any(table[name].values)]
    keys = [name for name in table if words.is_named(name, _KEY) and table[name].is_unique]
    counts = [name for name in numeric if name not in (*describing(numeric), *keys)]
    # An age that labels no group is a person's. A column such as "n_contacts" then counts no cases.
    if any(words.mentions(name, words.AGE) and name not in labels for name in describing(numeric)):
        return not any(words.is_named(name, f"({words.COUNT}|of)+") for name in counts)
    if any(words.mentions(name, words.COUNT) for name in counts):
        return False
    groups = table.groupby(labels).ngroup().to_numpy() if labels else np.zeros(len(table))
    is_panel = pd.MultiIndex.from_arrays([time.of(table), groups]).is_unique and 3 * len(set(groups)) <= 2 * len(table)
    has_traits = len(numeric) < table.shape[1] - 1 and not _is_full(table, time)
    return not counts or (not is_panel and bool(keys or describing(numeric) or has_traits))


def refuse_counts(table: pd.DataFrame, time: TimeColumn, labels: list[str], numbers: NumberReader) -> None:
    """Stop if a column says how many cases each row stands for, so that the number of rows is not that of cases."""
    has_key = any(words.is_named(name, _KEY) and table[name].is_unique for name in table)
    has_repeats, counts, named = not pd.Index(time.of(table)).is_unique, [], []
    for name in (name for name in table if name != time.name and numbers.is_numeric(name)):
        values = pd.to_numeric(table[name].str.replace(r"[,' ]", "", regex=True), errors="coerce").dropna()
        is_plural = words.mentions(name, _PLURALS) or words.is_named(name, "n|freq|frequency")
        steps = pd.to_numeric(numbers.table[name], errors="coerce").diff().dropna()  # over all rows, picked or not
        is_serial = len(steps) > 1 and (steps == 1).all() and has_repeats
        is_flag = values.isin([0, 1]).all() and has_repeats
        if describing([name]) or words.is_named(name, _KEY) or (values == 1).all():
            continue
        if is_plural or not (is_flag or is_serial):
            counts.append(name)
            named += [name] * (is_plural or words.is_named(name, f"({words.COUNT}|of)+"))
    kept = [name for name in table if name in (time.name, *counts, *labels, *describing(table))]
    kept += [name for name in table if name not in kept and not numbers.is_numeric(name)]
    is_list = (has_key and has_repeats and not _is_full(table, time)) or is_line_list(
        table[kept], time, labels, numbers
    )
    if found := named or ([] if is_list else counts):
        raise FdejaxError(
            f"{found[0]!r} looks like a column of counts, so a row is not one case. Leave out repeated='count', or add "
            "up the rows with repeated='sum'. To count the rows all the same, pass columns=[] too."
        )


def _is_full(table: pd.DataFrame, time: TimeColumn) -> bool:
    """Whether each time has as many rows as any other, as when every group reports at every time."""
    return pd.Series(time.of(table)).value_counts().nunique() == 1


def counted(table: pd.DataFrame, time: TimeColumn) -> tuple[pd.DataFrame, pd.DataFrame, TimeColumn]:
    """The count of rows at each time, with 0 for none; a table that has all those times; and its `TimeColumn`."""
    counts, rows = pd.Series(time.of(table)).value_counts(), table[[time.name]]
    times, dates = dict(time.times), dict(time.dates)
    first, last = counts.index.min(), counts.index.max()
    if (counts.index % 1).any() or last - first > _MOST_COUNTED:
        raise FdejaxError(f"repeated='count' needs dates, or whole numbers within {_MOST_COUNTED} of each other.")
    every = np.arange(first, last + 1)
    if dates:
        spans = np.array([time.calendar.span(dates[cell]) for cell in rows[time.name].unique()])
        length = (spans[:, 1] - spans[:, 0]).max() + 1
        if length > 27:
            start = pd.Timestamp.fromordinal(int(first))
            edges = pd.date_range(
                start, periods=int((last - first) / length * 1.2) + 3, freq=f"{round(length / 30.4)}MS"
            )
            ends = np.array([edge.toordinal() for edge in edges])
        else:
            # Dates in a column of weeks step by a week.
            is_weekly = words.mentions(time.name, words.WEEK) and not ((counts.index - first) % 7).any()
            ends = np.arange(first, last + 8, 7 if is_weekly else length).astype(int)
        every = ends[ends <= last]
        for day, end in zip(every.tolist(), ends[1:].tolist(), strict=False):
            if day not in counts.index:
                date = dt.date.fromordinal(day)
                dates[f"on {day}"] = DateParts("day", date.year, date.month, date.day, end - day if length > 1 else 1)
    empty = {f"on {day}": day for day in every.tolist() if day not in counts.index}
    rows = pd.DataFrame({time.name: [*rows[time.name], *empty]}, dtype=object)
    values = counts.reindex(counts.index.union(every), fill_value=0).sort_index().astype(float).to_frame("count")
    return values, rows, dataclasses.replace(time, times=times | empty, dates=dates, hours={})


def summed(values: pd.DataFrame, labels: pd.DataFrame, where: Mapping[str, Any], notes: Notes) -> pd.DataFrame:
    """The sum of `values` at each time of their index, in order. A sum with a missing part is missing."""
    sums = values.groupby(level=0).sum().mask(values.isna().groupby(level=0).any())
    counts = values.drop(columns=labels.columns, errors="ignore")
    if labels.empty or counts.empty:
        return sums
    _refuse_a_total(counts, labels, where)
    sizes, groups = counts.abs().max(axis=1), labels.groupby(list(labels)).ngroup().to_numpy()
    _refuse_a_copied_row(counts, labels, sizes)
    if (lacking := _lacks_a_group(sizes, groups)).any():
        notes.add(f"Sums that are missing, as a group has no row at that time: {lacking.sum()} of {len(sums)}.")
    sums[lacking] = np.nan
    return sums


def refuse_measures(texts: pd.DataFrame, times: np.ndarray, where: Mapping[str, Any], is_asked: bool) -> None:
    """Stop if the rows of one time measure different things, or are rates and no column `is_asked` for by name."""
    for name in texts if not pd.Index(times).is_unique else ():
        labels = list(filter(None, texts[name].unique()))
        kinds = [(is_ratio(label), *(words.mentions(label, word) for word in words.MEASURES)) for label in labels[:100]]
        known = list(filter(any, kinds))
        is_named = words.is_named(name, f"({words.MEASURE})(name|code|id)?")
        if len(labels) == 1 and is_ratio(labels[0]) and (name in where or is_named) and not is_asked:
            raise FdejaxError(
                f"The rows are {labels[0]!r}, whose sum would mean nothing. Pick one series with where=, or name the "
                "column to add up with columns=."
            )
        if is_named or (len(set(known)) > 1 and 2 * len(known) > len(kinds)):
            together = texts[name].groupby([times, *(texts[own] for own in where if own in texts)])
            if together.nunique().max() > 1:
                raise FdejaxError(
                    f"{name!r} holds different measures, {listed(labels)}, whose sum would mean nothing. Pick one, as "
                    f"in where={ {**where, name: labels[0]} }, or list those to add there."
                )


def _refuse_a_copied_row(counts: pd.DataFrame, labels: pd.DataFrame, sizes: pd.Series) -> None:
    """Stop if a few rows are exact copies of others, while each group otherwise reports once at each time."""
    keys = labels.set_axis(counts.index).reset_index(allow_duplicates=True)
    again = keys.duplicated().to_numpy()
    is_copy = pd.DataFrame(np.hstack([keys, counts])).duplicated().to_numpy()
    if (is_copy == again).all() and again.mean() < 0.25 and (sizes[again] > _FEW).any():
        raise FdejaxError(
            f"An earlier row is repeated in {labels.index.name} {listed(labels.index[again].tolist(), 3)}, so the sum "
            "counts its cases twice. Delete the copy, or merge the rows if both count."
        )


def _lacks_a_group(sizes: pd.Series, groups: np.ndarray) -> np.ndarray:
    """For each time, whether a group's report is missing. In a table that omits its zeros, no row means 0."""
    times = sizes.index.nunique()
    if len(sizes) < _SPARSE * times * (groups.max() + 1):
        return np.zeros(times, bool)
    panel = sizes.fillna(np.inf).groupby([sizes.index, groups]).sum().unstack()
    absent = panel.isna().to_numpy()
    if not absent.any():
        return absent.any(axis=1)
    nearest = np.fmin(panel.ffill(), panel.bfill()).to_numpy()[absent]
    writes_zeros = (sizes == 0).sum() > _SPARSE * absent.sum()
    if not writes_zeros and (absent.mean() > 0.5 or np.median(nearest) <= _FEW):
        absent = absent & ((panel.shift(1) >= _MANY) & (panel.shift(-1) >= _MANY)).to_numpy()
    return absent.any(axis=1)


def _refuse_a_total(values: pd.DataFrame, labels: pd.DataFrame, where: Mapping[str, Any]) -> None:
    """Stop if one group is the total of the rest, so that a sum counts each case twice."""
    for name in labels:
        groups = values.groupby([labels[name].to_numpy(), values.index]).sum()
        by_time = groups.groupby(level=1)
        rest = by_time.transform("sum") - groups
        misfit, size = (part.abs().groupby(level=0).sum() for part in (groups - rest, rest))
        is_sum = (misfit < _TOTAL_TOLERANCE * size).any(axis=1) & (len(size) > 2)  # of two equals, neither is
        is_largest = (groups == by_time.transform("max")).groupby(level=0).all().any(axis=1)
        is_called_so = np.array([words.mentions(label, words.TOTAL) for label in size.index])
        # Groups that the user has listed may add up to one of them by chance.
        for label in size.index[(is_sum & (name not in where)) | (is_largest & is_called_so)][:1]:
            fault = f"{label!r} in {name!r} looks like the total of the other groups, so the sum counts cases twice."
            raise FdejaxError(f"{fault} Read it alone, with where={ {name: label} }, or list the groups to add there.")
        if name not in where:
            for column in groups:
                _refuse_a_subtotal(groups[column].unstack(0, fill_value=0), name, is_all=False)
            _refuse_a_subtotal(groups.stack().unstack(0, fill_value=0), name, is_all=True)


def _refuse_a_subtotal(panel: pd.DataFrame, name: str, *, is_all: bool) -> None:
    """Stop if one group is exactly the sum of some others, as "60+" is of "60-79" and "80+".

    With few distinct counts, the panel must hold all columns (`is_all`), and a match must be unlikely by chance
    or the group be called a total.
    """
    panel = panel.loc[panel.sum(axis=1).nlargest(_BUSIEST).index]
    for label in panel.sum().nlargest(_LARGEST).index:
        whole, others = panel[label], panel.drop(columns=label)
        others = others.loc[:, others.le(whole, axis=0).all() & others.any()]
        if (count := others.shape[1]) < 2:
            continue
        # A set of groups meets a count of n by chance about once in n + 1 times.
        is_rare = np.log2(1 + whole.abs()).sum() > np.log2(panel.shape[1] * (2.0 ** min(count, 999) - count - 1))
        is_called_so = words.mentions(label, f"(sub)?({words.TOTAL})")
        if whole[whole > 0].nunique() < _NO_CHANCE and not (is_all and (is_rare or is_called_so)):
            continue
        if count <= _ALL_TRIED:
            sets = np.array(list(itertools.product([False, True], repeat=count)))
        else:
            sets = nnls(others, whole, maxiter=100 * count)[0][None] > 0.5
        are_equal = np.isclose(sets @ others.to_numpy().T, whole.to_numpy(), rtol=1e-12).all(axis=1)
        for parts in sets[are_equal & (sets.sum(axis=1) > 1)]:
            raise FdejaxError(
                f"{label!r} in {name!r} looks like the total of {listed(others.columns[parts])}, so the sum counts "
                "cases twice. List the groups to add with where=."
            )
