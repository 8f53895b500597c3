"""The one error type, and the wording that its messages share."""

import difflib
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fdejax._core.manual import page_of, see


class FdejaxError(ValueError):
    """Input that fdejax cannot work with. The message names the cause and, where it can, the fix.

    A note, which a traceback shows and `str` leaves out, names the page of the manual.

    >>> import fdejax as fx
    >>> try:
    ...     fx.load_model("sirz")
    ... except fx.FdejaxError as error:
    ...     print("Did you mean 'sirs'?" in str(error))
    True
    """

    __module__ = "fdejax"
    _page: str | None

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        handled = sys.exception()
        is_retold = isinstance(handled, FdejaxError) and str(handled) in str(self)  # as with a file's name in front
        raised_in = sys._getframe(1).f_globals.get("__name__", "")
        self._page = getattr(handled, "_page", None) if is_retold else page_of(raised_in)
        if self._page:
            self.add_note(see(self._page))


def warn(message: str) -> None:
    """Issue a warning that points at the user's own line, however deep in this package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "fdejax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names, text = list(known), str(word)[:100]
    near = [name for name in names if name.lower() == text.lower()] or difflib.get_close_matches(text, names, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def real_number(value: Any, what: str) -> float:
    """`value` as a finite float, or an error about `what`."""
    try:
        array = np.asarray(value)
        number = float(array) if array.ndim == 0 and array.dtype.kind in "iufO" else math.nan
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or np.ma.is_masked(value):
        raise FdejaxError(f"{what} must be one finite real number, not {value!r:.60}.")
    return number


def positive_number(value: Any, what: str) -> float:
    """`value` as a finite float above zero, or an error about `what`."""
    number = real_number(value, what)
    if number <= 0:
        raise FdejaxError(f"{what} must be above zero, not {number:g}.")
    return number


def whole_number(value: Any, what: str, least: int, most: int = 1 << 63) -> int:
    """`value` as an int from `least` to `most`, or an error about `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"from {least}" + (f" to {most}" if most < 1 << 63 else " up")
        raise FdejaxError(f"{what} must be a whole number {span}, not {value!r:.60}.")
    return int(value)


def rising_bounds(pair: Any, name: str, *, may_be_infinite: bool = False) -> tuple[float, float]:
    """A parameter's bounds as floats (low, high) with low < high, or an error about `name`."""
    if isinstance(pair, str | Mapping) or not np.iterable(pair) or len(pair := list(pair)) != 2:
        raise FdejaxError(f"The bounds of {name} must be a pair (low, high), not {pair!r:.60}.")
    low, high = (
        float(x)
        if may_be_infinite and isinstance(x, float) and math.isinf(x)
        else real_number(x, f"Each bound of {name}")
        for x in pair
    )
    if not low < high or not (may_be_infinite or high - low < math.inf):
        hint = " To hold it at one value, give it in params." if low == high else ""
        raise FdejaxError(f"The bounds of {name} must rise from low to high, not ({low:g}, {high:g}).{hint}")
    return low, high
