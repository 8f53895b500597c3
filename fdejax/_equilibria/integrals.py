"""Conserved integrals: what a stage of fixed length keeps constant when nobody dies in it.

If immunity lasts w days, R' = g I - g I(t - w), and R less g ∫ I over the last w days never changes. In general cᵀf
is then zero at every resting state, and its integral along a run depends only on where the run starts and ends. So
at order 1 a run can only come to rest where cᵀ(y - y₀) = ∫ cᵀf dt, taken along the step from the history to y. Below
order 1 the derivative forgets that integral, and cᵀ(y - y₀) = 0. This treatment is our own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import Laws, accumulators, reduced_laws, share_one_order, total_pivots
from fdejax._jax.vectorize import take, vector_of
from fdejax._model.delays import ConstantDelay
from fdejax._model.operators import Caputo
from fdejax._model.system import System
from fdejax._model.variables import Blocks
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters

# Gauss-Legendre nodes for a history that varies, and for the second rule that checks the first.
_NODES, _CHECKING_NODES = 32, 21
_AGREEMENT = 1e-9  # between the two rules, relative to the states in the total. An empirical margin


@functools.lru_cache(maxsize=256)
def conserved_integrals(system: System) -> Laws:
    """The conserved integrals that involve no accumulator, and are not plain totals."""
    rows = system.conserved.integrals if stage_delays(system) else np.zeros((0, len(system.states)))
    return reduced_laws(system, rows, (*accumulators(system), *total_pivots(system)))


def stage_delays(system: System) -> tuple[int, ...]:
    """The delays that the integrals reach back over. Rates that follow the time conserve none.

    Only constant delays and Caputo orders up to 1 are treated. Otherwise the equilibria form a line: DEGENERATE.
    """
    is_other = system.structure.depends_on_time or system.operator != Caputo()
    delays = () if is_other else system.conserved.stage_delays
    return delays if all(isinstance(system.delay_kinds[k], ConstantDelay) for k in delays) else ()


def stage_accumulators(system: System) -> tuple[int, ...]:
    """The accumulators that are stages of fixed length: all who enter leave again, so they do not grow."""
    return tuple(i for i in _stages(system) if i in accumulators(system))


def _stages(system: System) -> list[int]:
    """The states whose own rate is zero at every resting state."""
    if not stage_delays(system):
        return []
    return [int(np.argmax(row != 0)) for row in system.conserved.integrals if np.count_nonzero(row) == 1]


def integral_parameters(system: System) -> frozenset[str]:
    """The parameters that set the integrals' values other than through the rates and the initial state."""
    if not conserved_integrals(system).pivots:
        return frozenset()
    delays = [system.delay_formulas[k] for k in stage_delays(system)]
    return frozenset().union(
        *(f.parameters for f in (*delays, *system.order_formulas, *system.history_formulas.values()))
    )


def integrals_hold(system: System, p: Parameters) -> Array:
    """Whether the states of each integral share one order."""
    return share_one_order(system, p, conserved_integrals(system).weights)


def gained_by_stages(
    system: System, p: Parameters, state: Blocks, is_disease_free: Array | bool, nodes: int = _NODES
) -> list[Array]:
    """∫ f dt along the step from the history to `state`, or 0 below order 1.

    A stage that starts empty shows that nobody entered it before, whatever the default history says. So for a state
    that `is_disease_free`, the infected of the history then count as 0.
    """
    delays, initial = {k: system.delay_formulas[k](p) for k in stage_delays(system)}, system.initial_blocks(p)
    stages = np.array(_stages(system), int)
    uninfected_history = is_disease_free & bool(len(stages)) & jnp.all(join(initial)[stages] == 0)

    def rates(t: Array) -> list[Array]:
        def seen(k: int, i: int) -> Array:
            formula = system.history_formulas.get(i)
            before = initial[i] if formula is None else formula(p, jnp.minimum(t - delays[k], 0))
            is_left_out = uninfected_history & (i in system.infected_variables)
            return jnp.where(t < delays[k], jnp.where(is_left_out, 0, before), state[i])

        lags, states = range(len(system.delay_names)), range(len(state))
        return system.rates(0.0, state, [[seen(k, i) if k in delays else state[i] for i in states] for k in lags], p)

    def over(start: Array, end: Array) -> list[Array]:
        if not _history_varies(system):
            return [(end - start) * rate for rate in rates((start + end) / 2)]
        points, weights = np.polynomial.legendre.leggauss(nodes)
        return [
            (end - start) / 2 * jnp.tensordot(weights, row, 1)
            for row in jax.vmap(rates)(start + (end - start) * (points + 1) / 2)
        ]

    ends = jnp.sort(jnp.array([0.0, *delays.values()]))
    pieces = zip(*(over(ends[k], ends[k + 1]) for k in range(len(delays))), strict=True)
    return [
        jnp.where(order == 1, sum(rest, first), 0)
        for order, (first, *rest) in zip(system.variables.split(system.orders(p)), pieces, strict=True)
    ]


def quadrature_agrees(system: System, p: Parameters, state: Array, is_disease_free: bool) -> Array:
    """Whether a second rule gives the same integrals. It does not if the history jumps or bends."""
    if not stage_delays(system) or not _history_varies(system):
        return jnp.asarray(True)
    weights = np.vstack([conserved_integrals(system).weights, np.eye(len(state))[list(stage_accumulators(system))]])
    one, other = (
        join(gained_by_stages(system, p, system.variables.split(state), is_disease_free, count))
        for count in (_NODES, _CHECKING_NODES)
    )
    return ~jnp.any(abs(weights @ (one - other)) > _AGREEMENT * (abs(weights) @ (abs(state) + abs(one))))


def integral_gradients(system: System, p: Parameters, delayed: Array) -> Array:
    """The gradients of cᵀy - ∫ cᵀf dt in the resting state, given the slopes B_k of the rates in the delayed states."""
    weights = conserved_integrals(system).weights
    moments = sum(system.delay_formulas[k](p) * delayed[k] for k in stage_delays(system))
    return weights + jnp.where(is_integer_order(system, p)[:, None], weights @ moments, 0)


def is_integer_order(system: System, p: Parameters) -> Array:
    """Whether the states of each conserved integral have order 1."""
    return take(vector_of(system.orders(p)), conserved_integrals(system).pivots) == 1


def redundant_equations(system: System) -> tuple[int, ...]:
    """The states whose equation a conserved total or integral stands in for."""
    return (*total_pivots(system), *conserved_integrals(system).pivots)


def _history_varies(system: System) -> bool:
    return any(formula.reads_time for formula in system.history_formulas.values())
