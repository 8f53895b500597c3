"""A sweep's Zarr arrays. Zarr's own store neither flushes a chunk, nor notices one that has gone or changed."""

import json
import os
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BytesCodec
from zarr.storage import LocalStore, MemoryStore

from fdejax._core.errors import FdejaxError
from fdejax._sweep.datasets import Layout, Output

BOOKKEEPING = "fdejax-progress"
# The fill values of an unfinished store, by the kind of dtype. Integers get -1, since a status of 0 would mean OK.
_NOT_COMPUTED = {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1, "b": False}


class FlushingStore(LocalStore):
    """A Zarr store whose files are each complete or absent after any failure, even a power cut."""

    def set_sync(self, key: str, value: Any) -> None:
        write_whole(self.root, key, value.as_numpy_array())

    async def set(self, key: str, value: Any) -> None:
        self.set_sync(key, value)


class FinishedStore(LocalStore):
    """A Zarr store that refuses a chunk that has changed since the sweep returned, as when its folder is reused."""

    checksums: Mapping[str, int] = {}

    def with_read_only(self, read_only: bool = False) -> "FinishedStore":
        return self

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._checked(key, super().get_sync(key, **options))

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return self._checked(key, await super().get(key, *arguments, **options))

    def _checked(self, key: str, contents: Any) -> Any:
        expected = self.checksums.get(key)
        if expected is None or (contents is not None and zlib.crc32(contents.as_numpy_array()) == expected):
            return contents
        if contents is not None and checksum(self.root / key) == expected:  # Zarr asked for a part of the chunk
            return contents
        raise FdejaxError(
            f"{self.root / key} has {'gone' if contents is None else 'changed'}, and this result reads its numbers "
            "from there. Run the sweep again; to keep a result without its store, call .load() on it first."
        )


def open_finished(path: Path, checksums: Mapping[str, int]) -> xr.Dataset:
    store = FinishedStore(path, read_only=True)
    store.checksums = checksums
    return xr.open_zarr(store, consolidated=True)


def checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def stored_attributes(path: Path) -> dict[str, Any]:
    """The stored dataset's attributes, or {} if their file is damaged."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def write_whole(root: Path, key: str, contents: Any) -> None:
    """Flush the contents to a scratch file, and then rename it into place."""
    scratch = root / BOOKKEEPING / "partial"
    with scratch.open("wb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())
    (root / key).parent.mkdir(parents=True, exist_ok=True)
    scratch.replace(root / key)


def skeleton(layout: Layout, tile: tuple[int, ...]) -> dict[str, bytes]:
    """Path -> contents, for a store that has its coordinates and attributes, and no results yet.

    It is made in memory, so that it can be written again over a damaged store and leave the results alone.
    """
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    # The variables are not given to xarray, so it lists the coordinates that lie along them in a root attribute.
    with _beyond_the_specification():
        frame = xr.Dataset(coords=layout.coords, attrs=layout.attrs)
        frame.to_zarr(memory, zarr_format=3, consolidated=False)
        group = zarr.open_group(memory, use_consolidated=False)
        for output in layout.outputs:
            group.create_array(
                output.name,
                shape=chunk_shape(output, layout.point_shape),
                chunks=tuple(max(1, side) for side in chunk_shape(output, tile)),
                dtype=output.dtype,
                fill_value=_NOT_COMPUTED.get(output.dtype.kind, 0),
                serializer=BytesCodec(endian="little"),
                compressors=None,  # computed floats hardly compress
                dimension_names=output.dims,
                attributes={key: np.asarray(value).tolist() for key, value in output.attrs.items()},
            )
        zarr.consolidate_metadata(memory)
    return {path: contents.to_bytes() for path, contents in files.items()}


def skeleton_is_whole(path: Path, layout: Layout) -> bool:
    """Whether the metadata can be read, and the coordinates are the layout's."""
    try:
        for name in [*layout.coords, *layout.names]:
            json.loads((path / name / "zarr.json").read_bytes())
        with _beyond_the_specification(), xr.open_zarr(path, consolidated=True, chunks=None) as stored:
            return all(_agree(stored.variables[name], values) for name, values in layout.coords.items())
    except Exception:  # each codec has its own error for a damaged file
        return False


def _agree(stored: xr.Variable, given: xr.Variable) -> bool:
    """Whether two coordinates are equal. Missing labels are skipped, since missing text is stored as empty."""
    is_given = given.notnull().values
    return stored.shape == given.shape and bool((stored.values[is_given] == given.values[is_given]).all())


def open_arrays(path: Path, layout: Layout) -> list[Any]:
    """Each output's array, for writing. A chunk of nothing but NaN is written too, since a missing one means damage."""
    with zarr.config.set({"array.write_empty_chunks": True}):
        return [zarr.open_array(FlushingStore(path), path=name, mode="r+") for name in layout.names]


def chunk_path(output: Output, place: tuple[int, ...]) -> str:
    """The file that holds an output's share of the tile at `place`."""
    along = dict(zip(output.point_dims, place, strict=True))
    return "/".join([output.name, "c", *(str(along.get(dim, 0)) for dim in output.dims)])


def chunk_shape(output: Output, point_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of an output's share of a box of points."""
    sizes = dict(zip((*output.point_dims, *output.row_dims), (*point_shape, *output.row_shape), strict=True))
    return tuple(sizes[dim] for dim in output.dims)


@contextmanager
def _beyond_the_specification() -> Iterator[None]:
    """Silence Zarr's warnings that consolidated metadata and text are not yet standard."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        yield
