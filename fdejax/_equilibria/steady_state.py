"""The equilibrium that a `Choice` names, with its derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._equilibria.choice import Choice
from fdejax._equilibria.conservation import conserved_totals, totals_hold
from fdejax._equilibria.disease_free import find_disease_free, is_on_a_line
from fdejax._equilibria.elimination import eliminate, plan_elimination
from fdejax._equilibria.endemic import most_infected, refine_endemic
from fdejax._equilibria.integrals import integral_parameters, integrals_hold, quadrature_agrees
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._jax.control import decided_once
from fdejax._jax.vectorize import vector_of
from fdejax._model.delay_checks import is_out_of_range, rules_disagree
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, implicit_root, with_slopes_if
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import Root, find_root, is_simple, positive_sizes, typical_sizes, value_and_jacobian

_ATTEMPTS = 3  # the searches of `find_nearby`
# Empirical margins.
_EXTINCT = 1e-9  # of a state's start: nearer to 0 than this, it is neither present nor negative
_OWN_GROWTH = 1 - 1e-6  # the share of an extinct state's response that is to itself, if it grows alone
_RARE = 0.02  # of each equation's term sizes: a start that changes none by more is rare


class SteadyState(NamedTuple):
    state: Array  # (n,), NaN unless the reason is NONE. Accumulators keep their initial value
    reason: Array
    scale: Array  # (n,) positive typical sizes, with no derivative
    is_on_a_line: Array | bool = False  # whether it is on a line of disease-free states, as with no births


def find_steady_state(system: System, choice: Choice, p: Parameters) -> SteadyState:
    """The chosen equilibrium at one point. It works under `jax.vmap`, and under `jax.jvp` to any order."""
    system.check_functions()
    return _steady_state(system, choice, p, None)


def refine_steady_state(system: System, choice: Choice, p: Parameters, guess: Array) -> SteadyState:
    """The chosen equilibrium by Newton's method from `guess`, a whole state near it."""
    system.check_functions()
    return _steady_state(system, choice, p, jax.lax.stop_gradient(guess))


def steady_state_parameters(system: System, choice: Choice) -> frozenset[str]:
    """The parameters that the equilibrium, or whether it is found, may depend on."""
    return resting_parameters(system, choice) | integral_parameters(system)


def resting_parameters(system: System, choice: Choice) -> frozenset[str]:
    """The `steady_state_parameters`, less those that only set the value of a conserved integral."""
    formulas = [*system.initial_formulas, *dict(choice.start).values()]
    formulas += system.varying_lengths  # a varying delay that turns negative invalidates the equilibrium
    if choice.kind != "near":
        formulas += system.disease_free_formulas.values()
    if len(conserved_totals(system)) and (system.slope_formulas or not system.has_one_order):
        formulas += system.operator_formulas
    return system.structure.parameters.union(*(formula.parameters for formula in formulas))


@functools.partial(jax.jit, static_argnums=(0, 1))  # an analysis asks for it in several places, and traces it once
def _steady_state(system: System, choice: Choice, p: Parameters, guess: Array | None) -> SteadyState:
    problem = SteadyStateProblem.of(system, choice.time, p)
    simple, doubtful, on_a_line = jnp.asarray(True), jnp.asarray(False), jnp.asarray(False)
    if choice.kind == "disease_free":
        state, found = find_disease_free(problem, guess)
        on_a_line = is_on_a_line(problem, state)
    elif choice.is_endemic and (plan := plan_elimination(system, choice.time)):
        values, found, simple = eliminate(problem, plan)
        state = jnp.array(values)
    else:
        search = problem.without_derivatives()
        if choice.kind == "near":
            y, found = find_nearby(search, choice) if guess is None else find_root(search, search.pick(guess))
        elif guess is None:
            (y, found), doubtful = most_infected(search, uninvadable=choice.kind == "uninvadable")
        else:
            y, found = refine_endemic(search, search.pick(guess))
        simple = is_simple(search, y, search.initial)
        state = problem.whole(implicit_root(problem.residual, y, positive_sizes(y)))
        if choice.kind == "near" and system.infected:
            on_a_line = is_on_a_line(problem, state)
            state, simple = with_slopes_if(state, ~on_a_line), simple | on_a_line
    reason = first_fault(
        (~system.is_valid(p), Reason.INVALID_VALUE),
        (~totals_hold(system, p), Reason.DRIFTING_TOTAL),
        (~integrals_hold(system, p) & (choice.kind != "disease_free"), Reason.DRIFTING_TOTAL),
        (doubtful, Reason.DOUBTFUL_SEARCH),
        (~quadrature_agrees(system, p, state, choice.kind == "disease_free"), Reason.ROUGH_INTEGRAL),
        (~found & rules_disagree(system, choice.time, jnp.array(system.initial(p), float), p), Reason.ROUGH_INTEGRAL),
        (~found, Reason.NOT_FOUND),
        *faults_at_rest(problem, state),
        (~simple, Reason.NOT_ISOLATED),
    )
    reason = decided_once(reason)
    state = jnp.where(reason == Reason.NONE, state, jnp.nan)
    return SteadyState(state, reason, typical_sizes(state, problem.held_states), on_a_line)


