"""`equilibria`: every resting state that a thorough search finds, in rounds of starts for Newton's method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fdejax._core.codes import Reason
from fdejax._core.errors import FdejaxError, real_number, warn
from fdejax._equilibria.choice import Choice, choose
from fdejax._equilibria.conservation import active_states, totals_hold
from fdejax._equilibria.disease_free import find_disease_free, is_on_a_line
from fdejax._equilibria.elimination import eliminate, plan_elimination
from fdejax._equilibria.endemic import endemic_candidates, is_a_mere_trace
from fdejax._equilibria.equilibrium import name_states
from fdejax._equilibria.faces import invariant_faces
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._equilibria.steady_state import find_nearby
from fdejax._jax.compiling import point_program
from fdejax._jax.settings import entry_point
from fdejax._model.delay_checks import rules_disagree
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, resolve, states_named
from fdejax._model.pinning import pinned
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import Root, cancels, find_root, is_simple, typical_sizes, vanishes

# Limits and tolerances of the list of roots. All are empirical.
_CURVE_SLOTS = 8  # endemic states kept from each face's branch
_MOST_ROUNDS, _LONGEST_LIST = 40, 2500
# One round that adds nothing confirms a short list. A long one, or one that has had to be added to, needs more.
_SHORT_LIST, _QUIET_ROUNDS = 8, 4
# Two roots are one if they differ by less than the first share of themselves, plus the second of a typical size.
_SAME_SIMPLE = 1e-7, 1e-14
_SAME_MULTIPLE = 1e-4, 1e-6  # a multiple root is known to only a half or a third of the digits
_ZERO = 1e-15  # of a typical size

StateRanges = Mapping[str, Sequence[float]] | None

_ON_AN_END = 1e-10  # relative: a root on an end may be found just beyond it. An empirical margin

# The starts of Newton's method. All are empirical.
_STARTS = 1024  # in a round, shared among the faces
_FEWEST_STARTS = 32  # on each face. A model with many groups gets no more, as each start costs n³
_DECADES = -6, 10  # the range of the widest starts, in decades from a state's typical size
_BEYOND = 2.0  # how far the even starts reach, relative to the largest root known
_JITTER = 0.05  # relative, of a start that mixes two known roots
_SPREADS = 0.3, 3  # the least and most decades that a first start is scattered over


class EndlessList(FdejaxError):
    """New equilibria keep appearing, as those of sin(x) do."""


class Bounds(NamedTuple):
    """One range for each unknown state, infinite where none was given."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Which rows of `values` are inside every range."""
        slack = _ON_AN_END * abs(values)
        return ((values + slack >= self.low) & (values - slack <= self.high)).all(axis=1)


class _FoundRoots(NamedTuple):
    values: Array  # (count, active states)
    found: Array
    simple: Array


@entry_point
def equilibria(
    model: Model, params: Mapping[str, Any] | None = None, *, within: StateRanges = None, time: float | None = None
) -> list[dict[str, Any]]:
    """The model's equilibria, stable or not, each as a dict that `at=` accepts. It cannot be traced.

    For an epidemic model they are the non-negative ones, by rising infected total. Conserved totals keep their
    value in `initial`. `within={state: (low, high)}` keeps the search and the list to those ranges, ends included.

    This is a search, not a proof: it follows the curve of endemic states, as in Allgower and Georg (1990), and runs the
    damped Newton method of Deuflhard (2011) in rounds of about a thousand starts until no more equilibria appear. If
    they keep appearing, it raises `FdejaxError`.

    >>> import fdejax as fx
    >>> for state in fx.equilibria(fx.load_model("si")):
    ...     print({name: round(value, 6) for name, value in state.items()})
    {'S': 0.0, 'I': 0.0}
    {'S': 10.6, 'I': 0.0}
    {'S': 9.4, 'I': 12.0}
    """
    moment = choose(model, None, time).time
    found, has_a_line = isolated_equilibria(model, params, moment, checked_bounds(model, within))
    if has_a_line:
        warn("Some equilibria are not isolated, and are left out of the list.")
    return found


