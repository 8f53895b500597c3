"""The gamma delays, over steps of any length. Each is the filter of `gamma_filter.py`, and has a channel of its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._model.gamma_filter import beta_rule
from fdejax._model.system import System
from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.routine import Machine
from fdejax._simulate.collocation.memory import Response
from fdejax._simulate.collocation.tableau import RADAU, combined, real_combination
from fdejax._simulate.past import history_reach, history_signal, history_varies


class AverageLevels(NamedTuple):
    """The values in a filter's modes and in its chain of stages, for each copy."""

    modes: Array
    chain: Array


class Average:
    """One gamma delay, whose chain has room for `stages` stages."""

    def __init__(
        self, machine: Machine, system: System, index: int, p: Parameters, stages: int, spacing: float
    ) -> None:
        self._machine, self._system, self._index, self._p = machine, system, index, p
        mean, shape = (
            jnp.asarray(formula(p), float) for formula in (system.averages[index].mean, system.averages[index].shape)
        )
        self._whole, self._time, self._stages = jnp.floor(shape), mean / shape, stages
        self._shape = shape
        self._fractions, self._weights = beta_rule(shape - self._whole, spacing)

    def init(self, copies: int, tolerance: Array) -> tuple[AverageLevels, Array]:
        """The filter's levels at time 0, from running it through the history, and the average there."""
        signal = history_signal(self._system, self._index, self._p)
        digits = -jnp.log(tolerance)
        reach = lax.stop_gradient(history_reach(self._system, self._index, self._p)) * (digits + 5)
        varies = history_varies(self._system, self._index)
        average = signal(-reach if varies else jnp.zeros(()))[None]
        levels = AverageLevels(*(jnp.tile(average, (count, 1)) for count in (len(self._fractions), self._stages)))
        if varies:
            # The steps are short near time 0. Their number follows the tolerance, so that two runs show their error.
            count = jnp.ceil(16 * jnp.exp(digits / 4))

            def advance(progress: tuple[Array, AverageLevels, Array]) -> tuple[Array, AverageLevels, Array]:
                left, levels, _ = progress
                start, h = -reach * (left / count) ** 2, reach * (2 * left - 1) / count**2
                signals = self._machine.map(signal, start + h * RADAU.knots[1:] * (1 - 1e-12))[:, None]
                fed = RADAU.from_stages.each(lambda weights: combined(weights, signals))
                averages, levels = self._through(levels, h, fed)
                return left - 1, levels, real_combination(RADAU.at_end, averages)

            start = jnp.where(reach > 0, count, 0), levels, average
            _, levels, average = lax.while_loop(lambda progress: progress[0] > 0, advance, start)
        undisturbed = AverageLevels(*(jnp.pad(x, ((0, 0), (0, copies - 1))) for x in levels))
        return undisturbed, jnp.pad(average, (0, copies - 1))

    def respond(self, levels: AverageLevels, h: Array) -> Response:
        """The average's response over a step. Its gain comes from one extra copy, which starts empty and is fed 1."""
        copies = levels.modes.shape[1]
        unit = Complex.zeros((RADAU.stages // 2, copies + 1)) + np.eye(copies + 1)[-1:]
        both = self._through(AverageLevels(*(jnp.pad(x, ((0, 0), (0, 1))) for x in levels)), h, unit)[0]
        return Response(both[:, :-1, None], both[:, -1:, None])

    def transfer(self, s: Complex) -> Complex:
        base, shape = lax.stop_gradient((s * self._time + 1, self._shape))
        angle = -shape * jnp.arctan2(base.imag, base.real)
        return (Complex(jnp.cos(angle), jnp.sin(angle)) * base.squared_modulus() ** (-shape / 2))[None]

    def advance(self, levels: AverageLevels, h: Array, signal: Complex, is_taken: Array) -> AverageLevels:
        return self._through(levels, h, signal, is_taken)[1]

    def _through(
        self, levels: AverageLevels, h: Array, signal: Complex, is_taken: Array | bool = True
    ) -> tuple[Complex, AverageLevels]:
        """The average in the eigenbasis, (pair, copies), and the levels after the step."""
        within = (RADAU.eigenvalues * h)[:, None]

        def stage(time: Array, level: Array, fed: Complex) -> tuple[Complex, Array]:
            change = within * (within + time).reciprocal() * (fed - level[None])
            moved = level + real_combination(RADAU.at_end, change)
            return change + level[None], jnp.where(is_taken, moved, level)

        def mode(fraction: Array, weight: Array, level: Array) -> tuple[Complex, Array]:
            held, moved = stage(self._time * fraction, level, signal)
            return (held - signal) * weight, moved

        lags, modes = self._machine.map(mode, jnp.asarray(self._fractions), self._weights, levels.modes)

        def link(fed: Complex, row: tuple[Array, Array]) -> tuple[Complex, Array]:
            held, moved = stage(self._time, row[1], fed)
            return select(row[0] < self._whole, held, fed), moved

        average, chain = lax.scan(link, signal + lags.sum(0), (jnp.arange(self._stages), levels.chain))
        return average, AverageLevels(modes, chain)
