"""From rows of text to named columns: the header, what stands round the table, and wide tables."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data.cells import Row, is_value, tidy
from fdejax._data.dates import names_time, spelling
from fdejax._data.notes import Notes, listed, on_lines
from fdejax._data.numbers import MARKS, MISSING, is_number, number

_SAMPLE = 300  # rows that are looked at to find the layout


@dataclass(frozen=True)
class Table:
    """Columns of text, and where in the file each row came from."""

    columns: dict[str, list[str]]
    lines: list[int]
    unit: str = "line"  # a row of a wide table, once it is turned, was a "column"

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def take(self, rows: Sequence[int]) -> "Table":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(columns, [self.lines[row] for row in rows], self.unit)

    def without(self, names: Sequence[str]) -> "Table":
        return Table({name: cells for name, cells in self.columns.items() if name not in names}, self.lines, self.unit)

    def find(self, name: Any, argument: str) -> str:
        """The column that the user means, whatever the case of its letters."""
        text = tidy(str(name))
        near = [known for known in self.columns if known.casefold() == text.casefold()]
        if text in self.columns or len(near) == 1:
            return text if text in self.columns else near[0]
        raise FdejaxError(f"{argument}= names {name!r}, which is not a column. {suggest(text, self.columns)}")


def find_table(rows: list[Row], notes: Notes) -> tuple[Table, list[str]]:
    """The table below its header and, if it is a wide one, the names of the columns that are times."""
    if not rows:
        raise FdejaxError("The file is empty.")
    wide = _wide_header(rows, notes)
    top = _header(rows) if wide is None else wide
    header = rows[top].cells
    body = [row for row in rows[top + 1 :] if row.cells != header and not _is_comment(row)]
    if top:
        notes.add(f"Left out above the header: {on_lines([row.line for row in rows[:top]])}.")
    if len(body) < len(rows) - top - 1:
        notes.add("Comments and repeats of the header were left out.")
    if not body:
        raise FdejaxError("There are no rows below the header.")
    header = [header[0].lstrip("# ") or header[0], *header[1:]]
    if all(len(row.cells) == len(header) + 1 and row.cells[0] == str(n) for n, row in enumerate(body, 1)):
        header = ["", *header]  # R gives its row numbers no heading
    for row in body:
        if any(row.cells[len(header) :]) and any(map(is_value, row.cells)):
            raise FdejaxError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {len(header)}. "
                "A number or a text that holds the separator must be in quotes."
            )
    columns = [[row.cells[i] if i < len(row.cells) else "" for row in body] for i in range(len(header))]
    times = [name for name in header if wide is not None and (spelling(name) or is_number(name))]
    if repeats := [name for name, count in Counter(times).items() if count > 1]:
        raise FdejaxError(f"The time {repeats[0]!r} heads more than one column. Correct the file.")
    if top and len(set(filter(None, header))) < len(list(filter(None, header))):
        header = _with_groups(header, rows[top - 1].cells)
    kept = [i for i, name in enumerate(header) if name or any(columns[i])]
    names = _distinct([header[i] or f"column_{i + 1}" for i in kept], notes)
    return Table({name: columns[i] for name, i in zip(names, kept, strict=True)}, [row.line for row in body]), times


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("# ", "```")) or (row.cells[0][:1] == "#" and not any(map(is_value, row.cells)))


def _wide_header(rows: list[Row], notes: Notes) -> int | None:
    """The first row that is a run of times, with numbers below it."""
    for index, row in enumerate(rows[: min(_SAMPLE, len(rows) - 1)]):
        cells = [cell for cell in row.cells if cell]
        dated = [i for i, cell in enumerate(row.cells) if spelling(cell)]
        below = rows[index + 1].cells
        if len(dated) > 1 and len(dated) >= len(cells) / 3:
            under = [below[i] for i in dated if i < len(below)]
            if not any(map(spelling, under)) and (any(map(is_number, under)) or len(dated) > 2):
                return index
        if len(cells) > 3 and names_time(cells[0]) and all(map(is_number, cells[1:])) and not is_value(below[0]):
            return index
        if not is_value(row.cells[0]) and not is_value(below[0]) and _rises_evenly(cells[1:]):
            notes.warn(f"The numbers on line {row.line}, {listed(cells[1:], 3)}, were taken as the times.")
            return index
        if sum(map(is_value, cells)) > 1 and sum(map(is_value, below)) > 1:
            return None
    return None


def _rises_evenly(cells: list[str]) -> bool:
    """As days or years do, and counts hardly ever."""
    if len(cells) < 4 or not all(map(str.isdecimal, cells)):
        return False
    steps = {float(after) - float(before) for before, after in itertools.pairwise(cells)}
    return len(steps) == 1 and steps.pop() > 0


def _header(rows: list[Row]) -> int:
    """The fullest row above the first data. The data begins where its most telling column does."""
    sample = [row.cells for row in rows[:_SAMPLE]]
    dates = Counter(i for cells in sample for i, cell in enumerate(cells) if spelling(cell))
    numbers = Counter(i for cells in sample for i, cell in enumerate(cells) if is_number(cell))
    if not dates and not numbers:
        raise FdejaxError("There are no rows of numbers in it.")
    dated = bool(dates) and 2 * max(dates.values()) >= max(numbers.values(), default=0)
    counts = dates if dated else numbers
    key = min(counts, key=lambda i: (-counts[i], i))
    used = {i for cells in sample[len(sample) // 2 :] for i, cell in enumerate(cells) if cell}
    candidates: list[tuple[int, bool, int]] = []
    for index, cells in enumerate(sample):
        cell = cells[key] if key < len(cells) else ""
        filled = [text for i, text in enumerate(cells) if i in used and text.casefold() not in MISSING]
        if spelling(cell) if dated else is_number(cell):
            if candidates and (len(filled) > 1 or max(candidates)[0] > 1):
                break
        elif not candidates or not any(map(is_value, filled)) or any(map(names_time, filled)):
            named = sum(text[0] not in "([" and not is_value(text) for text in filled)
            timed = any(map(names_time, filled))
            candidates.append((len(filled) if timed else named, timed, index))
    if not candidates or max(candidates)[2] == len(sample) - 1:
        raise FdejaxError("No header was found. Put a row of column names above the numbers.")
    return max(candidates)[2]


def _with_groups(header: list[str], above: list[str]) -> list[str]:
    """Repeated names, told apart by the group names that span them in the row above."""
    names, group = [], ""
    for i, name in enumerate(header):
        group = above[i] if i < len(above) and above[i] else group
        names.append(f"{group} {name}".strip() if name and header.count(name) > 1 else name)
    return names if sum(map(bool, above)) > 1 else header


def _distinct(names: list[str], notes: Notes) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        new, count = name, 1
        while new in taken or (count > 1 and new in names):
            count += 1
            new = f"{name}_{count}"
        if new != name:
            notes.warn(f"The name {name!r} stands more than once. A later one is now {new!r}.")
        taken[new] = None
    return list(taken)


def pick(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows in which each column has its wanted value, or one of a list of them."""
    for column, wanted in where.items():
        cells = table.columns[column]
        present, accepted = list(dict.fromkeys(cells)), set()
        for value in wanted if isinstance(wanted, list | tuple | set | frozenset | range) else [wanted]:
            matches = _matches(value, present)
            if not matches:
                raise FdejaxError(f"No row that is left has {value!r} in {column!r}. {suggest(value, present)}")
            accepted.update(matches)
        table = table.take([row for row, cell in enumerate(cells) if cell in accepted])
    return table


