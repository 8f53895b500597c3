"""How much memory is free. Work that cannot fit is refused at once, before the system kills the process."""

from pathlib import Path
from typing import Any

import numpy as np
import psutil

from fdejax._core.errors import FdejaxError

_CGROUP = Path("/sys/fs/cgroup")
_SURELY_FREE = 64 << 20  # bytes. Asking the system would take longer than a short solve does


def free_memory() -> int:
    """Bytes that can be had without swapping, within the container's limit."""
    limits = _cgroup_numbers("memory.max") + _cgroup_numbers("memory/memory.limit_in_bytes")
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in limits)])


def require_memory(needed: int, what: str, advice: str = "Ask for fewer.") -> None:
    if needed > _SURELY_FREE and needed > (free := free_memory()):
        raise FdejaxError(
            f"{what} would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory is free. {advice}"
        )


def range_as_array(values: Any, what: str) -> Any:
    """A `range` as an array, without making a Python object of each entry. Any other value is returned as it is."""
    if not isinstance(values, range):
        return values
    require_memory(3 * 8 * ((values.stop - values.start) // values.step), what)  # later checks copy the array
    return np.arange(values.start, values.stop, values.step)


def _cgroup_numbers(name: str) -> list[int]:
    try:
        return [int(word) for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):  # no such file, or "max"
        return []
