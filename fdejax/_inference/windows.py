"""The window of time over which a column's count is taken."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, positive_number
from fdejax._data.dataset import ROUNDING, months_apart, usual_gap

DAY = np.timedelta64(1, "D")
Interval = float | Literal["since_last", "since_row"]

_MONTH = 30  # days, about
_SKIP = 1.75  # a gap of so many usual ones has room for a row that is missing
_ADJACENT = 0.25  # a column follows the table's schedule if this share of its counts are in successive rows
_NEW_SCHEDULE = 12  # usual gaps: equal skips that go on for so long are no accident


class Windows(NamedTuple):
    """For each row, the time at which states are read, and the ends of its windows. All are on the data's clock."""

    times: np.ndarray
    opens: np.ndarray  # (column, time)
    closes: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Windows":
        return Windows(*(field[..., rows] for field in self))

    def since(self, t0: float) -> np.ndarray:
        """The times, each column's openings and the closes, as rows of one array, on a clock that starts at `t0`."""
        return np.maximum(np.vstack(self) - t0, 0)

    def between(self, times: np.ndarray, present: np.ndarray) -> "Windows":
        """Windows at `times`, interpolated between those of the counts, for a curve through the fitted values."""
        closes, lengths = np.interp(times, self.times, self.closes), self.closes - self.opens
        own = [np.interp(times, self.times[rows], length[rows]) for length, rows in zip(lengths, present, strict=True)]
        return Windows(times, closes - np.array(own), closes)


def dates_at(times: np.ndarray, origin: np.datetime64) -> np.ndarray:
    """The moments that times of the data's clock stand for."""
    return (origin + np.round(times * 86400).astype("timedelta64[s]")).astype("datetime64[s]")


class Spacing(NamedTuple):
    """The time from one row to the next: a fixed length, or else a number of calendar months."""

    length: float
    months: int = 0
    origin: Any = None  # the date of time 0, for counting months. It is a day later if rows fall on months' last days

    @classmethod
    def of(cls, times: np.ndarray, origin: np.datetime64 | None) -> "Spacing":
        """The usual spacing of two or more ascending times."""
        gap = usual_gap(times)
        for start in () if origin is None or gap < 28 else (origin, origin + DAY):
            if months := months_apart(dates_at(times, start)):
                return cls(gap, months, start)
        return cls(gap)

    def after(self, times: np.ndarray, count: int = 1) -> np.ndarray:
        if not self.months:
            return times + count * self.length
        dates = pd.DatetimeIndex(dates_at(times, self.origin))
        return times + ((dates + pd.DateOffset(months=count * self.months)) - dates).to_numpy() / DAY


def period_of(times: np.ndarray, lengths: np.ndarray, origin: np.datetime64 | None) -> Spacing:
    """The step from a period's start to the next's, for periods of these lengths."""
    if np.isnan(lengths).any():
        raise FdejaxError(
            "The dates name weeks, but nothing shows whether by their first day or their last. Read them with "
            "fx.read_cases(..., dated='start') or dated='end', or call their column week_start or week_end."
        )
    months = 0 if origin is None else round(lengths[0] / _MONTH / 1.015)
    for step in (Spacing(_MONTH * months, months, origin), Spacing(float(lengths[0]))):
        if np.allclose(step.after(times) - times, lengths):
            return step
    raise FdejaxError(
        "The rows name periods of unequal lengths. Date each by its end, with fx.read_cases(..., time=, dated='end'), "
        "and pass interval='since_last'."
    )


@dataclass(frozen=True)
class Coverage:
    """Where one column's windows open. That depends on the data alone, and not on which rows are asked for."""

    step: Spacing  # the length of the window of a row that the data lacks
    closes: np.ndarray  # of the column's own counts, ascending
    opens: np.ndarray
    ends: np.ndarray | None = None  # if given, a row that the data lacks opens at the latest of these before it

    def opens_for(self, closes: np.ndarray, by_step: bool) -> np.ndarray:
        opens = self.step.after(closes, -1)
        if self.ends is not None and not by_step:
            before = np.searchsorted(self.ends, closes - 1e-9) - 1
            opens = np.where(before < 0, opens, self.ends[before])
        own = np.minimum(np.searchsorted(self.closes, closes - 1e-9), len(self.closes) - 1)
        return np.where(abs(self.closes[own] - closes) < 1e-9, self.opens[own], opens)

    @property
    def slack(self) -> float:
        """How far a window may reach before t0, or into the one before. February is a tenth shorter than March."""
        return self.step.length * (0.11 if 28 <= self.step.length <= 31 and not self.step.months else 2 * ROUNDING)


