"""Where small work runs. A GPU is slower than one core at a single trajectory, a single τ* or a fit."""

import contextlib
from typing import Any

import jax

from fdejax._jax.forks import refuse_if_forked

CORE_BYTES = 128 << 20  # the working memory for the points that one core runs together


def cpu_device() -> Any | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def on_cores() -> contextlib.AbstractContextManager[Any]:
    """A context in which the CPU is the default device, unless the user has picked one with `jax.default_device`."""
    refuse_if_forked()
    if jax.default_device.value is not None or jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    return jax.default_device(cpu_device())


def devices() -> list[Any]:
    """This process's devices, narrowed to the device or platform that `jax.default_device` picks, if any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def default_platform() -> str:
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))
