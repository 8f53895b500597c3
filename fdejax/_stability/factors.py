"""The structure of det T, found once for each model: its factors, and whether it is periodic in a delay.

Each factor is a group of states that feed back on one another.
"""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.choice import Choice
from fdejax._equilibria.steady_state import steady_state_parameters
from fdejax._jax.cache import remembered
from fdejax._jax.compiling import run_now
from fdejax._model.structure import find_structure
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._spectrum.linearisation import Factor, Linearisation, feedback_pairs
from fdejax._spectrum.minors import Minors, plan_minors
from fdejax._stability.linearise import independent_states, linearise, pattern

# Beyond these, a determinant written out term by term takes too long to compile.
_MOST_STATES, _MOST_ENTRIES = 8, 25
_FEWEST_IN_A_NETWORK = 17  # states. Below this, a batch of points is quicker in one compiled program
_RANK_ONE = 1e-12  # how nearly the two products of each 2 x 2 minor must agree. An empirical margin
# The highest degree of det T in the exp(-s τ_k) to multiply out. Above it, as with many like towns, terms cancel badly.
_HIGHEST_DEGREE = 4
_NO_SINGULAR_VALUE = 1e-11  # a singular value below this share of the largest counts as 0. Empirical
_LARGEST_MULTIPLE = 12  # the work grows with the multiple, so it is limited
_ROUNDING = 1e-14  # of a ratio of two slopes


@remembered
def factors(system: System, time: float) -> tuple[Factor, ...]:
    """The factors of det T: each polynomial block, and then all the other blocks as one."""
    entries, independent = pattern(system), independent_states(system)[0]
    polynomial: list[Factor] = []
    rest: list[Factor] = []
    for states in sorted({tuple(np.flatnonzero(row).tolist()) for row in np.unique(_coupled(system), axis=0)}):
        block = entries[:, states][:, :, states]
        delays = tuple(np.flatnonzero(block[1:].any(axis=(1, 2))).tolist())
        simple = (
            len({system.order_formulas[independent[i]] for i in states}) == 1
            and len(states) <= _MOST_STATES
            and block.any(axis=0).sum() <= _MOST_ENTRIES
            and len(delays) <= 1
            and _is_sum_of_powers(system, delays)
            and all(_has_rank_one(system, time, states, k, block[1 + k]) for k in delays)
        )
        (polynomial if simple else rest).append(Factor(states, delays, simple))
    if rest:
        states = tuple(sorted(i for factor in rest for i in factor.states))
        polynomial.append(Factor(states, tuple(sorted({k for factor in rest for k in factor.delays})), False))
    return tuple(polynomial)


def whole(system: System) -> Factor:
    """det T as one factor."""
    return Factor(tuple(range(len(independent_states(system)[0]))), tuple(range(len(system.delay_names))), False)


@remembered
def minors_of(system: System, time: float, factor: Factor) -> Minors | None:
    """How to multiply a factor out, if its structure suits that."""
    states, independent = list(factor.states), independent_states(system)[0]
    entries = (pattern(system) & _coupled(system))[[0, *(1 + k for k in factor.delays)]][:, states][:, :, states]

    def is_low(ranks: list[int]) -> bool:
        return min(sum(ranks), len(states)) <= _HIGHEST_DEGREE

    if not states or _has_many_groups(system, states) or not _is_sum_of_powers(system, factor.delays):
        return None
    if not is_low([_separate_parts(each) for each in entries[1:]]):
        return None
    ranks = [_rank(system, time, states, k, each) for k, each in zip(factor.delays, entries[1:], strict=True)]
    orders = [system.order_formulas[independent[i]] for i in states]
    return plan_minors(entries, list(map(orders.index, orders)), ranks) if is_low(ranks) else None


def is_network(system: System, time: float, factor: Factor) -> bool:
    """Whether a factor is so large that LAPACK should take its matrices whole, and is of a kind that it can."""
    is_large = len(factor.states) >= _FEWEST_IN_A_NETWORK and _is_sum_of_powers(system, factor.delays)
    return is_large and not minors_of(system, time, factor)


def without_one_way_entries(system: System, linear: Linearisation) -> Linearisation:
    """Zero the entries that cannot affect det T, whatever the parameters are."""
    coupled = _coupled(system)
    return linear if coupled.all() else linear.mapped(lambda matrix: jnp.where(coupled, matrix, 0))


def _has_many_groups(system: System, states: list[int]) -> bool:
    """Whether an indexed model is too large to multiply out. Its groups all count as reading one another."""
    return system.variables.is_indexed and len(states) > _MOST_STATES


def _is_sum_of_powers(system: System, delays: tuple[int, ...]) -> bool:
    """Whether a block with these delays holds only powers of s and exponentials."""
    return not system.operator.jumps and not any(map(system.is_distributed, delays))


@functools.lru_cache(maxsize=16)
def _coupled(system: System) -> np.ndarray:
    return feedback_pairs(np.logical_or.reduce(pattern(system)))


