"""Recognises a study's store where no hash or checksum can, by recomputing points and trying older layouts."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from fdejax._core.codes import Status
from fdejax._sweep.datasets import Layout, Output, flags, is_about_the_method
from fdejax._sweep.storage.tiles import Tiling
from fdejax._sweep.storage.zarr_files import chunk_path, chunk_shape, open_finished

Compute = Callable[[list[np.ndarray]], list[dict[str, np.ndarray]]]  # sets of points -> for each, the rows by name

_TILES_AT_ONCE = 32  # enough to keep the workers busy, and few enough to hold in memory
# Well above what another processor or order of summation does to a run, and below what another step does.
_TOLERANCES = {"float64": 1e-7, "float32": 1e-3}
_NEAR_ZERO = 1e-4  # of a variable's typical size: below this, rounding no longer shrinks with the value
_SECTOR = 512  # bytes, the least that a disk loses
_TRIED = 16  # the most points of a chunk's runs of zeros that are computed again
_ROUNDING = 1e-10  # of a point's largest number. Another release may give this much in place of zero
_ANOTHER_ANSWER = 0.01  # relative. Far above what another method does to the same answer


def older_layouts(layout: Layout, path: Path, *, may_differ_in_times: bool) -> Iterator[Layout]:
    """The layouts that an earlier release may have given the store at `path`, for the call that now has `layout`."""
    # Stores from before 0.3.0 have no reasons.
    meanings = flags("reason")["flag_meanings"]
    yield replace(layout, outputs=tuple(each for each in layout.outputs if each.attrs.get("flag_meanings") != meanings))

    # Another release may have chosen other steps for a control.
    if may_differ_in_times and "time" in layout.coords:
        times = layout.coords["time"]
        times = xr.Variable(times.dims, open_finished(path, {})["time"].values, times.attrs)

        def resized(output: Output) -> Output:
            sizes = zip(output.row_dims, output.row_shape, strict=True)
            return replace(output, row_shape=tuple(times.sizes.get(dim, size) for dim, size in sizes))

        retimed = replace(layout, outputs=tuple(map(resized, layout.outputs)), coords={**layout.coords, "time": times})
        yield retimed
        yield from older_layouts(retimed, path, may_differ_in_times=False)


@dataclass(frozen=True)
class StoredTiles:
    """The chunks of a store, read without its metadata, which may be damaged."""

    path: Path
    layout: Layout
    tiling: Tiling
    compute: Compute

    def all_agree(self, tiles: Sequence[int]) -> bool:
        """Whether these tiles agree with a new computation at every point, since an edit may show at just one."""
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            some = tiles[first : first + _TILES_AT_ONCE]
            computed = self.compute([np.array(self.tiling.points(tile)) for tile in some])
            for tile, results in zip(some, computed, strict=True):
                if not all(_are_close(self._kept(each, tile), results[each.name]) for each in self.layout.outputs):
                    return False
        return True

    def is_wiped(self, tile: int) -> bool:
        """Whether runs of zeros, as a crashed copy leaves them, stand where the results are not zero."""
        outputs = self.layout.outputs
        is_sound = np.ones(len(self.tiling.points(tile)), bool)
        for output in outputs:
            if output.name == "status" and not output.row_shape:
                is_sound = self._kept(output, tile) == Status.OK
        for output in outputs:
            # A status, a reason or a diagnostic may be zero in one release and not in the next.
            if is_about_the_method(output.attrs) or not output.row_bytes:
                continue
            is_blank = self._rows(output, tile, _in_runs_of_zeros(self._chunk(output, tile)))
            suspects = np.flatnonzero(is_blank.reshape(len(is_blank), -1).any(axis=1) & is_sound)
            if not len(suspects):
                continue
            tried = suspects[:: math.ceil(len(suspects) / _TRIED)]
            (results,) = self.compute([self.tiling.points(tile).start + tried])
            if results[output.name].shape[1:] == output.row_shape:  # a control may have had other times
                floor = _ROUNDING * np.max([_largest_in_each_row(results[each.name]) for each in outputs], axis=0)
                is_something = (floor < abs(results[output.name]).T).T
                if is_something[is_blank[tried]].mean() > 0.1:  # the edge of a region of zeros may have moved
                    return not self._is_another_answer(tile, tried, results)
        return False

    def _is_another_answer(self, tile: int, points: np.ndarray, results: dict[str, np.ndarray]) -> bool:
        """Whether the numbers beside the zeros differ too, as they do at an equilibrium without some invader."""
        for output in self.layout.outputs:
            kept, computed = self._kept(output, tile)[points], results[output.name]
            if kept.dtype.kind == "f" and kept.shape == computed.shape and not is_about_the_method(output.attrs):
                is_there = (kept != 0) & np.isfinite(kept + computed)
                if is_there.any() and np.median(abs(computed[is_there] / kept[is_there] - 1)) > _ANOTHER_ANSWER:
                    return True
        return False

    def _kept(self, output: Output, tile: int) -> np.ndarray:
        return self._rows(output, tile, self._chunk(output, tile))

    def _chunk(self, output: Output, tile: int) -> np.ndarray:
        shape = chunk_shape(output, self.tiling.tile)
        if not output.row_bytes:
            return np.empty(shape, output.dtype)
        path = self.path / chunk_path(output, self.tiling.place(tile))
        return np.fromfile(path, output.dtype.newbyteorder("<")).reshape(shape)

    def _rows(self, output: Output, tile: int, chunk: np.ndarray) -> np.ndarray:
        """A row for each point of the tile. A chunk at the grid's edge has more, which are left out."""
        by_point = chunk.transpose([output.dims.index(dim) for dim in (*output.point_dims, *output.row_dims)])
        inside = by_point[tuple(slice(len(side)) for side in self.tiling.box(tile))]
        return inside.reshape(len(self.tiling.points(tile)), *output.row_shape)


def _in_runs_of_zeros(chunk: np.ndarray) -> np.ndarray:
    """Which entries lie in a sector of zeros, or in the zeros that end the file."""
    is_zero, in_sector = chunk.ravel() == 0, _SECTOR // chunk.itemsize
    sectors = np.logical_and.reduceat(is_zero, np.arange(0, chunk.size, in_sector))
    at_the_end = np.logical_and.accumulate(is_zero[::-1])[::-1]
    return (np.repeat(sectors, in_sector)[: chunk.size] | at_the_end).reshape(chunk.shape)


def _largest_in_each_row(rows: np.ndarray) -> np.ndarray:
    sizes = abs(rows.reshape(len(rows), -1)).astype(float)
    return np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0)


def _are_close(kept: np.ndarray, computed: np.ndarray) -> bool:
    if kept.dtype.kind not in "fc" or kept.shape != computed.shape:
        return np.array_equal(kept, computed)
    tolerance = _TOLERANCES.get(kept.real.dtype.name, 0.0)
    size = np.median(sizes) if (sizes := abs(kept[np.isfinite(kept)])).size else 0
    return np.allclose(computed, kept, rtol=tolerance, atol=tolerance * _NEAR_ZERO * size, equal_nan=True)
