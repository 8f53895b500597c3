"""`equilibria`: every resting state that a thorough search finds."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._analysis.balance import Balance
from fdejax._analysis.choice import Choice, choose
from fdejax._analysis.conservation import totals_hold
from fdejax._analysis.disease_free import find_disease_free
from fdejax._analysis.elimination import eliminate, plan_elimination
from fdejax._analysis.endemic import endemic_candidates
from fdejax._analysis.equilibrium import name_states
from fdejax._analysis.faces import invariant_faces
from fdejax._analysis.steady_state import find_nearby, typical_sizes
from fdejax._core.derivatives import Parameters
from fdejax._core.errors import FdejaxError
from fdejax._core.newton import find_root, is_simple, vanishes
from fdejax._jax.compiling import point_program
from fdejax._model.model import Model
from fdejax._model.parameters import resolve
from fdejax._model.system import System

_STARTS = 1024  # shared among the faces
_FEWEST_STARTS = 32  # on each face
_CURVE_SLOTS = 8


class _Roots(NamedTuple):
    values: Array  # (count, active states)
    found: Array
    simple: Array


def equilibria(
    model: Model, params: Mapping[str, Any] | None = None, *, time: float | None = None
) -> list[dict[str, float]]:
    """The model's equilibria, stable or not, each as a dict that `at=` accepts. It cannot be traced.

    For an epidemic model they are the non-negative ones, by rising infected total. Conserved totals keep their
    value in `initial`. This is a search, not a proof: it follows the curve of endemic states, and runs Newton's
    method from about a thousand starts, spread over every set of states that can persist without the rest.

    >>> import fdejax as fx
    >>> for state in fx.equilibria(fx.load_model("si")):
    ...     print({name: round(value, 6) for name, value in state.items()})
    {'S': 0.0, 'I': 0.0}
    {'S': 10.6, 'I': 0.0}
    {'S': 9.4, 'I': 12.0}
    """
    time, system, p = choose(model, None, time).time, model._system, resolve(model, params)
    if any(isinstance(value, jax.core.Tracer) for value in p.values()):
        raise FdejaxError("equilibria returns a list of any length, so JAX cannot trace it. Use fx.equilibrium.")
    if not totals_hold(system, p):
        raise FdejaxError(
            "The rates of some states cancel, but their orders differ, so their total is not conserved and the "
            "equilibria form a line. Give those states one order."
        )
    balance = Balance.of(system, time, p)
    roots, sizes = _principal_roots(system, time, p)
    roots = jax.tree.map(lambda *both: np.concatenate(both), roots, _scattered_roots(system, time, p, sizes))
    values, on_a_line = _distinct(roots, np.asarray(sizes))
    if on_a_line:
        warnings.warn("Some equilibria are not isolated, and are left out of the list.", stacklevel=2)
    values.sort(key=lambda y: (y[balance.infected].sum(), *y))
    states = [name_states(system, time, p, jnp.array(balance.whole(list(y)))) for y in values]
    return [{name: float(value) + 0.0 for name, value in state.items()} for state in states]


def _distinct(roots: _Roots, sizes: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Each root once, and whether any were left out for lying on a line."""
    kept: list[np.ndarray] = []

    def near(others: Any, y: np.ndarray, relative: float, absolute: float) -> np.ndarray:
        return (abs(np.reshape(others, (-1, len(y))) - y) <= relative * abs(y) + absolute * sizes).all(axis=1)

    for y in roots.values[roots.found & roots.simple]:
        if not near(kept, y, 1e-7, 1e-14).any():
            kept.append(y)
    # Searches that end on a multiple root meet there, while those that end on a line are spread along it.
    multiple, isolated = roots.values[roots.found & ~roots.simple], list(kept)
    for y in multiple:
        if not near(kept, y, 1e-4, 1e-6).any():
            met = near(multiple, y, 1e-4, 1e-6)
            if met.sum() == 1:
                return isolated, True
            kept.append(np.median(multiple[met], axis=0))
    return kept, False


def _sizes(balance: Balance, *states: Array) -> Array:
    return typical_sizes(jnp.nanmax(abs(jnp.array([balance.initial, *states])), axis=0), balance.initial)


@point_program(static=2)
def _principal_roots(system: System, time: float, p: Parameters) -> tuple[_Roots, Array]:
    """Those that `equilibrium` chooses among, and the size that they suggest for each state."""
    balance = Balance.of(system, time, p)
    if not system.infected:
        y, found = find_nearby(balance, Choice("near", time))
        roots = _Roots(y[None], found[None], is_simple(balance, y, balance.initial)[None])
        return roots, _sizes(balance, jnp.where(found, y, jnp.nan))
    free, settled = find_disease_free(balance)
    if plan := plan_elimination(system, time):
        state, exists, simple = eliminate(balance, plan)
        values, found = balance.pick(state), exists & simple
    else:
        values, found, _ = endemic_candidates(balance, _CURVE_SLOTS)
        simple = jax.vmap(lambda y: is_simple(balance, y, balance.initial))(values)
    roots = _Roots(jnp.vstack([balance.pick(free), values]), jnp.append(settled, found), jnp.append(True, simple))
    return roots, _sizes(balance, *jnp.where(roots.found[:, None], roots.values, jnp.nan))


@point_program(static=2)
def _scattered_roots(system: System, time: float, p: Parameters, sizes: Array) -> _Roots:
    balance, random = Balance.of(system, time, p), np.random.default_rng(0)
    faces = invariant_faces(system, time)[0]
    each = max(_STARTS // len(faces), _FEWEST_STARTS)
    present = np.repeat(faces, each, axis=0)
    count = len(present)
    # Every other search divides each rate by its own state, so that zeros on the boundary do not hide the rest.
    divided = np.arange(count)[:, None] % 2 == 1
    spread = random.uniform(0.3, 3, (count, 1))
    factors = 10 ** (spread * (random.uniform(-1, 1, (count, 1)) + random.uniform(-1, 0.5, present.shape)))
    if not system.infected:
        factors *= np.where(divided, 1, random.choice([-1, 1], present.shape))
    starts = (factors * present * sizes).at[-each].set(balance.initial)

    def search(present: Array, divided: Array, start: Array) -> _Roots:
        y, found = find_root(balance.within(present), start, per_capita=divided & balance.differential)
        y = jnp.where(~divided & (abs(y) < 1e-15 * sizes), 0, y)
        found &= jnp.all(vanishes(balance, y, sizes * present) & ((y >= 0) | (not system.infected)))
        # A face inside a line of equilibria, as S = 0 of an epidemic with no births, is not a point of its own.
        return _Roots(y, found, is_simple(balance.within(present | ~balance.infected), y, sizes))

    return jax.vmap(search)(jnp.asarray(present), jnp.asarray(divided), starts)
