"""An expression with its names resolved: a straight list of operations, each on earlier results."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array

from fdejax._model.language.array_steps import ARRAY_STEPS
from fdejax._numerics.kronrod import kronrod

# ("number", value), ("time",), ("parameter", name), ("now", variable), ("past", delay, variable),
# ("whole_power", step, exponent), or a NumPy function's name and the steps that are its arguments.
# An integral's node has ("abscissa", node), ("weight", node) and ("gauss_weight", node), on [0, 1].
# A gamma delay is ("averaged", its number, the step that stands for it outside a run).
# The `ARRAY_STEPS` serve indexed names. "now" and "past" give a whole variable, with all its groups.
Step = tuple[Any, ...]
T = TypeVar("T")

EVERY_NODE = -1  # in place of a node: all of them, along the last axis
LEAVES = ("number", "time", "parameter", "now", "past", "abscissa", "weight", "gauss_weight")
_SIGNS = {"add": (1, 1), "subtract": (1, -1), "negative": (-1,)}


class Tree(tuple[Any, ...]):
    """A step whose operands are trees, not step numbers, so that it compares equal across formulas."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


@functools.lru_cache(maxsize=1 << 16, typed=True)
def tree_from(*parts: Any) -> Tree:
    """Make a tree. Equal trees are one object, so that a part which is used many times is compared once."""
    return Tree(parts)


def operand_places(step: Step) -> slice:
    if step[0] == "whole_power":
        return slice(1, 2)
    return slice(0) if step[0] in LEAVES else slice(1 + (step[0] == "averaged" or step[0] in ARRAY_STEPS), None)


def with_operands(step: Step, change: Callable[[Any], Any]) -> Step:
    parts = list(step)
    parts[operand_places(step)] = map(change, step[operand_places(step)])
    return tuple(parts)


class InRun(NamedTuple):
    """What only the solver knows of the distributed delays."""

    averages: Sequence[Any]  # the value of each gamma delay
    by_lower_rule: Any  # 1 in the run that checks the integrals by the Gauss rule, and otherwise 0


@dataclass(frozen=True)
class Formula:
    """A compiled expression. Its value is that of the last step."""

    steps: tuple[Step, ...]

    @property
    def parameters(self) -> frozenset[str]:
        return frozenset(step[1] for step in self.steps if step[0] == "parameter")

    @property
    def reads_time(self) -> bool:
        return ("time",) in self.steps

    @property
    def present_variables(self) -> frozenset[int]:
        return frozenset(step[1] for step in self.steps if step[0] == "now")

    @property
    def tree(self) -> Tree:
        return self.fold(tree_from)

    def fold(self, visit: Callable[..., T]) -> T:
        """Call `visit(*step)` for each step, with its earlier results as the operands, and return the last result."""
        results: list[T] = []
        for step in self.steps:
            results.append(visit(*with_operands(step, results.__getitem__)))
        return results[-1]

    @staticmethod
    def of(tree: Tree) -> "Formula":
        steps: dict[Step, int] = {}

        @functools.cache
        def place(part: Tree) -> int:
            return steps.setdefault(with_operands(part, place), len(steps))

        place(tree)
        return Formula(tuple(steps))

    @property
    def summands(self) -> frozenset[tuple[int, Tree]]:
        """Each term that is added, with its sign."""
        found, waiting = set(), [(1, self.tree)]
        while waiting:
            sign, tree = waiting.pop()
            if signs := _SIGNS.get(tree[0]):
                waiting += [(sign * own, part) for own, part in zip(signs, tree[1:], strict=True)]
            else:
                found.add((sign, tree))
        return frozenset(found)

    def __call__(self, p: Mapping[str, Any], t: Any = None, y: Any = (), past: Any = ()) -> Array:
        return jnp.asarray(self.evaluate(jnp, p, t, y, past))

    def values(self, p: Mapping[str, Any], t: Any, y: Any, past: Any, run: InRun | None = None) -> list[Array]:
        return [jnp.asarray(self.evaluate(jnp, p, t, y, past, run))]

    def concrete(self, p: Mapping[str, Any], t: Any = None) -> Any:
        """The value in NumPy, for checks and plans made outside any trace."""
        with np.errstate(all="ignore"):
            return self.evaluate(np, p, t, (), ())

    def evaluate(
        self,
        library: Any,
        p: Mapping[str, Any],
        t: Any,
        y: Any,
        past: Any,
        run: InRun | None = None,
        number: Callable[[float], Any] = float,
    ) -> Any:
        """The value in a `library` that has NumPy's names for the operations. `number` converts each constant."""
        results: list[Any] = []
        for operation, *arguments in self.steps:
            match operation:
                case "number":
                    value = number(arguments[0])
                case "time":
                    value = t
                case "parameter":
                    value = p[arguments[0]]
                case "now":
                    value = y[arguments[0]]
                case "past":
                    value = past[arguments[0]][arguments[1]]
                case "whole_power":
                    value = library.power(results[arguments[0]], arguments[1])
                case "averaged":
                    value = results[arguments[1]] if run is None else run.averages[arguments[0]]
                case "abscissa" | "weight" | "gauss_weight":
                    value = _of_the_rule(operation, arguments[0], run)
                case "gamma" if library in (np, jnp):  # neither library has a gamma function
                    value = _gamma(library, results[arguments[0]])
                case _ if operation in ARRAY_STEPS:
                    value = ARRAY_STEPS[operation](library, arguments[0], *(results[k] for k in arguments[1:]))
                case _:
                    value = getattr(library, operation)(*(results[index] for index in arguments))
            results.append(value)
        return results[-1]


def _of_the_rule(what: str, node: int, run: InRun | None) -> Any:
    abscissa, weight, gauss_weight = (
        np.asarray(column) if node == EVERY_NODE else float(column[node]) for column in kronrod()
    )
    if what != "weight":
        return abscissa if what == "abscissa" else gauss_weight
    return weight if run is None else weight + run.by_lower_rule * (gauss_weight - weight)


def _gamma(library: ModuleType, x: Any) -> Any:
    if library is jnp:
        # JAX 0.12's own gamma is a long formula, which can take minutes to compile inside a step.
        return jax.scipy.special.gammasgn(x) * jnp.exp(jax.scipy.special.gammaln(x))
    import scipy.special  # slow to import, and seldom needed

    return scipy.special.gamma(x)
