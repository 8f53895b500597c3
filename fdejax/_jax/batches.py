"""Runs any number of rows through a program that is compiled for one size of batch."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def in_batches(
    program: Callable[[np.ndarray], Any], rows: np.ndarray, size: int, map_rest: Callable[..., Iterable[Any]] = map
) -> Any:
    """The results for all rows, as NumPy arrays, from batches of exactly `size`. The last is filled with repeats.

    The first batch runs alone, so that one thread compiles even if `map_rest` runs the others on many.
    """
    # With no rows, one batch of NaN gives the results their shapes.
    given = rows if len(rows) else np.full((1, *rows.shape[1:]), np.nan)
    first, *rest = np.resize(given, (-(-len(given) // size), size, *rows.shape[1:]))
    results = [program(first), *map_rest(program, rest)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *results)
