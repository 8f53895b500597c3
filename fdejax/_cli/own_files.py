"""The files that the command writes: a study's results, and copies of the examples.

The command replaces only files that it wrote and nobody has changed, and never leaves half a result. It knows its own
files by their seal, a line that holds a hash of the rest of the file. LaTeX reads the seal as a comment, and HDF5
ignores the seal, which lies past the end of the data.
"""

import hashlib
import io
import itertools
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fdejax._core.errors import FdejaxError
from fdejax._core.version import __version__

if TYPE_CHECKING:  # only `fdejax run` waits for these imports
    import xarray as xr
    from matplotlib.figure import Figure

_WORDS = b"\n% Written by fdejax, which replaces this file only while it is unchanged: "
_SEAL = re.compile(re.escape(_WORDS) + b"([0-9a-f]{32})")
_DOTS_PER_INCH = 200
_PNG_STAMP = re.compile(rb"Software\0fdejax (\d+\.\d+\.\d)")  # the text that `write_picture` puts before the pixels
_WITHOUT_SEALS = ("0.1.0", "0.2.0")  # the releases that wrote no seal in their data files


def sealed(contents: bytes, *, at: int) -> bytes:
    return b"".join([contents[:at], _WORDS, _hash(contents), contents[at:]])


def is_sealed(path: Path) -> bool:
    contents = path.read_bytes()
    seal = _SEAL.search(contents)
    return seal is not None and seal[1] == _hash(contents[: seal.start()] + contents[seal.end() :])


def _hash(contents: bytes) -> bytes:
    return hashlib.sha256(contents).hexdigest()[:32].encode()


def is_free(path: Path, is_ours: Callable[[Path], bool] = is_sealed) -> bool:
    """Whether writing there would lose nothing of the user's."""
    if path.is_file():
        return not path.stat().st_size or is_ours(path)
    return not path.exists() or _is_stream(path)


def require_free(path: Path, advice: str, is_ours: Callable[[Path], bool] = is_sealed) -> None:
    if not is_free(path, is_ours):
        raise FdejaxError(f"{path} is not a result of fdejax, or has been changed since. {advice}")


def save(path: Path, contents: bytes, is_ours: Callable[[Path], bool] = is_sealed) -> Path:
    """Write the file and return its path, which is numbered if another file has taken the name during the work."""
    names = (path.with_stem(f"{path.stem}.{number}") if number else path for number in itertools.count())
    path = next(name for name in names if is_free(name, is_ours))
    if _is_stream(path):
        path.write_bytes(contents)
        return path
    target = path.resolve()  # write through a symbolic link, rather than replace it
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(contents)
        draft.replace(target)
    except OSError as error:
        raise FdejaxError(f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}.") from None
    finally:
        draft.unlink(missing_ok=True)
    return path


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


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

    def write_data(self, dataset: "xr.Dataset | None") -> None:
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

    def write_picture(self, figure: "Figure") -> None:
        memory = io.BytesIO()
        figure.savefig(memory, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": f"fdejax {__version__}"})
        _write("picture", self.picture, memory.getvalue(), _is_our_picture)


def _is_our_data(path: Path) -> bool:
    """Whether the command wrote this file. Attributes cannot tell, since a dataset saved from Python has them too."""
    import xarray as xr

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


def examples_folder() -> Path:
    """A wheel holds the examples beside this module, and a checkout holds them in `sweeps/`."""
    here = Path(__file__).resolve().parent
    for folder in (here / "examples", here.parents[1] / "sweeps"):
        if any(folder.glob("*.toml")):
            return folder
    raise FdejaxError("This installation has no example files. Install fdejax again.")


def copy_examples(target: Path) -> None:
    """Copy each example that `target` lacks."""
    source, copied, kept = examples_folder(), 0, 0
    for example in sorted(path for path in source.rglob("*") if path.suffix in (".toml", ".csv", ".md")):
        copy = target / example.relative_to(source)
        make_folder(copy.parent)
        try:
            with open(copy, "xb") as file:
                file.write(example.read_bytes())
            copied += 1
        except FileExistsError:
            kept += 1
    print(f"Copied {copied} files to {target}" + f", and left {kept} that were already there" * bool(kept) + ".")
    print(f"Try: fdejax run {target / 'sirs_map.toml'}")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise FdejaxError(f"{folder} is a file, not a folder.") from None