def _has_rank_one(system: System, time: float, states: tuple[int, ...], delay: int, entries: np.ndarray) -> bool:
    """Whether a delay's block has rank one at arbitrary points. Each point that relies on that checks it again."""
    if min(entries.any(axis=0).sum(), entries.any(axis=1).sum()) == 1:
        return True
    samples = _sample_delay_matrices(system, time)[:, delay][:, states][:, :, states]
    samples = samples[np.isfinite(samples).all(axis=(1, 2))]
    products = np.einsum("sij,skl->sijkl", samples, samples)
    return bool(products.any()) and np.allclose(products, products.swapaxes(2, 4), rtol=_RANK_ONE, atol=0)


def _separate_parts(entries: np.ndarray) -> int:
    """The number of groups of entries that share no row or column with another. The rank is at least that."""
    rows = entries[entries.any(axis=1)]
    return len(np.unique(feedback_pairs(rows @ rows.T), axis=0))


def _rank(system: System, time: float, states: list[int], delay: int, entries: np.ndarray) -> int:
    """The highest rank of a delay's `entries` at arbitrary points. Each point that relies on it checks it again."""
    most = int(min(entries.any(axis=0).sum(), entries.any(axis=1).sum()))
    if _separate_parts(entries) == most:
        return most
    samples = np.where(entries, _sample_delay_matrices(system, time)[:, delay][:, states][:, :, states], 0)
    samples = samples[np.isfinite(samples).all(axis=(1, 2))]
    for axis in (1, 2):  # so that units do not hide an entry
        samples = samples / np.maximum(abs(samples).max(axis=axis, keepdims=True), np.finfo(float).tiny)
    values = np.linalg.svd(samples, compute_uv=False)
    return int((values > _NO_SINGULAR_VALUE * values[:, :1]).sum(axis=1).max(initial=0)) or most


@functools.lru_cache(maxsize=256)
def _sample_delay_matrices(system: System, time: float) -> np.ndarray:
    """The matrices B_k at 64 arbitrary states and parameters."""

    def delay_matrices(values: Array, state: Array) -> Array:
        return linearise(system, time, system.parameters_from(values), state).delayed

    # From a narrow spread, at which few rates overflow, to a wide one, which reaches both sides of most switches.
    random, spread = np.random.default_rng(0), np.linspace(0.5, 20, 64)[:, None]
    values, states = (
        0.5 * np.exp(spread * random.uniform(-1, 1, (len(spread), count)))
        for count in (system.parameter_count, len(system.states))
    )
    return run_now(jax.vmap(delay_matrices), values, states)


def offsets_and_slopes(system: System, name: str, p: Parameters) -> tuple[Array, Array]:
    """Each delay, and its derivative in the parameter, with that parameter at 0."""
    return jax.jvp(lambda value: jnp.array(system.delays(p | {name: value}), float), (jnp.zeros(()),), (jnp.ones(()),))


@remembered
def delay_multiples(system: System, choice: Choice, name: str) -> tuple[int, ...] | None:
    """Whole numbers m_k such that delay k is c_k + m_k u τ, with u > 0, if nothing but delays follows the parameter τ.

    T is then periodic in ω u τ, so one turn of that angle holds every crossing at any τ. Otherwise None.
    """
    if system.varying_lengths or any(map(system.is_distributed, range(len(system.delay_kinds)))):
        return None
    others = system.structure.parameters | steady_state_parameters(system, choice)
    if name in others.union(*(formula.parameters for formula in system.operator_formulas)):
        return None
    if name not in system.delay_parameters or not _is_affine(system, name):
        return None
    moving = [formula for formula in system.delay_formulas if name in formula.parameters]
    if len(moving) == 1 and name in system.delay_names:
        return tuple(int(text == name) for text in system.delay_names)

    def slopes_at(values: Array) -> Array:
        return offsets_and_slopes(system, name, system.parameters_from(values))[1]

    slopes = run_now(jax.vmap(slopes_at), np.random.default_rng(0).uniform(0.1, 0.9, (3, system.parameter_count)))
    if not ((slopes >= 0).all() and np.isfinite(slopes).all() and slopes.max(axis=1).all()):
        return None
    ratios = slopes / slopes.max(axis=1, keepdims=True)
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_MULTIPLE) for ratio in ratios[0]]
    largest = math.lcm(*(fraction.denominator for fraction in fractions))
    if largest > _LARGEST_MULTIPLE or not np.allclose(ratios, np.array(fractions, float), rtol=_ROUNDING, atol=0):
        return None
    return tuple(int(fraction * largest) for fraction in fractions)


def _is_affine(system: System, name: str) -> bool:
    """Whether the delays have no switch in the parameter, and slopes that do not read it."""

    def slopes(value: Array, _now: object, _past: object, p: Parameters) -> list[Array]:
        return jax.jvp(lambda value: system.delays(p | {name: value}), (value,), (jnp.ones(()),))[1]

    # The parameter is passed as the time, because `find_structure` reports what reads time and switches on it.
    structure = find_structure(slopes, [], 0, system.zero_parameters())
    return not structure.depends_on_time and not structure.switch_count
