"""The time loop as a JAX primitive: `vmap` adds lanes, `jvp` adds tangents, and lowering chooses a backend."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fdejax._jax.settings import with_default_promotion
from fdejax._simulate.backends.choice import run_on
from fdejax._simulate.backends.loop import Batch, Loop, Operands, Outputs
from fdejax._simulate.backends.routine import Routine
from fdejax._simulate.backends.tangents import split_outputs, with_tangents
from fdejax._simulate.backends.xla.run import lane_bytes

_loop_p = Primitive("fdejax_time_loop")
_loop_p.multiple_results = True


class _Call(NamedTuple):
    loop: Loop | Routine
    tree: Any  # of the operands
    has_lanes: tuple[bool, ...]  # for each leaf of the operands
    lanes: int
    lane_bytes: int

    @property
    def hidden_bytes(self) -> int:
        return self.lanes * self.lane_bytes

    def batch(self, leaves: Any) -> Batch:
        return Batch(self.tree.unflatten(leaves), self.tree.unflatten(self.has_lanes), self.lanes)


def run_loop(loop: Loop | Routine, operands: Operands) -> Outputs:
    """Take all the steps of one lane. This works under `jax.jit`, `vmap` and `jvp`."""
    operands = jax.tree.map(jnp.asarray, operands)
    outputs = _bind(loop, Batch(operands, jax.tree.map(lambda _: False, operands), 1))
    return jax.tree.map(lambda leaf: leaf[0], outputs)


def _bind(loop: Loop | Routine, batch: Batch) -> Outputs:
    leaves, tree = jax.tree.flatten(batch.operands)
    call = _Call(
        loop, tree, tuple(jax.tree.leaves(batch.has_lanes)), batch.lanes, lane_bytes(loop, batch._replace(lanes=2))
    )
    return jax.tree.unflatten(jax.tree.structure(_outputs_like(batch.operands)), _loop_p.bind(*leaves, call=call))


def _outputs_like(operands: Operands) -> Outputs:
    return Outputs(operands.notes, operands.table_rows)


def _shapes(*leaves: Any, call: _Call) -> list[Any]:
    def shaped(like: Any, has_lanes: bool, rows: tuple[int, ...] = ()) -> Any:
        return jax.core.ShapedArray((call.lanes, *rows, *like.shape[has_lanes:]), like.dtype)

    operands, has_lanes, _ = call.batch(leaves)
    notes = jax.tree.map(shaped, operands.notes, has_lanes.notes)
    as_table = functools.partial(shaped, rows=(call.loop.table_rows,))
    return jax.tree.leaves((notes, jax.tree.map(as_table, operands.table_rows, has_lanes.table_rows)))


def _eagerly(*leaves: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(leaves, call)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(leaves: tuple[Array, ...], call: _Call) -> list[Array]:
    return _loop_p.bind(*leaves, call=call)


@with_default_promotion
def _vmapped(leaves: list[Array], axes: list[int | None], *, call: _Call) -> tuple[list[Array], list[int]]:
    """The batching rule, which merges the mapped axis and the existing lanes into one axis of lanes."""
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)

    def merged(leaf: Array, axis: int | None, has_lanes: bool) -> Array:
        if axis is None and not has_lanes:
            return leaf
        leaf = leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        leaf = leaf if has_lanes else leaf[:, None]
        return jnp.broadcast_to(leaf, (size, call.lanes, *leaf.shape[2:])).reshape(size * call.lanes, *leaf.shape[2:])

    has_lanes = tuple(had or axis is not None for had, axis in zip(call.has_lanes, axes, strict=True))
    wider = call._replace(has_lanes=has_lanes, lanes=size * call.lanes)
    outputs = _loop_p.bind(*map(merged, leaves, axes, call.has_lanes), call=wider)
    return [output.reshape(size, call.lanes, *output.shape[1:]) for output in outputs], [0] * len(outputs)


@with_default_promotion
def _differentiated(leaves: list[Array], tangents: list[Any], *, call: _Call) -> tuple[list[Array], list[Any]]:
    moving = call.tree.unflatten([None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents])
    values, slopes = split_outputs(_bind(*with_tangents(call.loop, call.batch(leaves), moving)))
    return values, [
        ad.Zero(jax.typeof(value).to_tangent_aval()) if slope is None else slope
        for value, slope in zip(values, slopes, strict=True)
    ]


@with_default_promotion
def _lowered(platform: str, context: Any, *values: Any, call: _Call) -> Any:
    is_exported = context.module_context.lowering_parameters.for_export
    is_partitioned = getattr(context.module_context.axis_context, "num_devices", None) != 1

    def run(*leaves: Array) -> list[Array]:
        if not call.lanes:
            return [jnp.zeros(output.shape, output.dtype) for output in _shapes(*leaves, call=call)]
        outputs = run_on(
            platform, call.loop, call.batch(leaves), is_exported=is_exported, is_partitioned=is_partitioned
        )
        return jax.tree.leaves(outputs)

    return mlir.lower_fun(run)(context, *values)


_loop_p.def_effectful_abstract_eval(lambda *leaves, call: (_shapes(*leaves, call=call), call.loop.effects))
_loop_p.def_impl(_eagerly)
batching.primitive_batchers[_loop_p] = _vmapped
ad.primitive_jvps[_loop_p] = _differentiated
mlir.register_lowering(_loop_p, functools.partial(_lowered, "another device"))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_loop_p, functools.partial(_lowered, _platform), platform=_platform)
