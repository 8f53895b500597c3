"""R0 for rates that repeat: the spectral radius of F(t) (D^α + V(t))⁻¹ on periodic functions.

At order 1 that is the R0 of Bacaër and Guernaoui (2006). F and V are taken along the disease-free state, which may
follow the seasons too, as with a season of births.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from fdejax._core.codes import Reason, first_fault
from fdejax._equilibria.conservation import totals_hold
from fdejax._equilibria.disease_free import PULL, find_disease_free, start_of_hosts, without_infection
from fdejax._equilibria.infection_flows import copied_entries, infected_slopes
from fdejax._equilibria.integrals import conserved_integrals
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._jax.control import only_where
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import Root, fastest_rate, find_root, positive_sizes, typical_sizes
from fdejax._thresholds.fourier import Harmonics
from fdejax._thresholds.residents import MOST_HOSTS, hosts_keep_time

MOST_INFECTED = 16  # the work grows like the cube
_HARMONICS = (64, 44)  # for the result, and for its check
_SAMPLES, _SAMPLES_OF_JUMPS = (1024, 769), (65536, 49157)  # likewise. A jump is placed to one sample
_FEW_STATES, _MORE_SAMPLES = 4, 4  # a model this small can afford to place a jump this much better
_AGREE = 1e-4  # the largest relative gap between the result and its check
_ROUNDING = 1e-9  # relative, for what should be equal or 0
_ANY_PHASE = 0.137  # the share of the period at which rates are frozen, off round numbers
_PHASES = 64  # the number of times in a period at which the rates must repeat

# Empirical margins of the search for the hosts.
_PULLED_OFF = 1e-3  # of a state. If the pull moves it by more, it is all that stops the state from growing for ever
_EXTINCT = 1e-9  # of a state's start


def seasonal_r0(system: System, period: float, p: Parameters) -> tuple[Array, Array]:
    """The seasonal R0, and the reason if it is NaN."""
    problem = SteadyStateProblem.of(system, _ANY_PHASE * period, p)
    counts: Sequence[int] = _SAMPLES
    if system.structure.switch_count or system.structure.has_corners:
        counts = [count * (_MORE_SAMPLES if len(system.states) <= _FEW_STATES else 1) for count in _SAMPLES_OF_JUMPS]
    grids = [Harmonics(system, p, period, *sizes) for sizes in zip(_HARMONICS, counts, strict=True)]
    states, is_followed = _disease_free(problem, grids)

    slopes = jax.vmap(functools.partial(_slopes, system, problem.time, p))
    is_removal = np.zeros((1 + len(system.delay_names), *2 * [len(system.infected)]), bool)
    is_removal[0] = np.eye(len(system.infected))
    has_signs = jnp.all(jnp.asarray(system.orders(p)) <= 1)
    values, ends = list[Array](), list[Array]()
    for grid, state in zip(grids, states, strict=True):
        new, F, V = slopes(grid.times, state.value)
        has_signs &= ((new >= -_ROUNDING * abs(new).max()) & (is_removal | (_ROUNDING * abs(V).max() >= V))).all()
        losses = grid.product(V) + jnp.diag(grid.derivative(system.infected).ravel())
        value, is_ending = _spectral_radius(grid.highest, grid.product(F), losses)
        values, ends = [*values, value], [*ends, is_ending]
    is_meant = totals_hold(system, p) | bool(system.disease_free_formulas)
    is_found = states[0].found & states[1].found & is_meant
    reason = first_fault(
        (~system.is_valid(p), Reason.INVALID_VALUE),
        (~is_followed, Reason.SEASONAL_HOSTS),
        (~_repeats(problem, grids[0], states[0]), Reason.NOT_PERIODIC),
        (~is_found, Reason.NO_RESIDENTS),
        (~has_signs, Reason.NEGATIVE_FLOW),
        (~ends[0], Reason.ENDLESS_INFECTION),
        (~(abs(values[0] - values[1]) <= _AGREE * values[0]), Reason.SHARP_SEASONS),
        (~hosts_keep_time(grids[1], problem.time, states[1].value), Reason.RESTLESS),
    )
    return jnp.where(reason == Reason.NONE, values[0], jnp.nan), reason


def _disease_free(problem: SteadyStateProblem, grids: list[Harmonics]) -> tuple[list[Root], Array]:
    """The disease-free state on each grid, by (time, now or delay, state); and whether its kind is supported."""
    system, hosts = problem.system, without_infection(problem)
    state, found = find_disease_free(problem)
    resting = at_rest(system, state)
    given = hosts.holding(system.disease_free(problem.p))
    is_moved = _is_moved_by_seasons(problem.without_derivatives(), grids[0].times, given.unknown, resting)
    constant = [Root(jnp.broadcast_to(resting, (grid.samples, *resting.shape)), found & ~is_moved) for grid in grids]
    if not 0 < len(hosts.unknown) <= MOST_HOSTS or conserved_integrals(system).pivots:
        return constant, ~is_moved | (not hosts.unknown)

    # The search at rest has introduced each host that starts absent and would grow.
    was_let_in = (
        found & (state > 0) & (problem.without_derivatives().rates(jnp.where(problem.held_states == 0, 0, state)) == 0)
    )

    def followed(grid: Harmonics) -> Root:
        start = start_of_hosts(problem)
        values, found = _find_hosts(grid, hosts.unknown, jnp.where((start == 0) & was_let_in, state, start))
        return Root(values, found & (_rates(problem, grid.times, values)[:, np.array(system.infected)] == 0).all())

    return only_where(is_moved | ~found, lambda: [followed(grid) for grid in grids], constant), jnp.asarray(True)


def _is_moved_by_seasons(
    problem: SteadyStateProblem, times: np.ndarray, found: tuple[int, ...], resting: Array
) -> Array:
    """Whether the rates at a resting state vary, or their slopes in the states that were `found` by a search.

    That search froze the rates at one moment, and hosts die out if the moment lies between two seasons of births.
    """
    resting = jax.lax.stop_gradient(resting)
    direction = np.random.default_rng(0).uniform(1, 2, resting.shape) * np.isin(range(resting.shape[1]), found)
    direction *= typical_sizes(resting[0], problem.whole(problem.initial))
    rates, slopes = _rates_and_slopes(problem, times, resting, direction)
    moves = abs(rates - rates[0]) > _ROUNDING * problem.term_sizes(problem.pick(resting[0]))
    return moves.any() | (abs(slopes - slopes[0]) > _ROUNDING * abs(slopes).max(axis=0)).any()


def _repeats(problem: SteadyStateProblem, grid: Harmonics, state: Root) -> Array:
    """Whether the rates, and their slopes in every state, are the same a period later."""
    some = slice(None, None, grid.samples // _PHASES)
    values = jnp.where(state.found, state.value[some], at_rest(problem.system, problem.whole(problem.initial)))
    direction = np.random.default_rng(0).uniform(1, 2, values.shape) * typical_sizes(values[0, 0], values[0, 0])
    first, later = (_rates_and_slopes(problem, grid.times[some] + lag, values, direction) for lag in (0, grid.period))
    return (abs(later - first) <= _ROUNDING * abs(first).max(axis=(0, 1))).all()


def _rates_and_slopes(problem: SteadyStateProblem, times: np.ndarray, values: Array, direction: Any) -> Array:
    """The unknowns' rates at each time, stacked on their slopes. `values` may be the same for all times."""
    values, direction = (jnp.broadcast_to(x, (len(times), *x.shape[-2:])) for x in (values, direction))
    both = jax.jvp(functools.partial(_rates, problem, times), (values,), (direction,))
    return jnp.stack(both)[..., np.array(problem.unknown)]


