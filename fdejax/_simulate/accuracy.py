"""The one policy for accuracy: runs are repeated at ever tighter tolerances, until two of them agree.

A step's own error says little about the error of a result, which may have faded or grown a thousandfold since. So each
point is run twice, and their difference is the error of the coarser run. The finer one is returned. A run at a fixed
step is compared with the same adaptive runs, which share none of its faults.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._core.codes import Reason, first_fault, status_for
from fdejax._jax.control import select
from fdejax._numerics.derivatives import with_slopes_if
from fdejax._numerics.magnitudes import excess, largest, magnitude, only_tangents
from fdejax._simulate.collocation.pace import LEAST_ELASTICITY
from fdejax._simulate.collocation.state import Setting

DEFAULT_RTOL = 1e-3
# Tolerances of a step: the range of the first, and the least that rounding allows.
_LOOSEST_FIRST, _TIGHTEST_FIRST, _TIGHTEST = 1e-2, 2e-11, 1e-13
_TIGHTENING, _MOST_TIGHTENING = 1 / 40, 1e-4  # with less, two runs would too often agree by chance
_NUDGE = 1e-14  # the relative perturbation in every other run. A step cannot tell it from rounding
_TIGHTEST_FOR_SLOPES = 1e-8
_MOST_DELICATE_RUNS = 5
_CHAOTIC = 1e-4  # a larger error at the tightest tolerance is rounding that chaos has amplified


class Delicate(NamedTuple):
    """A field that may be ill-defined while the rest is right, as is the time of a flat peak."""

    values: Array
    sizes: Array
    tie: Array | float = jnp.inf  # values that differ by more than this are two answers, each as good as the other


class Summary(NamedTuple):
    """One run's result, which has a `reason`, and the numbers by which two runs are compared."""

    result: Any
    values: Array  # (quantity, sample). NaN is not compared
    sizes: Array  # (quantity, 1): the errors are relative to these
    delicate: Mapping[str, Delicate] = {}


class Verdict(NamedTuple):
    summary: Summary
    error: Array
    reason: Array
    has_slopes: Array  # whether the derivatives that are being taken, if any, agree too
    delicate: Mapping[str, tuple[Array, Array]] = {}  # whether each such field agrees, and whether its derivatives do


class _Ladder(NamedTuple):
    verdict: Verdict
    tolerance: Array  # of the last run
    next_tolerance: Array
    runs: Array
    is_done: Array


def tolerance_for(rtol: Array) -> Array:
    """The steps' tolerance in the second run, which is the run that most points return."""
    return jnp.clip(rtol, _TIGHTEST_FIRST, _LOOSEST_FIRST) * _TIGHTENING


