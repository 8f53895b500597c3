"""What this process may use: cores and devices, and the batch that suits them and its memory."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import loky

from fdejax._core.memory import free_memory
from fdejax._jax.placement import CORE_BYTES, devices, on_cores
from fdejax._model.plan import Plan

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# An accelerator's batch is so many CPU batches, and has at least enough lanes to fill the device.
_CPU_BATCHES_IN_ONE, _FEWEST_ACCELERATOR_LANES = 256, 1 << 15
_ASSUMED_ACCELERATOR_BYTES = 4 << 30  # where a device does not say
_VECTOR_LANES = 8  # a generated kernel keeps a past for so many lanes at once, unless its batch is one point
_CPU_BATCH_BYTES = 4 * CORE_BYTES  # by `Plan.bytes_per_lane`, which counts a past for lanes that are not yet running
_ACCELERATOR_SHARE = 4  # two batches are in flight, and `Plan.bytes_per_lane` is rough


@dataclass(frozen=True)
class Hardware:
    """The devices that a sweep runs on. All are taken to be like the first."""

    platform: str
    count: int
    memory: int


def devices_for(plan: Plan, points: int) -> list[Any]:
    """The devices for a sweep. One that fits in a single CPU batch runs on the cores, where it is done sooner."""
    with on_cores() if points <= plan.cpu_lanes or plan.prefers_cores else contextlib.nullcontext():
        return devices()


def hardware(found: list[Any]) -> Hardware:
    memory = (found[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES)
    return Hardware(found[0].platform, len(found), memory)


def choose_lanes(plan: Plan, points: int, on: Hardware) -> int:
    """The points in a batch. The number of cores plays no part, so that it cannot change a result's last bits."""
    if on.platform == "cpu":
        most = min(plan.cpu_lanes, power_of_two_below(_CPU_BATCH_BYTES // plan.bytes_per_lane))
    else:
        points = math.ceil(points / on.count)
        wanted = max(_CPU_BATCHES_IN_ONE * plan.cpu_lanes, _FEWEST_ACCELERATOR_LANES)
        most = power_of_two_below(min(wanted, on.memory // _ACCELERATOR_SHARE // plan.bytes_per_lane))
    # Powers of two let small sweeps of different sizes share a program.
    return min(most, 1 << (points - 1).bit_length())


def lanes_with_room(past_bytes: int, on: Hardware) -> int:
    """The most points in a batch, if each stores `past_bytes` of its past. A core runs a few lanes at a time."""
    if on.platform != "cpu":
        return power_of_two_below(on.memory // _ACCELERATOR_SHARE // max(1, past_bytes))
    return 1 if _VECTOR_LANES * past_bytes > CORE_BYTES else sys.maxsize


def cores_with_room(past_bytes: int, lanes: int) -> int:
    """How many cores have the memory to run a batch each. XLA may hold a second copy of the past as it starts."""
    each = 2 * min(lanes * past_bytes, max(CORE_BYTES, past_bytes))
    return max(1, min(cores(), free_memory() // max(1, each)))


def power_of_two_below(number: int) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << max(0, number.bit_length() - 1)


def cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    return loky.cpu_count()


def map_on_cores(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """`function` of each item, in order, on a thread for each core. A compiled JAX call releases the GIL."""
    pool = ThreadPoolExecutor(cores(), thread_name_prefix="fdejax")
    try:
        return list(pool.map(lambda item: jax.block_until_ready(function(item)), items))
    finally:
        pool.shutdown(cancel_futures=True)
