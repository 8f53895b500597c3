"""The window of time over which a row counts new cases."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

DAY = np.timedelta64(1, "D")
_SLACK = 0.15  # of a given interval, by which it may be too long: February is a tenth shorter than March


class Windows(NamedTuple):
    """For each row, the time at which states are read, and the ends of its window. All are on the data's clock."""

    times: np.ndarray
    opens: np.ndarray
    closes: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Windows":
        return Windows(*(field[rows] for field in self))

    def between(self, times: np.ndarray) -> "Windows":
        """Windows that change smoothly from each row's to the next's, for a curve through the fitted values."""
        return Windows(times, np.interp(times, self.times, self.opens), np.interp(times, self.times, self.closes))


@dataclass(frozen=True)
class Coverage:
    """The rule for a row's window. It closes at the row's time, or at the end of the period that the row names."""

    interval: float | Literal["since_last", "period"]  # how far back from there it opens
    period: pd.DateOffset | None = None  # a week or a month

    def windows(self, times: np.ndarray, origin: np.datetime64 | None, since: float) -> Windows:
        """The windows of rows at these times. `since` stands for the row before the first."""
        closes = times
        if self.period is not None:
            starts = pd.DatetimeIndex(origin + np.round(times * 86400).astype("timedelta64[s]"))
            closes = times + ((starts + self.period) - starts).to_numpy() / DAY
        if self.interval == "since_last":
            distinct, places = np.unique(closes, return_inverse=True)
            return Windows(times, np.append(since, distinct)[places], closes)
        return Windows(times, times if self.interval == "period" else closes - self.interval, closes)

    @property
    def slack(self) -> float:
        """How far a window may reach before t0, or into the row before, without being wrong."""
        return 1e-9 if isinstance(self.interval, str) else _SLACK * self.interval


def period_of(starts: pd.DatetimeIndex, days: np.ndarray) -> pd.DateOffset | None:
    """The step from a period's first day to the next's, for periods of so many days. A single day is a date."""
    if not (days > 1).all():
        return None
    for step in (pd.DateOffset(months=round(days[0] / 30.4)), pd.DateOffset(days=int(days[0]))):
        if np.array_equal((starts + step - starts).days, days):
            return step
    return None
