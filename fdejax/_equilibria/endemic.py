"""The search for endemic states: along the curve from the disease-free state, on each invariant face."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._equilibria.branch import follow_branch
from fdejax._equilibria.disease_free import cured, without_infection
from fdejax._equilibria.faces import endemic_faces
from fdejax._equilibria.integrals import conserved_integrals
from fdejax._equilibria.invasion import is_invaded
from fdejax._equilibria.problem import Balance, infections_at_rest
from fdejax._numerics.newton import Root, cancels, find_root, positive_sizes


class Candidates(NamedTuple):
    """One a row. The same state may come more than once."""

    values: Array  # the active states
    found: Array
    doubtful: Array  # a state that may be an equilibrium, or a curve that was lost before its end


def endemic_candidates(balance: Balance, slots: int) -> Candidates:
    """The endemic states of each face, up to `slots` on its curve. Nothing here is differentiable."""
    faces = endemic_faces(balance.system, balance.time)
    found = jax.lax.map(lambda present: _search_face(balance, present, slots, alone=len(faces) == 1), faces)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


def most_infected(balance: Balance, *, uninvadable: bool = False) -> tuple[Root, Array]:
    """The endemic state with the most infected, of all or of the `uninvadable`; and whether one may be missed."""
    values, found, doubtful = endemic_candidates(balance, slots=1)
    totals = jnp.sum(values * balance.infected, axis=1)
    fits = found & ~jax.vmap(functools.partial(is_invaded, balance))(values) if uninvadable else found
    best = jnp.argmax(jnp.where(fits, totals, -1))
    beaten = fits[best] & (totals < totals[best])
    # If every state that was found is invaded, the one that the invaders lead to was not.
    return Root(values[best], fits[best]), jnp.any(doubtful & ~beaten) | (found.any() & ~fits.any())


def polish(balance: Balance, guess: Array, flowing: Array | bool = False, wanted: Array | bool = True) -> Root:
    """The endemic state near `guess`, or the one that the flow leads to from there."""
    y, found = find_root(
        balance,
        guess,
        flowing=flowing,
        non_negative=True,
        per_capita=balance.infected,
        wanted=wanted,
    )
    # A search that slides to extinction stops when all flows are negligible, with a trace of infection left.
    steady = cancels(balance, y)
    persists = jnp.any(balance.infected & (y > 0) & steady) & jnp.all(steady | (y <= 1e-9 * jnp.max(y)))
    if _has_lossless_stage(balance):
        # Those who start in such a stage without having entered it stay for ever. They alone are no endemic state.
        flows = infections_at_rest(balance.system, balance.time, balance.whole(y), balance.p)
        persists &= sum(flows) * jnp.max(jnp.array(balance.system.delays(balance.p))) > 1e-12 * jnp.max(y)
    return Root(y, found & persists)


def _has_lossless_stage(balance: Balance) -> bool:
    """Whether some infected state is a stage of fixed length in which nobody dies."""
    return bool(set(conserved_integrals(balance.system).pivots) & set(balance.system.infected))


def _search_face(balance: Balance, present: Array, slots: int, alone: bool) -> Candidates:
    healthy = without_infection(balance)
    given = balance.system.disease_free(balance.p)
    start = [given.get(i, value) for i, value in enumerate(cured(balance))]
    free, settled = jnp.zeros(len(balance.unknown)), jnp.asarray(True)
    if healthy.unknown:
        alive = present[~balance.infected]
        y, settled = find_root(healthy.within(alive), healthy.pick(start) * alive, flowing=True)
        free = balance.pick(healthy.whole(y))
    settled &= jnp.all((balance.residual(free) == 0) | ~balance.infected)
    branch = follow_branch(balance, present, free, settled, slots)

    # States off that curve, such as coexisting strains, are sought from inside the face: the flow finds one that
    # attracts, and Newton's method a saddle.
    initial = balance.initial
    seed = 1e-6 * jnp.max(positive_sizes(initial))
    inside = jnp.where(initial > 0, initial, jnp.where(balance.infected | (free <= 0), seed, free))
    edge = jnp.where(jnp.isnan(branch.guesses[0]), inside, branch.guesses[0])
    lifted = jnp.where(edge > 0, edge, jnp.where(balance.infected, jnp.max(edge * balance.infected), inside))
    if _has_lossless_stage(balance):  # `initial` may then be at rest itself, so Newton's method starts far above it
        lifted = jnp.where(balance.infected, jnp.max(inside), lifted)
    guesses = jnp.vstack([branch.guesses, inside, lifted]) * present
    on_curve = jnp.arange(slots + 2) < slots
    wanted = on_curve | ~(branch.finished & branch.interior & alone)
    flowing = jnp.arange(slots + 2) == slots
    values, found = jax.lax.map(lambda job: polish(balance, *job), (guesses, flowing, wanted))

    crossing = on_curve & ~jnp.isnan(guesses[:, 0])
    lost = flowing & branch.started & ~branch.finished
    values = jnp.where(lost[:, None] & ~found[:, None], jnp.inf, jnp.where(found[:, None], values, guesses))
    return Candidates(values, found, (crossing | lost) & ~found)
