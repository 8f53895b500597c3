"""Control flow that stays cheap under `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

Tree = TypeVar("Tree")

_SHARES, _FEWEST_AT_ONCE = 4, 8  # empirical


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` of every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def only_where(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Like `jax.lax.cond`, but a batch in which no lane needs `compute` skips it."""
    return jax.lax.while_loop(lambda carry: carry[0], lambda _: (jnp.asarray(False), compute()), (needed, otherwise))[1]


def decided_once(status: Array) -> Array:
    """`status` unchanged, but computed once, so that all the fields that depend on it see the same value.

    XLA otherwise repeats the tests for each field, with other rounding, and a close one may fall either way. XLA drops
    an `optimization_barrier` too early to prevent that, but keeps this loop, which no status is low enough to enter.
    """
    return jax.lax.while_loop(lambda code: code < -100, lambda code: code // 2, status)


def while_in_turns(condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`jax.lax.while_loop` for a costly body, where some lanes need far more turns than others. It has no derivative.

    Under `jax.vmap` a plain loop runs every lane until the last has finished. Here each turn takes a quarter of the
    batch, from among the unfinished lanes.
    """
    leaves, tree = jax.tree.flatten(start)

    def turn(*leaves: Array) -> tuple[list[Array], Array]:
        moved = body(jax.tree.unflatten(tree, leaves))
        return jax.tree.leaves(moved), condition(moved)

    # The values that the body closes over may have lanes too, so they are made arguments.
    traced = jax.make_jaxpr(turn)(*leaves)
    leaves = [jnp.asarray(leaf, shape.dtype) for leaf, shape in zip(leaves, traced.out_avals, strict=False)]

    def advance(outside: list[Array], carry: list[Array]) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, outside))(*carry[:-1])

    @custom_vmap
    def loop(outside: list[Array], carry: list[Array]) -> list[Array]:
        return jax.lax.while_loop(lambda carry: carry[-1], functools.partial(advance, outside), carry)

    @loop.def_vmap
    def _(lanes: int, have_lanes: Any, outside: list[Array], carry: list[Array]) -> tuple[list[Array], list[bool]]:
        carry = [
            x if has else jnp.broadcast_to(x, (lanes, *jnp.shape(x)))
            for x, has in zip(carry, have_lanes[1], strict=True)
        ]
        advance_all = jax.vmap(advance, in_axes=([0 if has else None for has in have_lanes[0]], 0))
        return _take_turns(advance_all, outside, have_lanes[0], carry), [True] * len(carry)

    return jax.tree.unflatten(
        tree, loop(*jax.lax.stop_gradient((list(traced.consts), [*leaves, condition(start)])))[:-1]
    )


def _take_turns(
    advance: Callable[..., list[Array]], outside: list[Array], have_lanes: list[bool], start: list[Array]
) -> list[Array]:
    """Advance a share of the lanes at a time until all finish. The carry's last entry marks the unfinished lanes."""
    lanes = len(start[-1])
    at_once = max(lanes // _SHARES, min(lanes, _FEWEST_AT_ONCE))

    def turn(carry: list[Array]) -> list[Array]:
        # Spare places get an index past the last lane, and their results are dropped.
        chosen = jnp.flatnonzero(carry[-1], size=at_once, fill_value=lanes)
        taken = jnp.where(chosen < lanes, chosen, chosen[0])

        def take(x: Array) -> Array:
            return jnp.asarray(x).at[taken].get(mode="promise_in_bounds", wrap_negative_indices=False)

        moved = advance(
            [take(x) if has else x for x, has in zip(outside, have_lanes, strict=True)], list(map(take, carry))
        )
        place = jnp.cumsum(carry[-1]) - 1
        has_moved = carry[-1] & (place < at_once)
        return [
            jnp.where(has_moved.reshape(-1, *[1] * (old.ndim - 1)), new.at[place].get(mode="clip"), old)
            for old, new in zip(carry, moved, strict=True)
        ]

    return jax.lax.while_loop(lambda carry: carry[-1].any(), turn, start)
