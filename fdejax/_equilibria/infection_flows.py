"""Whether each of a model's `infections` is a term of its own equation, and where it recurs with a delay.

In a stage of fixed length T, those who entered as the flow F leave as a multiple of F(t - T). That copy is the same
people, so it counts with the new infections and not with the transitions. The way that copies are found is our own.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.errors import FdejaxError
from fdejax._equilibria.jacobian import any_parameters
from fdejax._jax.cache import remembered
from fdejax._jax.compiling import run_now
from fdejax._model.language.coefficients import is_typed_in
from fdejax._model.language.formula import Formula
from fdejax._model.stacked import at_rest, stacked_infections, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters

_UNMOVED = 1e-9  # a change that is below this share of another is rounding. An empirical margin
_NUDGE = 1.1  # an arbitrary factor, by which each state and parameter is moved
_RARE = 1e-30  # the number infected that stands for none, and gives no 0/0


class _Copy(NamedTuple):
    """A delayed multiple of one flow of new infections. Indices are places among the infected states."""

    row: int  # the equation that holds it
    flow: int
    reads: tuple[tuple[int, int], ...]  # each row of the stacked values, and the state in it, that it infects through


class Shares(NamedTuple):
    """The size and timing of copies. Entry (i, j) is for those of flow j in the equation of infected state i."""

    share: Array  # negative for people who leave
    moment: Array  # each share times how long after the flow it comes


@functools.lru_cache(maxsize=256)
def refuse_stray_infections(system: System, time: float) -> None:
    """Refuse an entry of `infections` that is not a term of its own state's equation, since R0 would be wrong."""
    suspects = [variable for variable in system.infected_variables if not _is_typed_in_its_equation(system, variable)]
    strays = _survey(system, time)[0] if suspects else ()
    for variable in system.variables.holding(system.infected[place] for place in strays):
        if variable in suspects:
            state = system.variables.names[variable]
            raise FdejaxError(
                f"The entry of `infections` for {state} is no part of the equation for {state}. "
                "If the equation was edited, edit that entry too."
            )


def _is_typed_in_its_equation(system: System, variable: int) -> bool:
    """Whether the entry's terms are typed in its equation. Slopes cannot show that for b*I in b*I - b*I/R."""
    if len(system.rate_sources) != len(system.variables.names):
        return False
    rate, entry = system.rate_sources[variable], system.infection_sources[system.infected_variables.index(variable)]
    return isinstance(rate, Formula) and isinstance(entry, Formula) and is_typed_in(entry, rate)


def copied_shares(system: System, time: float, p: Parameters, state: Array | None = None) -> Shares | None:
    """The size and timing of the copies at these parameters, or None if the model has none.

    A delay that depends on the states is taken at `state`. Only the timing follows it.
    """
    copies = _survey(system, time)[1]
    if not copies:
        return None
    new, others = infected_slopes(system, time, p, at_rest(system, jnp.asarray(_any_state(system))))
    lags = jnp.array([0, *system.delays(p, time, state)], float)
    rows, flows = np.array([(copy.row, copy.flow) for copy in copies]).T
    is_read = np.zeros((len(copies), *new.shape[1:]), bool)
    for mask, copy in zip(is_read, copies, strict=True):
        mask[tuple(np.transpose(copy.reads))] = True
    # Sum over all the states that the flow infects through, since one entry of a contact matrix may be 0.
    original = jnp.where(is_read.any(axis=1, keepdims=True), new[flows], 0).sum(axis=2)
    copied = jnp.where(is_read, others[rows], 0).sum(axis=2)
    total = jnp.where(original.sum(axis=1) == 0, 1, original.sum(axis=1))
    later = lags - ((original * lags).sum(axis=1) / total)[:, None]
    none = jnp.zeros((len(system.infected),) * 2)
    return Shares(*(none.at[rows, flows].set(part.sum(axis=1) / total) for part in (copied, copied * later)))


