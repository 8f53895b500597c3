"""The files of a study's result: its data and its picture."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from fdejax._cli.own_files import is_sealed, require_free, save, sealed
from fdejax._core.errors import FdejaxError
from fdejax._core.version import __version__

_DOTS_PER_INCH = 200
_PNG_STAMP = re.compile(rb"Software\0fdejax (\d+\.\d+\.\d)")  # the text that `write_picture` puts before the pixels
_WITHOUT_SEALS = ("0.1.0", "0.2.0")  # the releases that wrote no seal in their data files


@dataclass(frozen=True)
class ResultFiles:
    data: Path
    picture: Path

    @classmethod
    def claim(cls, folder: Path, name: str) -> "ResultFiles":
        """The paths of a study's files. It is an error if a file that the command did not write is in the way."""
        files = cls(folder / f"{name}.nc", folder / f"{name}.png")
        for path, is_ours in (files.data, _is_our_data), (files.picture, _is_our_picture):
            require_free(path, "Move it, or choose another folder with --out.", is_ours)
        return files

    def write_data(self, dataset: xr.Dataset | None) -> None:
        """Write the NetCDF file. With None the result is only in a store, so an earlier run's file is removed."""
        if dataset is not None:
            # HDF5 crashes the process if a write fails, so it writes to memory, and Python to the disk.
            memory = io.BytesIO()
            dataset.drop_encoding().to_netcdf(memory, engine="h5netcdf")
            contents = memory.getvalue()
            _write("data", self.data, sealed(contents, at=len(contents)), _is_our_data)
        elif self.data.is_file() and _is_our_data(self.data):
            self.data.unlink()
            print(f"  data     in the store only (it replaces {self.data})", flush=True)

    def write_picture(self, figure: Figure) -> None:
        memory = io.BytesIO()
        figure.savefig(memory, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": f"fdejax {__version__}"})
        _write("picture", self.picture, memory.getvalue(), _is_our_picture)


def _is_our_data(path: Path) -> bool:
    """Whether the command wrote this file. Attributes cannot tell, since a dataset saved from Python has them too."""
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="sort") as dataset:
            version = dataset.attrs.get("fdejax_version")
    except BlockingIOError:
        raise FdejaxError(f"{path} is being written by another program. Close it there.") from None
    except (OSError, ValueError):
        return False
    return is_sealed(path) or (version in _WITHOUT_SEALS and version == _drawn_by(path.with_suffix(".png")))


def _is_our_picture(path: Path) -> bool:
    return _drawn_by(path) is not None


def _drawn_by(path: Path) -> str | None:
    """The release of fdejax whose command drew the picture, or None if the file has no such stamp."""
    if not path.is_file():
        return None
    with open(path, "rb") as file:
        stamp = _PNG_STAMP.search(file.read(1024))
    return stamp[1].decode() if stamp else None


def _write(what: str, path: Path, contents: bytes, is_ours: Callable[[Path], bool]) -> None:
    existed, written = path.exists(), save(path, contents, is_ours)
    remark = f" (as another file has appeared at {path})" if written != path else " (replaced)" * existed
    print(f"  {what:<8} {written}{remark}", flush=True)
