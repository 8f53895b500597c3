"""The form of a large factor. JAX hands its matrices to the host, and differentiates only the crossing found."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason
from fdejax._jax.host import on_host
from fdejax._numerics.inverse import product
from fdejax._spectrum.crossings import Crossing, Crossings, CrossingSequences
from fdejax._spectrum.forecast import Count, forecast_at_origin, smooth_step, updated_forecast
from fdejax._spectrum.forms import Form, Residual, Span
from fdejax._spectrum.linearisation import Linearisation, trace_of_product
from fdejax._spectrum.network import loci
from fdejax._spectrum.network.blocks import Blocks, split
from fdejax._spectrum.network.counting import count_unstable
from fdejax._spectrum.network.null_space import laurent_terms
from fdejax._spectrum.network.outlook import Outlook, count_with_outlook, log_slopes, stacked

_MOST_UNSPLIT = 512  # states. One block of more would take many minutes
_CROSSINGS_PER_STATE, _SPARE_CROSSINGS = 4, 64  # room for the sequences. Empirical


class NetworkMatrix(NamedTuple):
    """T, with the methods of `AxisMatrix` that counts and tracking need. The same type holds a derivative of T."""

    linear: Linearisation

    def sizes(self) -> Array:
        return self.linear.magnitude()

    def count_unstable(self, change: "NetworkMatrix | None" = None, wanted: Array | bool = True) -> Count:
        linear = self.linear._replace(orders=jnp.where(wanted, self.linear.orders, np.nan))
        unknown = np.nan, np.int8(Reason.ZERO_ROOT)
        if change is None:
            count, reason = on_host(_count, unknown, linear)
            return Count(count, reason, jnp.zeros((), int), None)
        blank = Outlook.blank(len(linear.delays))
        count, reason, outlook = on_host(count_with_outlook, (*unknown, blank), linear, change.linear)
        smooth = smooth_step(outlook.growth, outlook.turning, jnp.ones(len(linear.delays)))
        forecast = forecast_at_origin(outlook.at_origin)
        for x, along_axis, along_change in zip(*outlook[:3], strict=True):
            forecast = updated_forecast(forecast, x, along_axis, along_change, smooth)
        return Count(count, reason, outlook.steps, forecast)

    def log_slopes(self, change: "NetworkMatrix", x: Array) -> tuple[Array, Array]:
        return on_host(log_slopes, (complex(np.inf),) * 2, self.linear, change.linear, x)


@dataclass(frozen=True)
class NetworkForm(Form):
    """The method for many states. It splits T into blocks, and solves an eigenproblem at each frequency."""

    def write(self, linear: Linearisation) -> NetworkMatrix:
        return NetworkMatrix(linear.block(self.factor))

    def with_delays(self, written: NetworkMatrix, delays: Array) -> NetworkMatrix:
        return NetworkMatrix(written.linear._replace(delays=delays[np.array(self.factor.delays)]))

    def crossings(self, linear: Linearisation, multiples: np.ndarray, unit: Array, span: Span) -> Crossings:
        capacity = _CROSSINGS_PER_STATE * len(self.factor.states) * int(multiples.max()) + _SPARE_CROSSINGS
        none = np.zeros((capacity, len(CrossingSequences._fields)))

        def search(linear: Linearisation, enough: float, longest: float) -> tuple[float, np.ndarray, Reason]:
            given = np.asarray(linear.delays), multiples, enough, longest
            base, rows, reason = _solved(lambda groups: loci.crossings(groups, *given), linear)
            if len(rows) > capacity:
                return base, none, Reason.LONG_SEARCH
            return base, np.vstack([rows, none[len(rows) :]]), reason

        # With a unit of 0 the delays do not move, so no crossing is ever reached.
        ends = (jnp.where(unit > 0, unit * end, 0) for end in (span.enough, span.up_to))
        unknown = np.nan, none, np.int8(Reason.UNCLEAR_CROSSING)
        base, rows, reason = on_host(search, unknown, linear.block(self.factor), *ends)
        sequences = CrossingSequences(*rows.T)
        return Crossings(base, sequences._replace(rate=sequences.omega * unit), reason)

    def residual(self, written_at: Callable[[Array], NetworkMatrix], crossing: Crossing) -> Residual:
        """The residual is the sum of the distances from log iω to the copies of the root, to first order."""
        linear = written_at(crossing.value).linear
        blank, pencil = np.full(linear.now.shape, np.nan), at_crossing(linear, crossing.omega)
        weights, *terms = on_host(laurent_terms, (blank, blank + 0j, blank + 0j), *pencil)

        def residual(omega: Array, value: Array) -> Array:
            matrix = written_at(value).linear.at_log(jnp.log(omega) + 0.5j * np.pi)
            closes_a_loop = (weights == 0) & (pencil[2] == 0)
            return _reduced(matrix * weights + _without_slopes_in(matrix, closes_a_loop), *terms)

        return residual


def at_crossing(linear: Linearisation, omega: Array) -> tuple[Array, Array, Array]:
    """T at iω, its derivative in log s, and the sizes of its entries."""
    linear, log_s = jax.lax.stop_gradient((linear, jnp.log(omega) + 0.5j * np.pi))
    matrix, slope = jax.jvp(linear.at_log, (log_s,), (jnp.ones_like(log_s),))
    return matrix, slope, linear.magnitude()


def _solved(solve: Callable[[list[Blocks]], tuple[Any, ...]], linear: Linearisation) -> tuple[Any, ...]:
    """`solve(blocks)`, which ends with a reason. If a split's noise leaves a doubt, the states are left unmixed."""
    orders, sizes = np.asarray(linear.orders), np.asarray(linear.term_sizes)
    basis, matrices = split(stacked(linear), sizes, orders)
    if len(orders) > _MOST_UNSPLIT or np.array_equal(basis.right, np.eye(len(orders))):
        return solve(basis.blocks(matrices, orders))
    with contextlib.suppress(np.linalg.LinAlgError):
        if (found := solve(basis.blocks(matrices, orders)))[-1] == Reason.NONE:
            return found
    basis, matrices = split(stacked(linear), sizes, np.arange(len(orders)))
    return solve(basis.blocks(matrices, orders))


