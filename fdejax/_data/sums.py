"""Adding up the groups of a long table, with no case counted twice and none left out."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.line_lists import is_ratio
from fdejax._data.notes import Notes, listed

_TOTAL_TOLERANCE = 0.03  # a published total also counts the few cases that belong to no group
_LARGEST, _BUSIEST = 30, 200  # the most groups that are tried as subtotals, and the most times compared
_NO_CHANCE = 4  # distinct counts. With so many, a group does not equal a sum of others by luck
_ALL_TRIED = 12  # with up to so many groups, every subset is tried
_FEW, _MANY = 3, 20  # cases. Next to a count of _FEW a zero is likely, and next to one of _MANY it is not
_SPARSE = 0.05  # groups that have a row at a smaller share of the times are single events, not series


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
