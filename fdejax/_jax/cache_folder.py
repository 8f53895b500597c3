"""The cache's files. A fault in them costs only time, since a damaged entry counts as missing."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 1 << 30
_CHECKSUM_BYTES = 32


def is_on() -> bool:
    """Whether the cache is in use. Users turn it off with FDEJAX_NO_CACHE, or by giving JAX a cache of its own."""
    is_refused = os.environ.get("FDEJAX_NO_CACHE", "0") not in ("", "0")
    return not (is_refused or jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]


def read(key: str) -> bytes | None:
    try:
        path = _folder() / key
        contents = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # so that it is the last to be evicted
    payload = contents[_CHECKSUM_BYTES:]
    return payload if contents[:_CHECKSUM_BYTES] == _checksum(key, payload) else None


def write(key: str, payload: bytes) -> None:
    """Save an entry. It is renamed into place, so another process never sees half of it."""
    with contextlib.suppress(OSError):
        folder = _folder(create=True)
        handle, draft = tempfile.mkstemp(dir=folder, suffix=".draft")
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(draft, folder / key)
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _folder(*, create: bool = False) -> Path:
    """The cache's folder. Entries hold machine code, so a folder that anyone else could write to is refused."""
    folder = platformdirs.user_cache_path("fdejax", appauthor=False) / "programs"
    if create:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.stat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private")
    return folder


def _evict(folder: Path) -> None:
    """Delete the least recently used files, including drafts left by killed writers, until the rest fit."""
    total = 0
    for _, size, path in sorted(_files(folder), reverse=True):
        total += size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def _files(folder: Path) -> Iterator[tuple[float, int, str]]:
    for entry in os.scandir(folder):
        with contextlib.suppress(FileNotFoundError):  # another writer has evicted it
            yield entry.stat().st_mtime, entry.stat().st_size, entry.path