def _matches(value: Any, present: list[str]) -> list[str]:
    text = "" if value is None else tidy(str(value))
    same = [cell for cell in present if cell.casefold() == text.casefold()]
    if (isinstance(value, str) and same) or (wanted := number(text, ".")) is None:
        return same
    return [cell for cell in present if any(number(cell, mark) == wanted for mark in MARKS)]


def turn(table: Table, times: list[str], picked: Sequence[str], notes: Notes) -> Table:
    """A wide table with its times down a column called "time", and a column for each row, named by its labels."""
    others = {name: cells for name, cells in table.columns.items() if name not in times}
    filled = [row for row in range(len(table.lines)) if any(table.columns[time][row] for time in times)]
    labels = [name for name, cells in others.items() if any(cell and not is_number(cell) for cell in cells)]
    labels = labels or list(others)[:1]
    if unused := [name for name in others if name not in labels and name not in picked]:
        notes.add(f"Left out, as they are neither times nor labels: the columns {listed(unused)}.")

    def label(row: int) -> str:
        telling = [others[name][row] for name in labels if name not in picked or len(set(others[name])) > 1]
        return ", ".join(filter(None, telling)) or ", ".join(filter(None, (others[name][row] for name in labels)))

    names = _distinct(["time", *(label(row) or "cases" for row in filled)], notes)
    columns = [times, *([table.columns[time][row] for time in times] for row in filled)]
    places = {name: place for place, name in enumerate(table.columns, 1)}
    notes.add("The table has a column for each time, so each of its rows became a variable.")
    return Table(dict(zip(names, columns, strict=True)), [places[time] for time in times], "column")
