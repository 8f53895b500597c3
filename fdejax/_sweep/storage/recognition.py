"""Whether a store holds this function's results, where the hash of the function no longer says so."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdejax._sweep.datasets import Layout

Compute = Callable[[np.ndarray], list[np.ndarray]]  # the numbers of some points -> the rows of each output

_SAMPLE = 128  # points: one batch on a CPU
# Well above what another processor or order of summation does to a run, and below what another step does.
_TOLERANCES = {"float64": 1e-7, "float32": 1e-3}
_NEAR_ZERO = 1e-4  # of a variable's typical size: below this, rounding no longer shrinks with the value


def sample_agrees(path: Path, layout: Layout, finished: Sequence[range], compute: Compute) -> bool:
    """Compute some of the `finished` points again, and compare. What the store says of itself must agree too."""
    with xr.open_zarr(path, consolidated=True, chunks=None) as stored:
        if any(_call_in(stored.attrs, key) != _call_in(layout.attrs, key) for key in ("model", "options")):
            return False
        if not finished:
            return True
        numbers = _sample_of(finished)
        places = np.unravel_index(numbers, layout.point_shape) if layout.point_shape else ()
        for output, rows in zip(layout.outputs, compute(numbers), strict=True):
            at = {dim: xr.Variable("/point", place) for dim, place in zip(output.point_dims, places, strict=True)}
            kept = stored.variables[output.name].isel(at).transpose(..., *output.row_dims).values
            if not _are_close(kept.reshape(rows.shape), rows):
                return False
    return True


def _call_in(attrs: Mapping[str, Any], key: str) -> object:
    described = json.loads(attrs[key])
    if key == "model":
        described.pop("name", None)  # only a label
    return described


def _sample_of(finished: Sequence[range]) -> np.ndarray:
    """Drawn at random, since even spacing can fall in step with an axis of the grid."""
    ends = np.cumsum([len(points) for points in finished])
    picks = np.sort(np.random.default_rng(0).choice(ends[-1], min(_SAMPLE, ends[-1]), replace=False))
    tiles = np.searchsorted(ends, picks, side="right")
    return np.array([finished[tile][pick - ends[tile]] for tile, pick in zip(tiles, picks, strict=True)])


def _are_close(kept: np.ndarray, computed: np.ndarray) -> bool:
    if kept.dtype.kind not in "fc":
        return np.array_equal(kept, computed)
    tolerance = _TOLERANCES.get(kept.real.dtype.name, 0.0)
    size = np.median(sizes) if (sizes := abs(kept[np.isfinite(kept)])).size else 0
    return np.allclose(computed, kept, rtol=tolerance, atol=tolerance * _NEAR_ZERO * size, equal_nan=True)
