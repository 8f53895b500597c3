"""Whether the residents stay at their equilibrium. If they cycle round it, a threshold there means nothing."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from fdejax._core.codes import Reason
from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.jacobian import any_parameters, far_parameters
from fdejax._jax.cache import remembered
from fdejax._jax.compiling import run_now
from fdejax._jax.programs import inlined, numbers_in
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import fastest_rate
from fdejax._spectrum.argument_principle import AxisMatrix
from fdejax._spectrum.linearisation import Linearisation, feedback_pairs
from fdejax._stability.linearise import LEAK, independent_states, linearise, pattern
from fdejax._thresholds.fourier import Harmonics

MOST_HOSTS = 8  # the most uninfected states that may follow the seasons. The work grows like their cube
_FREQUENCIES, _OFF_THE_AXIS = 33, 1e-4  # samples in half a period of the axis; the growth per period that is ignored
_SIZES = np.logspace(-6, 10, 17)  # of the random states at which the hosts' slopes are read
_RARE, _FELT = 1e-150, 1e-30  # a number infected that avoids 0/0; the least slope that does not come from it
_ABSENT = 1e-20  # of the largest state: what a search leaves of one that dies out


def residents_rest(system: System, time: float, p: Parameters, state: Array) -> Array:
    """Whether no disturbance grows among the uninfected states that are present at this disease-free state."""
    if not may_oscillate(system, time):
        return jnp.asarray(True)
    p, state = jax.lax.stop_gradient((p, state))
    # With `is_on_a_line`, a leak moves any root at 0 to the left, so a count fails only where slopes cannot decide.
    linear = _among_those_present(system, linearise(system, time, p, state, is_on_a_line=True), state)
    count, reason, *_ = AxisMatrix(linear).count_unstable()
    return (reason == Reason.NONE) & (count == 0)


def hosts_keep_time(grid: Harmonics, time: float, values: Array) -> Array:
    """Like `residents_rest`, for a periodic disease-free state with these `values` by (time, now or delay, state).

    The roots are counted for the mean slopes. The seasons change that count by the turns of Hill's determinant,
    divided by the mean's, over one period of the imaginary axis. This use of the argument principle is our own.
    """
    system, (p, values) = grid.system, jax.lax.stop_gradient((grid.p, values))
    if not may_oscillate(system, time):
        return jnp.asarray(True)
    grid, mean_state = replace(grid, p=p), values[:, 0].mean(axis=0)
    independent, embedding = independent_states(system)
    slopes = jax.vmap(jax.jacfwd(lambda t, x: stacked_rates(system, t, p, x), 1))(grid.times, values)
    slopes = jnp.moveaxis(slopes, 2, 1)[:, :, np.array(independent)] @ embedding
    # The leak takes the root of any line of states off the axis.
    leak = LEAK * abs(slopes).max() * np.eye(len(independent))
    mean = linearise(system, time, p, mean_state, leak=0)._replace(
        now=slopes[:, 0].mean(axis=0) - leak,
        delayed=slopes[:, 1:].mean(axis=0),
        term_sizes=abs(slopes).max(axis=(0, 1)),
    )
    linear = _among_those_present(system, mean, mean_state)
    count, reason, *_ = AxisMatrix(linear).count_unstable()
    places, is_present = _hosts(system, mean_state)
    if len(places) > MOST_HOSTS:  # so many hosts are accepted only if they are constant
        return (reason == Reason.NONE) & (count == 0)
    swings = (slopes - slopes.mean(axis=0))[:, :, places][..., places] * (is_present & is_present[:, None])
    means = jnp.broadcast_to(jnp.concatenate([linear.now[None], linear.delayed]), swings.shape)
    states = [independent[k] for k in places]

    def phase(share: Array) -> Array:
        shifted = replace(grid, shift=(_OFF_THE_AXIS + 1j * np.pi * share) / grid.period)
        of_means = jnp.diag(shifted.derivative(states).ravel()) - shifted.product(means)
        # One matrix at a time: batched calls could deadlock, as `_jax/lapack.py` explains.
        sign = sequential_vmap(lambda matrix: jnp.linalg.slogdet(matrix)[0])
        return sign(of_means - shifted.product(swings)) / sign(of_means)

    phases = jax.lax.map(phase, np.linspace(0, 1, _FREQUENCIES))
    half_turns = jnp.angle(phases[1:] / phases[:-1]).sum() / np.pi
    return (reason == Reason.NONE) & (abs(count - half_turns) < 0.5)


def _hosts(system: System, state: Array) -> tuple[np.ndarray, Array]:
    """The places of the uninfected among the independent states, and whether each is present."""
    independent = np.array(independent_states(system)[0])
    places = np.flatnonzero(~np.isin(independent, system.infected))
    return places, abs(state[independent[places]]) > _ABSENT * abs(state).max()


def _among_those_present(system: System, linear: Linearisation, state: Array) -> Linearisation:
    """The hosts' linearisation, in which each absent host decays on its own. Its invasion is another question."""
    places, is_present = _hosts(system, state)
    rate = fastest_rate(linear.term_sizes.diagonal())
    linear = linear.among(tuple(places.tolist())).mapped(lambda x: jnp.where(is_present & is_present[:, None], x, 0))
    decay = jnp.diag(jnp.where(is_present, 0, rate))
    return linear._replace(now=linear.now - decay, term_sizes=linear.term_sizes + decay)


