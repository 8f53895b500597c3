"""The files of a study's result. Only an earlier result is ever replaced, and only by a whole one."""

import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from fdejax._core.errors import FdejaxError
from fdejax._core.version import __version__

_DOTS_PER_INCH = 200
_PNG_STAMP = b"Software\0fdejax "  # the text chunk that `write_picture` puts before the pixels


@dataclass(frozen=True)
class ResultFiles:
    data: Path
    picture: Path

    @classmethod
    def claim(cls, folder: Path, name: str) -> "ResultFiles":
        """The paths for a study, unless something that fdejax did not write is in the way."""
        files = cls(folder / f"{name}.nc", folder / f"{name}.png")
        for path, is_ours in (files.data, _is_our_data), (files.picture, _is_our_picture):
            if path.exists() and not (path.is_file() and is_ours(path)):
                raise FdejaxError(f"{path} is not a result of fdejax. Move it, or choose another folder with --out.")
        return files

    def write_data(self, dataset: xr.Dataset) -> None:
        # HDF5 crashes the process if a write fails, so it writes to memory, and Python to the disk.
        contents = io.BytesIO()
        dataset.drop_encoding().to_netcdf(contents, engine="h5netcdf")
        _write("data", self.data, lambda path: path.write_bytes(contents.getbuffer()))

    def write_picture(self, figure: Figure) -> None:
        stamp = {"Software": f"fdejax {__version__}"}
        _write("picture", self.picture, lambda to: figure.savefig(to, format="png", dpi=_DOTS_PER_INCH, metadata=stamp))


def _is_our_data(path: Path) -> bool:
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="sort") as dataset:
            return "fdejax_version" in dataset.attrs
    except BlockingIOError:
        raise FdejaxError(f"{path} is being written by another program. Close it there.") from None
    except (OSError, ValueError):
        return False


def _is_our_picture(path: Path) -> bool:
    with open(path, "rb") as file:
        return _PNG_STAMP in file.read(1024)


def _write(what: str, path: Path, save: Callable[[Path], object]) -> None:
    draft, replaces = path.with_name(f".{path.name}.{os.getpid()}.part"), path.exists()
    try:
        save(draft)
        draft.replace(path)
    except OSError as error:
        raise FdejaxError(f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}.") from None
    finally:
        draft.unlink(missing_ok=True)
    print(f"  {what:<8} {path}" + " (replaced)" * replaces, flush=True)
