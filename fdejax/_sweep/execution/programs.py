"""Batch functions as compiled programs, cached by what they compute and by the shapes of their arguments."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from fdejax._core.backend_log import described
from fdejax._jax.cache import Executable, executable, remembered
from fdejax._jax.compiling import batch_options
from fdejax._jax.programs import hidden_bytes
from fdejax._jax.settings import with_default_promotion
from fdejax._model.plan import Kernel, is_deferred
from fdejax._numerics.blocks import Shape, size_of, split
from fdejax._sweep.fields import Field, flatten

_KEPT = 32  # programs, for each device
_FEWER_LEFT = 8
_compiling = threading.Lock()


@dataclass(frozen=True)
class Program:
    """The part of a sweep that is compiled in. It is called as `(points, fixed, inputs)` and gives a list of arrays."""

    kernel: Kernel
    name: str  # of a bare result
    swept: tuple[str, ...]  # the rows of `points`
    fixed: tuple[tuple[str, Shape], ...]  # the blocks of `fixed`
    input_tree: Any
    input_types: tuple[jax.ShapeDtypeStruct, ...]
    cpu_compiler_options: tuple[tuple[str, Any], ...]
    lanes: int
    # With a second stage, the program's last array says which points are left to that stage.
    second_stage: Kernel | None = None

    def for_points_left(self) -> "Program":
        """The second stage, in smaller batches, as few points need it."""
        assert self.second_stage is not None
        return replace(self, kernel=self.second_stage, second_stage=None, lanes=max(1, self.lanes // _FEWER_LEFT))

    @remembered
    def rows(self) -> dict[Field, jax.ShapeDtypeStruct]:
        """The shape and dtype of each output at one point. This may trace, and does not compile."""
        return _trace(self)[1]

    @remembered
    def past_bytes(self) -> int:
        """The room that one point's simulations take for their past, with its derivatives. This may trace too."""
        return hidden_bytes(_trace(self)[0]) // self.lanes

    def compiled(self, device: Any) -> Any:
        with _compiling:  # without the lock, every thread of a cluster's worker would compile its own copy
            return _compiler_for(device)(self).run

    def backend(self, device: Any) -> str:
        with _compiling:
            return described(_compiler_for(device)(self).backends)


@functools.lru_cache(maxsize=_KEPT)
@with_default_promotion  # a second stage is traced in a worker's thread
def _trace(program: Program) -> tuple[Any, dict[Field, jax.ShapeDtypeStruct]]:
    rows: dict[Field, jax.ShapeDtypeStruct] = {}

    def batch(points: Array, fixed: Array, inputs: list[Array]) -> list[Array]:
        own, shapes = dict(zip(program.swept, points, strict=True)), dict(program.fixed)
        shared = dict(zip(shapes, split(fixed, list(shapes.values())), strict=True))
        result = program.kernel(own, shared, jax.tree.unflatten(program.input_tree, inputs))
        left = [jax.vmap(is_deferred)(jax.tree.leaves(result))] if program.second_stage else []
        kept = {
            field: jnp.asarray(value)
            for field, value in flatten(result, program.name, has_lanes=True).items()
            if field.role != "coordinate"
        }
        rows.update({field: jax.ShapeDtypeStruct(value.shape[1:], value.dtype) for field, value in kept.items()})
        return [*kept.values(), *left]

    return jax.make_jaxpr(batch)(*_arguments(program)), rows


def _arguments(program: Program) -> tuple[Any, ...]:
    points = jax.ShapeDtypeStruct((len(program.swept), program.lanes), np.float64)
    fixed = jax.ShapeDtypeStruct((size_of([shape for _, shape in program.fixed]),), np.float64)
    return points, fixed, list(program.input_types)


@functools.cache
def _compiler_for(device: Any) -> Callable[[Program], Executable]:
    @functools.lru_cache(maxsize=_KEPT)
    def compile_program(program: Program) -> Executable:
        options = batch_options(dict(program.cpu_compiler_options))
        return executable(program, functools.partial(_lower, program, device), options, device)

    return compile_program


def _lower(program: Program, device: Any) -> Any:
    # Lowering for a device would run the batch function's Python again, so it is given the traced program.
    traced = jaxpr_as_fun(_trace(program)[0])

    @jax.jit  # a fresh function, since JAX would not lower an old one again, and no backend would be logged
    def sweep_batch(points: Array, fixed: Array, inputs: list[Array]) -> list[Array]:
        return traced(points, fixed, *inputs)

    here = jax.sharding.make_single_device_sharding(device)
    arguments = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=here), _arguments(program))
    return sweep_batch.lower(*arguments)