@remembered
def may_oscillate(system: System, time: float) -> bool:
    """Whether the uninfected feed back on themselves after a delay, or on one another other than by linear exchange.

    Otherwise their Jacobian is triangular but for blocks that are not negative off the diagonal. The rightmost root
    is then real, and the usual model is spared a count.
    """
    hosts = np.setdiff1d(active_states(system), system.infected)
    if not len(places := np.flatnonzero(np.isin(independent_states(system)[0], hosts))):
        return False
    if system.structure.has_corners or system.structure.compares_states:  # random states may miss a threshold
        written = pattern(system)[:, places][..., places]
        in_a_loop = feedback_pairs(written.sum(axis=0) > 0)
        if ((written[1:].any(axis=0) | (written[0] & ~np.eye(len(places), dtype=bool))) & in_a_loop).any():
            return True
    zeros, lags = system.variables.zeros(), len(system.delay_names)
    numbers = numbers_in(inlined(system.rates, time, zeros, [zeros] * lags, system.zero_parameters()))
    # A smooth switch acts only beside the number at which it is written.
    spread = _SIZES[:, None] * np.random.default_rng(0).uniform(0.5, 1.5, (len(_SIZES), len(hosts)))
    states = np.full((len(_SIZES) + len(numbers), len(system.states)), _RARE)
    states[:, hosts] = np.vstack([spread, np.outer(numbers * (1 + 1e-9), np.ones(len(hosts)))])

    def slopes(p: Parameters, state: Array) -> Array:
        return jax.jacfwd(functools.partial(stacked_rates, system, time, p))(at_rest(system, state))[hosts][..., hosts]

    usual, far = any_parameters(system), far_parameters(system)
    draws = {name: np.concatenate([np.expand_dims(usual[name], -1), far[name]], axis=-1) for name in usual}
    each = jax.vmap(jax.vmap(slopes, (None, 0)), (-1, None), axis_size=None if draws else 2)
    found, *far_off = np.moveaxis(run_now(each, draws, states), 3, 1)
    is_felt, is_felt_far_off = ~(abs(found) <= _FELT).all(axis=1), (np.abs(far_off) > _FELT).any(axis=(0, 2))
    if (is_felt_far_off & ~is_felt & feedback_pairs((is_felt | is_felt_far_off).any(axis=0))).any():
        return True
    in_a_loop = feedback_pairs(is_felt.any(axis=0))
    exchange = found[0][:, is_felt[0] & in_a_loop & ~np.eye(len(hosts), dtype=bool)]
    is_linear = np.allclose(exchange, exchange[0], rtol=1e-9, atol=0) and (exchange >= 0).all()
    return bool((is_felt[1:] & in_a_loop).any() or not is_linear or (exchange.size and system.slope_formulas))
