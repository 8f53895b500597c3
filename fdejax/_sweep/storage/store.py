"""A sweep's results on disk, tile by tile, so that the same call can resume after any interruption.

Beside the Zarr arrays stands a folder of bookkeeping. Its files are written in this order, each only once the last
is safely on disk: `study.json` claims the store, `done` says that the metadata is complete, and then each byte of
`done` says the same of one tile. A tile counts only while its chunks have the sums that `checksums` holds for them.
"""

import contextlib
import json
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr

from fdejax._core.errors import FdejaxError, warn
from fdejax._core.version import FORMAT_VERSION, __version__
from fdejax._sweep.datasets import Layout
from fdejax._sweep.storage.identity import MODEL, VARIABLES, Study, keys_that_differ
from fdejax._sweep.storage.recognition import Compute, StoredTiles, older_layouts
from fdejax._sweep.storage.tiles import Tiling
from fdejax._sweep.storage.zarr_files import (
    BOOKKEEPING,
    checksum,
    chunk_path,
    open_arrays,
    open_finished,
    skeleton,
    skeleton_is_whole,
    stored_attributes,
    write_whole,
)

_EMPTY_GROUP = b'{"zarr_format": 3, "node_type": "group"}'  # so that Zarr does not take the bookkeeping for litter
_IGNORED = {BOOKKEEPING, ".DS_Store"}
_ADDRESS = re.compile(r"\w[\w+.-]+:[/\\]")  # as s3://bucket, even once `Path` has dropped a slash, but not C:/
_DONE = b"\x01"
_SUM = np.dtype("<u4")
_TO_READ_IT = "xarray.open_zarr reads it as it is."
# A tile is what an interruption can lose, and it costs a file for each variable.
_FEWEST_TILES, _MOST_TILE_BATCHES, _MOST_TILE_BYTES = 16, 128, 4 << 20


