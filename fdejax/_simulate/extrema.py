"""The local maxima and minima of a quantity late in a run: one column of an orbit diagram."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason
from fdejax._core.errors import whole_number
from fdejax._core.results import Result, field
from fdejax._model.extend import Observable, observable
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.accuracy import Summary, has_ended, unless_faulty
from fdejax._simulate.collocation.run import Pieces
from fdejax._simulate.recorders.base import RunPart
from fdejax._simulate.recorders.turns import CRESTS, KeepTurns, TurnsOfPieces, newest_first, sizes_for_ranges
from fdejax._simulate.runs import choose_stepping, late_part, plan_runs
from fdejax._simulate.simulate import Recording

_FEWEST_STEPS = 8
_LARGEST_COUNT = 100_000  # a limit on the memory
_AT_REST = 1e4  # units in the last place: a quantity that moves less is at rest, and its turns are rounding


class Extrema(Result):
    """`maxima` and `minima` are in the order of time, padded with NaN. `low` and `high` are the quantity's range."""

    maxima: Array = field(along="extremum")
    minima: Array = field(along="extremum")
    low: Array
    high: Array
    status: Array
    reason: Array


@dataclass(frozen=True)
class _ExtremaSummariser:
    quantity: Observable
    count: int

    @property
    def node_recorder(self) -> KeepTurns:
        return KeepTurns(self.quantity, max(self.count, CRESTS) + 1)

    @property
    def piece_recorder(self) -> TurnsOfPieces:
        return TurnsOfPieces(self.quantity, max(self.count, CRESTS))

    def of_nodes(self, recording: Recording, first: Array) -> Summary:
        run, turns, table, _, reason = recording
        newest = newest_first(table, turns.counts, len(table) - 1)
        return self._summary(jnp.stack([turns.low, turns.high]), newest, turns.counts, run.p, run.initial, reason)

    def of_pieces(self, pieces: Pieces, stretch: RunPart) -> Summary:
        extent = pieces.notes
        newest = self.piece_recorder.latest(extent, pieces.table)[:, :, 0, 0].T
        ends = jnp.where(extent.is_defined, jnp.stack([extent.low.min(), extent.high.max()]), jnp.nan)
        return self._summary(ends, newest, extent.counts[:, 0], pieces.p, pieces.initial, pieces.course.reason)

    def _summary(
        self, ends: Array, newest: Array, counts: Array, p: Parameters, initial: Array, reason: Array
    ) -> Summary:
        """`newest` has the last crests and troughs as two columns, newest first. `counts` says how many there were."""
        reason = unless_faulty(reason, (~jnp.isfinite(ends).all(), Reason.NOT_FINITE))
        low, high = ends = jnp.where(has_ended(reason), ends, jnp.nan)
        extent, size = high - low, abs(ends).max()
        back = jnp.minimum(counts, self.count)[None] - 1 - jnp.arange(self.count)[:, None]
        is_shown = (back >= 0) & (extent > _AT_REST * jnp.finfo(initial.dtype).eps * size)
        maxima, minima = jnp.where(is_shown, jnp.take_along_axis(newest, jnp.maximum(back, 0), axis=0), jnp.nan).T
        # As in `long_run`, a quantity that has died away is judged against what it was.
        at_start = self.quantity.at_states(jnp.zeros(()), initial, p)
        size = jnp.fmax(size, jnp.where(jnp.isfinite(at_start), abs(at_start), 0))
        sizes = sizes_for_ranges(newest[:CRESTS, :1], extent[None], size[None])
        return Summary(Extrema._of(maxima, minima, low, high, reason=reason), ends[None], sizes[None])


@point_function(Extrema, "orbit diagram")
def extrema(
    request: Request,
    *,
    of: str,
    until: float,
    step: float | None = None,
    last: float = 0.25,
    count: int = 64,
    method: str = "explicit",
    rtol: float | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
) -> Plan:
    """The latest `count` local `maxima` and `minima` of a state or an expression `of`, in the `last` share of a run.

    Each is the turning point of a polynomial between the steps. `low` and `high` are the range over that share,
    so a run that has come to rest, and has no extrema, still says where. No trajectory is kept, and `plot` draws a
    sweep as an orbit diagram. The other options are those of `solve`. The range is checked as in `long_run`.

    Mackey and Glass's equation has doubled its period here, so two high crests alternate, with a small one between:

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "2*y(t-2)/(1 + y(t-2)^n) - y"}, {"alpha": 1, "n": 7.75}, {"y": 0.5})
    >>> sorted({round(float(x), 2) for x in fx.extrema(model, of="y", until=1000, count=16).maxima})
    [1.07, 1.18, 1.27]
    """
    quantity = observable(request.model, of, "the quantity whose extrema are wanted")
    summariser = _ExtremaSummariser(quantity, whole_number(count, "count", 1, _LARGEST_COUNT))
    stepping = choose_stepping(request.model, until, step, method, backend, dtype, rtol)
    plan = plan_runs(request, stepping, summariser, *late_part(stepping, last, _FEWEST_STEPS))
    return dataclasses.replace(plan, bytes_per_lane=plan.bytes_per_lane + 64 * summariser.node_recorder.rows)