def faults_at_rest(problem: SteadyStateProblem, state: Array) -> list[tuple[Array, Reason]]:
    """What may be wrong with a whole state that solves the problem, for `first_fault`."""
    return [
        (rules_disagree(problem.system, problem.time, state, problem.p), Reason.ROUGH_INTEGRAL),
        (problem.breaks_a_total(state), Reason.BROKEN_TOTAL),
        (is_out_of_range(problem.system, problem.time, state, problem.p), Reason.STRAY_DELAY),
    ]


def find_nearby(search: SteadyStateProblem, choice: Choice) -> Root:
    """Search from the chosen start by Newton's method, else pseudo-transiently, else by Newton's method per capita.

    The last finds the centre of a cycle so wide that the flow grazes extinction.
    """
    origin = search.held_states
    if choice.start:
        states, formulas = zip(*choice.start, strict=True)
        given = [formula(search.p) if formula.parameters else formula.concrete({}) for formula in formulas]
        origin = origin.at[np.array(states)].set(vector_of(given))
    origin = search.pick(origin)
    named = np.isin(search.unknown, list(dict(choice.start)))

    anywhere = typical_sizes(origin, origin) * np.random.default_rng(0).uniform(0.5, 1.5, len(origin))
    rates_at_zero = search.rates_at_zero(anywhere)
    # Migration keeps populations positive without holding any at zero. If it seems to, the flow checks a negative root.
    seems_positive = jnp.all((origin >= 0) & (rates_at_zero >= 0)) & (not choice.start)
    lowest = (_EXTINCT if search.system.variables.is_indexed else -_EXTINCT) * origin

    def attempt(carry: tuple[Array, Root]) -> tuple[Array, Root]:
        turn, best = carry
        latest = find_root(search, origin, pseudo_transient=turn == 1, per_capita=(turn == 2) & search.differential)
        # A population that starts positive and is held at zero cannot pass it.
        found = latest.found & ~jnp.any((origin > 0) & (latest.value < -_EXTINCT * origin) & (rates_at_zero == 0))
        best = Root(jnp.where(found, latest.value, best.value), found | best.found)
        is_odd = (turn == 0) & seems_positive & jnp.any((origin > 0) & (best.value < lowest))
        return jnp.where(
            found & ~is_odd & ~_misses_growth(search, origin, named, best.value), _ATTEMPTS, turn + 1
        ), best

    first = jnp.zeros((), int), Root(origin, jnp.asarray(False))
    return jax.lax.while_loop(lambda carry: carry[0] < _ATTEMPTS, attempt, first)[1]


def _misses_growth(search: SteadyStateProblem, origin: Array, named: np.ndarray, y: Array) -> Array:
    """Whether a population is extinct at `y` though it would grow.

    If the caller `named` any states, only those count, and starting one rare means that its extinction is wanted.
    """
    extinct = (origin > 0) & (abs(y) < _EXTINCT * origin)
    edge = jnp.where(extinct, 0, y)
    jacobian = value_and_jacobian(search.residual, edge)[1]
    response = jacobian * abs(origin)
    # Negated, so that a rate with no derivative there, such as x*y/(x + y), counts as growth.
    grows = extinct & ~(jnp.diagonal(response) <= _OWN_GROWTH * abs(response).sum(axis=1))
    if not named.any():
        return jnp.any(grows)

    # Stages that feed one another, as infected cells and virus do, grow unless their losses form an M-matrix.
    same = np.eye(len(y))
    losses = jnp.where(extinct & extinct[:, None], -jacobian, same)
    residence = apply(invert(losses, positive_sizes(origin))[0], origin)
    grows |= extinct & (residence < 0) & jnp.all(losses * (1 - same) <= 0)
    # A rare state neither limits its own growth nor disturbs the rest.
    rare = jnp.where(extinct & named, origin, 0)
    effect = search.residual(edge + rare) - jnp.where(edge == 0, apply(jacobian, rare), 0)
    return jnp.any(grows & named) & ~jnp.all(abs(effect) <= _RARE * search.term_sizes(edge + rare))
