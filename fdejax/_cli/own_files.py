"""Safe writing: the command replaces only files that it wrote and nobody has changed, and never leaves half a file.

Such a file is known by its seal, a line that holds a hash of the rest of the file. LaTeX reads the seal as a comment,
and HDF5 ignores it, since it lies past the end of the data.
"""

import hashlib
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path

from fdejax._core.errors import FdejaxError

_WORDS = b"\n% Written by fdejax, which replaces this file only while it is unchanged: "
_SEAL = re.compile(re.escape(_WORDS) + b"([0-9a-f]{32})")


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
