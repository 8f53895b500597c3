"""The fractional integral over steps of any length.

With β the order, the memory kernel is a mixture of exponentials, so I^β f = Σ W u, where each mode u follows f at its
own rate: u' = rate (f - u). One more mode never decays, and stands for all slower ones. The same modes give the step's
own share, which is nearly (hμ)^β. Its exact value would leave a jump at each knot, of the size of the modes' error.

A mode that is far faster than the step just follows f. So only the modes up to a multiple of 1/h are kept up to date,
and the last of them stands for the rest. When the step shrinks, more are started from f and its slope.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._model.system import System
from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.magnitudes import excess
from fdejax._simulate.backends.routine import Machine, read, write
from fdejax._simulate.collocation.tableau import RADAU, real_combination
from fdejax._simulate.trapezoid import by_state

MOST_MODES = 512  # enough for steps of 1e-40 of the run, at the tightest tolerance

_KERNEL_ERROR = 0.03  # of the tolerance
_FASTEST, _TAIL_ORDER = 30.0, 2.6  # the last mode has rate x step = _FASTEST / tolerance^(1/_TAIL_ORDER)
_STIRLING_FROM = 16


class Amounts(NamedTuple):
    """What the memory holds at the end of a step. Arrays are (copies, states)."""

    level: Array  # y(0), and the mode that never decays
    integral: Array | None  # of the rates. Above order 1 the modes are fed with this
    fed: Array  # what the modes were last fed, and its slope
    slope: Array
    active: Array  # how many modes are up to date
    modes: Array  # storage
    # Each mode's rate, its reciprocal, and its W for each order. They are worked out when they are first needed.
    spectrum: Array
    known_modes: Array
    permanent: Array  # the weight of the mode that never decays


class Response(NamedTuple):
    """In the eigenbasis, the stages are known + gain x rates."""

    known: Complex  # (pair, copies, channels)
    gain: Complex  # (pair, 1, channels)


class Memory:
    def __init__(self, machine: Machine, system: System, p: Parameters, until: Array, tolerance: Array) -> None:
        self._machine, self._system, self._until = machine, system, until
        self.by_state = functools.partial(by_state, system)
        orders = jnp.stack([jnp.asarray(formula(p), float) for formula in system.distinct_orders])
        form = system.operator.integral_form(orders, p)
        self.orders = orders if form is None else form.orders
        self._direct = None if form is None else form.direct
        self._scale = 1.0 if form is None else form.scale
        self._is_high = self.orders > 1
        self._inner = inner = self.orders - self._is_high if system.slope_formulas else self.orders
        self._slopes = jnp.stack(system.slopes(p)) if system.slope_formulas else None

        digits = -jnp.log(_KERNEL_ERROR * tolerance)
        self._spacing, self._first = np.pi**2 / (digits + 3), -jnp.log(digits + 5)
        self._reach = math.log(_FASTEST) - jnp.log(tolerance) / _TAIL_ORDER
        # This form of sin πβ is exactly 0 at β = 1.
        sine = jnp.sin(np.pi * jnp.where(inner < 0.5, inner, 1 - inner))
        self._density, self._has_modes = (
            self._scale * self._spacing * sine / np.pi,
            (excess(sine, jnp.zeros_like(sine)) > 0).any(),
        )
        # The W of all the faster modes form geometric series, as do their shares in what a stage keeps.
        self._all_faster, self._tail = (-1 / jnp.expm1(-power * self._spacing) for power in (inner, 1 + inner))

    def init(self, initial: Array, modes: Array, spectrum: Array) -> Amounts:
        zeros, none = jnp.zeros_like(initial), jnp.int32(0)
        kernel = self._scale * jnp.exp((self._inner - 1) * jnp.log(self._until)) * _reciprocal_gamma(self._inner)
        return Amounts(
            initial, None if self._slopes is None else zeros, zeros, zeros, none, modes, spectrum, none, kernel
        )

    def modes_for(self, amounts: Amounts, h: Array) -> tuple[Amounts, Array]:
        """The amounts, with their spectrum extended to the modes that a step of `h` needs, and the number of those."""
        machine, log_until = self._machine, jnp.log(self._until)
        span = (self._reach + log_until - jnp.log(lax.stop_gradient(h)) - self._first) / self._spacing
        count = jnp.where(self._has_modes, jnp.minimum(span + 2, MOST_MODES - 16), 0).astype(jnp.int32)

        def extend(known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, spectrum, permanent = known
            x = (self._first + self._spacing * (first + np.arange(machine.block)))[:, None]
            crowding = jnp.exp(-x)
            log_rate = x - crowding - log_until
            rate, weight = (
                jnp.exp(log_rate),
                self._density[None] * (1 + crowding) * jnp.exp(-self._inner[None] * log_rate),
            )
            # The mode that never decays makes the memory kernel exact at the longest lag.
            permanent -= (weight * rate * jnp.exp(-rate * self._until)).sum(axis=0)
            return first + machine.block, write(spectrum, first, jnp.hstack([rate, 1 / rate, weight])), permanent

        start = amounts.known_modes, amounts.spectrum, amounts.permanent
        known, spectrum, permanent = machine.repeat(lambda known: known[0] < count, extend, start)
        return amounts._replace(known_modes=known, spectrum=spectrum, permanent=permanent), count

    def respond(self, amounts: Amounts, h: Array, count: Array) -> Response:
        machine = self._machine

        def add(partial: tuple[Array, Any]) -> tuple[Array, Any]:
            first, totals = partial
            number, steps, weights, modes, damping = self._block(amounts, amounts.modes, first, h, count)
            last = jnp.where(number == count - 1, weights, 0)
            weights = jnp.where(number < count - 1, weights, last * self._tail[None])
            kept = damping[:, :, None, None] * (self.by_state(weights)[:, None] * modes)[:, None]
            terms = (
                kept,
                damping[:, :, None] * (weights * steps)[:, None],
                last,
                jnp.where(number == count - 1, steps, 0),
            )
            return first + machine.block, jax.tree.map(lambda total, term: total + term.sum(0), totals, terms)

        pairs, orders = RADAU.stages // 2, len(self.orders)
        zeros = (
            Complex.zeros((pairs, *amounts.level.shape)),
            Complex.zeros((pairs, orders)),
            jnp.zeros(orders),
            jnp.zeros(1),
        )
        known, gained, last, steps = machine.repeat(lambda partial: partial[0] < count, add, (jnp.int32(0), zeros))[1]
        crowding = (1 + self._inner) * lax.stop_gradient(h / jnp.where(count > 0, steps, 1) / self._until)
        at_once = last * (self._all_faster - self._tail) * (1 - crowding)
        gain = RADAU.eigenvalues[:, None] * (gained + (amounts.permanent * h)[None]) + at_once[None]
        known, gain = known + amounts.level[None], gain.each(self.by_state)[:, None]
        if self._direct is not None:
            gain += self.by_state(self._direct)[None, None]
        if amounts.integral is not None:
            within, is_high = (RADAU.eigenvalues * h)[:, None, None], self.by_state(self._is_high)[None, None]
            known += gain * amounts.integral[None] + within * self._drift(amounts)[None]
            gain *= select(is_high, within, Complex(1, 0))
        return Response(known, gain)

    def advance(self, amounts: Amounts, h: Array, count: Array, rates: Complex, is_taken: Array) -> Amounts:
        """The amounts after a step with these `rates`, in the eigenbasis. They are unchanged unless it `is_taken`."""
        machine = self._machine
        shares, fed, changes = RADAU.at_end * RADAU.eigenvalues, rates, {}
        if amounts.integral is not None:
            is_high = self.by_state(self._is_high)[None]
            summed = (RADAU.eigenvalues * h)[:, None, None] * rates + amounts.integral[None]
            fed = select(is_high[None], summed, rates)
            changes["integral"] = amounts.integral + jnp.where(is_high, h * real_combination(shares, rates), 0)
        weighted = shares[:, None, None] * fed

        def update(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            first, rows = progress
            number, steps, _, modes, damping = self._block(amounts, rows, first, h, count)
            gained = damping[:, :, None, None].real_product(weighted[None]).sum(axis=1)
            lost = damping.real_product(shares[None]).sum(axis=1)[:, None, None] * modes
            share = jnp.where(is_taken & (number < count), steps, 0)[:, :, None]
            moved = jnp.where(is_taken, modes + share * (gained - lost), modes)
            return first + machine.block, write(rows, first, moved)

        wanted = jnp.where(is_taken, count, 0)
        modes = machine.repeat(lambda progress: progress[0] < wanted, update, (jnp.int32(0), amounts.modes))[1]
        level = amounts.level + h * self.by_state(amounts.permanent)[None] * real_combination(shares, fed)
        changes |= {
            "level": level if amounts.integral is None else level + h * self._drift(amounts),
            "fed": real_combination(RADAU.at_end, fed),
            "slope": real_combination(RADAU.at_end * RADAU.eigenvalues.reciprocal(), fed - amounts.fed[None]) / h,
            "active": count,
        }
        taken = {name: jnp.where(is_taken, new, getattr(amounts, name)) for name, new in changes.items()}
        return amounts._replace(modes=modes, **taken)

    def transfer(self, log_modulus: Array, angle: Array) -> Complex:
        """s^-order, for each state."""
        orders = lax.stop_gradient(self.orders)
        return (Complex(jnp.cos(orders * angle), -jnp.sin(orders * angle)) * jnp.exp(-orders * log_modulus)).each(
            self.by_state
        )

    def mapped(self, amounts: Amounts, linear: Callable[[Array], Array], is_due: Array) -> Amounts:
        """The amounts after a linear map of the copies. The map must be the identity unless it `is_due`."""
        block, count = self._machine.block, jnp.where(is_due, amounts.active, 0)

        def update(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            first, rows = progress
            return first + block, write(rows, first, linear(read(rows, first, block)))

        modes = self._machine.repeat(lambda progress: progress[0] < count, update, (jnp.int32(0), amounts.modes))[1]
        held = {name: getattr(amounts, name) for name in ("level", "integral", "fed", "slope")}
        return amounts._replace(modes=modes, **jax.tree.map(linear, held))

    def _drift(self, amounts: Amounts) -> Array:
        """What the initial slopes add in a unit of time. No disturbance has one."""
        return jnp.where(np.arange(len(amounts.level))[:, None] == 0, self._slopes[None], 0)  # type: ignore[index]

    def _block(
        self, amounts: Amounts, rows: Array, first: Array, h: Array, count: Array
    ) -> tuple[Array, Array, Array, Array, Complex]:
        """For some modes: their numbers, rate x h, W, u, and the share 1/(1 + rate hμ) of u that a stage keeps."""
        block = self._machine.block
        spectrum, number = read(amounts.spectrum, first, block), first + np.arange(block, dtype=np.int32)[:, None]
        rate, lag = (lax.stop_gradient(spectrum[:, k : k + 1]) for k in range(2))
        following = amounts.fed[None] - amounts.slope[None] * lag[:, :, None]
        modes = jnp.where((number < amounts.active)[:, :, None], read(rows, first, block), following)
        steps = jnp.where(number < count, rate * h, 0)
        below = RADAU.eigenvalues[None] * steps + 1
        return number, steps, spectrum[:, 2:], modes, below.conjugate() * _reciprocals(below.squared_modulus())


def _reciprocal_gamma(x: Array) -> Array:
    """1/Γ(x), by the recurrence and Stirling's series, all of whose derivatives a generated kernel can take."""
    z = x + _STIRLING_FROM
    series = sum(a / z ** (2 * k + 1) for k, a in enumerate((1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)))
    rising = functools.reduce(jnp.multiply, [(x + k) / z for k in range(_STIRLING_FROM)])
    return rising * jnp.exp(z + (0.5 - x) * jnp.log(z) - series) / math.sqrt(2 * math.pi)


def _reciprocals(rows: Array) -> Array:
    """`1 / rows`, with one division for each row, since a division costs as much as thirty products."""
    columns = list(jnp.unstack(rows, axis=1))
    others = [functools.reduce(jnp.multiply, columns[:k] + columns[k + 1 :]) for k in range(len(columns))]
    return jnp.stack(others, axis=1) * (1 / (others[-1] * columns[-1]))[:, None]
