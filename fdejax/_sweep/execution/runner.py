"""Runs a program on any number of points, a batch at a time, on one device."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._sweep.execution.programs import Program


@dataclass(frozen=True)
class Job:
    """A program, with the arguments that all its batches share. It can be pickled."""

    program: Program
    fixed: np.ndarray
    inputs: list[np.ndarray]


class Runner:
    """A job made ready on a device. Any number of threads may call it."""

    def __init__(self, job: Job, device: Any) -> None:
        self._program, self._device = job.program, device
        self._shared = jax.device_put((job.fixed, job.inputs), device)
        self._loaded: tuple[Program, Any] | None = None
        self.cancelled = threading.Event()

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        """Each output, with a row for each column of `points`. Batches are halved for as long as memory runs out."""
        while True:
            program = self._program
            try:
                return self._run(program, points)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                    raise
                if program.lanes == 1:
                    raise FdejaxError(f"Even a single point needs more memory than {self._device} has.") from error
                if self._program is program:  # another thread may have halved it already
                    self._program = replace(program, lanes=program.lanes // 2)

    def prepare(self) -> None:
        """Compile now, in this thread."""
        self(np.empty((len(self._program.swept), 0)))

    def _run(self, program: Program, points: np.ndarray) -> list[np.ndarray]:
        loaded = self._loaded
        if loaded is None or loaded[0] is not program:
            loaded = self._loaded = program, program.compiled(self._device)
        compiled, lanes, count = loaded[1], program.lanes, points.shape[1]
        outputs = [np.empty((count, *row.shape), row.dtype) for row in program.rows().values()]

        def collect(start: int, batch: list[jax.Array]) -> None:
            for output, values in zip(outputs, batch, strict=True):
                output[start : start + lanes] = np.asarray(values)[: count - start]

        # The next batch is queued before the last is read, so that the device never waits for Python.
        previous = None
        for start in range(0, count, lanes):
            if self.cancelled.is_set():
                raise InterruptedError
            batch = points[:, start : start + lanes]
            if batch.shape[1] < lanes:
                batch = np.pad(batch, ((0, 0), (0, lanes - batch.shape[1])), mode="edge")
            queued = start, compiled(np.ascontiguousarray(batch), *self._shared)
            if previous:
                collect(*previous)
            previous = queued
        if previous:
            collect(*previous)
        return outputs
