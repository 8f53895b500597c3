"""Options for XLA's CPU compiler. They change how long a program takes to compile and to run, and nothing else."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jaxlib
import numpy as np

from fdejax._jax.placement import cpu_device, default_platform, on_cores

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Options = Mapping[str, Any]

JAXLIB_VERSION = tuple(map(int, jaxlib.__version__.split(".")[:2]))

# Halves the time to compile, and costs a batch about a fifth of its speed.
LEAN: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# For a long program of small operations that runs once.
UNOPTIMISED = LEAN | {"xla_backend_optimization_level": 0}
# Handing sums of a few numbers to a library costs more than it saves.
SELF_CONTAINED = LEAN | {"xla_cpu_experimental_ynn_fusion_type": ""}
# Each core runs whole batches of its own. Were XLA to split a batch across cores too, they would fight for them,
# and the order of a sum, and so its last bit, would depend on how many there are.
_BATCH = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


def batch_options(own: Options) -> dict[str, Any]:
    """For a batch that runs on one core beside its copies, with its `own` options added."""
    return _accepted({**_BATCH, **own})


def point_program(
    static: int, options: Options = UNOPTIMISED
) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """`jax.jit` with that many leading static arguments, and `options` for a call outside any transformation.

    A call for one concrete point, with or without derivatives, runs on the cores.
    """

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        nested = jax.jit(function, static_argnums=range(static))

        @functools.cache
        def outermost(platform: str) -> Callable[..., Output]:
            return jax.jit(nested, static_argnums=range(static), compiler_options=_if_cpu(platform, options))

        @functools.wraps(function)
        def call(*arguments: Any) -> Output:
            with on_cores():
                # JAX takes options only for the outermost program. Inside another, even a constant is traced.
                leaves = [jax.lax.iota(np.int32, 1), *jax.tree.leaves(arguments[static:])]
                tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
                if all(tracer.to_concrete_value() is not None for tracer in tracers):
                    return (nested if tracers else outermost(default_platform()))(*arguments)
            return nested(*arguments)  # type: ignore[call-arg]

        return call  # type: ignore[return-value]

    return decorate


def run_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """Evaluate a JAX function at once, as one program, even while another is being traced."""
    return jax.device_get(compiled_now(function, *arguments)(*arguments))


def compiled_now(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A small program for arguments like these, which runs at once even while another is being traced."""
    with on_cores(), jax.disable_jit(False):
        compiled = jax.jit(function).lower(*arguments).compile(_if_cpu(default_platform(), UNOPTIMISED))

    def call(*arguments: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*arguments)

    return call


def _if_cpu(platform: str, options: Options) -> dict[str, Any]:
    return _accepted(options) if platform == "cpu" else {}


def _accepted(options: Options) -> dict[str, Any]:
    """XLA's options come and go, and one that it has dropped must cost speed only."""
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    here = jax.sharding.make_single_device_sharding(cpu_device())
    try:
        jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), np.float32, sharding=here)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
