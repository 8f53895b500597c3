"""The equations of an equilibrium, a fold and a Hopf point, for the corrector.

The last two add that a matrix M is singular, as uᴴ M v = 0 with its least singular vectors u and v. Newton's method
converges on that as on a determinant, but it cannot overflow, and it serves a root that symmetry repeats.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._continuation.region import Free, Region
from fdejax._equilibria.conservation import active_states
from fdejax._jax.compiling import point_program
from fdejax._numerics.corrector import APART, Curve, Wall, follow_both_ways, is_on_another
from fdejax._numerics.newton import typical_sizes, value_and_jacobian
from fdejax._spectrum.argument_principle import log_root_bound
from fdejax._stability.linearise import independent_states, linearise

EDGE, EMPTY = "it reaches the end of a range", "a state reaches 0"
UNBOUNDED, STILL = "a state grows without bound", "the frequency falls to 0"
INVALID = "a delay or an order leaves its range"

# Empirical.
_STATE_SCALE, FREQUENCY_SCALE = 4, 8  # so that the longest step changes a state by 8%, and ω by 16%
_VAST, _LOWEST_LOG_OMEGA = 1e9, -9  # relative to a state's usual size, and to ω at the start
_AS_GOOD_AS_ZERO = 1e-12  # of the largest state, at rest or at the start: a search for 0 may end on such a number
_FREQUENCIES, _E_FOLDS = 1024, 10  # of a scan up the imaginary axis, and its range in s^α below the highest root
_FREQUENCIES_TRIED = 6  # of those that the scan finds


@dataclass(frozen=True)
class Resting:
    """The equations of an equilibrium in the `moving` entries of a place. The rest, as an absent strain, stay fixed."""

    region: Region
    origin: np.ndarray
    moving: np.ndarray  # a mask
    usual: np.ndarray  # a size for each state

    @classmethod
    def through(
        cls, region: Region, place: np.ndarray, usual: np.ndarray, along: np.ndarray | None = None
    ) -> "Resting":
        """The equations of the curve through `place` on which all free parameters move, or those in mask `along`."""
        residual, jacobian = region.evaluate(steady_at, place)
        moving = np.append(residual != 0, np.ones(len(region.ends), bool) if along is None else along)
        for _ in residual:
            moving[: len(residual)] |= (jacobian[:, moving] != 0).any(axis=1)
        return cls(region, place, moving, usual)

    def __call__(self, point: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._restricted(*self.region.evaluate(steady_at, self.place(point)))

    def scales(self, point: np.ndarray) -> np.ndarray:
        return place_scales(self.region, self.place(point), self.usual)[self.moving]

    def place(self, points: np.ndarray) -> np.ndarray:
        """The whole place of a point, or of each row of points, with its fixed entries taken from `origin`."""
        places = np.tile(self.origin, (*points.shape[:-1], 1))
        places[..., self.moving] = points[..., : self.moving.sum()]
        return places

    def point(self, place: np.ndarray) -> np.ndarray:
        return place[self.moving]

    def curve_through(self, start: np.ndarray) -> Curve:
        count, indices = self.region.state_count, np.cumsum(self.moving) - 1
        ranges = zip(indices[count:], np.sort(self.region.ends), self.moving[count:], strict=True)
        walls = [Wall(index, low, high, EDGE) for index, (low, high), moves in ranges if moves]
        if self.region.system.infected:
            walls += [Wall(index, 0, np.inf, EMPTY, singular=True) for index in range(self.moving[:count].sum())]
        return follow_both_ways(self, start, walls, lambda last, new: self._ending(start, new))

    def holds(self, curve: Curve, place: np.ndarray) -> bool:
        """Whether the equilibrium at `place` is on this curve, and not on another that is nearer than its chords."""
        point, scales = self.point(place), place_scales(self.region, place, self.usual)
        is_held = abs((self.place(point) - place) / scales).max() < APART
        return is_held and curve.passes(point, scales[self.moving]) and not is_on_another(self, curve, point)

    def _ending(self, start: np.ndarray, point: np.ndarray) -> str:
        states, values = np.split(self.place(point), [len(self.usual)])
        return UNBOUNDED * bool((abs(states) > _VAST * self.usual).any()) or INVALID * (not self.region.admits(values))

    def _restricted(self, residual: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.moving[: len(residual)]
        spoilt = np.nan if residual[~rows].any() else 0.0  # a state that was held fixed is not at rest here
        return residual[rows] + spoilt, jacobian[rows][:, self.moving] + spoilt


class Folding(Resting):
    """Adds that the Jacobian is singular: at a fold or, in the direction of a fixed state, at a branch point."""

    def __call__(self, point: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *steady, matrix, slopes = self.region.evaluate(_folding, self.place(point))
        (residual, jacobian), (test, gradient) = self._restricted(*steady), _singularity(matrix, slopes)
        return np.append(residual, test), np.vstack([jacobian, gradient[self.moving]])


class Oscillating(Resting):
    """Adds that T(iω) is singular, as at a Hopf point. The last unknown is log ω."""

    def __call__(self, point: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *steady, matrix, slopes = self.region.evaluate(_oscillating, np.append(self.place(point), point[-1]))
        (residual, jacobian), (test, gradient) = self._restricted(*steady), _singularity(matrix, slopes)
        gradient = gradient[np.append(self.moving, True)]
        rows = [np.column_stack([jacobian, np.zeros(len(jacobian))]), gradient.real, gradient.imag]
        return np.append(residual, [test.real, test.imag]), np.vstack(rows)

    def scales(self, point: np.ndarray) -> np.ndarray:
        return np.append(super().scales(point), FREQUENCY_SCALE)

    def likeliest_log_omegas(self, place: np.ndarray) -> np.ndarray:
        """The values of log ω at which the least singular value of T(iω) dips lowest."""
        log_omegas, matrices = self.region.evaluate(_up_the_axis, place)
        nearness = np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)[:, -1]
        dips = 1 + np.flatnonzero((nearness[1:-1] < nearness[:-2]) & (nearness[1:-1] <= nearness[2:]))
        return log_omegas[dips[np.argsort(nearness[dips])][:_FREQUENCIES_TRIED]]

    def _ending(self, start: np.ndarray, point: np.ndarray) -> str:
        return super()._ending(start, point) or STILL * bool(point[-1] - start[-1] < _LOWEST_LOG_OMEGA)


def place_scales(region: Region, place: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return np.append(_STATE_SCALE * np.maximum(abs(place[: len(usual)]), usual), region.widths)


def usual_sizes(region: Region, places: np.ndarray) -> np.ndarray:
    """The median size of each state where it is present. One that never is takes the largest of the others'."""
    states = abs(places[np.isfinite(places).all(axis=1), : region.state_count])
    initial = abs(np.array(region.system.initial(dict(region.values)), float))[list(active_states(region.system))]
    noise = _AS_GOOD_AS_ZERO * max(states.max(initial=0), np.nan_to_num(initial, posinf=0).max())
    present = [column[column > noise] for column in states.T]
    sizes = np.array([np.median(column) if len(column) else 0 for column in present])
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def _singularity(matrix: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(matrix).all():
        return matrix.sum(), np.full(slopes.shape[-1], np.nan, slopes.dtype)
    left, values, right = np.linalg.svd(matrix)
    return values[-1].astype(matrix.dtype), np.einsum("i,ijk,j->k", left[:, -1].conj(), slopes, right[-1].conj())


def _residual(free: Free, fixed: Array, place: Array) -> Array:
    problem, y = free.unpack(fixed, place)
    return problem.residual(y)


def _scaled(matrix: Array, term_sizes: Array, sizes: Array) -> Array:
    """The matrix freed of units, so that its least singular value is that of the mode nearest to neutral."""
    heights = jax.lax.stop_gradient((term_sizes * sizes).max(axis=1, keepdims=True))
    return matrix * jax.lax.stop_gradient(sizes) / jnp.where(heights > 0, heights, 1)


def _on_axis(free: Free, fixed: Array, place: Array) -> tuple[Callable[[Array], Array], Any]:
    p, state = free.whole(fixed, place)
    linear = linearise(free.system, free.time, p, state, leak=0)
    sizes = free.sizes(p, state)[np.array(independent_states(free.system)[0])]

    def matrix(log_omega: Array) -> Array:
        log_s = log_omega + 0.5j * np.pi
        return _scaled(linear.at_log(log_s), linear.term_sizes + jnp.diag(abs(linear.symbols.at_log(log_s))), sizes)

    return matrix, linear


@point_program(static=1)
def steady_at(free: Free, fixed: Array, place: Array) -> tuple[Array, Array]:
    """The equations of an equilibrium, and their Jacobian in the place."""
    return value_and_jacobian(functools.partial(_residual, free, fixed), place)


@point_program(static=1)
def _folding(free: Free, fixed: Array, place: Array) -> tuple[Array, ...]:
    """The results of `steady_at`, then the scaled Jacobian in the states, and its slopes along a last axis."""
    residual, count = functools.partial(_residual, free, fixed), len(place) - len(free.names)
    matrix, slopes = value_and_jacobian(lambda x: jax.jacfwd(residual)(x)[:, :count], place)
    problem, y = free.unpack(fixed, place)
    sizes = typical_sizes(y, problem.initial)
    # An entry that vanishes here is as large as it grows when a state or a parameter changes by its own size.
    term_sizes = abs(matrix) + abs(slopes) @ jnp.append(sizes, abs(place[count:]))
    scaled = functools.partial(_scaled, term_sizes=term_sizes, sizes=sizes)
    return *value_and_jacobian(residual, place), scaled(matrix), jax.vmap(scaled, -1, -1)(slopes)


@point_program(static=1)
def _oscillating(free: Free, fixed: Array, point: Array) -> tuple[Array, ...]:
    """Like `_folding`, but for T(iω). The point is a place and then log ω."""
    matrices = value_and_jacobian(lambda x: _on_axis(free, fixed, x[:-1])[0](x[-1]), point)
    return *value_and_jacobian(functools.partial(_residual, free, fixed), point[:-1]), *matrices


@point_program(static=1)
def _up_the_axis(free: Free, fixed: Array, place: Array) -> tuple[Array, Array]:
    """Values of log ω up to the bound on the roots, and T(iω) at each."""
    matrix, linear = _on_axis(free, fixed, place)
    log_omegas = log_root_bound(linear.balanced()) + np.linspace(-_E_FOLDS, 0.1, _FREQUENCIES) / linear.orders.min()
    return log_omegas, jax.vmap(matrix)(log_omegas)