class Store:
    """A sweep's folder on disk. Call `open` before any other method."""

    def __init__(
        self, path: Any, study: Study, lanes: int, compute: Compute, provenance: Callable[[], dict[str, str]]
    ) -> None:
        """`provenance()` gives further attributes for a new store."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or _ADDRESS.match(str(path)):
            raise FdejaxError(f"`store` must be the path of a folder, such as 'results.zarr', not {path!r:.60}.")
        self._path = Path(path).expanduser().absolute()
        self._books = self._path / BOOKKEEPING
        self._study, self._compute, self._provenance = study, compute, provenance
        batches = min(max(1, self._layout.count // lanes // _FEWEST_TILES), _MOST_TILE_BATCHES)
        points = min(batches * lanes, _MOST_TILE_BYTES // max(1, self._layout.point_bytes))
        self._tiling = Tiling.of_about(points, self._layout.point_shape)
        self._done = bytearray()
        self._sums = np.zeros((0, 0), _SUM)  # (tile, output)
        self._agreeing: set[tuple[int, bytes]] = set()  # each tile that was computed again and agreed, with its sums
        self._is_damaged = False
        self._first_origin: dict[str, str] = {}  # what `provenance` said before any point had run
        self._record: dict[str, Any] = {}  # what `study.json` holds
        self._differing: list[str] = []  # the parts of the study whose hashes differ, though the results agree
        self._filling: dict[int, tuple[list[np.ndarray], int]] = {}  # tile -> its rows, and how many are still to come

    @property
    def _layout(self) -> Layout:
        return self._study.layout

    def open(self, stack: contextlib.ExitStack) -> None:
        """Check the folder and, to write, hold its lock until `stack` closes. A refused folder is left untouched."""
        with self._explaining_failure():
            # A finished store is only read, so it may be read-only, and many may open it at once.
            if self._read() and all(self._done) and not self._is_damaged:
                return
            self._check_room()
            self._books.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(self._books / "lock", blocking=False))
            except filelock.Timeout:
                raise FdejaxError(f"Another sweep is writing to {self._path}. Wait for it, or stop it.") from None
            if not self._read():  # again, as another writer may have come and gone
                self._create()
            elif self._is_damaged:
                self._write_skeleton()
            if self._record["fdejax_version"] == __version__:
                self._take_over()
            self._arrays = open_arrays(self._path, self._layout)

    def missing(self) -> list[range]:
        return [self._tiling.points(index) for index, done in enumerate(self._done) if not done]

    def destination(self, points: range) -> None:
        """None: workers return their rows, and `add` gathers them into tiles."""

    def add(self, start: int, rows: list[np.ndarray]) -> int:
        """Take the rows of the points from `start` on, and say how many of them were missing."""
        arrived, new = range(start, start + len(rows[0])), 0
        for index in self._tiling.holding(arrived):
            if self._done[index]:
                continue
            points = self._tiling.points(index)
            if index not in self._filling:
                self._filling[index] = self._layout.empty_rows(len(points)), len(points)
            buffers, to_come = self._filling.pop(index)
            low, high = max(points.start, arrived.start), min(points.stop, arrived.stop)
            for buffer, values in zip(buffers, rows, strict=True):
                buffer[low - points.start : high - points.start] = values[low - start : high - start]
            new += high - low
            if to_come > high - low:
                self._filling[index] = buffers, to_come - (high - low)
            else:
                self._write_tile(index, buffers)
        return new

    def dataset(self) -> xr.Dataset:
        """The lazy dataset, with its variables in order and its attributes typed as they are in memory."""
        checksums = {
            chunk_path(output, self._tiling.place(index)): int(value)
            for index, sums in enumerate(self._sums)
            for output, value in zip(self._layout.outputs, sums, strict=True)
        }
        opened = open_finished(self._path, checksums)
        variables = {name: opened.variables[name] for name in self._layout.names}
        for output in self._layout.outputs:
            variables[output.name].attrs = dict(output.attrs)
        return xr.Dataset(variables, self._layout.coords, opened.attrs)

    def _read(self) -> bool:
        """Read which tiles are done, and return whether the store is ready for results. Refuse another study's."""
        claim = self._books / "study.json"
        if not claim.exists():
            if self._path.exists() and (not self._path.is_dir() or {*os.listdir(self._path)} - _IGNORED):
                raise FdejaxError(f"{self._path} exists and is not a sweep's store. Choose a new or empty folder.")
            return False
        try:
            record = json.loads(claim.read_bytes())
            is_newer = record["format_version"] > FORMAT_VERSION
            if not is_newer:
                self._adopt_older_layout(record)
                differing = [part for part, digest in self._study.digests.items() if record["study"][part] != digest]
                tile, written_by = tuple(map(int, record["tile"])), record["fdejax_version"]
                if not all(0 < side <= size for side, size in zip(tile, record["shape"], strict=True)):
                    raise ValueError
        except (ValueError, KeyError, TypeError):
            raise FdejaxError(f"{claim} is damaged, so the store cannot be trusted. Choose another folder.") from None
        if is_newer:
            raise FdejaxError(f"{self._path} has format {record['format_version']}, which needs a newer fdejax.")
        is_ready, is_ours = (self._books / "done").exists(), written_by == __version__
        attributes = stored_attributes(self._path)
        described = record.get("model", attributes.get("model"))
        if not self._study.traced_parts.issuperset({*differing} - {MODEL}):
            raise self._another_study(differing)
        if described is not None:
            self._check_model(described, differing)
        elif MODEL not in differing:
            differing.append(MODEL)  # only its numbers can now show what the options read of the model
        elif MODEL not in self._study.traced_parts:
            raise self._another_study(differing)
        if "function" in differing and attributes and _options_in(attributes) != _options_in(self._layout.attrs):
            raise self._another_study([*differing, "options"])

        self._tiling, self._record, self._differing = Tiling(self._layout.point_shape, tile), record, differing
        self._is_damaged = is_ready and not skeleton_is_whole(self._path, self._layout)
        has_sums = is_ours or (self._books / "checksums").exists()  # releases before 0.3.0 kept none
        self._find_whole_tiles(has_sums=has_sums)
        if not is_ours and not all(self._done):
            raise FdejaxError(
                f"{self._path} was begun by fdejax {written_by}, and is unfinished or damaged. This is {__version__}, "
                f"whose numbers may differ. Finish it with that version, or choose another folder. {_TO_READ_IT}"
            )
        stored = StoredTiles(self._path, self._layout, self._tiling, self._compute)
        finished = {(index, self._sums[index].tobytes()) for index, done in enumerate(self._done) if done}
        untried = sorted(index for index, _ in finished - self._agreeing)
        if differing and not stored.all_agree(untried):
            raise self._another_study(differing)
        if not (has_sums or differing) and any(map(stored.is_wiped, untried)):
            raise FdejaxError(
                f"{self._path} holds runs of zeros where this study has other numbers, as a failed copy leaves them. "
                f"Copy it again, or choose another folder. {_TO_READ_IT}"
            )
        self._agreeing |= finished
        if not is_ours:
            warn(
                f"{self._path} holds the numbers of fdejax {written_by}, and this is {__version__}. Later "
                "corrections are not in it. To compute it again, choose another folder."
            )
        return is_ready

    def _another_study(self, differing: list[str]) -> FdejaxError:
        return FdejaxError(
            f"{self._path} holds a different study (what differs: {', '.join(differing)}). "
            f"Choose another folder, or delete this one to start again. {_TO_READ_IT}"
        )

    def _check_model(self, described: str, differing: list[str]) -> None:
        """Refuse a store of another model. The description decides for a typed model, but not for a function's code."""
        if not self._study.is_same_for(described):
            keys = keys_that_differ(described, self._layout.attrs["model"])
            raise self._another_study([*(part for part in differing if part != MODEL), f"model's {', '.join(keys)}"])
        if MODEL in differing and MODEL not in self._study.traced_parts:
            differing.remove(MODEL)

    def _find_whole_tiles(self, *, has_sums: bool) -> None:
        """Find the tiles that are marked done and are intact. A copy may have been cut short, or have left zeros."""
        marks, recorded = (
            path.read_bytes() if path.exists() else b"" for path in (self._books / "done", self._books / "checksums")
        )
        self._start_empty()
        for index in range(len(self._tiling)):
            sums = self._sums_on_disk(index) if marks[index : index + 1] == _DONE else None
            if sums is not None and (not has_sums or recorded.startswith(sums.tobytes(), index * sums.nbytes)):
                self._done[index], self._sums[index] = True, sums

    def _start_empty(self) -> None:
        self._done = bytearray(len(self._tiling))
        self._sums = np.zeros((len(self._tiling), len(self._layout.outputs)), _SUM)

    def _adopt_older_layout(self, record: dict[str, Any]) -> None:
        """If the store's variables are laid out as an earlier release did it, lay out this study in the same way."""
        stored, own = record["study"], self._study.digests
        if stored[VARIABLES] == own[VARIABLES]:
            return
        is_older_call = record["fdejax_version"] != __version__ and stored["options"] == own["options"]
        has_times = is_older_call and (self._books / "done").exists()
        for layout in older_layouts(self._layout, self._path, may_differ_in_times=has_times):
            if (older := replace(self._study, layout=layout)).digests[VARIABLES] == stored[VARIABLES]:
                self._study = older
                return

    def _sums_on_disk(self, index: int) -> np.ndarray | None:
        """The checksum of each of a tile's chunks. It is None if one is missing, or has the wrong size."""
        place, points, sums = self._tiling.place(index), math.prod(self._tiling.tile), []
        for output in self._layout.outputs:
            path = self._path / chunk_path(output, place)
            if output.row_bytes and not (path.is_file() and path.stat().st_size == points * output.row_bytes):
                return None
            sums.append(checksum(path) if output.row_bytes else 0)
        return np.array(sums, _SUM)

    def _check_room(self) -> None:
        folder = next(path for path in (self._path, *self._path.parents) if path.exists())
        needed, size = self._layout.count * self._layout.point_bytes, shutil.disk_usage(folder).total
        if 0 < size < needed:
            raise FdejaxError(f"The result would take {needed / 1e9:,.1f} GB, on a disk of {size / 1e9:,.1f} GB.")

    def _create(self) -> None:
        names = [*self._layout.coords, *self._layout.names]
        alike = [name for name in names if sum(name.casefold() == other.casefold() for other in names) > 1]
        if alike and (self._path / BOOKKEEPING.upper()).exists():
            raise FdejaxError(
                f"Zarr needs a folder for each of {', '.join(alike)}, and the disk at {self._path} ignores case. "
                "Rename one in the model, or use another disk."
            )
        record = {
            "format_version": FORMAT_VERSION,
            "fdejax_version": __version__,
            "study": self._study.digests,
            "shape": self._tiling.shape,
            "tile": self._tiling.tile,
            "model": self._layout.attrs["model"],
        }
        self._start_empty()
        self._differing = []
        self._write_record(record)
        self._first_origin = self._write_skeleton()

    def _take_over(self) -> None:
        """Write the marks of the verified tiles alone, and only then record this study's hashes as the store's."""
        write_whole(self._path, f"{BOOKKEEPING}/checksums", self._sums.tobytes())
        write_whole(self._path, f"{BOOKKEEPING}/done", self._done)
        if self._differing:
            self._write_record(self._record | {"study": self._study.digests})

    def _write_record(self, record: dict[str, Any]) -> None:
        self._record = record
        write_whole(self._path, f"{BOOKKEEPING}/study.json", json.dumps(record, indent=2).encode())

    def _write_skeleton(self) -> dict[str, str]:
        """Write the metadata and coordinates, and return the attributes that say what wrote the store."""
        written_by = self._record["fdejax_version"]
        origin = self._provenance() if written_by == __version__ else {"fdejax_version": written_by}
        files = skeleton(replace(self._layout, attrs={**self._layout.attrs, **origin}), self._tiling.tile)
        for key, contents in {f"{BOOKKEEPING}/zarr.json": _EMPTY_GROUP, **files}.items():
            write_whole(self._path, key, contents)
        return origin

    def _write_tile(self, index: int, buffers: list[np.ndarray]) -> None:
        with self._explaining_failure():
            if self._first_origin and not any(self._done) and self._provenance() != self._first_origin:
                self._write_skeleton()  # the first points have shown that another backend must take over
            box = self._tiling.box(index)
            for output, array, rows in zip(self._layout.outputs, self._arrays, buffers, strict=True):
                along = {dim: slice(side.start, side.stop) for dim, side in zip(output.point_dims, box, strict=True)}
                values = output.arrange(rows, tuple(map(len, box)))
                array[tuple(along.get(dim, slice(None)) for dim in output.dims)] = values
            if (sums := self._sums_on_disk(index)) is None:
                raise FileNotFoundError("a chunk has gone as it was written")
            self._sums[index] = sums
            self._write_entry("checksums", index, sums.tobytes())
            self._write_entry("done", index, _DONE)
        self._done[index] = True

    def _write_entry(self, name: str, index: int, entry: bytes) -> None:
        """Write one tile's entry in a bookkeeping file, unflushed: if it is lost, the tile is only computed again."""
        with (self._books / name).open("r+b") as file:
            file.seek(index * len(entry))
            file.write(entry)

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FdejaxError(
                f"Cannot write to {self._path}: {error.strerror or error}. "
                "What is finished is kept, and once this is mended the same call will go on from there."
            ) from error


def _options_in(attributes: Mapping[str, Any]) -> Any:
    return json.loads(attributes.get("options", "null"))