def coverage_of(
    column: str,
    interval: Any,
    closes: np.ndarray,
    present: np.ndarray,
    period: Spacing | None,
    origin: np.datetime64 | None,
    t0: float | None,
) -> Coverage:
    """The windows of a column that counts new cases in the rows `present`, out of all that close at `closes`."""
    own = closes[present]
    if isinstance(interval, str) and interval not in ("since_last", "since_row"):
        raise FdejaxError(f"interval must be a length of time, 'since_row' or 'since_last', not {interval!r:.60}.")
    if not isinstance(interval, str | None):
        step = Spacing(positive_number(interval, "interval"))
        return Coverage(step, own, step.after(own, -1))
    if len(own) < 2 and period is None and (interval is None or len(closes) < 2):
        raise FdejaxError(f"One count does not show the reporting interval of {column!r}. Give interval=.")
    step = period or Spacing.of(own if len(own) > 1 else closes, origin)
    if period is not None and len(own) > 1 and usual_gap(own) > _SKIP * usual_gap(closes):
        step = Spacing.of(own, origin)
    if interval is None:
        # By chance, blanks may make a longer gap the commonest in a column that follows the table's rows.
        if period is None and (np.diff(own) <= (1 + ROUNDING) * usual_gap(closes)).mean() >= _ADJACENT:
            step = min(step, Spacing.of(closes, origin), key=lambda each: each.length)
        opens = step.after(own, -1) if step is period else _own_opens(column, own, step, t0, origin)
        return Coverage(step, own, opens)

    # A column with no blank between its counts is on the table's schedule, and so follows the row before.
    rows, first = np.flatnonzero(present), step.after(own[:1], -1)[0]
    ends = closes if interval == "since_row" else own
    if rows[0] and (interval == "since_row" or rows[-1] - rows[0] == len(rows) - 1 > 0):
        first = closes[rows[0] - 1]
    elif t0 is not None and (rows[0] == 0 or own[0] - t0 <= np.diff(own).max(initial=0) or len(own) == 1):
        first = t0
    ends = np.append(first, ends[ends >= own[0]])
    return Coverage(step, own, ends[np.searchsorted(ends[1:], own)], np.sort(ends))


def _own_opens(
    column: str, closes: np.ndarray, step: Spacing, t0: float | None, origin: np.datetime64 | None
) -> np.ndarray:
    """Where each window opens: at the count before, or one usual spacing back if rows are missing between them."""
    usual = step.after(closes, -1)
    gaps = np.diff(closes)
    ratios = gaps / (closes - usual)[1:]
    skips, is_usual = ratios >= _SKIP, abs(ratios - 1) <= ROUNDING
    if skips.any() and not _are_accidents(closes, ratios, origin):
        raise FdejaxError(
            f"The counts of {column!r} come at uneven gaps, from {gaps.min():g} to {gaps.max():g}. If each holds the "
            f"cases since the one before, pass interval='since_last'. If a long gap is missing data, give the time "
            f"that a count covers, as in interval={step.length if step.length < gaps.max() else gaps.min():g}."
        )
    opens = np.append(usual[0], np.where(skips | is_usual, usual[1:], closes[:-1]))
    lengths = closes - opens
    if not (skips | is_usual).all():
        # No count comes before the first, so its window is taken from t0, or from the same day of the next week.
        if t0 is not None and lengths.min() <= closes[0] - t0 <= lengths.max():
            opens[0] = t0
        elif (again := np.isclose(closes, closes[0] + 7, rtol=0)).any():
            opens[0] = closes[0] - lengths[again][0]
    return opens


def _are_accidents(closes: np.ndarray, ratios: np.ndarray, origin: np.datetime64 | None) -> bool:
    """Whether the long gaps are rows missing from an even series, and no schedule such as a pause each weekend."""
    skips = ratios >= _SKIP
    is_sparse = (abs(ratios - 1) < _SKIP - 1.25).mean() < 0.5 and ratios.mean() > 2  # most rows would be missing
    if is_sparse or (ratios <= 0.5).any() or _skips_weekends(closes, origin):
        return False
    pauses = Counter(zip(np.round(closes[1:][skips]) % 7, np.round(ratios[skips]), strict=True))
    ((weekday, length), repeats), weeks = pauses.most_common(1)[0], (closes[-1] - closes[0]) / 7
    # Two lost days often lie a week apart by chance. They show a schedule only if they are alone, and could be Sundays.
    is_monday = origin is None or pd.Timestamp(dates_at(np.array(weekday), origin)).weekday() == 0
    fewest = 2 if length > 2 or (skips.sum() == 2 and is_monday) else 3
    is_kept = (np.round(closes + 1) % 7 == weekday).sum() <= weeks / 4  # a schedule has few counts in its pause
    if 0.9 < usual_gap(closes) < 5 and is_kept and repeats >= max(fewest, 0.7 * weeks - 0.5, skips.sum() / 2):
        return False
    runs = np.split(np.round(ratios), 1 + np.flatnonzero(np.diff(np.round(ratios))))
    return not any(len(run) > 1 and run[0] > 1 and run.sum() >= _NEW_SCHEDULE for run in runs)


def _skips_weekends(closes: np.ndarray, origin: np.datetime64 | None) -> bool:
    """Whether daily counts pass a weekend and have none in any. Without dates, that takes two working weeks."""
    if abs(usual_gap(closes) - 1) > ROUNDING:
        return False
    if origin is None:
        return np.array_equal(np.round(closes - closes[0]), [0, 1, 2, 3, 4, 7, 8, 9, 10, 11])
    days = dates_at(closes, origin).astype("datetime64[D]")
    return bool(np.is_busday(days).all() and not np.is_busday(np.arange(days[0], days[-1])).all())