def settle(
    run: Callable[[Setting], Summary], setting: Setting, rtol: Array, pace: Array, given: Summary | None
) -> tuple[Verdict, Array]:
    """The best adaptive run, and its tolerance. The runs stop early if one agrees with the `given` fixed-step run."""

    def climb(ladder: _Ladder) -> _Ladder:
        old, tolerance, is_first = ladder.verdict, ladder.next_tolerance, ladder.runs == 0
        # The second run is unguarded: if the first has followed an instability, they differ wherever that matters.
        is_guarded, nudge = ladder.runs != 1, jnp.where(ladder.runs % 2 == 0, _NUDGE, 0)
        new = run(setting._replace(tolerance=tolerance, is_guarded=is_guarded, nudge=nudge, is_wanted=~ladder.is_done))
        reason = new.result.reason
        gap, slope_gap = (jnp.where(is_first, jnp.inf, x) for x in gaps(old.summary, new, pace))
        worst = jnp.maximum(gap / rtol, slope_gap / jnp.maximum(rtol, _TIGHTEST_FOR_SLOPES))
        is_at_a_limit = (reason == Reason.STEP_LIMIT) | (reason == Reason.MEMORY_LIMIT)
        delicate = _delicate_agreement(old.summary, new, rtol, jnp.maximum(rtol, _TIGHTEST_FOR_SLOPES), pace)
        is_settled = jnp.array([True, *jax.tree.leaves(delicate)]).all() | (ladder.runs + 1 >= _MOST_DELICATE_RUNS)
        is_done = (worst <= 1) & is_settled
        is_done |= is_at_a_limit | (reason == Reason.INVALID_VALUE) | (tolerance < 2 * _TIGHTEST)
        is_done |= ~is_sound(reason) & (reason == old.summary.result.reason) & (ladder.runs >= 2)
        if given is not None:
            miss = gaps(given, new, pace)[0] + tolerance
            is_done |= (miss <= rtol) | ((miss < jnp.inf) & (gap < miss / 8)) | (gap <= rtol)
        unmet = jnp.where(gap > _CHAOTIC, Reason.CHAOS, Reason.ROUNDING)
        is_disputed = (reason == Reason.NOT_FINITE) & ~is_first & is_sound(old.summary.result.reason)
        judged = first_fault(((is_sound(reason) & (gap > rtol)) | is_disputed, unmet), (True, reason))
        verdict = Verdict(new, gap, judged, slope_gap <= jnp.maximum(rtol, _TIGHTEST_FOR_SLOPES), delicate)
        # A run that has met a limit is of less use than the one before it.
        is_judged = (ladder.runs > 1) & ((old.reason == Reason.CHAOS) | is_sound(old.reason))
        earlier = old._replace(reason=jnp.where(is_judged, old.reason, reason))
        verdict = select(is_at_a_limit & ~is_first, earlier, verdict)
        tightening = jnp.where(is_first, _TIGHTENING, jnp.clip(_TIGHTENING / worst, _MOST_TIGHTENING, _TIGHTENING))
        following = jnp.maximum(tolerance * tightening, jnp.clip(tolerance * _TIGHTENING, _TIGHTEST, 20 * _TIGHTEST))
        return _Ladder(verdict, tolerance, lax.stop_gradient(following), ladder.runs + 1, is_done)

    first, no = setting.tolerance / (_TIGHTENING if given is None else 1), jnp.asarray(False)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(run, setting))
    unjudged = Verdict(blank, jnp.zeros(()), jnp.int8(0), no, dict.fromkeys(blank.delicate, (no, no)))
    start = _Ladder(unjudged, first, first, jnp.int32(0), no)
    ladder = lax.while_loop(lambda ladder: ~ladder.is_done, climb, start)
    return ladder.verdict, ladder.tolerance


def checked(given: Summary, reference: Verdict, tolerance: Array, rtol: Array, pace: Array) -> Verdict:
    """Judge a fixed-step run. A derivative in a delay converges at half the order, so derivatives get √`rtol`."""
    gap, slope_gap = gaps(given, reference.summary, pace)
    error, own, theirs = gap + tolerance, given.result.reason, reference.summary.result.reason
    is_at_fault = is_sound(reference.reason) | (reference.error < gap / 8) | (own == Reason.LONG_STEP)
    reason = first_fault(
        ((own == Reason.INVALID_VALUE) | (own == Reason.MEMORY_LIMIT), own),
        (~is_sound(theirs) & (theirs != Reason.MEMORY_LIMIT) & (theirs != Reason.SHORT_RUN), theirs),
        (theirs == Reason.MEMORY_LIMIT, Reason.STEP_LIMIT),  # the given run has its numbers, unchecked
        (error <= rtol, own),
        (is_at_fault, Reason.LONG_STEP),
        (True, reference.reason),
    )
    # A run that is called inaccurate keeps all its numbers.
    loose = jnp.where(is_sound(reason), jnp.sqrt(rtol), jnp.inf)
    delicate = _delicate_agreement(reference.summary, given, loose, jnp.sqrt(rtol), pace)
    return Verdict(given, error, reason, slope_gap <= jnp.sqrt(rtol), delicate)


