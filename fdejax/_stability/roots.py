"""`roots`: the rightmost characteristic roots at an equilibrium."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._core.errors import whole_number
from fdejax._core.results import Result, field
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.integrals import conserved_integrals
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._model.plan import EachLane, Plan, Request, analysis_plan
from fdejax._model.point_functions import point_function
from fdejax._model.support import require_support
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._spectrum import contour
from fdejax._spectrum.linearisation import Linearisation
from fdejax._spectrum.root_search import RootSet, rightmost
from fdejax._stability.factors import without_one_way_entries
from fdejax._stability.linearise import independent_states, linearise

_LARGEST_COUNT, _MOST_LINES = 200, 4  # limits on the work: roots asked for, and neutral directions of the hosts
# Empirical margins.
_LEAK = 1e-6  # more than a count needs, since the search must find the leak's own root through the rounding
_WHOLE = 1e-3  # how far a count round a circle may be from a whole number
_UNSPOILT = 1e-12  # in log s, between a root with and without the one-way couplings


class Roots(Result):
    """`roots` is padded with NaN where there are fewer than were asked for, and all NaN unless `status` is `OK`."""

    roots: Array = field(along="root")
    status: Array
    reason: Array


@point_function(Roots, "roots")
def roots(request: Request, *, at: At = None, count: int = 6, time: float | None = None) -> Plan:
    """The `count` rightmost roots s of det(diag(s^α) - A - Σ B_k exp(-s τ_k)), the linearisation at an equilibrium.

    They lie on the principal sheet, and are listed with multiplicity and conjugates, without the zero root of a
    conserved total. The argument principle, as in Delves and Lyness (1967), confirms that none is missing to the right
    of the last. Below order 1, a stable equilibrium may have no root at all. `at` and `time` are as in `equilibrium`.

    >>> import fdejax as fx
    >>> model = fx.Model({"x": "-x(t-1)"}, {}, {"x": 1}, order=1)
    >>> [complex(round(s.real, 4), round(s.imag, 4)) for s in fx.roots(model, count=3).roots.tolist()]
    [(-0.3181+1.3372j), (-0.3181-1.3372j), (-2.0623+7.5886j)]
    """
    require_support(request.model._system, "roots")
    system, choice = request.analysed(), choose(request.model, at, time)
    kernel = EachLane(_roots, (system, choice, whole_number(count, "count", 1, _LARGEST_COUNT)))
    return analysis_plan(kernel, system, cpu_lanes=4, bytes_per_lane=1 << 22)


@point_program(static=3)
def _roots(system: System, choice: Choice, count: int, p: Parameters) -> Roots:
    def compute(p: Parameters, _: None) -> Roots:
        steady = find_steady_state(system, choice, p)
        linear = leaky = without_one_way_entries(system, linearise(system, choice.time, p, steady.state, leak=0))
        hosts = len(set(independent_states(system)[0]) - set(system.infected)) * (choice.kind == "disease_free")
        if leaks := len(conserved_integrals(system).pivots) + min(hosts, _MOST_LINES):
            leaky = linearise(system, choice.time, p, steady.state, leak=_LEAK, is_on_a_line=steady.is_on_a_line)
            leaky = without_one_way_entries(system, leaky)
        found, reason = rightmost(jax.lax.stop_gradient(leaky).balanced(), count + leaks)
        listed = found.on_principal_sheet
        if leaks:
            listed, is_sound = _without_leaks(jax.lax.stop_gradient(linear).balanced(), found, leaks)
            reason = first_fault((reason != Reason.NONE, reason), (~is_sound, Reason.MISSING_ROOTS))
        reason = first_fault((steady.reason != Reason.NONE, steady.reason), (reason != Reason.NONE, reason))

        ends, place = jnp.cumsum(listed), np.arange(count)
        entry = (ends <= place[:, None]).sum(axis=1)
        circles = jax.tree.map(lambda field: field[entry], found.circles)
        values = jnp.exp(jax.vmap(functools.partial(_log_root_with_couplings, linear))(circles))
        conjugate = (ends[entry] - place) % 2 == 1
        values = jnp.select([found.is_real[entry], conjugate], [values.real + 0j, values.conj()], values)
        is_listed = (place < ends[-1]) & (reason == Reason.NONE)
        return Roots._of(jnp.where(is_listed, values, complex(np.nan, np.nan)), reason=reason)

    return with_forward_jacobian(compute)(p, None)


def _without_leaks(linear: Linearisation, found: RootSet, leaks: int) -> tuple[Array, Array]:
    """How many roots each entry stands for without the leak, and whether only the leak's own roots were dropped."""
    left = jax.vmap(functools.partial(contour.count_inside, linear))(found.circles)
    listed = found.on_principal_sheet
    gone = (listed > 0) & ~(abs(left - found.multiplicity) < _WHOLE)
    is_leak = (abs(left) < _WHOLE) & found.is_real & (found.real_parts < 0)
    return jnp.where(gone, 0, listed), jnp.all(is_leak | ~gone) & (jnp.sum(gone * listed) <= leaks)


def _log_root_with_couplings(linear: Linearisation, circle: contour.Circle) -> Array:
    """log s of the root in the circle. One-way couplings are kept, for their derivatives, unless they spoil it."""
    both = jax.tree.map(lambda *pair: jnp.stack(pair), linear.reweighted(linear.balancing()[0]), linear.balanced())
    coupled, plain = jax.vmap(lambda linear: contour.log_root(linear, circle))(both)
    return jnp.where(jnp.abs(coupled - plain) < _UNSPOILT, coupled, plain)
