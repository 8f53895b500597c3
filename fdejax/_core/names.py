"""Names that a NetCDF file and a Zarr store can hold. Zarr makes a folder of each."""

import re

_UNSTORABLE = re.compile(r"[/\\\x00-\x1f\x7f]|^\.(?=\.*$)|(?<=^zarr)\.(?=json$)|^$")
_LONGEST_NAME = 240  # bytes: file systems allow 255


def storable(name: str) -> str:
    """The name with `_` for each character that cannot stand, cut to a length that can."""
    return _UNSTORABLE.sub("_", name).encode()[:_LONGEST_NAME].decode(errors="ignore")
