"""Joins numbers and arrays, called blocks, end to end into one vector, and splits it again."""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

Shape = tuple[int, ...]


def join(blocks: Sequence[Any], library: ModuleType = jnp) -> Any:
    """The blocks' entries as one vector. Consecutive Python floats become one constant."""
    runs = []
    for (is_number, is_scalar), run in itertools.groupby(blocks, lambda x: (type(x) is float, not np.ndim(x))):
        alike = list(run)
        if is_scalar:
            runs.append(np.array(alike) if is_number else library.stack(alike))
        else:
            runs += map(library.ravel, alike)
    return library.asarray(runs[0]) if len(runs) == 1 else library.concatenate(runs or [np.zeros(0)])


def split(vector: Any, shapes: Sequence[Shape]) -> list[Any]:
    """Split the first axis into blocks of these shapes. Any further axes follow each block's own."""
    if not any(shapes):
        return list(vector)
    ends = itertools.accumulate(map(math.prod, shapes))
    return [
        vector[end - math.prod(shape) : end].reshape(shape + vector.shape[1:])
        for shape, end in zip(shapes, ends, strict=True)
    ]


def size_of(shapes: Sequence[Shape]) -> int:
    return sum(map(math.prod, shapes))
