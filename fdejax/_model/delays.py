"""Kinds of delay, as data. Each gives the solver a reader of the past, and the analysis its transfer function."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from fdejax._model import readers
from fdejax._model.gamma_filter import GammaFilter
from fdejax._model.language.formula import Formula
from fdejax._model.operators import Quadrature
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.kronrod import kronrod

LEAST_SHAPE, LARGEST_SHAPE = 0.5, 50


class Spread(NamedTuple):
    """A delay's transfer function is exp(-s (length - mean)) (1 + s mean/shape)^-shape."""

    mean: Any = 0.0
    shape: Any = 1.0
    excess: Any = 0.0  # for a node of an integral: 1 - (its Gauss weight)/(its Kronrod weight)


@dataclass(frozen=True)
class ConstantDelay:
    length: Formula

    def reader(self, p: Parameters, step: Array, steps: Array, longest: Array, dtype: str) -> readers.PastReader:
        return readers.at_fixed_lag(self.length(p), step, steps, dtype)

    def spread(self, p: Parameters) -> Spread | None:
        return None

    def key(self) -> tuple[Any, ...]:
        """What distinguishes delays of equal length. Stored sweeps keep a hash of this, so it must not change."""
        return ()


@dataclass(frozen=True)
class IntegralNode(ConstantDelay):
    """A delay at which the quadrature of an `integral` reads the past."""

    node: int
    typed: tuple[str, ...]  # the parameters in its length, less those that only place the quadrature's node

    def spread(self, p: Parameters) -> Spread:
        rule = kronrod()
        return Spread(excess=1 - rule.gauss_weights[self.node] / rule.weights[self.node])

    def key(self) -> tuple[Any, ...]:
        return "integral", self.node


@dataclass(frozen=True)
class VaryingDelay:
    """A delay whose length depends on the time or the present states. The analysis holds that length fixed."""

    length: Formula

    def reader(self, p: Parameters, step: Array, steps: Array, longest: Array, dtype: str) -> readers.PastReader:
        return readers.at_moving_lag(longest, step, steps)

    def spread(self, p: Parameters) -> None:
        return None

    def key(self) -> tuple[Any, ...]:
        return ()


@dataclass(frozen=True)
class GammaDelay:
    """How the analysis reads a state inside a `gamma_delay`. To first order, an average commutes with any function.

    The length is the delay kernel's mean, plus any constant delay at which the state is read inside the average.
    """

    length: Formula
    mean: Formula
    shape: Formula

    def spread(self, p: Parameters) -> Spread:
        return Spread(self.mean(p), self.shape(p))

    def key(self) -> tuple[Any, ...]:
        return "gamma", self.mean, self.shape


Delay = ConstantDelay | VaryingDelay | GammaDelay


@dataclass(frozen=True)
class GammaAverage:
    """How the solver reads a `gamma_delay`: as a filter that is fed the value of the expression at each node."""

    signal: Formula
    mean: Formula
    shape: Formula

    def filter(self, p: Parameters, step: Array, stages: int, accuracy: Quadrature) -> GammaFilter:
        return GammaFilter.of(self.mean(p), self.shape(p), step, stages, accuracy.spacing)
