"""A progress bar that by default shows only on long work, in a terminal or a notebook."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError

_PATIENCE = 1.5  # seconds of work before a bar appears unasked


def _is_wanted(progress: Any) -> bool:
    if progress is not None and (np.ndim(progress) or progress not in (True, False)):
        raise FdejaxError(f"`progress` must be True, False or None, not {progress!r:.60}.")
    return _is_watched() if progress is None else bool(progress)


def progress_bar(total: int, label: str, progress: bool | None, *, unit: str = "points", done: int = 0) -> Any:
    """A tqdm bar, to be used in `with`. If `progress` is None, it shows on long work in a terminal or notebook."""
    return _tqdm()(
        total=total,
        initial=done,
        desc=label,
        unit=f" {unit}",
        unit_scale=total >= 10_000,
        dynamic_ncols=True,
        disable=not _is_wanted(progress),
        delay=0 if progress else _PATIENCE,
        leave=bool(progress),
    )


@contextlib.contextmanager
def saying_compiling(label: str, progress: bool | None) -> Iterator[None]:
    """Show "compiling" while a long block runs, since a bar shows nothing before its first update."""
    lines: list[Any] = []

    def show() -> None:
        lines.append(_tqdm()(desc=f"{label}: compiling", bar_format="{desc}", leave=False))

    timer = threading.Timer(_PATIENCE, show)
    if _is_wanted(progress):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        for line in lines:
            line.close()


def _tqdm() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm
    return tqdm


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
