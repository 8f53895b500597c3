"""The length of each step when the count of unstable roots is tracked along a parameter.

Between two counts, a pair of roots could cross and return unseen. So a step never goes much beyond the nearest
crossing that is forecast, from either of its ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._spectrum.family import ABSENT, UNCLEAR, Probe, is_counted

# Where a root's real part is a parabola with two zeros, its vertex is at least twice the linear forecast away.
OVERSHOOT = 1.5
# The rest are empirical margins. First, distances relative to the parameter's scale.
_RESOLUTION = 1e-11  # a step this short is taken whatever it shows
_SHORTEST_FORECAST = 1e-7  # a nearer crossing is stepped over, and then located
_WIDEST_UNCLEAR = 1e-4  # the longest stretch with no count, as around a root on the axis, that is tolerated
# A range longer than this says nothing of the parameter's scale. Steps then grow in proportion to the value.
_LONGEST_EVEN_RANGE, _RELATIVE_STEP = 1e3, 0.5
# Near 0 the scale is a share of the range, or _STEPS_IN_SCALE smooth steps if that is less, down to a least share.
_SHARE_OF_RANGE, _STEPS_IN_SCALE, _LEAST_SHARE = 1e-3, 1e3, 1e-12
HINDSIGHT = 0.3  # of a step: with the count unchanged, a crossing this close behind may have undone another
_GROWTH, _CUT = 2, 0.47  # factors on the length after an accepted step, and after a rejected one
_FIRST_UNCLEAR_STEP, _UNCLEAR_GROWTH = 10 * _RESOLUTION, 4


class ParameterStep(NamedTuple):
    start: Array
    end: Array
    length: Array
    direction: Array  # 1 or -1
    scale: Array  # of the parameter here: its magnitude, or more near 0

    @property
    def is_shortest(self) -> Array:
        """Whether bisection has gone as far as it can."""
        return self.length <= _RESOLUTION * self.scale

    def hides_no_pair(self, probe: Probe) -> Array:
        """Whether the forecast back from the step's end suggests that no roots crossed and returned."""
        is_far = probe.forecast.last_crossing > HINDSIGHT * self.length
        return (probe.unstable <= ABSENT) | is_far | (self.length <= _SHORTEST_FORECAST * self.scale)

    def is_clear_of_pairs(self, probe: Probe) -> Array:
        """Whether no complex pair is about to cross at the step's end, or just has."""
        return probe.forecast.complex_pair > _SHORTEST_FORECAST * self.scale


class StepControl:
    """Chooses the steps from `start` to `stop`, which may lie on either side."""

    def __init__(self, start: Array, stop: Array, fewest_steps: int) -> None:
        self.stop, self.direction = stop, jnp.where(stop >= start, 1.0, -1.0)
        self._span, self._fewest_steps = jnp.abs(stop - start), fewest_steps
        self._even = jnp.minimum(self._span, _LONGEST_EVEN_RANGE)

    def step_from(
        self, value: Array, next_crossing: Array, smooth_step: Array, limit: Array, starting: Array
    ) -> ParameterStep:
        """The longest step that the forecasts and the `limit` allow. The first has no length, and counts the start."""
        size, even = jnp.abs(value), self._even
        scale = size + jnp.clip(_STEPS_IN_SCALE * smooth_step, _LEAST_SHARE * even, _SHARE_OF_RANGE * even)
        forecast = jnp.maximum(jnp.minimum(OVERSHOOT * next_crossing, smooth_step), _SHORTEST_FORECAST * scale)
        limit = jnp.minimum(limit, even / self._fewest_steps + _RELATIVE_STEP * size)
        left = self.direction * (self.stop - value)
        length = jnp.where(starting, 0, jnp.minimum(jnp.minimum(limit, forecast), left))
        end = jnp.where(length == left, self.stop, value + self.direction * length)
        return ParameterStep(value, end, length, self.direction, scale)

    def limit_after(self, step: ParameterStep, limit: Array, before: Array, after: Array, starting: Array) -> Array:
        """The limit once a step is accepted, given the counts at its ends. An UNCLEAR stretch is crossed with care."""
        is_unclear = after == UNCLEAR
        becomes_unclear = is_unclear & (before != UNCLEAR) | (starting & is_unclear)
        begins = starting | ((before <= ABSENT) & is_counted(after))
        grown = jnp.where(begins, self._span, jnp.maximum(limit, _GROWTH * step.length))
        careful = [_FIRST_UNCLEAR_STEP * step.scale, _UNCLEAR_GROWTH * step.length]
        return jnp.select([becomes_unclear, is_unclear], careful, jnp.minimum(grown, self._span / self._fewest_steps))

    def limit_after_rejecting(self, step: ParameterStep) -> Array:
        return _CUT * step.length

    def is_long_unclear(self, step: ParameterStep, last_clear: Array) -> Array:
        """Whether the step ends too far from the last value that had a count."""
        widest = _WIDEST_UNCLEAR * (jnp.abs(step.start) + _SHARE_OF_RANGE * self._even)
        return self.direction * (step.end - last_clear) > widest