def _count(linear: Linearisation) -> tuple[float, int]:
    def count(groups: list[Blocks]) -> tuple[float, int]:
        found, reason = count_unstable(groups, delays)
        return loci.count_by_crossings(groups, delays) if reason == Reason.LONG_SEARCH else (found, reason)

    delays = np.asarray(linear.delays)
    return _solved(count, linear)


@jax.custom_jvp
def _reduced(matrix: Array, residue: Array, rest: Array) -> Array:
    """The trace of T's Schur complement on its null space, given R and G as in `laurent_terms`.

    It is evaluated only at the root, where it is tr R T. Its derivatives of all orders follow from `_moving_terms`.
    """
    return trace_of_product(residue, matrix)


@_reduced.defjvp
def _(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    return _reduced(*values), trace_of_product(_moving_terms(*values)[0], changes[0])


@jax.custom_jvp
def _moving_terms(matrix: Array, residue: Array, rest: Array) -> tuple[Array, Array]:
    """R and G, which move with T as dR = -G dT R - R dT G and dG = -G dT G."""
    # Under `jax.vmap` a value must have the lanes that its derivative has, so it must seem to depend on T.
    return residue + 0 * matrix, rest + 0 * matrix


@_moving_terms.defjvp
def _(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
    residue, rest = _moving_terms(*values)
    before, after = product(rest, changes[0]), product(changes[0], rest)
    return (residue, rest), (-product(before, residue) - product(residue, after), -product(before, rest))


@jax.custom_jvp
def _without_slopes_in(matrix: Array, entries: Array) -> Array:
    """A zero to add to T. It makes the derivatives in these `entries` NaN, since a defective root has none."""
    return 0 * matrix


@_without_slopes_in.defjvp
def _(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    return _without_slopes_in(*values), jnp.where(values[1] & (changes[0] != 0), np.nan, 0) + 0j