def _rates(problem: SteadyStateProblem, times: np.ndarray, values: Array) -> Array:
    return jax.vmap(lambda t, values: stacked_rates(problem.system, t, problem.p, values))(times, values)


def _slopes(system: System, time: float, p: Parameters, t: Any, values: Array) -> tuple[Array, Array, Array]:
    """The new infections, F, which adds their delayed copies, and V: each by (now or delay, equation, state)."""
    new, others = (jnp.moveaxis(x, 1, 0) for x in infected_slopes(system, t, p, values))
    copies = jnp.where(copied_entries(system, time), others, 0)
    return new, new + copies, copies - others


def _spectral_radius(harmonics: int, births: Array, losses: Array) -> tuple[Array, Array]:
    """The largest R with births x = R losses x, twice differentiable; and whether every infection ends."""
    # One matrix at a time: batched calls could deadlock, as `_jax/lapack.py` explains.
    dominant = sequential_vmap(functools.partial(_dominant_mode, harmonics))
    left, right, inverse, is_ending = dominant(*jax.lax.stop_gradient((births, losses)))

    def quotient(right: Array) -> Array:
        return left @ births @ right / (left @ losses @ right)

    # The quotient has the eigenvalue's first derivative. With the eigenvector's own, it has the second too.
    defect = (births - quotient(right) * losses) @ right
    value = quotient(right - inverse @ (defect - jax.lax.stop_gradient(defect))).real
    return jnp.where((births == 0).all(), 0, value), is_ending


