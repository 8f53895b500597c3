"""Cuts a grid into tiles. A tile is a box, and so a Zarr chunk, and also a run of consecutive points."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Tiling:
    """A grid's tiles. Each spans the last axes whole and part of one axis, and is one point thick along the rest."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @classmethod
    def of_about(cls, points: int, shape: tuple[int, ...]) -> "Tiling":
        tile: list[int] = []
        for size in reversed(shape):
            pieces = math.ceil(size / max(1, points))
            tile.insert(0, math.ceil(size / pieces))  # even pieces, as a chunk at the edge is stored at full size
            points //= size
        return cls(shape, tuple(tile))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(size / side) for size, side in zip(self.shape, self.tile, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def place(self, index: int) -> tuple[int, ...]:
        """The tile's position among the tiles, along each axis."""
        return tuple(map(int, np.unravel_index(index, self.counts)))

    def box(self, index: int) -> list[range]:
        """The tile's extent along each axis. At the grid's edge it is smaller than the others."""
        sides = zip(self.place(index), self.tile, self.shape, strict=True)
        return [range(place * side, min((place + 1) * side, size)) for place, side, size in sides]

    def points(self, index: int) -> range:
        box = self.box(index)
        start = int(np.ravel_multi_index([side.start for side in box], self.shape)) if box else 0
        return range(start, start + math.prod(map(len, box)))

    def holding(self, points: range) -> range:
        """The tiles that hold any of these points."""
        return range(self._index_of(points[0]), self._index_of(points[-1]) + 1)

    def _index_of(self, point: int) -> int:
        place = [at // side for at, side in zip(np.unravel_index(point, self.shape), self.tile, strict=True)]
        return int(np.ravel_multi_index(place, self.counts)) if place else 0
