"""The directions in which an equilibrium is not fixed: conserved totals, and states that only accumulate."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._model.system import System
from fdejax._model.totals import echelon
from fdejax._numerics.derivatives import Parameters

_CANCELS = 1e-14  # of the slopes in a total: what rounding may leave of their sum


class Laws(NamedTuple):
    weights: np.ndarray  # rows c. Each is 1 at its own pivot, and 0 at the other pivots and at those of the totals
    pivots: tuple[int, ...]  # the states whose equations these conserved totals or integrals make redundant


def accumulating_variables(system: System) -> tuple[int, ...]:
    """The uninfected variables of an epidemic model that no rate reads, such as deaths. The analysis omits them."""
    return tuple(v for v in system.unread_variables if v not in system.infected_variables) if system.infected else ()


@functools.lru_cache(maxsize=256)
def accumulators(system: System) -> tuple[int, ...]:
    """The states of the `accumulating_variables`."""
    return system.variables.states_of(accumulating_variables(system))


def active_states(system: System) -> tuple[int, ...]:
    """The states that are not accumulators."""
    return tuple(sorted(set(range(len(system.states))).difference(accumulators(system))))


def conserved_totals(system: System) -> np.ndarray:
    """Rows c with cᵀf ≡ 0 that involve no accumulator. Each is 1 at its own state in `total_pivots`, else 0 there."""
    return _totals(system).weights


def total_pivots(system: System) -> tuple[int, ...]:
    """For each conserved total, the state whose equation it makes redundant: an uninfected one if possible."""
    return _totals(system).pivots


def totals_hold(system: System, p: Parameters) -> Array:
    """Whether the states of each total share one order, and their slopes cancel. Otherwise the total drifts."""
    totals = conserved_totals(system)
    holds = share_one_order(system, p, totals)
    if system.slope_formulas:
        slopes = jnp.stack(system.slopes(p))
        holds &= jnp.all(abs(totals @ slopes) <= _CANCELS * (abs(totals) @ abs(slopes)))
    return holds


def share_one_order(system: System, p: Parameters, weights: np.ndarray) -> Array:
    """Whether the states that each row weighs have the same order."""
    holds = jnp.asarray(True)
    pairs = {
        (system.order_columns[row[0]], system.order_columns[i]) for row in map(np.flatnonzero, weights) for i in row
    }
    for first, other in sorted(pair for pair in pairs if pair[0] != pair[1]):
        holds &= system.distinct_orders[first](p) == system.distinct_orders[other](p)
    return holds


def reduced_laws(system: System, rows: np.ndarray, taken: tuple[int, ...]) -> Laws:
    """The laws among `rows` that involve no `taken` state. Each replaces an uninfected state's equation if it can."""
    others = sorted((i for i in range(len(system.states)) if i not in taken), key=lambda i: i in system.infected)
    rows, pivots = echelon(rows, [*taken, *others])
    kept = [k for k, pivot in enumerate(pivots) if pivot not in taken]
    return Laws(rows[kept], tuple(pivots[k] for k in kept))


@functools.lru_cache(maxsize=256)
def _totals(system: System) -> Laws:
    return reduced_laws(system, system.conserved.totals, accumulators(system))
