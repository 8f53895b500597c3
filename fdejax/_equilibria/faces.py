"""The invariant faces of the non-negative orthant: one strain alone, say, or prey without the predator.

A face is the set of points at which given states are present and the rest are 0. It is invariant if they stay 0.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array

from fdejax._core.errors import FdejaxError
from fdejax._equilibria.conservation import active_states, conserved_totals
from fdejax._equilibria.jacobian import far_parameters
from fdejax._equilibria.problem import rates_at_rest, rates_without_cancellation
from fdejax._jax.cache import remembered
from fdejax._jax.compiling import compiled_now
from fdejax._model.stacked import at_rest, stacked_infections, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters

MOST_FACES = 1024  # each costs a search. This is ten states that can die out independently
_PROBES = 8  # random points, spread over four decades. There are as many `far_parameters`
_ABSENT = 1e-150  # not zero, which would give 0/0 in a term such as S*I/N
_ROUNDING = 1e-12  # of a rate's terms
_FED = 1e-30  # a rate above this does not come from the absent states: it is far from both _ABSENT and 1


@remembered
def invariant_faces(system: System, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Masks over the active states, one a row, that the flow cannot leave; and whether each can hold an infection.

    They are read off the rates at random states and parameters. One too many costs time and no more, as every
    equilibrium found is checked against all the equations.
    """
    active, random = np.array(active_states(system)), np.random.default_rng(0)
    states = random.uniform(0.5, 1.5, (len(system.states), _PROBES)) * np.logspace(-1, 3, _PROBES)
    p = system.parameters_from(random.uniform(0.2, 0.9, (system.parameter_count, _PROBES)))

    far = far_parameters(system)

    def flows_at(y: Array, p: Parameters) -> list[Array]:
        return [flows(system, time, p, at_rest(system, y)) for flows in (stacked_rates, stacked_infections)]

    flows = compiled_now(jax.vmap(flows_at, -1, -1), states, p)

    @functools.cache
    def close(present: frozenset[int]) -> tuple[frozenset[int], bool]:
        # At far values a trace of an absent state could count, so there it is 0, and a 0/0 shows nothing.
        both = zip(flows(_only(present, states), p), flows(_only(present, states, 0), far), strict=True)
        rates, infections = (np.hstack([np.abs(x), np.where(np.isfinite(y), np.abs(y), 0)]) > _FED for x, y in both)
        filled = present | set(active[rates[active].any(axis=1)].tolist())
        return close(filled) if filled != present else (present, bool(infections.any()))

    totals = [set(np.flatnonzero(weights)) for weights in conserved_totals(system) if (weights >= 0).all()]
    faces, fades = dict([close(frozenset())]), _test_of_fading(system, time, states, p)
    waiting = list(faces)
    while waiting:
        smaller = waiting.pop()
        # A total cannot be empty. Filling the totals one at a time avoids listing every combination of empty ones.
        candidates = next((sorted(total) for total in totals if not total & smaller), active)
        for seed in (int(i) for i in candidates if i not in smaller):
            face, infects = close(smaller | {seed})
            if face not in faces and not fades(seed, face):
                faces[face] = infects
                waiting.append(face)
        if len(faces) > MOST_FACES:
            raise FdejaxError(
                f"This model's states can die out in over {MOST_FACES} combinations, too many to search. "
                "Give at= a dict of values near the equilibrium that you mean."
            )
    kept = sorted((face for face in faces if all(face & total for total in totals)), key=lambda f: (len(f), sorted(f)))
    return np.array([np.isin(active, list(face)) for face in kept]), np.array([faces[face] for face in kept])


def _only(present: Collection[int], states: np.ndarray, absent: float = _ABSENT) -> np.ndarray:
    return np.where(np.isin(range(len(states)), list(present))[:, None], states, absent)


def _test_of_fading(system: System, time: float, states: np.ndarray, p: Parameters) -> Callable[[int, Any], bool]:
    """A test of whether a state only drains on a face, and could not grow by itself on any other.

    The recovered do so where nobody is infected. Such a face holds no equilibrium, and n groups have 2ⁿ of them.
    """
    if not (system.variables.is_indexed and system.infected):
        return lambda state, face: False
    variables, rates = system.variables, functools.partial(rates_at_rest, system, time)
    term_sizes = rates_without_cancellation(system, time)

    def gains_and_losses(y: Array, p: Parameters) -> tuple[Array, Array]:
        net, sizes = (join(function(variables.split(y), p)) for function in (rates, term_sizes))
        return sizes + net, sizes - net

    program = compiled_now(jax.vmap(gains_and_losses, -1, -1), states, p)
    everyone, far = frozenset(range(len(states))), far_parameters(system)

    @functools.cache
    def flows(present: frozenset[int]) -> np.ndarray:
        return np.array(program(_only(present, states), p))

    @functools.cache
    def gains_far_off(present: frozenset[int]) -> np.ndarray:
        gain, loss = np.array(program(_only(present, states, 0), far))
        return np.asarray((gain > _ROUNDING * abs(loss) + _FED).any(axis=1))

    def fades(state: int, face: frozenset[int]) -> bool:
        (gain, loss), (full_gain, full_loss), (others_gain, _) = (
            flows(present)[:, state] for present in (face, everyone, everyone - {state})
        )
        feeds_itself = full_gain - others_gain > _ROUNDING * (full_gain + full_loss)
        return bool(
            ((loss > _FED) & (gain <= _ROUNDING * loss) & ~feeds_itself).all() and not gains_far_off(face)[state]
        )

    return fades


def endemic_faces(system: System, time: float) -> np.ndarray:
    """The invariant faces on which there are new infections, and always the one with every state present."""
    masks, infects = invariant_faces(system, time)
    return masks[infects | masks.all(axis=1)]
