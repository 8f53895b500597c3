"""The search for endemic states: along the curve from the disease-free state, on each invariant face."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._equilibria.branch import follow_branch
from fdejax._equilibria.disease_free import settle_hosts, start_of_hosts, without_infection
from fdejax._equilibria.faces import endemic_faces
from fdejax._equilibria.integrals import conserved_integrals
from fdejax._equilibria.next_generation import is_invaded
from fdejax._equilibria.problem import SteadyStateProblem, infections_at_rest
from fdejax._numerics.blocks import join
from fdejax._numerics.newton import Root, cancels, error_bounds, find_root, positive_sizes

# Empirical, and relative to the largest state.
_NEGLIGIBLE = 1e-9  # a state below this need not be at rest
_LEAST_INFLOW = 1e-12  # the fewest new infections over the longest delay that count as endemic
_SEED = 1e-6  # the start for a state that begins at 0
_FAR_ABOVE = 1e4  # the start for the infected above a curve that stalls
_SLIPPED = 0.7  # a root with under this share of a crossing's infected belongs to a lower crossing


class Candidates(NamedTuple):
    """The end point of each search, one in each row. The same state may come more than once."""

    values: Array  # the active states
    found: Array
    doubtful: Array  # a state that may be an equilibrium, or a curve that was lost before its end
    disease_free: Array  # one row for each face, which is NaN if its hosts do not settle


def endemic_candidates(problem: SteadyStateProblem, slots: int) -> Candidates:
    """The endemic states of each face, up to `slots` on its curve. Nothing here is differentiable."""
    faces = endemic_faces(problem.system, problem.time)
    found = jax.lax.map(lambda present: _search_face(problem, present, slots, alone=len(faces) == 1), faces)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


def most_infected(problem: SteadyStateProblem, *, uninvadable: bool = False) -> tuple[Root, Array]:
    """The endemic state with the most infected, of all or of the `uninvadable`; and whether one may be missed."""
    values, found, doubtful, disease_free = endemic_candidates(problem, slots=1)
    totals = jnp.sum(values * problem.infected, axis=1)
    fits, is_cleared = found, jnp.asarray(False)
    if uninvadable and len(endemic_faces(problem.system, problem.time)) > 1:
        resists = ~jax.vmap(functools.partial(is_invaded, problem))(jnp.vstack([values, disease_free]))
        fits &= resists[: len(values)]
        is_cleared = jnp.any(resists[len(values) :] & jnp.isfinite(disease_free).all(axis=1))
    best = jnp.argmax(jnp.where(fits, totals, -1))
    beaten = fits[best] & (totals < totals[best])
    # If every state that was found is invaded, the invaders clear the infection, or lead to one that was not found.
    return Root(values[best], fits[best]), jnp.any(doubtful & ~beaten) | (found.any() & ~fits.any() & ~is_cleared)


def refine_endemic(
    problem: SteadyStateProblem, guess: Array, pseudo_transient: Array | bool = False, wanted: Array | bool = True
) -> Root:
    """The endemic state near `guess`, or the one that the flow leads to from there."""

    def search(carry: tuple[Array, Array, Root]) -> tuple[Array, Array, Root]:
        _, is_flow, (y, is_wanted) = carry
        found = find_root(
            problem, y, pseudo_transient=is_flow, non_negative=True, per_capita=problem.infected, wanted=is_wanted
        )
        # The flow's tolerance is relative to each state's peak, so Newton's method follows to refine the small ones.
        return is_flow, jnp.asarray(False), found

    first = jnp.asarray(True), jnp.asarray(pseudo_transient), Root(guess, jnp.asarray(wanted))
    y, found = jax.lax.while_loop(lambda carry: carry[0], search, first)[2]
    # A search that slides to extinction stops when all flows are negligible, with a little infection left.
    steady = cancels(problem, y)
    persists = jnp.any(problem.infected & (y > 0) & steady) & jnp.all(steady | (y <= _NEGLIGIBLE * jnp.max(y)))
    persists &= ~is_a_mere_trace(problem, y)
    if _has_lossless_stage(problem):
        # Those who start in such a stage without having entered it stay for ever. They alone are no endemic state.
        flows = infections_at_rest(
            problem.system, problem.time, problem.system.variables.split(problem.whole(y)), problem.p
        )
        longest = jnp.max(jnp.array(problem.system.delays(problem.p, problem.time)))
        persists &= join(flows).sum() * longest > _LEAST_INFLOW * jnp.max(y)
    return Root(y, found & persists)


def is_a_mere_trace(problem: SteadyStateProblem, y: Array) -> Array:
    """Whether rounding cannot tell the infection from none. Without births, such a trace balances at the threshold."""
    is_clear = (y > _NEGLIGIBLE * jnp.max(y)) | (y > error_bounds(problem, y))
    return jnp.any(problem.infected & (y > 0)) & ~jnp.any(problem.infected & is_clear)


def _has_lossless_stage(problem: SteadyStateProblem) -> bool:
    """Whether some infected state is a stage of fixed length in which nobody dies."""
    return bool(set(conserved_integrals(problem.system).pivots) & set(problem.system.infected))


def _search_face(problem: SteadyStateProblem, present: Array, slots: int, alone: bool) -> Candidates:
    """The candidates with only the `present` states. `alone` says that no other face can hold an infection."""
    uninfected = without_infection(problem)
    disease_free, settled = jnp.zeros(len(problem.unknown)), jnp.asarray(True)
    if uninfected.unknown:
        alive = present[~problem.infected]
        y, settled = settle_hosts(uninfected.on_face(alive), uninfected.pick(start_of_hosts(problem)) * alive)
        disease_free = problem.pick(uninfected.whole(y))
    settled &= jnp.all((problem.residual(disease_free) == 0) | ~problem.infected)
    branch = follow_branch(problem, present, disease_free, settled, slots)

    # States off that curve, such as coexisting strains, are sought from inside the face: the flow finds one that
    # attracts, and Newton's method a saddle.
    initial = problem.initial
    seed = _SEED * jnp.max(positive_sizes(initial))
    inside = jnp.where(initial > 0, initial, jnp.where(problem.infected | (disease_free <= 0), seed, disease_free))
    edge = jnp.where(jnp.isnan(branch.guesses[0]), inside, branch.guesses[0])
    lifted = jnp.where(edge > 0, edge, jnp.where(problem.infected, jnp.max(edge * problem.infected), inside))
    if _has_lossless_stage(problem):  # `initial` may then be at rest itself, so Newton's method starts far above it
        lifted = jnp.where(problem.infected, jnp.max(inside), lifted)
    # Incidence that falls again at a high load leaves a second curve, above one that stalls. The flow comes down to it.
    vast = _FAR_ABOVE * jnp.max(jnp.maximum(disease_free, inside))
    above = jnp.where(problem.infected, vast, jnp.where(disease_free > 0, disease_free, inside))
    guesses, row = jnp.vstack([branch.guesses, inside, lifted, above]) * present, jnp.arange(slots + 3)
    on_curve, is_inside, is_above = row < slots, row == slots, row == slots + 2
    # An infection that invades nearly always has an endemic state, so a curve that shows none is not trusted alone.
    is_whole = branch.finished & branch.interior & alone & ~(branch.invades & jnp.isnan(branch.guesses[:, 0]).all())
    wanted = jnp.where(is_above, branch.stalled, on_curve | ~is_whole)

    def refine(slipped_from: Array, job: tuple[Array, ...]) -> tuple[Array, Root]:
        """Refine one guess. If Newton's method slips to a lower crossing, the next flow restarts from that guess."""
        guess, is_flow, is_wanted, is_crossing = job
        tries_again = is_flow & jnp.any(slipped_from > 0)
        root = refine_endemic(problem, jnp.where(tries_again, slipped_from, guess), is_flow, is_wanted | tries_again)
        slips = is_crossing & root.found & (jnp.sum((root.value - _SLIPPED * guess) * problem.infected) < 0)
        return jnp.where(slips, guess, jnp.where(tries_again, 0, slipped_from)), root

    jobs = guesses, is_inside | is_above, wanted, on_curve
    values, found = jax.lax.scan(refine, jnp.zeros_like(inside), jobs)[1]

    crossing = on_curve & ~jnp.isnan(guesses[:, 0])
    lost = is_inside & branch.started & ~branch.finished
    values = jnp.where(lost[:, None] & ~found[:, None], jnp.inf, jnp.where(found[:, None], values, guesses))
    return Candidates(values, found, (crossing | lost) & ~found, jnp.where(settled, disease_free, jnp.nan)[None])
