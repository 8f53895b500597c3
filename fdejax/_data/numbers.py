"""Numbers as people write them, and which of the point and the comma is the decimal mark."""

import math
import re
from collections.abc import Iterable

MARKS = (".", ",")
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "nat", "<na>", "null", "none", "missing", "unknown", "not available"}
    | {"nd", "n.d.", "n/d", "nr", "k.a.", "s/d", "no data", "\\n", "#n/a", "#na", "#nv"}
    | {"-", "--", "---", "–", "—", ".", "..", "...", ":", "?"}
)

_MINUS = str.maketrans({"−": "-", "–": "-", "‐": "-", "’": "'"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two before the last three are the Indian way.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def number(cell: str, decimal: str) -> float | None:
    """The finite number that the cell spells with this decimal mark, if any."""
    text = cell.translate(_MINUS)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    value = float(text.translate(_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in MARKS)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that a column's cells prove to be in use."""
    shown, either, bare = set(), [], False
    for cell in cells:
        bare |= cell.isdigit()
        if "." in cell or "," in cell:
            possible = [mark for mark in MARKS if number(cell, mark) is not None]
            if len(possible) == 1:
                shown.update(possible)
            elif possible:
                either.append(cell)
    if not shown and bare:
        # Whatever writes 987 without decimals would write 1.230 as 1.23, so that point sets off thousands.
        shown = {"," if "." in cell else "." for cell in either if cell.endswith("0")}
    return shown


def reads_two_ways(cell: str) -> bool:
    """Whether the cell is like 1.234, which is near one or near a thousand."""
    if "." not in cell and "," not in cell:
        return False
    readings = {number(cell, mark) for mark in MARKS}
    return None not in readings and len(readings) == 2
