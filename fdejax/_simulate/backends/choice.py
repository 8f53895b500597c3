"""Chooses a loop's backend at lowering, since a function is traced before its device is known."""

import os
from collections.abc import Callable
from typing import Any

from fdejax._core.backend_log import note_backend, note_generated_kernel, warn_of_fallback
from fdejax._core.errors import FdejaxError, suggest
from fdejax._jax.programs import UnsupportedError
from fdejax._simulate.backends.generated import cpu, cuda
from fdejax._simulate.backends.loop import Batch, CompilerError, Loop, NotCoveredError, Outputs
from fdejax._simulate.backends.routine import Routine
from fdejax._simulate.backends.xla.run import run_anywhere, run_on_cpu

BACKENDS = ("auto", "generated", "xla")
_GENERATED: dict[str, Callable[[Loop | Routine, Batch], Outputs]] = {"cpu": cpu.run, "cuda": cuda.run}


def check_backend(name: Any) -> str:
    """The validated option `backend`. None means the environment's FDEJAX_BACKEND, or else "auto"."""
    where = ""
    if name is None:
        name, where = os.environ.get("FDEJAX_BACKEND", "").strip().lower() or "auto", " (from FDEJAX_BACKEND)"
    if not isinstance(name, str) or name not in BACKENDS:
        raise FdejaxError(f"There is no backend {name!r:.60}{where}. {suggest(name, BACKENDS)}")
    return name


def run_on(platform: str, loop: Loop | Routine, batch: Batch, *, is_exported: bool, is_partitioned: bool) -> Outputs:
    """Run the loop. Each output has the lanes as its first axis. A program `is_partitioned` if it spans devices."""
    try:
        if loop.backend == "xla":
            raise NotCoveredError("it was asked for")
        if loop.obstacle:
            raise NotCoveredError(loop.obstacle)
        if is_exported:
            raise NotCoveredError("an exported program cannot hold a generated kernel")
        if platform not in _GENERATED:
            raise NotCoveredError("kernels are generated for CPUs and NVIDIA GPUs only")
        if platform != "cpu":
            note_generated_kernel(None)  # the launcher is set up while lowering, so this program cannot be cached
        try:
            return _GENERATED[platform](loop, batch)
        except UnsupportedError as unknown:
            raise NotCoveredError(f"the step holds {unknown}, which the generator does not cover") from None
    except (NotCoveredError, CompilerError) as obstacle:
        if loop.backend == "generated":
            raise FdejaxError(f'backend="generated" cannot be used: {obstacle}.') from None
        if isinstance(obstacle, CompilerError):
            note_generated_kernel(None)  # the fallback is not cached, since a later process may have a compiler
            warn_of_fallback(str(obstacle))
        note_backend(f"xla on {platform}: {obstacle}")
    if platform != "cpu":
        return run_anywhere(loop, batch)
    # An exported program may run on another XLA, and one function of machine code cannot talk to other devices.
    return run_on_cpu(loop, batch, as_one_function=not (is_exported or is_partitioned))
