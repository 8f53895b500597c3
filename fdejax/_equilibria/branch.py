"""Every endemic state on the curve that leaves the disease-free one.

Multiply the new infections by κ in the infected equations. The equilibria then form a curve that starts at the
disease-free state with κ = 1/R0, and the model's own endemic states are where κ = 1. The curve is followed by
pseudo-arclength continuation in the logarithms of the states and of κ, which passes folds, keeps every state
positive, and does not depend on units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.next_generation import next_generation_at, perron_vector
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import positive_sizes, value_and_jacobian

_STEPS = 800
_SHORTEST = 1e-6  # a step is then taken as it is: at a kink, or where two roots merge


class Branch(NamedTuple):
    guesses: Array  # (slots, states): near the crossings of κ = 1 with the most infected, NaN for none
    started: Array  # whether there was a curve to follow
    finished: Array  # whether it was followed to its end
    interior: Array  # whether every state that could be present was so


class _Walk(NamedTuple):
    node: Array  # the last point accepted: the states, then κ
    tangent: Array  # there, in logarithms
    point: Array  # the next, being corrected
    length: Array
    corrections: Array
    peak: Array  # the largest value that each entry has had
    guesses: Array
    started: Array
    finished: Array
    steps: Array


def follow_branch(problem: SteadyStateProblem, present: Array, free: Array, wanted: Array, slots: int) -> Branch:
    """Walk from the disease-free state `free`, with only the `present` states, until no crossing can follow."""
    face, infected = problem.on_face(present), np.append(problem.infected, False)
    watched, divided = np.append(problem.infected, True), np.append(problem.differential, False)
    first, threshold, reach = _departure(problem, present, free)

    def equations(z: Array) -> Array:
        y = z[:-1]
        return face.residual(y) + (z[-1] - 1) * face.new_infections(y)

    def keep(guesses: Array, guess: Array, crossed: Array) -> Array:
        totals = jnp.nan_to_num(jnp.sum(guesses * problem.infected, axis=1), nan=-1)
        better = crossed & (jnp.sum(guess * problem.infected) > jnp.min(totals))
        return jnp.where((better & (jnp.arange(slots) == jnp.argmin(totals)))[:, None], guess, guesses)

    def step(walk: _Walk) -> _Walk:
        node, tangent, z, length, corrections, peak, guesses, started, _, steps = walk
        alive = z > 0
        sizes = positive_sizes(z)
        f, jacobian = value_and_jacobian(equations, z)
        # Dividing each rate by its own state hides the boundary, where it vanishes for no better reason.
        slopes = jacobian * sizes - jnp.eye(len(f), len(z)) * jnp.where(divided & alive, jnp.append(f, 0), 0)
        inverse = invert(jnp.vstack([slopes, tangent]), jnp.ones(len(z)))[0]
        change, direction = -apply(inverse[:, :-1], f), jnp.where(alive, inverse[:, -1], 0)
        error = jnp.max(jnp.where(alive, abs(change), 0))
        born = ~alive & (change > 1e8)
        z = jnp.where(alive, z * jnp.exp(change / jnp.maximum(error / 2, 1)), jnp.where(born, change * sizes, 0))
        before, after = jnp.log(node[-1]), jnp.log(z[-1])
        converged = (error < jnp.clip(0.1 * jnp.sqrt(abs(after)), 1e-8, 0.05)) & ~jnp.any(born)
        diverged = ~jnp.isfinite(error) | jnp.where(started, (error > 1.5) | (corrections >= 6), corrections >= 40)

        # The slopes at both ends bound how far log κ can stray from the chord, so that no pair of roots is skipped.
        norm = jnp.sqrt(jnp.sum(direction**2))
        rise = after - before
        bend = jnp.maximum(abs(length * tangent[-1] - rise), abs(length * direction[-1] - rise))
        crossed = (before > 0) != (after > 0)
        straight = (bend <= 0.4 * abs(rise)) & (length * jnp.max(abs(direction - tangent)) < 1)
        clear = (bend <= 0.8 * abs(rise)) | (bend < 1.5 * jnp.minimum(abs(before), abs(after)))
        safe = (norm < 1.3) & jnp.where(crossed, straight, clear)
        accepted = converged & (~started | safe | (length < _SHORTEST))
        rejected = ~accepted & (converged | diverged)

        share = jnp.clip(jnp.nan_to_num(before / -rise), 0, 1)
        between = jnp.where((node > 0) & (z > 0), node * jnp.exp(share * jnp.log(z / node)), z)[:-1]
        # From the disease-free state to the first node, all is linear in the number infected.
        early = free + (z[:-1] - free) * (threshold - 1) / (threshold - z[-1])
        crossed_early = ((threshold > 1) != (after > 0)) & (abs(threshold - 1) > 1e-12)
        touched = ~safe & (abs(after) < 1e-10)
        met = accepted & jnp.where(started, crossed | touched, crossed_early)
        guesses = keep(guesses, jnp.where(started, between, early), met)

        node, tangent = jnp.where(accepted, z, node), jnp.where(accepted, direction / norm, tangent)
        longest = (2 + abs(after)) / jnp.max(abs(tangent) * watched)
        grown = jnp.minimum(length * jnp.where(corrections == 0, 3, jnp.where(corrections == 1, 1.5, 1)), longest)
        length = jnp.where(accepted, jnp.minimum(grown, 30), jnp.where(rejected, length / 2.5, length))
        peak = jnp.maximum(peak, node)
        total = jnp.sum(node * infected)
        beyond = (total > reach * jnp.where(after > 0, 1e4, 1e12)) & ((tangent[-1] > -1e-3) | (total > 1e16 * reach))
        collapsed = jnp.any(((node > 0) & (node < 1e-13 * peak) & (tangent < 0))[:-1])
        hopeless = (after > 10) & (after > jnp.log(first[-1]) + 10) & (tangent[-1] > 0)
        return _Walk(
            node=node,
            tangent=tangent,
            point=jnp.where(accepted | rejected, node * jnp.exp(length * tangent), z),
            length=length,
            corrections=jnp.where(accepted | rejected, 0, corrections + 1),
            peak=peak,
            guesses=guesses,
            started=started | accepted,
            finished=accepted & (beyond | collapsed | hopeless),
            steps=jnp.where(rejected & (~started | (length < 0.01 * _SHORTEST)), _STEPS, steps + 1),
        )

    no = jnp.asarray(False)
    outward = (infected & (first > 0)) / jnp.sqrt(jnp.sum(infected & (first > 0)))
    steps = jnp.where(wanted & jnp.all(jnp.isfinite(first)) & (first[-1] > 0), 0, _STEPS)
    guesses = jnp.full((slots, len(free)), jnp.nan)
    walk = _Walk(first, outward, first, jnp.ones(()), jnp.zeros((), int), first, guesses, no, no, steps)
    walk = jax.lax.while_loop(lambda walk: ~walk.finished & (walk.steps < _STEPS), step, walk)
    return Branch(walk.guesses, walk.started, walk.finished, jnp.all(~present | (walk.peak[:-1] > 0)))


def _departure(problem: SteadyStateProblem, present: Array, free: Array) -> tuple[Array, Array, Array]:
    """A first point close to the curve, κ at its very start, and the number infected that the population could bear."""
    infected = problem.infected
    places = np.array([problem.unknown.index(i) for i in problem.system.infected])
    typical = jnp.max(positive_sizes(jnp.maximum(abs(free), abs(problem.initial))))
    residual = problem.on_face(present).residual

    # A trace of infection gives a direction even where incidence is not linear in it, and R0 is 0 or infinite.
    near = jnp.where(infected & present, 1e-40 * typical, free)
    generation = next_generation_at(problem, jnp.array(problem.whole(near)), is_equilibrium=False)
    inside = present[places]
    matrix = jnp.where(inside & inside[:, None], abs(generation.matrix), 0)
    mix = perron_vector(matrix)
    threshold = 1 / jnp.sum(apply(matrix, mix))
    mix = jnp.zeros(len(free)).at[places].set(jnp.where(mix > 1e-100, mix, 0))

    jacobian = value_and_jacobian(residual, near)[1]
    follows = jnp.where(infected[:, None], jnp.eye(len(free)), jacobian)
    direction = apply(invert(follows, positive_sizes(free))[0], mix)
    direction = jnp.where(infected, mix, jnp.where(free > 0, direction, jnp.maximum(direction, 0)))
    curvature = jax.jvp(lambda y: jax.jvp(residual, (y,), (direction,))[1], (near,), (direction,))[1]
    term_sizes = apply(abs(jacobian), abs(direction)).at[places].add(apply(abs(generation.V), mix[places]))
    bending = jnp.max(jnp.where(infected & (term_sizes > 0), abs(curvature) / term_sizes, 0))
    depletion = jnp.max(jnp.where(free > 0, abs(direction) / free, 0))
    # Up to the first node κ must move much less than its distance from 1, or two crossings could hide there.
    leeway = jnp.clip(0.1 * abs(jnp.log(threshold)), 1e-9, 0.01) * jnp.minimum(threshold, 1)
    amount = jnp.minimum(leeway / jnp.maximum(bending, depletion), 0.01 * typical)
    y = free + amount * direction
    new = problem.new_infections(y)
    multiplier = 1 - jnp.sum(jnp.where(new > 0, residual(y), 0)) / jnp.sum(jnp.where(new > 0, new, 0))
    return jnp.append(y, multiplier), threshold, jnp.clip(1 / depletion, typical, 1e9 * typical)
