"""Hands out runs of whole batches to workers, and gathers what they return."""

import queue
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from fdejax._sweep.execution import machine
from fdejax._sweep.execution.runner import Job, Runner
from fdejax._sweep.grid import Grid

_MOST_TASK_BYTES = 4 << 20
_TASKS_IN_FLIGHT = 2  # for each worker

Timed = tuple[list[np.ndarray], float]


class Workers(Protocol):
    task_seconds: float  # long enough to make the cost of handing out a task negligible

    def count(self) -> int: ...

    def submit(self, points: np.ndarray) -> Any:
        """A future of `timed(runner, points)`."""

    def close(self, unfinished: Iterable[Any]) -> None: ...


def timed(runner: Runner, points: np.ndarray) -> Timed:
    start = time.perf_counter()
    return runner(points), time.perf_counter() - start


class Threads:
    """A thread for each core, or for each accelerator. Unlike processes, they need no main guard."""

    task_seconds = 0.05

    def __init__(self, job: Job, batches: int) -> None:
        devices = machine.devices()
        wanted = max(len(devices), machine.cores() if devices[0].platform == "cpu" else 1)
        self._count = min(wanted, batches)
        self._runners = [Runner(job, device) for device in devices[: self._count]]
        for runner in self._runners:
            runner.prepare()
        self._idle: queue.SimpleQueue[Runner] = queue.SimpleQueue()
        for index in range(self._count):
            self._idle.put(self._runners[index % len(self._runners)])
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="fdejax")

    def count(self) -> int:
        return self._count

    def submit(self, points: np.ndarray) -> Any:
        return self._pool.submit(self._work, points)

    def _work(self, points: np.ndarray) -> Timed:
        runner = self._idle.get()
        try:
            return timed(runner, points)
        finally:
            self._idle.put(runner)

    def close(self, unfinished: Iterable[Any]) -> None:
        for runner in self._runners:
            runner.cancelled.set()
        self._pool.shutdown(cancel_futures=True)


def whole_batches(missing: Iterable[range], lanes: int) -> list[range]:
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
    runs: list[range],
    *,
    lanes: int,
    point_bytes: int,
    receive: Callable[[int, list[np.ndarray]], None],
) -> None:
    """Call `receive(first_point, rows)`, in this thread and in any order, until all `runs` are done."""
    waiting, left = deque(runs), sum(map(len, runs))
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
            start, stop = run.start * lanes, min(run[:count].stop * lanes, grid.size)
            running[start] = workers.submit(grid.points(np.arange(start, stop)))
            running[start].add_done_callback(lambda _, start=start: finished.put(start))

    try:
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
            receive(start, rows)
    finally:
        workers.close(running.values())
