"""The average in a `gamma_delay`, at a cost that does not grow with the past. The method is our own.

With θ = mean/shape and shape = m + f, the transfer function (1 + sθ)^-shape is m stages 1/(1 + sθ) in a chain, times
(1 + sθ)^-f. That is the mean of 1/(1 + sθU) over U ~ Beta(f, 1 - f), which a quadrature in U turns into a few stages
side by side: the modes. Each stage is solved exactly for an input that is linear over the step. So no step is too
long for it, and the delay kernel keeps its area and its mean.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The quadrature in U is the trapezoid rule in x, with logit U = centre + stretch sinh(x/stretch). These values keep
# the transfer function's error below that of the memory's quadrature, at either of its two spacings.
_CENTRE, _STRETCH = -3.0, 3.0
_COARSE_SPACING, _COARSE_RANGE, _FINE_RANGE = 0.65, (-5.3, 6.6), (-7.0, 8.0)
_SHORTEST = 0.02  # the least time constant, in steps. Only exp(-50) of a level then outlasts one step


class Levels(NamedTuple):
    """The value that each stage holds. The modes' values are multiplied by their weights."""

    modes: Array
    chain: Array  # its first entry is its input: the modes' sum


class _StageUpdate(NamedTuple):
    """A level becomes decay · level + earlier · (the input before the step) + later · (the input after it)."""

    decay: Array
    earlier: Array
    later: Array

    @staticmethod
    def lasting(steps: Array, weights: Array | float) -> "_StageUpdate":
        """The update of stages whose time constants are `steps` steps long."""
        loss = -jnp.expm1(-1 / jnp.maximum(steps, _SHORTEST))
        return _StageUpdate(1 - loss, weights * (steps * loss - (1 - loss)), weights * (1 - steps * loss))


class GammaFilter(NamedTuple):
    """Each step has two halves: `coast` needs only the signal at its start, and `settle` adds that at its end."""

    weights: Array  # of the modes. The remainder, 1 - their sum, passes straight to the chain
    modes: _StageUpdate
    stage: _StageUpdate  # of the chain
    shares: Array  # the weight of the newest signal in each entry of the chain
    outlet: Array  # 1 at the entry of the chain that is the average, and 0 at the others

    @staticmethod
    def of(mean: Array, shape: Array, step: Array, stages: int, spacing: float) -> "GammaFilter":
        """A filter with room for `stages` stages in its chain. It is in float64, or a slow stage would stall."""
        whole, scale = jnp.floor(shape), mean / shape / step
        fractions, weights = beta_rule(shape - whole, spacing)
        modes, stage = _StageUpdate.lasting(scale * fractions, weights), _StageUpdate.lasting(scale, 1.0)
        shares = [1 - weights.sum() + modes.later.sum()]
        for _ in range(stages):
            shares.append(shares[-1] * stage.later)
        return GammaFilter(weights, modes, stage, jnp.stack(shares), (whole == np.arange(stages + 1)).astype(float))

    @property
    def own_share(self) -> Array:
        """The weight of the newest signal in the average."""
        return (self.outlet * self.shares).sum()

    def average(self, levels: Levels) -> Array:
        return (self.outlet * levels.chain).sum()

    def at_rest(self, signal: Array) -> Levels:
        return Levels(self.weights * signal, jnp.broadcast_to(signal, self.shares.shape))

    def coast(self, levels: Levels, signal: Array) -> Levels:
        """The levels one step later, without the contribution of the signal at the step's end."""
        modes, stage = self.modes.decay * levels.modes + self.modes.earlier * signal, self.stage
        chain = [modes.sum()]
        for kept in stage.decay * levels.chain[1:] + stage.earlier * levels.chain[:-1]:
            chain.append(kept + stage.later * chain[-1])
        return Levels(modes, jnp.stack(chain))

    def settle(self, coasted: Levels, signal: Array) -> Levels:
        return Levels(coasted.modes + self.modes.later * signal, coasted.chain + self.shares * signal)


def beta_rule(f: Array, spacing: float) -> tuple[np.ndarray, Array]:
    """Nodes and weights for U ~ Beta(f, 1 - f). The last node is 1, and its weight makes the mean exact."""
    fractions, log_fractions, log_rests, widths = _nodes(spacing)
    weights = jnp.sin(np.pi * f) / np.pi * widths * jnp.exp(f * log_fractions + (1 - f) * log_rests)
    return np.append(fractions, 1), jnp.append(weights, f - (weights * fractions).sum())


@functools.cache
def _nodes(memory_spacing: float) -> tuple[np.ndarray, ...]:
    """U, log U, log(1 - U), and the widths in logit U."""
    is_fine = memory_spacing < _COARSE_SPACING * 2 / 3
    spacing, (low, high) = (memory_spacing, _FINE_RANGE) if is_fine else (_COARSE_SPACING, _COARSE_RANGE)
    x = spacing * np.arange(np.ceil(low / spacing), high / spacing)
    logits = _CENTRE + _STRETCH * np.sinh(x / _STRETCH)
    log_fractions, log_rests = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
    return np.exp(log_fractions), log_fractions, log_rests, spacing * np.cosh(x / _STRETCH)