def isolated_equilibria(
    model: Model, params: Mapping[str, Any] | None, time: float, bounds: Bounds
) -> tuple[list[dict[str, Any]], bool]:
    """The list that `equilibria` gives, and whether any were left out for lying on a line."""
    system, p = pinned(model, params)._system, resolve(model, params)
    if is_traced(p):
        raise FdejaxError("equilibria returns a list of any length, so JAX cannot trace it. Use fx.equilibrium.")
    if not totals_hold(system, p):
        raise FdejaxError(
            "The rates of some states cancel, but their orders differ or their slopes add up, so their total "
            "is not conserved and the equilibria form a line. Give those states one order."
        )
    problem = SteadyStateProblem.of(system, time, p)
    values, on_a_line, exhausted = _search(system, time, p, np.asarray(problem.initial), bounds)
    values.sort(key=lambda y: (y[problem.infected].sum(), *y))
    states = [problem.whole(jnp.asarray(y)) for y in values]
    if any(rules_disagree(system, time, state, p) for state in states):
        raise FdejaxError(f"The equilibria cannot be given. {Reason.ROUGH_INTEGRAL}")
    if any(map(problem.breaks_a_total, states)):
        raise FdejaxError(
            "The equilibria cannot be given, because a total of the states is conserved everywhere but in a narrow "
            "range, in which one of them may lie. Use long_run."
        )
    if not exhausted:
        raise EndlessList(
            f"The equilibria cannot all be listed: the search found {len(values)}, and was still finding more. "
            "Narrow it with within={state: (low, high)}."
        )
    named = [name_states(system, time, p, state) for state in states]
    plain = [{name: np.asarray(x) + 0.0 if x.ndim else float(x) + 0.0 for name, x in own.items()} for own in named]
    return plain, on_a_line


def _search(
    system: System, time: float, p: Parameters, initial: np.ndarray, bounds: Bounds
) -> tuple[list[np.ndarray], bool, bool]:
    """The distinct roots; whether any were left out for lying on a line; and whether new ones stopped appearing."""
    principal, sizes, hosts_slide = jax.device_get(_principal_roots(system, time, p))
    starts = _Starts(
        invariant_faces(system, time)[0], sizes, bounds, signed=not system.infected, few=system.has_large_arrays
    )

    def roots_from(points: np.ndarray) -> _FoundRoots:
        return jax.device_get(_scattered_roots(system, time, p, sizes, starts.present, starts.per_capita, points))

    def inside(roots: _FoundRoots, simple: bool) -> np.ndarray:
        values = np.asarray(roots.values[roots.found & (roots.simple == simple)])
        return values[bounds.hold(values)]

    first = jax.tree.map(lambda *both: np.concatenate(both), principal, roots_from(starts.first(initial)))
    kept = _joined([], inside(first, simple=True), sizes)
    wanted = 1 if len(kept) <= _SHORT_LIST else _QUIET_ROUNDS
    for _ in range(_MOST_ROUNDS):
        # Only simple roots count here: these starts go so far out that a rate may be zero by underflow.
        longer = _joined(kept, inside(roots_from(starts.further(kept)), simple=True), sizes)
        kept, wanted = longer, _QUIET_ROUNDS if len(longer) > len(kept) else wanted - 1
        if not wanted or len(kept) > _LONGEST_LIST:
            break
    kept, on_a_line = _with_multiple(kept, inside(first, simple=False), sizes)
    return kept, on_a_line or bool(hosts_slide), not wanted


def _near(others: Any, y: np.ndarray, tolerance: tuple[float, float], sizes: np.ndarray) -> np.ndarray:
    relative, absolute = tolerance
    return (abs(np.reshape(others, (-1, len(y))) - y) <= relative * abs(y) + absolute * sizes).all(axis=1)


