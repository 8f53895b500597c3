"""Runs a program on any number of points, a batch at a time, on one device."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._jax.settings import is_out_of_memory
from fdejax._sweep.execution.programs import Program

_QUEUED_ON_AN_ACCELERATOR = 2  # batches: enough to keep it busy, and few enough for its memory and for Ctrl-C

Notice = Callable[[], contextlib.AbstractContextManager[None]]  # shown while a program is being compiled


@dataclass(frozen=True)
class Job:
    """A program, with the arguments that all its batches share. It can be pickled."""

    program: Program
    fixed: np.ndarray
    inputs: list[np.ndarray]


class Runner:
    """A job made ready on a device. Any number of threads may call it, and so overlap their copies with its work."""

    def __init__(self, job: Job, device: Any, notice: Notice = contextlib.nullcontext) -> None:
        self._program, self._device, self._notice = job.program, device, notice
        self._shared = jax.device_put((job.fixed, job.inputs), device)
        self._loaded: dict[Program, Any] = {}
        self._queued: deque[list[jax.Array]] = deque()
        self._loading, self._queueing = threading.Lock(), threading.Lock()
        self.cancelled = threading.Event()

    def __call__(self, points: np.ndarray, into: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """Each output, with a row for each column of `points`. Batches are halved for as long as memory runs out."""
        outputs = into or [np.empty((points.shape[1], *row.shape), row.dtype) for row in self._program.rows().values()]
        while True:
            program = self._program
            try:
                with jax.enable_x64(True):  # the caller may have turned it on for its own thread alone
                    self._run_stages(program, points, outputs)
                return outputs
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # a repeated call raises ValueError
                if not is_out_of_memory(error):
                    raise
                if program.lanes == 1:
                    raise FdejaxError(f"Even a single point needs more memory than {self._device} has.") from error
                if self._program is program:  # another thread may have halved it already
                    self._program = replace(program, lanes=program.lanes // 2)

    def prepare(self) -> None:
        """Compile now, in this thread."""
        self(np.empty((len(self._program.swept), 0)))

    def backend(self) -> str:
        """The name of the backend that takes the program's time steps. Empty if it simulates nothing."""
        return self._program.backend(self._device)

    def _run_stages(self, program: Program, points: np.ndarray, outputs: list[np.ndarray]) -> None:
        if program.second_stage is None:
            return self._run(program, points, outputs)
        left = np.empty(points.shape[1], bool)
        self._run(program, points, [*outputs, left])
        if left.any():
            again = [output[left] for output in outputs]
            self._run(program.for_points_left(), points[:, left], again)
            for output, rows in zip(outputs, again, strict=True):
                output[left] = rows
        return None

    def _load(self, program: Program) -> Any:
        if program not in self._loaded:
            with self._loading, self._notice():
                self._loaded[program] = program.compiled(self._device)
        return self._loaded[program]

    def _run(self, program: Program, points: np.ndarray, outputs: list[np.ndarray]) -> None:
        compiled, lanes, count = self._load(program), program.lanes, points.shape[1]
        started: deque[tuple[int, list[jax.Array]]] = deque()

        def collect() -> None:
            start, batch = started.popleft()
            for output, values in zip(outputs, batch, strict=True):
                output[start : start + lanes] = np.asarray(values)[: count - start]

        # The next batch is queued before the last is read, so that the device never waits for Python.
        try:
            for start in range(0, count, lanes):
                batch = points[:, start : start + lanes]
                if batch.shape[1] < lanes:
                    batch = np.pad(batch, ((0, 0), (0, lanes - batch.shape[1])), mode="edge")
                started.append((start, self._start(compiled, np.ascontiguousarray(batch))))
                if len(started) > 1:
                    collect()
            while started:
                collect()
        finally:
            _wait_for([batch for _, batch in started])  # so that no batch is still running after an error

    def _start(self, compiled: Any, points: np.ndarray) -> list[jax.Array]:
        if self._device.platform == "cpu":
            return self._unless_cancelled(compiled, points)
        there = jax.device_put(points, self._device)
        with self._queueing:
            if len(self._queued) == _QUEUED_ON_AN_ACCELERATOR:
                _wait_for(self._queued.popleft())
            self._queued.append(batch := self._unless_cancelled(compiled, there))
        for values in batch:
            values.copy_to_host_async()
        return batch

    def _unless_cancelled(self, compiled: Any, points: Any) -> list[jax.Array]:
        if self.cancelled.is_set():
            raise InterruptedError
        return compiled(points, *self._shared)


def _wait_for(arrays: Any) -> None:
    """Wait until the arrays are computed. Any error is left to be raised where they are read."""
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        jax.block_until_ready(arrays)
