"""A structure's parameters, and random points for them.

A *switch* is a parameter that may be 0, which takes its term out of the equations. Each setting of the switches is a
model of its own, though all share one compiled structure.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from audit.terms import ONE, Like, Term, symbol, term

Points = dict[str, np.ndarray]
Draw = Callable[[np.random.Generator, int], np.ndarray]
MOST_MODELS = 32  # of one structure


@dataclass(frozen=True)
class Parameter:
    draw: Draw
    default: float
    unit: Term = ONE  # multiplies both, and may read earlier parameters
    is_switch: bool = False


class Parameters(dict[str, Parameter]):
    def add(self, name: str, draw: Draw, default: float, unit: Like = 1, switch: bool = False) -> Term:
        self[name] = Parameter(draw, default, term(unit), switch)
        return symbol(name)

    def rate(self, name: str, low: float, high: float, unit: Like = 1, switch: bool = False) -> Term:
        return self.add(name, log_uniform(low, high), (low * high) ** 0.5, unit, switch)

    def order(self, name: str = "alpha", low: float = 0.5) -> Term:
        """Exactly 1 at a fifth of the points."""
        return self.add(name, lambda random, n: np.minimum(1, random.uniform(low, 1.25 - low / 4, n)), 0.9)

    def one(self, name: str) -> Term:
        return self.add(name, lambda _, n: np.ones(n), 1)

    def contact(self, name: str, r0_per_unit: Term) -> Term:
        """A rate of contact that puts R0 between 0.05 and 50, and often very near 1."""

        def r0(random: np.random.Generator, n: int) -> np.ndarray:
            near, below, over = (log_uniform(*ends)(random, n) for ends in ((1e-5, 0.1), (0.05, 1), (1.1, 50)))
            return np.choose(random.choice(4, n, p=[0.1, 0.1, 0.2, 0.6]), [1 - near, 1 + near, below, over])

        return self.add(name, r0, 3, 1 / r0_per_unit)

    @property
    def switches(self) -> list[str]:
        return [name for name, parameter in self.items() if parameter.is_switch]

    @property
    def models(self) -> int:
        return min(MOST_MODELS, 2 ** len(self.switches))

    def defaults(self) -> dict[str, float]:
        values: dict = {}
        for name, parameter in self.items():
            values[name] = float(parameter.default * parameter.unit.value(values))
        return values

    def sample(self, random: np.random.Generator, count: int) -> Points:
        """The points go round the models in turn."""
        settings = np.resize(random.choice(2 ** len(self.switches), self.models, replace=False), count)
        points: Points = {}
        for name, parameter in self.items():
            is_on = settings >> self.switches.index(name) & 1 if parameter.is_switch else 1
            points[name] = is_on * parameter.draw(random, count) * parameter.unit.value(points)
        return points


def log_uniform(low: float, high: float) -> Draw:
    return lambda random, n: low * (high / low) ** random.random(n)


def take(points: Points, index: np.ndarray | slice) -> Points:
    return {name: values[index] for name, values in points.items()}
