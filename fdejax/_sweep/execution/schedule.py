"""Hands out runs of whole batches to workers, and gathers what they return."""

import functools
import queue
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from fdejax._core.interrupts import stopping_kernels
from fdejax._sweep.execution import machine
from fdejax._sweep.execution.runner import Job, Notice, Runner
from fdejax._sweep.grid import Grid

_MOST_TASK_BYTES = 4 << 20
_TASKS_IN_FLIGHT = 2  # for each worker
# Threads for each accelerator. Making points and fetching results can take several times as long as its own work.
_FEWEST_FEEDERS, _MOST_FEEDERS = 2, 8
_PATIENCE = 1.0  # seconds that Ctrl-C waits for batches that cannot be stopped

Timed = tuple[list[np.ndarray], float]
Points = Callable[[], np.ndarray]


class Workers(AbstractContextManager["Workers"], Protocol):
    """Threads or a cluster that run a job's batches. Leaving their `with` block stops them."""

    task_seconds: float  # long enough to make the cost of handing out a task negligible

    def count(self) -> int: ...

    def backend(self) -> str:
        """The backend that takes the job's time steps, for the dataset's attributes. Empty if it simulates nothing."""

    def submit(self, points: Points, into: list[np.ndarray] | None = None) -> Any:
        """A future of `timed(runner, points())`. The rows may be put straight `into` these arrays."""


def timed(runner: Runner, points: np.ndarray, into: list[np.ndarray] | None = None) -> Timed:
    start = time.perf_counter()
    return runner(points, into), time.perf_counter() - start


class Threads(Workers):
    """A thread for each core, or several for each accelerator. Unlike processes, they need no main guard."""

    task_seconds = 0.05

    def __init__(self, job: Job, devices: list[Any], batches: int, notice: Notice) -> None:
        if devices[0].platform == "cpu":
            wanted = max(len(devices), machine.cores_with_room(job.program.past_bytes(), job.program.lanes))
        else:
            wanted = len(devices) * min(max(machine.cores() // len(devices), _FEWEST_FEEDERS), _MOST_FEEDERS)
        self._count = min(wanted, batches)
        self._runners = [Runner(job, device, notice) for device in devices[: self._count]]
        for runner in self._runners:
            runner.prepare()
        self._idle: queue.SimpleQueue[Runner] = queue.SimpleQueue()
        for index in range(self._count):
            self._idle.put(self._runners[index % len(self._runners)])
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="fdejax")
        self._futures: weakref.WeakSet[Future[Timed]] = weakref.WeakSet()

    def count(self) -> int:
        return self._count

    def backend(self) -> str:
        return self._runners[0].backend()

    def submit(self, points: Points, into: list[np.ndarray] | None = None) -> Any:
        self._futures.add(future := self._pool.submit(self._work, points, into))
        return future

    def _work(self, points: Points, into: list[np.ndarray] | None) -> Timed:
        runner = self._idle.get()
        try:
            return timed(runner, points(), into)
        finally:
            self._idle.put(runner)

    def __exit__(self, kind: type[BaseException] | None, /, *_: object) -> None:
        for runner in self._runners:
            runner.cancelled.set()
        self._pool.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=True)
        if kind is KeyboardInterrupt:
            with stopping_kernels():
                wait([future for future in self._futures if not future.cancelled()], _PATIENCE)


def _whole_batches(missing: Iterable[range], lanes: int) -> list[range]:
    """The numbers of the batches that hold the missing points, as runs.

    Batch k is always the points from k * lanes on, so a point has the same companions however a sweep is run.
    """
    runs: list[range] = []
    for points in missing:
        first, last = points.start // lanes, -(-points.stop // lanes)
        if runs and first <= runs[-1].stop:
            first = runs.pop().start
        runs.append(range(first, last))
    return runs


def run_batches(
    workers: Workers,
    grid: Grid,
    missing: Iterable[range],
    lanes: int,
    point_bytes: int,
    destination: Callable[[range], list[np.ndarray] | None],
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yield the first point and the rows of each task, in any order, until the `missing` points are done.

    `destination(points)` may give the arrays that their rows are bound for, so that workers can fill them side by side.
    """
    waiting = deque(_whole_batches(missing, lanes))
    left = sum(map(len, waiting))
    most = max(1, _MOST_TASK_BYTES // (lanes * (point_bytes + 8 * len(grid.parameters))))
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    running: dict[int, Any] = {}
    size = 1

    def hand_out() -> None:
        nonlocal left
        slots = _TASKS_IN_FLIGHT * workers.count()
        while waiting and len(running) < slots:
            # Tasks shrink towards the end, so that all workers finish together.
            run, count = waiting.popleft(), max(1, min(size, most, left // slots))
            if len(run) > count:
                waiting.appendleft(run[count:])
            left -= len(run[:count])
            points = range(run.start * lanes, min(run[:count].stop * lanes, grid.size))
            running[points.start] = workers.submit(functools.partial(grid.points, points), destination(points))
            running[points.start].add_done_callback(lambda _, start=points.start: finished.put(start))

    hand_out()
    while running:
        try:
            start = finished.get(timeout=1)  # wakes for Ctrl-C on Windows, and for workers that have joined
        except queue.Empty:
            hand_out()
            continue
        rows, seconds = running.pop(start).result()
        size = round(-(-len(rows[0]) // lanes) * min(8, workers.task_seconds / max(seconds, 1e-9)))
        hand_out()
        yield start, rows