def copied_entries(system: System, time: float) -> np.ndarray:
    """Which slopes of the infected equations belong to copies, by (now or delay, equation, infected state)."""
    is_copy = np.zeros((1 + len(system.delay_names), *[len(system.infected)] * 2), bool)
    for copy in _survey(system, time)[1]:
        for lag, column in copy.reads:
            is_copy[lag, copy.row, column] = True
    return is_copy


def _any_state(system: System) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1.5, len(system.states))


def infected_slopes(system: System, time: Array | float, p: Parameters, values: Array) -> tuple[Array, Array]:
    """The Jacobians of the new infections and of the other terms, by (equation, now or delay, infected state)."""
    infected = np.array(system.infected)

    def flows(own: Array) -> tuple[Array, Array]:
        whole = values.at[:, infected].set(own)
        new = stacked_infections(system, time, p, whole)
        return new, stacked_rates(system, time, p, whole)[infected] - new

    return jax.jacfwd(flows)(values[:, infected])


@remembered
def _survey(system: System, time: float) -> tuple[tuple[int, ...], tuple[_Copy, ...]]:
    """The stray entries and the copies, from how the slopes move as each variable and parameter is nudged in turn."""
    count, shapes = len(system.states), [*system.variables.shapes, *system.parameter_shapes.values()]
    base = np.append(_any_state(system), join(list(any_parameters(system).values()), np))
    owners = np.repeat(np.arange(len(shapes)), list(map(math.prod, shapes)))
    # An array's entries move by unequal shares, or their ratios would hide the move.
    shares = np.where(np.bincount(owners)[owners] > 1, np.random.default_rng(0).uniform(0.5, 1.5, len(base)), 1)
    points = base * (1 + (_NUDGE - 1) * shares * (owners == np.arange(-1, len(shapes))[:, None]))
    is_infected = np.isin(range(len(base)), system.infected)

    def slopes(point: Array) -> tuple[Array, Array]:
        return infected_slopes(system, time, system.parameters_from(point[count:]), at_rest(system, point[:count]))

    new, others = run_now(jax.vmap(jax.vmap(slopes)), np.stack([np.where(is_infected, _RARE, 1) * points, points]))
    with np.errstate(all="ignore"):
        return _strays(new[0], others[0]), _copies(new[1].sum(axis=2), others[1], len(system.variables.names))


def _strays(new: np.ndarray, others: np.ndarray) -> tuple[int, ...]:
    """The stray entries. A true term moves with some state or parameter that the rest of its equation ignores."""
    change, left = abs(new[1:] - new[0]), abs(others[1:] - others[0])
    moves = (change > _UNMOVED * abs(new[0])) & (abs(new[0]) > np.sqrt(_RARE))
    is_stray = moves.any(axis=0) & ~(moves & (left <= _UNMOVED * abs(new[0]))).any(axis=0)
    return tuple(np.flatnonzero(is_stray.any(axis=(1, 2))).tolist())


def _copies(new: np.ndarray, others: np.ndarray, variables: int) -> tuple[_Copy, ...]:
    """The copies: slopes that keep their ratio to a flow as any variable is nudged, and as something moves the flow."""
    moves = abs(new[1:] / new[0] - 1) > _UNMOVED
    found: dict[tuple[int, int], list[tuple[int, int]]] = {}
    is_there = abs(others[0]) > _UNMOVED * abs(new[0]).max(axis=0)
    for row, lag, column in np.argwhere(is_there[:, 1:]).tolist():
        ratios = others[:, row, lag + 1, column, None] / new[:, :, column]
        is_kept = abs(ratios[1:] / ratios[0] - 1) <= _UNMOVED
        fits = np.flatnonzero(is_kept[:variables].all(axis=0) & (is_kept & moves[:, :, column]).any(axis=0)).tolist()
        if fits:
            found.setdefault((row, row if row in fits else fits[0]), []).append((lag + 1, column))
    return tuple(_Copy(row, flow, tuple(reads)) for (row, flow), reads in found.items())