def _dominant_mode(harmonics: int, F: Array, L: Array) -> tuple[Array, Array, Array, Array]:
    """Both eigenvectors; the inverse that is iterated to find them; and whether steady inflow keeps states positive."""
    mean = jnp.zeros((2 * harmonics + 1, len(F) // (2 * harmonics + 1))).at[harmonics].set(1).ravel()
    solved = jnp.linalg.solve(L, jnp.column_stack([mean, F]))
    residence = jnp.fft.ifft(jnp.fft.ifftshift(solved[:, 0].reshape(2 * harmonics + 1, -1), 0), axis=0)
    radius = jnp.linalg.eigvals(jnp.nan_to_num(solved[:, 1:], posinf=0, neginf=0)).real.max()
    inverse, right, left = jnp.linalg.inv(F - radius * (1 + _ROUNDING) * L), mean, mean
    for _ in range(2):
        right, left = inverse @ (L @ right), (left @ L) @ inverse
    return left, right, inverse, ((residence.real > 0) & jnp.isfinite(residence)).all()


def _find_hosts(harmonics: Harmonics, hosts: tuple[int, ...], start: Array) -> Root:
    """The whole state by (time, now or delay, state), twice differentiable. Only the `hosts` differ from `start`.

    Their Fourier series balances D^α y = f. Pseudo-transient continuation finds one that attracts, where Newton's
    method alone could end on an extinction that the hosts grow out of.
    """
    nodes = len(harmonics.numbers)
    origin = jnp.tile(start[np.array(hosts)], nodes)
    balance = _Balance(harmonics, hosts, start)
    fixed = _Balance(replace(harmonics, p=jax.lax.stop_gradient(harmonics.p)), hosts, jax.lax.stop_gradient(start))
    # A faint pull towards the start keeps each conserved total, which the balance alone leaves open.
    anchor = jax.lax.stop_gradient(origin)
    pull = PULL * fastest_rate(jnp.diagonal(fixed.jacobian(anchor)))
    y, found = find_root(_Pulled(fixed, anchor, pull), anchor, pseudo_transient=True)

    # Two Newton steps take the pull's effect out again, and each makes one more derivative right.
    inverse, pulled = invert(pull * jnp.eye(len(y)) - fixed.jacobian(y), positive_sizes(y))[0], y

    def corrected(_: Array, y: Array) -> Array:
        return y + apply(inverse, balance.residual(y) - pull * (y - origin - jax.lax.stop_gradient(y - origin)))

    y = jax.lax.fori_loop(0, 2, corrected, y)
    sizes = fixed.largest(y)
    found &= jnp.all(abs(y - pulled) <= _PULLED_OFF * jnp.maximum(sizes, abs(anchor)))
    return Root(balance.values(jnp.where(sizes < _EXTINCT * abs(anchor), 0, y)), found)


@dataclass(frozen=True)
class _Balance:
    """The residual f - D^α y in the harmonics kept. Both it and y are at 2K + 1 nodes, flat over (node, state)."""

    harmonics: Harmonics
    hosts: tuple[int, ...]
    start: Array

    def values(self, y: Array) -> Array:
        own = self.harmonics.now_and_delayed(self._series(y))
        return jnp.broadcast_to(self.start, (*own.shape[:2], len(self.start))).at[..., np.array(self.hosts)].set(own)

    def largest(self, y: Array) -> Array:
        """For each entry of `y`, the largest magnitude that its state has over the period."""
        return jnp.tile(abs(y).reshape(-1, len(self.hosts)).max(axis=0), len(self._to_series))

    def residual(self, y: Array) -> Array:
        rates = self.harmonics.series(jax.vmap(self._rates)(self.harmonics.times, self.values(y)))
        return (self._to_nodes @ (rates - self.harmonics.derivative(self.hosts) * self._series(y))).real.ravel()

    def jacobian(self, y: Array) -> Array:
        """The Jacobian of `residual`, built from each sample's slopes, which costs far less than autodiff."""
        slopes = jax.vmap(jax.jacfwd(self._rates, 1))(self.harmonics.times, self.values(y))[..., np.array(self.hosts)]
        matrix = self.harmonics.product(jnp.moveaxis(slopes, 2, 1))
        matrix -= jnp.diag(self.harmonics.derivative(self.hosts).ravel())
        by_state = matrix.reshape(2 * (len(self._to_series), len(self.hosts)))
        return jnp.einsum("am,minj,nb->aibj", self._to_nodes, by_state, self._to_series).real.reshape(matrix.shape)

    def _rates(self, t: Array | np.ndarray, values: Array) -> Array:
        return stacked_rates(self.harmonics.system, jnp.asarray(t), self.harmonics.p, values)[np.array(self.hosts)]

    def _series(self, y: Array) -> Array:
        return self._to_series @ y.reshape(-1, len(self.hosts))

    @property
    def _to_nodes(self) -> np.ndarray:
        k = self.harmonics.numbers
        return np.exp(2j * np.pi * (np.outer(k, k) % len(k)) / len(k))

    @property
    def _to_series(self) -> np.ndarray:
        return self._to_nodes.conj() / len(self.harmonics.numbers)


@dataclass(frozen=True)
class _Pulled:
    """The balance as a `SquareSystem` for a search."""

    balance: _Balance
    anchor: Array
    pull: Array

    def residual(self, y: Array) -> Array:
        residual = jax.custom_jvp(self.balance.residual)
        residual.defjvps(lambda direction, _, y: self.balance.jacobian(y) @ direction)
        return residual(y) - self.pull * (y - self.anchor)

    def term_sizes(self, y: Array) -> Array:
        return self.balance.largest(y) * self.pull / PULL

    @property
    def differential(self) -> np.ndarray:
        return np.ones(len(self.anchor), bool)
