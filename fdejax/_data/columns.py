"""Which columns are numbers, and their values."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._data.dates import names_time
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MARKS, MISSING, is_number, marks_shown, number, reads_two_ways
from fdejax._data.table import Table


@dataclass
class NumberReader:
    """Reads cells of a table, taking the evidence for each column's decimal mark from all of it."""

    table: Table
    separator: str | None
    decimal: str | None
    missing: frozenset[str]  # the user's own spellings, in lower case

    def is_missing(self, cell: str) -> bool:
        return cell.casefold() in MISSING or cell.casefold() in self.missing

    def share_of_numbers(self, name: str) -> float:
        """Among the column's cells that are not missing. It is 1 if all are."""
        counts = Counter(self.table.columns[name])
        present = {cell: count for cell, count in counts.items() if not self.is_missing(cell)}
        return (
            sum(count for cell, count in present.items() if is_number(cell)) / sum(present.values()) if present else 1
        )

    @functools.cached_property
    def _shown(self) -> dict[str, set[str]]:
        # Decimal years are often made by other means than the counts beside them, so they are no evidence.
        numeric = [name for name in self.table.columns if not names_time(name) and self.share_of_numbers(name) >= 0.5]
        return {name: marks_shown(set(self.table.columns[name])) for name in numeric}

    def mark(self, name: str) -> str:
        """The decimal mark of a column."""
        if self.decimal is not None:
            return self.decimal
        cells = list(dict.fromkeys(self.table.columns[name]))
        shown = marks_shown(cells)
        if len(shown) == 2:  # the commoner one, so that the odd cell out is the one reported
            return max(MARKS, key=lambda mark: sum(number(cell, mark) is not None for cell in cells))
        doubtful = next(filter(reads_two_ways, cells), None)
        if shown or doubtful is None:
            return next(iter(shown), ".")
        if len(elsewhere := set().union(*self._shown.values())) == 1:
            return elsewhere.pop()
        # Commas separate the cells where the point is the decimal mark. Still, 1.234 next to 987 looks like a count.
        if self.separator == "," and not elsewhere and ("," in doubtful or not any(map(str.isdigit, cells))):
            return "."
        raise FdejaxError(
            f"{doubtful!r} in {name!r} ({self.table.place(self.table.columns[name].index(doubtful))}) is ambiguous: "
            "its mark may set off decimals or thousands. Pass the decimal mark, as decimal='.' or decimal=','."
        )

    def values(self, name: str, rows: Table) -> np.ndarray:
        """The column's numbers in these rows, with NaN where one is missing."""
        mark, cells = self.mark(name), rows.columns[name]
        known = {cell: np.nan if self.is_missing(cell) else number(cell, mark) for cell in dict.fromkeys(cells)}
        for cell, value in known.items():
            if value is None:
                reason = (
                    f"not a number with the decimal mark {mark!r} (decimal=)" if is_number(cell) else "not a number"
                )
                raise FdejaxError(
                    f"{cell!r:.60} in {name!r} ({rows.place(cells.index(cell))}) is {reason}. Correct it, read it as "
                    f"missing with missing=[{cell!r:.60}], or leave the column out with columns=."
                )
        return np.array([known[cell] for cell in cells], float)

    def numeric(self, names: Sequence[str], notes: Notes) -> list[str]:
        """The columns that hold mostly numbers."""
        shares = {name: self.share_of_numbers(name) for name in names}
        if text := [name for name, share in shares.items() if share == 0]:
            notes.add(f"Left out, as they hold no numbers: the columns {listed(text, 100)}.")
        if mixed := [name for name, share in shares.items() if 0 < share < 0.5]:
            notes.warn(f"Left out, as they hold more text than numbers: the columns {listed(mixed)}. See missing=.")
        return [name for name, share in shares.items() if share >= 0.5]
