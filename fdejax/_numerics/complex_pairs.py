"""Complex arrays as pairs of real ones, for code that is to run in a generated kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    """A complex array. In arithmetic with a real operand, the real one must be on the right."""

    real: Any
    imag: Any

    @classmethod
    def of(cls, array: Any) -> "Complex":
        return cls(array.real, array.imag)

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Complex":
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def each(self, linear: Callable[[Any], Any]) -> "Complex":
        return Complex(linear(self.real), linear(self.imag))

    def __getitem__(self, index: Any) -> "Complex":
        return self.each(lambda part: part[index])

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        real = self.real + other
        return Complex(real, jnp.broadcast_to(self.imag, jnp.shape(real)))

    def __sub__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real - other.real, self.imag - other.imag)
        return self + -other

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real_product(other), self.real * other.imag + self.imag * other.real)
        return Complex(self.real * other, self.imag * other)

    def real_product(self, other: "Complex") -> Any:
        return self.real * other.real - self.imag * other.imag

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def squared_modulus(self) -> Any:
        return self.real * self.real + self.imag * self.imag

    def reciprocal(self) -> "Complex":
        return self.conjugate() * (1 / self.squared_modulus())

    def sum(self, axis: int) -> "Complex":
        return self.each(lambda part: part.sum(axis))
