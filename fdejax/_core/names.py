"""Names that do not clash, and that a NetCDF file and a Zarr store can hold. Zarr makes a folder for each name."""

import re
from collections.abc import Callable

_UNSTORABLE = re.compile(r"[/\\\x00-\x1f\x7f]|^\.(?=\.*$)|(?<=^zarr)\.(?=json$)|^$")
_LONGEST_NAME = 240  # bytes: file systems allow 255


def storable(name: str) -> str:
    """The name with `_` for each character that cannot be stored, cut to a length that file systems allow."""
    return _UNSTORABLE.sub("_", name).encode()[:_LONGEST_NAME].decode(errors="ignore")


def free_name(name: str, is_taken: Callable[[str], bool]) -> str:
    """The name, with `_` appended until it is not taken."""
    while is_taken(name):
        name += "_"
    return name


def correlation_name(column: str) -> str:
    """The name of a fit's free parameter for this column's lag-one correlation."""
    return f"autocorrelation[{column}]"
