"""The largest value of a quantity during a run, and when it is reached."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason
from fdejax._core.results import Result
from fdejax._model.extend import Observable, observable
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.structure import Structure, find_structure
from fdejax._model.system import System
from fdejax._simulate.accuracy import Delicate, Summary, has_ended, unless_faulty
from fdejax._simulate.collocation.run import Pieces
from fdejax._simulate.jumps import structure_with_history, switch_offsets
from fdejax._simulate.methods import METHODS
from fdejax._simulate.recorders.base import Recorder, Run, RunPart
from fdejax._simulate.recorders.turns import TurnsOfPieces, parabola, turning_point
from fdejax._simulate.runs import choose_stepping, plan_runs
from fdejax._simulate.simulate import Recording

_ASIDE = 1e-6  # of a step: how far from a jump its limits are taken
_BEHIND = 3  # nodes kept before the highest; one is kept after it


class Peak(Result):
    """What `peak` returns: the largest `value`, reached `at_time`, and the `status`."""

    value: Array
    at_time: Array
    status: Array
    reason: Array


class _Highest(NamedTuple):
    """The notes of `_KeepHighest`. Each node has a row: the quantity, and after it the states if they are kept."""

    recent: Array  # the last nodes seen
    around: Array  # the nodes around the highest so far
    node: Array
    is_defined: Array


@dataclass(frozen=True)
class _KeepHighest(Recorder):
    quantity: Observable
    keeps_states: bool
    in_lockstep: ClassVar[bool] = True

    def start(self, run: Run, inputs: None) -> tuple[_Highest, None]:
        row = self._row(run, jnp.int32(0), run.initial)
        around = jnp.tile(row, (_BEHIND + 2, 1))
        return _Highest(around[:_BEHIND], around, jnp.int32(0), jnp.isfinite(row[0])), None

    def record(self, run: Run, inputs: None, notes: _Highest, node: Array, y: Array) -> tuple[_Highest, None]:
        row = self._row(run, node, y)
        is_higher = row[0] > notes.around[_BEHIND, 0]
        latest = jnp.concatenate([notes.recent, row[None]])
        after = jnp.where(is_higher | (notes.node == node - 1), row, notes.around[-1])
        around = jnp.concatenate([jnp.where(is_higher, latest, notes.around[:-1]), after[None]])
        is_defined = notes.is_defined & jnp.isfinite(row[0])
        return _Highest(latest[1:], around, jnp.where(is_higher, node, notes.node), is_defined), None

    def _row(self, run: Run, node: Array, y: Array) -> Array:
        value = self.quantity.at_states(node * run.mesh.step, y, run.p)[None]
        return (jnp.concatenate([value, y]) if self.keeps_states else value).astype(float)


@dataclass(frozen=True)
class _PeakSummariser:
    system: System
    quantity: Observable
    is_stiff: bool  # whether a fixed step may pass over a transient, which then leaves a corner

    @property
    def node_recorder(self) -> _KeepHighest:
        return _KeepHighest(self.quantity, keeps_states=self._structure().switch_count > 0)

    @property
    def piece_recorder(self) -> TurnsOfPieces:
        return TurnsOfPieces(self.quantity, rows=0)

    def of_pieces(self, pieces: Pieces, stretch: RunPart) -> Summary:
        extent, reason = pieces.notes, pieces.course.reason
        return _summary(extent.high.max(), extent.highest_at[0], extent.is_defined, reason, extent.rise[0])

    def _structure(self) -> Structure:
        y, p = self.system.variables.zeros(), self.system.zero_parameters()
        return find_structure(lambda t, y, _, p: [self.quantity(t, y, p)], y, 0, p)

    def of_nodes(self, recording: Recording, inputs: None) -> Summary:
        run, system, own = recording.run, self.system, self._structure()
        _, columns, node, is_defined = recording.notes
        window, is_inner = columns[:, 0], (node > 0) & (node < run.mesh.steps)
        offset, value = turning_point(*window[-4:])
        is_crest = is_inner & _bends_evenly(*window[-4:]) if own.compares_states or self.is_stiff else is_inner
        offset, value = jnp.where(is_crest, offset, 0), jnp.where(is_crest, value, window[_BEHIND])

        for cut in _switches_near(structure_with_history(system), run, node, 1):
            # A switch can end a rise in a corner, which a parabola across it would round off and misplace.
            rise = _carried_on(window, cut)
            climb = rise(cut + 0.5) - rise(cut - 0.5)
            is_corner = (cut < 1) & is_inner & (node >= _BEHIND) & (climb > 0) & (rise(1.0) - window[-1] > climb / 2)
            value, offset = jnp.where(is_corner, rise(cut), value), jnp.where(is_corner, cut, offset)
        if own.switch_count:
            offset, value = self._beside_a_jump(run, columns, node, own, offset, value)

        return _summary(value, (node + offset) * run.mesh.step, is_defined, recording.reason, jnp.inf)

    def _beside_a_jump(
        self, run: Run, columns: Array, node: Array, own: Structure, offset: Array, value: Array
    ) -> tuple[Array, Array]:
        """The peak beside a jump of the quantity itself, which no curve may span. The states give both limits."""
        reach = 1 + _ASIDE  # a jump that is on the next node counts
        cuts = _switches_near(own, run, node, reach)
        is_near = functools.reduce(jnp.logical_or, [cut < reach for cut in cuts])
        offset, value = jnp.where(is_near, 0, offset), jnp.where(is_near, columns[_BEHIND, 0], value)
        # A node that lies on the jump gives way to the limits there, since only they move with it.
        is_on_node = functools.reduce(jnp.logical_or, [abs(cut) < _ASIDE for cut in cuts])
        value = jnp.where(is_on_node & (node > 0) & (node < run.mesh.steps), -jnp.inf, value)
        for cut in cuts:
            states = jnp.where(node >= _BEHIND, _carried_on(columns[:, 1:], cut)(cut), columns[_BEHIND, 1:])
            for beside in (node + cut - _ASIDE, node + cut + _ASIDE):
                limit = self.quantity.at_states(beside * run.mesh.step, states, run.p)
                is_higher = (cut < reach) & (beside > 0) & (beside < run.mesh.steps) & (limit > value)
                offset, value = jnp.where(is_higher, cut, offset), jnp.where(is_higher, limit, value)
        return offset, value


def _summary(value: Array, time: Array, is_defined: Array, reason: Array, rise: Array | float) -> Summary:
    """`rise` is how long the quantity took to climb to the peak. Another time much further off is another crest."""
    reason = unless_faulty(reason, (~is_defined, Reason.NOT_FINITE))
    value, time = (jnp.where(has_ended(reason), x, jnp.nan) for x in (value, time))
    delicate = {"at_time": Delicate(time[None, None], time[None, None], rise / 2)}
    return Summary(Peak._of(value, time, reason=reason), value[None, None], abs(value)[None, None], delicate)


def _switches_near(structure: Structure, run: Run, node: Array, reach: float) -> list[Array]:
    """How many steps after `node` each switch lies, if that is within `reach`; otherwise `reach`."""
    return [reach * cut for cut in switch_offsets(structure, node * run.mesh.step, reach * run.mesh.step, run.p)]


def _carried_on(window: Array, cut: Array) -> Callable[[Array | float], Array]:
    """The parabola through the last nodes before a switch, as a function of the steps after the highest node."""
    # A node that lies on the switch is left out too: by rounding, its derivative may be that of the far side.
    is_past = cut < _ASIDE
    before, middle, after = jnp.where(is_past, window[:3], window[1:4])
    return lambda offset: parabola(before, middle, after, offset + jnp.where(is_past, 2, 1))


def _bends_evenly(earlier: Array, before: Array, middle: Array, after: Array) -> Array:
    """False across a jump, which a parabola would overshoot."""
    bend = after - 2 * middle + before
    return abs(bend - (middle - 2 * before + earlier)) < abs(bend) / 2


@point_function(Peak)
def peak(
    request: Request,
    *,
    of: str,
    until: float,
    step: float | None = None,
    method: str = "explicit",
    rtol: float | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
) -> Plan:
    """The maximum over 0 ≤ t ≤ `until` of a state or an expression `of`, and the time at which it is reached.

    Both are found between the steps too, and are differentiable. A peak that a switch cuts off lies at that
    switch. No trajectory is kept. The other options are those of `solve`, and `rtol` is relative to the value.

    Here y = t e^-t, which has its maximum 1/e at t = 1:

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "exp(-t) - y"}, {}, {"y": 0}, order=1)
    >>> top = fx.peak(model, of="y", until=5)
    >>> print(f"{top.value:.4f} at {top.at_time:.3f}")
    0.3679 at 1.000
    """
    quantity = observable(request.model, of, "the quantity whose peak is wanted")
    stepping = choose_stepping(request.model, until, step, method, backend, dtype, rtol)
    summariser = _PeakSummariser(request.model._system, quantity, METHODS[stepping.method].iterates)
    return plan_runs(request, stepping, summariser, None, RunPart(*stepping.until * np.array([0.0, 1, 1])))