def _joined(known: list[np.ndarray], simple: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The `known` roots, followed by each new one among the `simple`, without repeats."""
    kept, left = [], np.vstack([*known, simple])
    while len(left):
        kept.append(left[0].copy())
        left = left[1:][~_near(left[1:], left[0], _SAME_SIMPLE, sizes)]
    return kept


def _with_multiple(simple: list[np.ndarray], multiple: np.ndarray, sizes: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Add the multiple roots, and say whether any lie on a line.

    Searches that end on a multiple root meet there, while those that end on a line are spread along it.
    """
    kept = list(simple)
    for y in multiple:
        if not _near(kept, y, _SAME_MULTIPLE, sizes).any():
            met = _near(multiple, y, _SAME_MULTIPLE, sizes)
            if met.sum() == 1:
                return simple, True
            kept.append(np.median(multiple[met], axis=0))
    return kept, False


def _sizes(problem: SteadyStateProblem, *states: Array) -> Array:
    return typical_sizes(jnp.nanmax(abs(jnp.array([problem.initial, *states])), axis=0), problem.initial)


@point_program(static=2)
def _principal_roots(system: System, time: float, p: Parameters) -> tuple[_FoundRoots, Array, Array]:
    """The roots that `equilibrium` chooses among, each state's size in them, and whether the hosts lie on a line."""
    problem = SteadyStateProblem.of(system, time, p)
    if not system.infected:
        y, found = find_nearby(problem, Choice("near", time))
        roots = _FoundRoots(y[None], found[None], is_simple(problem, y, problem.initial)[None])
        return roots, _sizes(problem, jnp.where(found, y, jnp.nan)), jnp.asarray(False)
    disease_free, settled = find_disease_free(problem)
    if plan := plan_elimination(system, time):
        state, exists, simple = eliminate(problem, plan)
        values, found = problem.pick(state), exists & simple
    else:
        values, found, *_ = endemic_candidates(problem, _CURVE_SLOTS)
        simple = jax.vmap(lambda y: is_simple(problem, y, problem.initial))(values)
    roots = _FoundRoots(
        jnp.vstack([problem.pick(disease_free), values]),
        jnp.append(settled, found),
        jnp.append(True, simple),
    )
    sizes = _sizes(problem, *jnp.where(roots.found[:, None], roots.values, jnp.nan))
    return roots, sizes, settled & is_on_a_line(problem, disease_free)


@point_program(static=2)
def _scattered_roots(
    system: System,
    time: float,
    p: Parameters,
    sizes: Array,
    present: ArrayLike,
    per_capita: ArrayLike,
    starts: ArrayLike,
) -> _FoundRoots:
    """Newton's method from each row of `starts`, on that row's face."""
    problem = SteadyStateProblem.of(system, time, p)

    def search(present: Array, per_capita: Array, start: Array) -> _FoundRoots:
        def attempt(_: Array, root: Root) -> Root:
            face, deflated = problem.on_face(present), per_capita & problem.differential
            y, found = find_root(face, root.value, per_capita=deflated, wanted=root.found)
            return Root(jnp.where(~per_capita & (abs(y) < _ZERO * sizes), 0, y), found)

        # A search's tolerance is relative to each state's peak, so a second search refines the small states.
        y, found = jax.lax.fori_loop(0, 2, attempt, Root(start, jnp.asarray(True)))
        # A face inside a line of equilibria, as S = 0 of an epidemic with no births, is not a point of its own.
        simple = is_simple(problem.on_face(present | ~problem.infected), y, sizes)
        if system.infected:
            found &= ~is_on_a_line(problem, problem.whole(y)) & ~is_a_mere_trace(problem, y)
        # A rate of one term, such as sin(x), has no other term to be small beside. Its slope stands in for one.
        at_rest = vanishes(problem, y, sizes * present) | (simple & present & cancels(problem, y))
        return _FoundRoots(y, found & jnp.all(at_rest & ((y >= 0) | (not system.infected))), simple)

    return jax.vmap(search)(jnp.asarray(present), jnp.asarray(per_capita), jnp.asarray(starts))


def checked_bounds(model: Model, ranges: StateRanges) -> Bounds:
    """Check the ranges that a caller gives as `within`, and give them for every state but the accumulators."""
    unknown = active_states(model._system)
    bounds = Bounds(np.full(len(unknown), -np.inf), np.full(len(unknown), np.inf))
    if ranges is not None and not isinstance(ranges, Mapping):
        raise FdejaxError(f"within must be a dict such as {{{model.states[0]!r}: (0, 100)}}, not {ranges!r:.60}.")
    for given, ends in (ranges or {}).items():
        name, states = states_named(model, given, "within")
        if states[0] not in unknown:
            raise FdejaxError(f"within cannot bound {name}, which only accumulates and so has no resting value.")
        place = list(map(unknown.index, states))
        bounds.low[place], bounds.high[place] = _range(ends, f"within[{name!r}]")
    return bounds


def _range(ends: Any, what: str) -> tuple[float, float]:
    if isinstance(ends, str | Mapping | set) or not np.iterable(ends) or len(pair := list(ends)) != 2:
        raise FdejaxError(f"{what} must be a pair (low, high), not {ends!r:.60}.")
    low, high = (
        end if isinstance(end, float) and math.isinf(end) else real_number(end, f"Each end of {what}") for end in pair
    )
    if not low < high:
        raise FdejaxError(f"{what} must have low below high, not ({low:g}, {high:g}).")
    return low, high


class _Starts:
    """Draws each round's starts, of which row i has the states `present[i]`. It is seeded, so a search repeats."""

    def __init__(self, faces: np.ndarray, sizes: np.ndarray, bounds: Bounds, *, signed: bool, few: bool) -> None:
        self._each = _FEWEST_STARTS if few else max(_STARTS // len(faces), _FEWEST_STARTS)
        self.present = np.repeat(faces, self._each, axis=0)
        # Every other search divides each rate by its own state, so that zeros on the boundary do not hide the rest.
        self.per_capita = np.arange(len(self.present))[:, None] % 2 == 1
        self._sizes, self._bounds, self._signed = sizes, bounds, signed
        self._random = np.random.default_rng(0)

    def first(self, initial: np.ndarray) -> np.ndarray:
        """The first round's starts, within a few decades of the typical sizes, and at `initial`."""
        starts = self._placed(self._with_signs(self._sizes * self._factors()))
        starts[-self._each] = initial
        return starts

    def further(self, known: list[np.ndarray]) -> np.ndarray:
        """A later round's starts: at every scale, and among and around the roots that are known."""
        random, count = self._random, len(self.present)
        roots = np.array(known or [self._sizes])
        one, other = roots[random.integers(len(roots), size=(2, count))]
        # Loosely coupled parts rest in nearly every combination of their own resting values.
        crossed = np.where(random.random(one.shape) < 0.5, one, other)
        kinds = [
            self._with_signs(self._sizes * self._factors() * 10 ** random.uniform(*_DECADES, (count, 1))),
            self._with_signs(self._sizes * 10 ** random.uniform(*_DECADES, one.shape)),
            self._with_signs(_BEYOND * np.maximum(abs(roots).max(axis=0), self._sizes) * random.random(one.shape)),
            # Between two equilibria that attract there is usually one that does not.
            one + (other - one) * random.random((count, 1)),
            crossed * random.normal(1, _JITTER, one.shape),
        ]
        return self._placed(np.array(kinds)[random.integers(len(kinds), size=count), np.arange(count)])

    def _factors(self) -> np.ndarray:
        """Random factors: one for all the states of a start, times one for each."""
        random, column = self._random, self.per_capita.shape
        spread = random.uniform(*_SPREADS, column)
        return 10 ** (spread * (random.uniform(-1, 1, column) + random.uniform(-1, 0.5, self.present.shape)))

    def _with_signs(self, sizes: np.ndarray) -> np.ndarray:
        return (
            sizes * np.where(self.per_capita, 1, self._random.choice([-1, 1], sizes.shape)) if self._signed else sizes
        )

    def _placed(self, starts: np.ndarray) -> np.ndarray:
        """Move the starts onto their faces and inside the bounds. In a finite range, a quarter are drawn uniformly."""
        low, high = self._bounds
        starts = np.where(starts < low, low + abs(starts), np.where(starts > high, high - abs(starts), starts))
        for i in np.flatnonzero(np.isfinite(high - low)):
            redrawn = (starts[:, i] < low[i]) | (starts[:, i] > high[i]) | (np.arange(len(starts)) % 8 < 2)
            starts[redrawn, i] = self._random.uniform(low[i], high[i], redrawn.sum())
        return np.where(self.present, starts, 0)
