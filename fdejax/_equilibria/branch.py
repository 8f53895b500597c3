"""Every endemic state on the branch that leaves the disease-free one.

Multiply the new infections by κ in the infected equations. The equilibria then form a curve that leaves the
disease-free state at κ = 1/R0, along the Perron vector of V⁻¹ F, and the model's own endemic states are where κ = 1.
The curve is followed by pseudo-arclength continuation, with the tangent predictor and Newton corrector of Allgower and
Georg (1990). Working in the logarithms of the states and of κ keeps every state positive, and does not depend on
units. The use of κ, and the test that no pair of crossings is skipped, are our own.

Each turn of the loop is one correction, so that the points of a batch never wait for one another's corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.next_generation import next_generation_at
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import Residual, positive_sizes, value_and_jacobian
from fdejax._numerics.perron import perron_vector

# The start of the branch. All are empirical margins.
_RARE = 1e-40  # of the population: the number infected at which F and V are taken
_NO_SHARE = 1e-100  # an entry of the Perron vector below this is a zero that the squarings have not quite reached
_SHARE_OF_DISTANCE = 0.1  # of |log κ|: how far κ may move up to the first point
_LEAST_CHANGE, _MOST_CHANGE = 1e-9, 0.01  # relative, of the rates and the uninfected states, up to that point
_MOST_INFECTED = 0.01  # of the population, at that point
_LARGEST_CAPACITY = 1e9  # relative to the population

# Along the branch, lengths and corrections are in logarithms. Every value is an empirical margin, not derived.
# The corrector.
_LARGEST_CORRECTION = 2  # a larger one is scaled down to this
_TOLERANCE = 0.1  # times √|log κ|: the error left after a correction is about its square, so κ - 1 has the right sign
_TIGHTEST, _LOOSEST = 1e-8, 0.05  # limits on that tolerance
_DIVERGING = 1.5  # a correction beyond this shows that the predictor was too far off
_MOST_CORRECTIONS, _MOST_FIRST_CORRECTIONS = 6, 40  # the first point has no shorter step to fall back on
_EMERGING = 1e8  # times the size that stands for 0: a correction beyond this makes an empty state positive

# The test of a step. The deviation is how far log κ may stray from the chord.
_LARGEST_SECANT = 1.3  # of the angle between successive tangents, which is then under 40°
_LINEAR, _MONOTONE = 0.4, 0.8  # deviation/rise: small enough to interpolate a crossing, and to rule out a turn
_CLEAR_OF_ONE = 1.5  # deviation/|log κ| at the nearer end, below which a turn cannot reach κ = 1
_AT_ONE, _THRESHOLD_AT_ONE = 1e-10, 1e-12  # |log κ| that counts as touching 1; |1/R0 - 1| that counts as R0 = 1

# The length of a step.
_GROWTH_AT_ONCE, _GROWTH_AT_SECOND = 3, 1.5  # if the first correction converged, and if the second did
_CUT = 2.5  # after a rejection
_LARGEST_CHANGE = 2  # of log κ and of each infected state, beyond |log κ| itself
_LONGEST = 30
_SHORTEST = 1e-6  # a step is then taken as it is: at a kink, or where two roots merge
_HOPELESSLY_SHORT = 0.01 * _SHORTEST
_MOST_TURNS = 800

# The end of the branch. Numbers infected are relative to the start's `capacity`.
_FAR_ABOVE_ONE, _FAR_BELOW_ONE = 1e4, 1e12  # the numbers that end it above and below κ = 1, unless κ still falls
_FALLING = -1e-3  # the slope of log κ that counts as falling
_FAR_IN_ANY_CASE = 1e16  # 1/rounding: the uninfected are lost beside so many
_COLLAPSED = 1e-13  # of a state's peak: the branch has run into a smaller face
_STALLED = 0.1  # the slope of log infected below which they have stopped growing
_RUNAWAY = 10  # log κ runs away once it is this far above both 0 and its start


class BranchStart(NamedTuple):
    disease_free: Array
    threshold: Array  # κ at the disease-free state, which is 1/R0
    point: Array  # a first point close to the branch: the states, then κ
    capacity: Array  # the number infected at which, to first order, an uninfected state would run out


def start_of_branch(problem: SteadyStateProblem, present: Array, disease_free: Array) -> BranchStart:
    """Step off the disease-free state, with only the `present` states, by so little that the branch is still linear."""
    infected = problem.infected
    places = np.array([problem.unknown.index(i) for i in problem.system.infected])
    typical = jnp.max(positive_sizes(jnp.maximum(abs(disease_free), abs(problem.initial))))
    residual = problem.on_face(present).residual

    # A little infection gives a direction even where incidence is not linear in it, and R0 is 0 or infinite.
    near = jnp.where(infected & present, _RARE * typical, disease_free)
    generation = next_generation_at(problem, problem.whole(near), is_equilibrium=False)
    inside = present[places]
    matrix = jnp.where(inside & inside[:, None], abs(generation.matrix), 0)
    shares = perron_vector(matrix)
    threshold = 1 / jnp.sum(apply(matrix, shares))
    shares = jnp.zeros(len(disease_free)).at[places].set(jnp.where(shares > _NO_SHARE, shares, 0))

    jacobian = value_and_jacobian(residual, near)[1]
    tangent = _tangent(jacobian, infected, shares, disease_free)
    curvature = jax.jvp(lambda y: jax.jvp(residual, (y,), (tangent,))[1], (near,), (tangent,))[1]
    term_sizes = apply(abs(jacobian), abs(tangent)).at[places].add(apply(abs(generation.V), shares[places]))
    nonlinearity = jnp.max(jnp.where(infected & (term_sizes > 0), abs(curvature) / term_sizes, 0))
    depletion = jnp.max(jnp.where(disease_free > 0, abs(tangent) / disease_free, 0))

    # Up to the first point κ must move much less than its distance from 1, or two crossings could hide there.
    change = jnp.clip(_SHARE_OF_DISTANCE * abs(jnp.log(threshold)), _LEAST_CHANGE, _MOST_CHANGE)
    amount = change * jnp.minimum(threshold, 1) / jnp.maximum(nonlinearity, depletion)
    y = disease_free + jnp.minimum(amount, _MOST_INFECTED * typical) * tangent
    new = problem.new_infections(y)
    kappa = 1 - jnp.sum(jnp.where(new > 0, residual(y), 0)) / jnp.sum(jnp.where(new > 0, new, 0))
    capacity = jnp.clip(1 / depletion, typical, _LARGEST_CAPACITY * typical)
    return BranchStart(disease_free, threshold, jnp.append(y, kappa), capacity)


def _tangent(jacobian: Array, infected: np.ndarray, shares: Array, disease_free: Array) -> Array:
    """The change of every state for one more infected, split by `shares`, with the uninfected equations at rest."""
    bordered = jnp.where(infected[:, None], jnp.eye(len(shares)), jacobian)
    tangent = apply(invert(bordered, positive_sizes(disease_free))[0], shares)
    return jnp.where(infected, shares, jnp.where(disease_free > 0, tangent, jnp.maximum(tangent, 0)))


class EndemicBranch(NamedTuple):
    guesses: Array  # (slots, states): near the crossings of κ = 1 with the most infected, NaN for none
    started: Array  # whether there was a curve to follow
    finished: Array  # whether it was followed to its end
    interior: Array  # whether every state that could be present was so
    stalled: Array  # whether the infected had stopped growing at its end, as when they wipe out logistic hosts
    invades: Array  # whether R0 is above 1


class _Continuation(NamedTuple):
    """The state of the continuation loop. Each point holds the states, then κ."""

    last: Array  # the last point accepted
    tangent: Array  # at `last`, in logarithms, of length 1
    point: Array  # the next point, which is being corrected
    length: Array  # of the step from `last` to `point`
    corrections: Array  # made so far to `point`
    peak: Array  # the largest value that each entry has had
    guesses: Array
    started: Array  # whether any point has been accepted
    finished: Array
    turns: Array


class _Corrected(NamedTuple):
    point: Array
    tangent: Array  # scaled so that its product with the last tangent is 1
    secant: Array  # the tangent's length, which is 1/cos of the angle between the two tangents
    log_kappa: Array
    converged: Array
    diverged: Array


class _Chord(NamedTuple):
    """What log κ does between the last point and the corrected one."""

    crosses: Array  # whether it changes sign
    share: Array  # of the step at which it does
    is_safe: Array  # whether the step is short enough to hide no other crossing


def follow_branch(
    problem: SteadyStateProblem, present: Array, disease_free: Array, wanted: Array, slots: int
) -> EndemicBranch:
    """Continue from the disease-free state, with only the `present` states, until no crossing of κ = 1 can follow."""
    face, start = problem.on_face(present), start_of_branch(problem, present, disease_free)
    infected = np.append(problem.infected, False)
    # Only a state that can rest at 0 has a trivial root. To divide other rates too would spoil their cancellation, on
    # which a total depends when births and deaths are slow.
    rests_at_zero = face.rates_at_zero(start.point[:-1]) == 0
    per_capita = jnp.append(problem.differential & (problem.infected | rests_at_zero), False)

    def equations(point: Array) -> Array:
        y = point[:-1]
        return face.residual(y) + (point[-1] - 1) * face.new_infections(y)

    def turn(old: _Continuation) -> _Continuation:
        new = _correct(equations, per_capita, old)
        chord = _test_step(old, new)
        accepted = new.converged & (~old.started | chord.is_safe | (old.length < _SHORTEST))
        rejected = ~accepted & (new.converged | new.diverged)
        guess, crossed = _locate_crossing(start, old, new, chord)

        last = jnp.where(accepted, new.point, old.last)
        tangent = jnp.where(accepted, new.tangent / new.secant, old.tangent)
        longer = _longer_step(old, tangent, new.log_kappa, problem.infected)
        length = jnp.where(accepted, longer, jnp.where(rejected, old.length / _CUT, old.length))
        predicted, peak = last * jnp.exp(length * tangent), jnp.maximum(old.peak, last)
        is_lost = rejected & (~old.started | (length < _HOPELESSLY_SHORT))
        return _Continuation(
            last=last,
            tangent=tangent,
            point=jnp.where(accepted | rejected, predicted, new.point),
            length=length,
            corrections=jnp.where(accepted | rejected, 0, old.corrections + 1),
            peak=peak,
            guesses=_keep_most_infected(old.guesses, guess, accepted & crossed, problem.infected),
            started=old.started | accepted,
            finished=accepted & _is_at_end(start, last, tangent, new.log_kappa, peak, infected),
            turns=jnp.where(is_lost, _MOST_TURNS, old.turns + 1),
        )

    point, no = start.point, jnp.asarray(False)
    first = _Continuation(
        last=point,
        tangent=(infected & (point > 0)) / jnp.sqrt(jnp.sum(infected & (point > 0))),
        point=point,
        length=jnp.ones(()),
        corrections=jnp.zeros((), int),
        peak=point,
        guesses=jnp.full((slots, len(disease_free)), jnp.nan),
        started=no,
        finished=no,
        turns=jnp.where(wanted & jnp.all(jnp.isfinite(point)) & (point[-1] > 0), 0, _MOST_TURNS),
    )
    end = jax.lax.while_loop(lambda state: ~state.finished & (state.turns < _MOST_TURNS), turn, first)
    interior = jnp.all(~present | (end.peak[:-1] > 0))
    stalled = end.finished & (jnp.max(end.tangent * infected) < _STALLED)
    return EndemicBranch(end.guesses, end.started, end.finished, interior, stalled, start.threshold < 1)


def _correct(equations: Residual, per_capita: Array, old: _Continuation) -> _Corrected:
    """One Newton step at right angles to the last tangent. The same bordered matrix gives the new tangent."""
    point, positive, sizes = old.point, old.point > 0, positive_sizes(old.point)
    f, jacobian = value_and_jacobian(equations, point)
    # A `per_capita` rate is divided by its own state, which removes the trivial roots on the boundary.
    in_logs = jacobian * sizes - jnp.eye(len(f), len(point)) * jnp.where(per_capita & positive, jnp.append(f, 0), 0)
    inverse = invert(jnp.vstack([in_logs, old.tangent]), jnp.ones(len(point)))[0]
    change, tangent = -apply(inverse[:, :-1], f), jnp.where(positive, inverse[:, -1], 0)

    error = jnp.max(jnp.where(positive, abs(change), 0))
    emerges = ~positive & (change > _EMERGING)
    moved = point * jnp.exp(change / jnp.maximum(error / _LARGEST_CORRECTION, 1))
    point = jnp.where(positive, moved, jnp.where(emerges, change * sizes, 0))
    log_kappa = jnp.log(point[-1])
    converged = (error < jnp.clip(_TOLERANCE * jnp.sqrt(abs(log_kappa)), _TIGHTEST, _LOOSEST)) & ~jnp.any(emerges)
    gives_up = (error > _DIVERGING) | (old.corrections >= _MOST_CORRECTIONS)
    diverged = ~jnp.isfinite(error) | jnp.where(old.started, gives_up, old.corrections >= _MOST_FIRST_CORRECTIONS)
    return _Corrected(point, tangent, jnp.sqrt(jnp.sum(tangent**2)), log_kappa, converged, diverged)


def _test_step(old: _Continuation, new: _Corrected) -> _Chord:
    """Test a step for skipped crossings. The slopes at both ends bound how far log κ can stray from the chord."""
    before, after = jnp.log(old.last[-1]), new.log_kappa
    rise, crosses = after - before, (before > 0) != (after > 0)
    deviation = jnp.maximum(abs(old.length * old.tangent[-1] - rise), abs(old.length * new.tangent[-1] - rise))
    is_linear = (deviation <= _LINEAR * abs(rise)) & (old.length * jnp.max(abs(new.tangent - old.tangent)) < 1)
    is_clear = (deviation <= _MONOTONE * abs(rise)) | (deviation < _CLEAR_OF_ONE * jnp.minimum(abs(before), abs(after)))
    is_safe = (new.secant < _LARGEST_SECANT) & jnp.where(crosses, is_linear, is_clear)
    return _Chord(crosses, jnp.clip(jnp.nan_to_num(before / -rise), 0, 1), is_safe)


def _locate_crossing(start: BranchStart, old: _Continuation, new: _Corrected, chord: _Chord) -> tuple[Array, Array]:
    """The states at which the step meets κ = 1, by interpolation, and whether it does."""
    last, point, threshold = old.last, new.point, start.threshold
    between = jnp.where((last > 0) & (point > 0), last * jnp.exp(chord.share * jnp.log(point / last)), point)[:-1]
    touches = ~chord.is_safe & (abs(new.log_kappa) < _AT_ONE)
    # From the disease-free state to the first point, all is linear in the number infected.
    early = start.disease_free + (point[:-1] - start.disease_free) * (threshold - 1) / (threshold - point[-1])
    crosses_early = ((threshold > 1) != (new.log_kappa > 0)) & (abs(threshold - 1) > _THRESHOLD_AT_ONE)
    return jnp.where(old.started, between, early), jnp.where(old.started, chord.crosses | touches, crosses_early)


def _keep_most_infected(guesses: Array, guess: Array, is_new: Array, infected: np.ndarray) -> Array:
    """Put a new guess in an empty slot, or in place of one with fewer infected."""
    totals = jnp.nan_to_num(jnp.sum(guesses * infected, axis=1), nan=-1)
    better = is_new & (jnp.sum(guess * infected) > jnp.min(totals))
    return jnp.where((better & (jnp.arange(len(guesses)) == jnp.argmin(totals)))[:, None], guess, guesses)


def _longer_step(old: _Continuation, tangent: Array, log_kappa: Array, infected: np.ndarray) -> Array:
    """The length of the step after an accepted one: the fewer corrections that took, the longer."""
    growth = jnp.where(old.corrections == 0, _GROWTH_AT_ONCE, jnp.where(old.corrections == 1, _GROWTH_AT_SECOND, 1))
    longest = (_LARGEST_CHANGE + abs(log_kappa)) / jnp.max(abs(tangent) * np.append(infected, True))
    return jnp.minimum(jnp.minimum(old.length * growth, longest), _LONGEST)


def _is_at_end(
    start: BranchStart, point: Array, tangent: Array, log_kappa: Array, peak: Array, infected: np.ndarray
) -> Array:
    """Whether the infected have outgrown the population, a state has died out, or κ is running away."""
    total = jnp.sum(point * infected)
    is_far = total > start.capacity * jnp.where(log_kappa > 0, _FAR_ABOVE_ONE, _FAR_BELOW_ONE)
    outgrown = is_far & ((tangent[-1] > _FALLING) | (total > _FAR_IN_ANY_CASE * start.capacity))
    collapsed = jnp.any(((point > 0) & (point < _COLLAPSED * peak) & (tangent < 0))[:-1])
    runs_away = (log_kappa > _RUNAWAY) & (log_kappa > jnp.log(start.point[-1]) + _RUNAWAY) & (tangent[-1] > 0)
    return outgrown | collapsed | runs_away
