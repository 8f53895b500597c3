"""How a model's variables make up its states.

A variable is what an equation is written for: S, or S[i] with all its groups. A state is one number: S, or S[3].
The equations work on a list with a block for each variable, and the linear algebra on one vector of states.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.results import ByState, Dimension
from fdejax._numerics.blocks import Shape, join, split

States = Sequence[Array] | Array  # y[i] is state i
Blocks = Sequence[Array]  # y[v] is variable v

# A group counts as at least this share of the largest, so that the largest's rounding is a small error in it.
_NEGLIGIBLE = {"float64": 1e-10, "float32": 1e-3}


@dataclass(frozen=True)
class Variables:
    names: tuple[str, ...]
    dimensions: tuple[tuple[Dimension, ...], ...]  # of each variable

    @property
    def is_indexed(self) -> bool:
        return any(self.dimensions)

    @functools.cached_property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(map(shape_of, self.dimensions))

    @functools.cached_property
    def spans(self) -> tuple[range, ...]:
        """The states of each variable."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return tuple(itertools.starmap(range, itertools.pairwise(ends)))

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(itertools.chain(*map(entry_names, self.names, self.dimensions)))

    def states_of(self, variables: Iterable[int]) -> tuple[int, ...]:
        return tuple(state for variable in variables for state in self.spans[variable])

    def holding(self, states: Iterable[int]) -> tuple[int, ...]:
        """The variables that these states belong to."""
        wanted = set(states)
        return tuple(variable for variable, span in enumerate(self.spans) if not wanted.isdisjoint(span))

    def zeros(self) -> list[Any]:
        return [np.zeros(shape) for shape in self.shapes]

    def split(self, states: Any, variables: Iterable[int] | None = None) -> list[Array]:
        """Split a vector of states into blocks. If `variables` is given, the vector holds only their states."""
        return split(states, self.shapes if variables is None else [self.shapes[v] for v in variables])

    def states(self, blocks: Blocks) -> States:
        """The blocks as states. With no indices they stay a list of scalars, so that a batch need not stack them."""
        return join(blocks) if self.is_indexed else list(blocks)

    def by_name(self, blocks: Blocks) -> ByState:
        """The blocks by name, as users see them, with the axes of each variable's groups last."""
        values = [
            jnp.moveaxis(block, range(len(shape)), range(-len(shape), 0)) if shape else block
            for block, shape in zip(blocks, self.shapes, strict=True)
        ]
        named = ByState(zip(self.names, values, strict=True))
        named.dimensions = tuple(
            (name, _told_apart(own)) for name, own in zip(self.names, self.dimensions, strict=True) if own
        )
        return named

    def floored(self, sizes: Any, library: ModuleType = jnp) -> Any:
        """Each state's size, raised to a small share of its variable's largest group, as it may be mere rounding."""
        if not self.is_indexed:
            return sizes
        share = _NEGLIGIBLE[sizes.dtype.name]
        return join([library.maximum(block, share * block.max()) for block in self.split(sizes)], library)


def _told_apart(dimensions: Sequence[Dimension]) -> tuple[Dimension, ...]:
    """Rename a repeated dimension, as `town` and `town_2`, since a dataset's variable has each dimension once."""
    counts = [dimensions[: k + 1].count(each) for k, each in enumerate(dimensions)]
    pairs = zip(dimensions, counts, strict=True)
    return tuple(each if count == 1 else each._replace(name=f"{each.name}_{count}") for each, count in pairs)


def shape_of(dimensions: Sequence[Dimension]) -> Shape:
    return tuple(len(dimension.labels) for dimension in dimensions)


def entry_names(name: str, dimensions: Sequence[Dimension]) -> list[str]:
    """The name of each entry in order, such as I[0-4] or C[north, south]."""
    if not dimensions:
        return [name]
    return [f"{name}[{', '.join(map(str, labels))}]" for labels in itertools.product(*(d.labels for d in dimensions))]
