"""From a grid of text to a table with named columns: the header, and what stands round the table."""

from collections import Counter
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data.cells import Cells, is_value, tidy
from fdejax._data.dates import date_parts
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MISSING, is_number
from fdejax._data.words import is_named


def header_row(rows: list[list[str]]) -> int:
    """The index of the fullest row above the data, which begins where the main column of dates or numbers does."""
    dates = Counter(i for cells in rows for i, cell in enumerate(cells) if date_parts(cell))
    numbers = Counter(i for cells in rows for i, cell in enumerate(cells) if is_number(cell))
    if not dates and not numbers:
        raise FdejaxError("There are no rows of numbers in it." if rows else "The file is empty.")
    dated = bool(dates) and 2 * max(dates.values()) >= max(numbers.values(), default=0)
    counts = dates if dated else numbers
    key = min(counts, key=lambda i: (-counts[i], i))
    used = {i for cells in rows[len(rows) // 2 :] for i, cell in enumerate(cells) if cell}
    candidates: list[tuple[int, bool, int]] = []
    for index, cells in enumerate(rows):
        filled = [cell for i, cell in enumerate(cells) if i in used and cell.casefold() not in MISSING]
        timed = any(map(is_named, filled))
        if date_parts(cells[key]) if dated else is_number(cells[key]):
            if candidates and (len(filled) > 1 or max(candidates)[0] > 1):
                break
        elif not candidates or timed or not any(map(is_value, filled)):
            candidates.append((sum(timed or (c[0] not in "([" and not is_value(c)) for c in filled), timed, index))
    if not candidates or max(candidates)[2] == len(rows) - 1:
        raise FdejaxError("No header was found. Put a row of column names above the numbers.")
    return max(candidates)[2]


def table_below(grid: Cells, top: int, notes: Notes) -> tuple[pd.DataFrame, list[str]]:
    """The table under the header in row `top`, with distinct names, and the headings as the file has them."""
    cells, widths = grid.cells.to_numpy(), grid.widths.to_numpy()  # pandas is slow to index
    header, below = cells[top].tolist(), cells[top + 1 :].tolist()
    rows = top + 1 + np.flatnonzero([row != header and not _is_comment(row) for row in below])
    body, lines = cells[rows], grid.cells.index[rows]
    if top:
        notes.add(f"Left out above the header: line {listed(grid.cells.index[:top].tolist())}.")
    if len(body) < len(below):
        notes.add("Comments and repeats of the header were left out.")
    if not len(body):
        raise FdejaxError("There are no rows below the header.")
    header[0], width = header[0].lstrip("# ") or header[0], widths[top]
    if (widths[rows] == width + 1).all() and all(cell == str(n) for n, cell in enumerate(body[:, 0], 1)):
        header, width = ["", *header], width + 1  # R gives its row numbers no heading
    for row in rows[(body[:, width:] != "").any(axis=1)]:
        if any(map(is_value, cells[row])):
            raise FdejaxError(
                f"Line {grid.cells.index[row]} has {widths[row]} cells, but the header has {width}. "
                "A number or a text that holds the separator must be in quotes."
            )
    kept = [i for i in range(width) if header[i] or any(body[:, i])]
    above, repeats = cells[top - 1].tolist(), Counter(filter(None, header))
    # Repeated names are told apart by the names of the groups that span them, in the row above.
    has_groups = top and sum(map(bool, above)) > 1
    groups: list[str] = list(accumulate(above, lambda left, own: own or left)) if has_groups else []
    names = [f"{groups[i]} {header[i]}".strip() if groups and repeats[header[i]] > 1 else header[i] for i in kept]
    names = distinct([name or f"column_{i + 1}" for name, i in zip(names, kept, strict=True)], notes)
    return pd.DataFrame(body[:, kept], lines, names, dtype=object), [header[i] for i in kept]


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("# ", "```")) or (row[0][:1] == "#" and not any(map(is_value, row)))


def distinct(names: list[str], notes: Notes) -> list[str]:
    """The names made unique: a repeated one gets the suffix _2, _3 and so on."""
    taken: dict[str, None] = {}
    for name in names:
        new, count = name, 1
        while new in taken or (count > 1 and new in names):
            count += 1
            new = f"{name}_{count}"
        if new != name:
            notes.add(f"The name {name!r} stands more than once. A later one is now {new!r}.", warn=True)
        taken[new] = None
    return list(taken)


def column_named(table: pd.DataFrame, name: Any, argument: str) -> str:
    """The column that the user means, whatever the case of its letters."""
    text = tidy(str(name))
    near = [text] if text in table else [known for known in table if known.casefold() == text.casefold()]
    if len(near) != 1:
        raise FdejaxError(f"{argument}= names {name!r}, which is not a column. {suggest(text, table)}")
    return near[0]
