"""Compiles and runs programs, with XLA options for a CPU that change only the time to compile and to run."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from fdejax._jax.cache import Executable, accepted, executable
from fdejax._jax.placement import default_platform, devices, on_cores

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Options = Mapping[str, Any]

_KEPT = 512  # how many compiled programs of single calls stay in memory

# The older emitters halve the time to compile, and cost a batch about a fifth of its speed.
# Handing sums of a few numbers to a library costs more than it saves.
_LEAN: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
# Generating machine code takes most of the compile time, so it is done in parallel. XLA's 32 parts are too many.
SELF_CONTAINED = _LEAN | {"xla_cpu_parallel_codegen_split_count": 6}
# These options suit a long program of small operations that runs once. The disabled passes copy each loop, with those
# inside it, to look for a trip count, which a search does not have. They take a third of the compile time.
UNOPTIMISED = _LEAN | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,cpu-parallel-task-assigner",
}
# Each core runs whole batches of its own. Were XLA to split a batch across cores too, they would fight for them,
# and the order of a sum, and so its last bit, would depend on how many there are.
_BATCH = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


def batch_options(own: Options) -> dict[str, Any]:
    """The options for a batch that runs on one core while others run on the rest, with its `own` options added."""
    return {**_BATCH, **own}


def point_program(
    static: int, options: Options = UNOPTIMISED
) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """`jax.jit` with that many leading static arguments, and `options` for a call outside any transformation.

    A call for one concrete point, with or without derivatives, runs on the CPU. If a static argument
    `has_large_arrays`, the program is optimised whatever the `options`.
    """

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        nested = jax.jit(function, static_argnums=range(static))

        @functools.wraps(function)
        def call(*arguments: Any) -> Output:
            with on_cores():
                # JAX takes options only for the outermost program. Inside another, even a constant is traced.
                leaves = [jax.lax.iota(np.int32, 1), *jax.tree.leaves(arguments[static:])]
                tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
                if not tracers:
                    is_large = any(getattr(argument, "has_large_arrays", False) for argument in arguments[:static])
                    own = SELF_CONTAINED if is_large else options
                    return run_compiled(function, arguments[:static], arguments[static:], own, jitted=nested)
                if all(tracer.to_concrete_value() is not None for tracer in tracers):
                    return nested(*arguments)  # type: ignore[call-arg]
            return nested(*arguments)  # type: ignore[call-arg]

        return call  # type: ignore[return-value]

    return decorate


def run_compiled(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    options: Options,
    jitted: Callable[..., Any] | None = None,
) -> Any:
    """`function(*static, *arguments)` on concrete values, as a program that the cache keeps.

    It runs on its arrays' device, or else the default one. `jitted` is a `jax.jit` of `function`, to share its trace.
    """
    leaves, tree = jax.tree.flatten(arguments)
    homes = {device for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed for device in leaf.devices()}
    if len(homes) > 1 or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return (jitted or function)(*static, *arguments)
    device = homes.pop() if homes else devices()[0]
    program = _program(function, static, tree, tuple(map(jax.typeof, leaves)), tuple(options.items()), device)
    return program.ready(jitted or function).run(*arguments)


class _LazyExecutable:
    """A program that is compiled by the first thread that needs it, while any others wait."""

    def __init__(self, *identity: Any) -> None:
        self._identity, self._lock = identity, threading.Lock()
        self._executable: Executable | None = None

    def ready(self, traced: Callable[..., Any]) -> Executable:
        function, static, tree, types, options, device = self._identity
        with self._lock:
            if self._executable is None:
                here = jax.sharding.make_single_device_sharding(device)
                shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=here, weak_type=x.weak_type) for x in types]
                fresh = jax.jit(lambda *arguments: traced(*static, *arguments))
                lower = functools.partial(fresh.lower, *tree.unflatten(shapes))
                self._executable = executable((function, static, tree, types), lower, dict(options), device)
            return self._executable


_program = functools.lru_cache(maxsize=_KEPT)(_LazyExecutable)


def run_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """Evaluate a JAX function at once, as one program, even while another is being traced."""
    return jax.device_get(compiled_now(function, *arguments)(*arguments))


def run_shared(function: Callable[..., Any], static: Any, *arguments: Any) -> Any:
    """Like `run_now` for `function(static, *arguments)`, but as a program that the cache keeps."""
    options = SELF_CONTAINED if getattr(static, "has_large_arrays", False) else UNOPTIMISED
    with on_cores(), jax.disable_jit(False):
        return run_compiled(function, (static,), arguments, options)


def compiled_now(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A small program for arguments like these, which runs at once even while another is being traced."""
    with on_cores(), jax.disable_jit(False):
        compiled = jax.jit(function).lower(*arguments).compile(accepted(UNOPTIMISED, default_platform()))

    def call(*arguments: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*arguments)

    return call
