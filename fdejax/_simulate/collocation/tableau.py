"""Radau IIA, in the eigenbasis of its matrix, and the polynomial of a step.

A step of length h has a knot at its start, and one at each stage. In the eigenbasis, with an eigenvalue μ, to integrate
over the step is to multiply by hμ. So any linear operator acts as its transfer function does at s = 1/(hμ). The
stages are even in number, so the eigenvalues are conjugate pairs, and one of each pair stands for both.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.magnitudes import only_tangents
from fdejax._simulate.backends.routine import Machine

_ROUNDINGS, _NEAREST_TO_ZERO = 32, 1e-40  # an instant is so many roundings of the time, or this share of the run


class Tableau(NamedTuple):
    knots: np.ndarray  # from 0 to 1
    eigenvalues: Complex  # the one nearest to the real axis is first
    from_stages: Complex  # (pair, stage). It takes a constant to itself
    to_stages: Complex  # (stage, pair), by the real part of the product
    at_start: np.ndarray  # the weights that extrapolate the stages back to knot 0
    to_coefficients: np.ndarray  # (power, stage)
    shares: np.ndarray  # of each stage in the mean over the step

    @property
    def stages(self) -> int:
        return len(self.knots) - 1

    @property
    def at_end(self) -> Complex:
        return self.to_stages[-1]


class Polynomial(NamedTuple):
    """start + x Σ coefficients[k] (2x - 1)^k, for x from 0 to 1. It is exact at 0, and its powers are well scaled."""

    start: Array
    coefficients: Array

    @staticmethod
    def through(machine: Machine, start: Array, changes: Array) -> "Polynomial":
        """The polynomial through the value at the start and its `changes` at the stages."""
        return Polynomial(start, machine.map(lambda weights: combined(weights, changes), RADAU.to_coefficients))

    def change(self, x: Any) -> Array:
        total, centred = self.coefficients[-1], 2 * x - 1
        for k in range(len(self.coefficients) - 2, -1, -1):
            total = total * centred + self.coefficients[k]
        return x * total

    def __call__(self, x: Any) -> Array:
        return self.start + self.change(x)


def combined(weights: Any, rows: Array) -> Array:
    """`weights @ rows`, along the first axis of `rows`. XLA would call a library for a product of matrices."""
    spread = weights.reshape(*weights.shape, *[1] * (rows.ndim - 1))
    return (spread * rows[(None,) * (weights.ndim - 1)]).sum(weights.ndim - 1)


def real_combination(weights: Complex, pairs: Complex) -> Array:
    return combined(weights.real, pairs.real) - combined(weights.imag, pairs.imag)


def _radau(stages: int) -> Tableau:
    nodes = (np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real) + 1) / 2
    nodes[-1] = 1
    to_legendre = np.linalg.inv(legendre.legvander(2 * nodes - 1, stages - 1))
    matrix = legendre.legval(2 * nodes - 1, legendre.legint(np.eye(stages), lbnd=-1)).T / 2 @ to_legendre
    eigenvalues, vectors = np.linalg.eig(matrix)
    kept = [k for k in np.argsort(eigenvalues.imag) if eigenvalues[k].imag > 0]
    left = np.linalg.inv(vectors)[kept]
    return Tableau(
        knots=np.append(0, nodes),
        eigenvalues=Complex.of(eigenvalues[kept]),
        from_stages=Complex.of(left / left.sum(axis=1, keepdims=True)),
        to_stages=Complex.of(2 * vectors[:, kept] * left.sum(axis=1)),
        at_start=legendre.legvander(-1.0, stages - 1)[0] @ to_legendre,
        to_coefficients=np.linalg.inv(np.vander(2 * nodes - 1, increasing=True)) / nodes,
        shares=matrix[-1],
    )


# More stages would take fewer steps, but their eigenbasis loses too many digits for a tolerance of 1e-10.
RADAU = _radau(6)


def instant_at(t: Array, until: Array) -> Array:
    """The length of an instant at `t`: times that are closer than this count as one."""
    return lax.stop_gradient(jnp.maximum(_ROUNDINGS * np.finfo(float).eps * t, _NEAREST_TO_ZERO * until))


class Span(NamedTuple):
    """The time that one step covers. Both ends have derivatives, since they move with the breaks they land on."""

    start: Array
    end: Array
    instant: Array

    @staticmethod
    def between(start: Array, end: Array, instant: Array) -> "Span":
        """A span that is never empty, so that one between coinciding switches keeps its length's derivative."""
        return Span(start, lax.stop_gradient(jnp.maximum(end, start + instant / 8)) + only_tangents(end), instant)

    @property
    def length(self) -> Array:
        return self.end - self.start

    @property
    def is_instant(self) -> Array:
        """Whether the step is too short to be shortened. Its error is then not judged."""
        return self.length <= 2 * self.instant

    def time(self, x: Any) -> Array:
        return self.start + x * self.length

    def inward(self, x: Array | float) -> Array:
        """A small shift towards the middle, which picks this step's side of any joint at its ends."""
        return jnp.where(self.is_instant, 3.0, 1 - 2 * x) * self.instant