def with_lower_rule(verdict: Verdict, other: Summary, of_kernels: Array, rtol: Array, pace: Array) -> Verdict:
    """Add the integrals' error: the gap to the `other` run, by the lower rule, or `of_kernels`, which both may miss."""
    gap = jnp.maximum(gaps(other, verdict.summary, pace)[0], of_kernels)
    reason = unless_faulty(verdict.reason, (gap > rtol, Reason.SHARP_KERNEL))
    return verdict._replace(error=jnp.maximum(verdict.error, gap), reason=reason)


def is_sound(reason: Array) -> Array:
    return (reason == Reason.NONE) | (reason == Reason.BELOW_ZERO)


def has_ended(reason: Array) -> Array:
    """Whether a run has numbers up to its end, accurate or not."""
    return is_sound(reason) | (reason == Reason.LONG_STEP)


def unless_faulty(reason: Array, *faults: tuple[Array, Reason]) -> Array:
    """The first of the `faults` that holds, if the run is sound. Otherwise, or if none holds, the run's `reason`."""
    return first_fault((~is_sound(reason), reason), *faults, (True, reason))


def gaps(one: Summary, better: Summary, pace: Array) -> tuple[Array, Array]:
    """The largest relative difference of two runs' values, and that of their derivatives."""
    is_known = ~jnp.isnan(one.values - better.values)
    values, others = (jnp.where(is_known, each.values, 0).astype(float) for each in (better, one))
    differences, sizes = values - others, lax.stop_gradient(better.sizes.astype(float))
    slope_sizes = sizes * (1 + LEAST_ELASTICITY * (pace - 1)) + only_tangents(largest(magnitude(values), 1)[:, None])
    found = excess(lax.stop_gradient(differences), sizes).max(), excess(only_tangents(differences), slope_sizes).max()
    reasons = one.result.reason, better.result.reason
    end_alike = (reasons[0] == reasons[1]) | (is_sound(reasons[0]) & is_sound(reasons[1]))
    return tuple(jnp.where(end_alike & ~jnp.isnan(gap), gap, jnp.inf) for gap in found)  # type: ignore[return-value]


def _delicate_agreement(
    other: Summary, returned: Summary, rtol: Array, slope_rtol: Array, pace: Array
) -> dict[str, tuple[Array, Array]]:
    found = {}
    for name, (values, sizes, tie) in returned.delicate.items():
        others, _, other_tie = other.delicate[name]
        others = jnp.where(abs(values - others) > jnp.minimum(tie, other_tie), values, others)
        gap, slope_gap = gaps(Summary(other.result, others, sizes), Summary(returned.result, values, sizes), pace)
        gap = jnp.where((jnp.isnan(others) & ~jnp.isnan(values)).any(), jnp.inf, gap)
        found[name] = gap <= rtol, slope_gap <= slope_rtol
    return found


def result_of(verdict: Verdict) -> Any:
    """The result with its status, and with NaN for each value or derivative that cannot be trusted."""
    result, reason = verdict.summary.result, verdict.reason
    is_void = jnp.isin(reason, jnp.array(_VOID, jnp.int8))

    def vouched(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.where(is_void, 0, x)
        return with_slopes_if(jnp.where(is_void, jnp.nan, x), verdict.has_slopes)

    roles = {member.name: member.metadata.get("role") for member in dataclasses.fields(result)}
    fields = {name: getattr(result, name) for name, role in roles.items() if role != "coordinate"}
    for name in (name for name, role in roles.items() if role == "run error"):
        fields[name] = lax.stop_gradient(jnp.where(reason == Reason.NOT_FINITE, jnp.nan, verdict.error))
    for name, (has_value, has_slopes) in verdict.delicate.items():
        fields[name] = jax.tree.map(functools.partial(_if_agreed, has_value, has_slopes), fields[name])
    changes = jax.tree.map(vouched, fields) | {"status": status_for(reason), "reason": reason}
    return dataclasses.replace(result, **changes)


def _if_agreed(has_value: Array, has_slopes: Array, x: Array) -> Array:
    return with_slopes_if(jnp.where(has_value, x, jnp.nan), has_value & has_slopes)


_VOID = Reason.INVALID_VALUE, Reason.STRAY_DELAY, Reason.MEMORY_LIMIT, Reason.SHORT_RUN
