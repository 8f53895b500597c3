"""The files of a Zarr store. Zarr makes the metadata, but cannot flush a file to disk, which resuming relies on."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BytesCodec
from zarr.storage import MemoryStore

from fdejax._sweep.datasets import Layout, Output


def skeleton(layout: Layout, tile: tuple[int, ...]) -> dict[str, bytes]:
    """Path -> contents, for a store that has its coordinates and attributes, and no results yet."""
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    # The variables are not given to xarray, so it lists the coordinates that lie along them in a root attribute.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        frame = xr.Dataset(coords=layout.coords, attrs=layout.attrs)
        frame.to_zarr(memory, zarr_format=3, consolidated=False)
        group = zarr.open_group(memory, use_consolidated=False)
        for output in layout.outputs:
            group.create_array(
                output.name,
                shape=_shape(output, layout.point_shape),
                chunks=tuple(max(1, side) for side in _shape(output, tile)),
                dtype=output.dtype,
                fill_value=not_computed(output.dtype),
                serializer=BytesCodec(endian="little"),
                compressors=None,  # computed floats hardly compress
                dimension_names=output.dims,
                attributes={key: np.asarray(value).tolist() for key, value in output.attrs.items()},
            )
        zarr.consolidate_metadata(memory)
    return {path: contents.to_bytes() for path, contents in files.items()}


def not_computed(dtype: np.dtype) -> Any:
    """What a reader of an unfinished store sees. A status of 0 would say that all is well."""
    return {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1, "b": False}.get(dtype.kind, 0)


def _shape(output: Output, point_shape: tuple[int, ...]) -> tuple[int, ...]:
    sizes = dict(zip((*output.point_dims, *output.row_dims), (*point_shape, *output.row_shape), strict=True))
    return tuple(sizes[dim] for dim in output.dims)


def chunk_path(output: Output, place: tuple[int, ...]) -> str:
    along: Mapping[str, int] = dict(zip(output.point_dims, place, strict=True))
    return "/".join([output.name, "c", *(str(along.get(dim, 0)) for dim in output.dims)])


def chunk_bytes(output: Output, rows: np.ndarray, tile: tuple[int, ...]) -> np.ndarray:
    ordered = np.ascontiguousarray(output.arrange(rows, tile), output.dtype.newbyteorder("<"))
    return ordered.reshape(-1).view(np.uint8)


def write_whole(path: Path, contents: Any, scratch: Path) -> None:
    """After any failure, even of the power, the file at `path` is complete or is not there."""
    with scratch.open("wb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch.replace(path)
