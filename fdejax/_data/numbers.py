"""Numbers as people write them, and which of the point and the comma is a column's decimal mark."""

import functools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._data.words import is_named

MARKS = (".", ",")
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "nat", "<na>", "null", "none", "missing", "unknown", "not available"}
    | {"nd", "n.d.", "n/d", "nr", "k.a.", "s/d", "no data", "\\n", "#n/a", "#na", "#nv"}
    | {"-", "--", "---", "–", "—", ".", "..", "...", ":", "?"}
)
UNCOMPUTED = "a formula that was never computed"  # the text given to such a cell, so that it is not taken for empty

# M is the decimal mark, and G separates groups of digits. Indian numbers group by twos, as in 12,34,567.
_NUMBER = r"[+-]?((\d+|[1-9]\d{0,2}([G ']\d{3})+|[1-9]\d?([G]\d\d)+[G]\d{3})([M]\d*)?|[M]\d+)([eE][+-]?\d+)?"
_PATTERNS = {mark: re.compile(_NUMBER.replace("M", mark).replace("G", group)) for mark, group in (".,", ",.")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_TYPOGRAPHIC = str.maketrans("−–‐’", "---'")


def number(cell: str, mark: str) -> float | None:
    """The finite number that the cell spells with this decimal mark, if any. (5) and 5- are negative."""
    if cell.isdecimal() and len(cell) < 16:  # most cells are plain counts
        return float(cell)
    text = cell.translate(_TYPOGRAPHIC)
    if text.endswith("-") or text[:1] + text[-1:] == "()":
        text = "-" + text[:-1].removeprefix("(")
    value = float(text.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def place(column: pd.Series, cell: str) -> str:
    """A cell with its column and the first line that holds it, for a message."""
    return f"{cell!r:.60} in {column.name!r} ({column.index.name} {column.index[column == cell][0]})"


@dataclass
class NumberReader:
    """Reads a table's cells as numbers. The whole table serves as evidence for each column's decimal mark."""

    table: pd.DataFrame
    separator: str | None
    decimal: str | None
    missing: frozenset[str]  # every spelling of a missing value, in lower case
    codes: Sequence[float] = ()  # numbers such as -999 that mean a missing value, however they are spelled

    def is_missing(self, cell: str) -> bool:
        return cell.casefold() in self.missing

    def share(self, name: str) -> float:
        """The share of numbers among the column's cells that are not missing. It is 1 if all are missing."""
        counts = {cell: n for cell, n in Counter(self.table[name].tolist()).items() if not self.is_missing(cell)}
        numeric = sum(n for cell, n in counts.items() if cell == UNCOMPUTED or is_number(cell))
        return numeric / sum(counts.values()) if counts else 1

    def is_numeric(self, name: str) -> bool:
        return self.share(name) >= 0.5

    def mark(self, name: str) -> str:
        """The decimal mark of a column. A cell like 1.234, which is near one or near a thousand, needs evidence."""
        if self.decimal is not None:
            return self.decimal
        cells = self.table[name].unique().tolist()
        shown, doubtful = _marks_shown(cells)
        if shown or not doubtful:  # the commoner mark wins, so that the odd cell is the one reported
            return max(sorted(shown or ".", reverse=True), key=lambda m: sum(number(c, m) is not None for c in cells))
        if len(self._marks_elsewhere) == 1:
            return min(self._marks_elsewhere)
        # A comma-separated file has decimal points. Still, 1.234 next to 987 looks like a count.
        like_a_count = "." in doubtful[0] and any(map(str.isdigit, cells))
        if self.separator == "," and not self._marks_elsewhere and not like_a_count:
            return "."
        raise FdejaxError(
            f"{place(self.table[name], doubtful[0])} is ambiguous: its mark may set off decimals or thousands. "
            "Pass the decimal mark, as decimal='.' or decimal=','."
        )

    @functools.cached_property
    def _marks_elsewhere(self) -> set[str]:
        # Decimal years are often made by other means than the counts beside them, so they are no evidence.
        names = [name for name in self.table if not is_named(name) and self.is_numeric(name)]
        return {mark for name in names for mark in _marks_shown(self.table[name].unique().tolist())[0]}

    def values(self, column: pd.Series) -> np.ndarray:
        """The numbers in some rows of a column, with NaN where one is missing."""
        mark, (rows, cells) = self.mark(column.name), pd.factorize(column.to_numpy())
        values = [np.nan if self.is_missing(cell) else number(cell, mark) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            cure = "Save the workbook from a spreadsheet program" if cell == UNCOMPUTED else "Correct it"
            raise FdejaxError(
                f"{place(column, cell)} is not a number{f' with the decimal mark {mark!r}' * is_number(cell)}. "
                f"{cure}, read it as missing with missing={[cell]}, or leave the column out with columns=."
            )
        found = np.array(values, float)
        return np.where(np.isin(found, self.codes), np.nan, found)[rows]


def _marks_shown(cells: list[str]) -> tuple[set[str], list[str]]:
    """The decimal marks that a column's cells prove to be in use, and the cells that read differently with each."""
    marked = {c: {m for m in MARKS if number(c, m) is not None} for c in cells if "." in c or "," in c}
    shown = {min(marks) for marks in marked.values() if len(marks) == 1}
    doubtful = [cell for cell, marks in marked.items() if len(marks) == 2]
    if not shown and any(map(str.isdigit, cells)):
        # A program that writes 987 without decimals would write 1.230 as 1.23, so that point separates thousands.
        shown = {"," if "." in cell else "." for cell in doubtful if cell.endswith("0")}
    return shown, doubtful
