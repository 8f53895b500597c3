"""The numerical results against which each formula is checked, at random parameters near the defaults."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from sympy import Expr

from fdejax._core.codes import Reason
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.disease_free import initial_without_infection
from fdejax._equilibria.next_generation import next_generation_at, reproduction_number
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._equilibria.steady_state import SteadyState, find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._model.delays import Spread
from fdejax._model.model import Model
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._symbolic.deadline import NoFormula
from fdejax._symbolic.equations import SympyModel

Point = Mapping[Expr, Any]

TIME, S = 0.37, 0.31 + 0.47j  # arbitrary values of t and s
AGREE = 1e-7  # relative. Numerical results are good to about 1e-12, or to 1e-8 with a stage in which nobody dies
_DRAWS, _WANTED, _FEWEST = 60, 4, 3
_ABSENT = 1e-13  # a state below this share of the largest one is taken to be 0


class Sample(NamedTuple):
    p: Parameters
    state: np.ndarray
    point: Point  # the parameters and the state, keyed by their symbols


class Checker:
    def __init__(self, model: Model, equations: SympyModel) -> None:
        self.model, self.equations, self.system = model, equations, model._system

    def at_equilibria(self, at: At) -> list[Sample]:
        """Equilibria at the defaults (unless one is 0) and near them, all with the same absent states as the first."""
        found = list[Sample]()
        for p in self._draws():
            if sample := self._at_equilibrium(at, p):
                found += [sample] * (not found or np.array_equal(sample.state == 0, found[0].state == 0))
            if len(found) == _WANTED:
                break
        if len(found) < _FEWEST:
            raise NoFormula("no such equilibrium is found near the default parameters")
        return found

    def at_defaults(self, at: At) -> Sample | None:
        return self._at_equilibrium(at, self._defaults)

    def start_without_infection(self, sample: Sample) -> np.ndarray:
        return np.asarray(_start_without_infection(self.system, sample.p))

    def anywhere(self) -> list[Sample]:
        random, draws = np.random.default_rng(1), list(self._draws())[1 : 1 + _WANTED]
        return [self._sample(p, random.uniform(0.2, 1.2, len(self.system.states))) for p in draws]

    def next_generation(self, sample: Sample) -> list[np.ndarray]:
        """F, V and R0."""
        return list(map(np.asarray, _next_generation(self.system, sample.p, sample.state)))

    def linear_part(self, sample: Sample) -> list[np.ndarray]:
        """The Jacobians in the present states and at each delay, and the characteristic matrix at s = `S`."""
        return list(map(np.asarray, _linear_part(self.system, sample.p, sample.state)))

    @property
    def _defaults(self) -> Parameters:
        return {name: np.float64(value) for name, value in self.model.parameters.items()}  # type: ignore[misc]

    def _at_equilibrium(self, at: At, p: Parameters) -> Sample | None:
        steady = jax.device_get(_steady_state(self.system, choose(self.model, at, TIME), p))
        state = np.where(abs(steady.state) < _ABSENT * abs(steady.state).max(), 0, steady.state)
        return self._sample(p, state) if steady.reason == Reason.NONE else None

    def _sample(self, p: Parameters, state: np.ndarray) -> Sample:
        equations = self.equations
        values = {equations.parameters[name]: x for name, x in p.items()} | {equations.t: TIME, equations.s: S}
        values |= dict(zip(equations.states, state, strict=True))
        numbers = {symbol: sympy.Float(x.real, 30) + sympy.I * x.imag for symbol, x in values.items()}
        return Sample(p, state, numbers)

    def _draws(self) -> Iterator[Parameters]:
        """Yield the defaults unless one is 0, then random values ever further away. A default of 0 is taken as 0.01."""
        random, defaults = np.random.default_rng(0), self.model.parameters
        orders = frozenset().union(*(formula.parameters for formula in self.system.order_formulas))
        if all(defaults.values()):
            yield self._defaults
        for spread in np.geomspace(0.1, 2, _DRAWS):
            shares = {name: np.exp(spread * random.uniform(-1, 1)) for name in defaults}
            shares |= dict.fromkeys(orders, np.float64(random.uniform(0.9, 1)))
            yield {name: (value or 0.01) * shares[name] for name, value in defaults.items()}


def value(formula: Any, point: Point) -> np.ndarray:
    """The complex value at `point` of a formula, or of a matrix or list of them, with NaN where it is not defined."""
    entries = formula.tolist() if isinstance(formula, sympy.MatrixBase) else formula
    if isinstance(entries, list):
        return np.array([value(entry, point) for entry in entries])
    number = sympy.N(formula.xreplace(point))
    return np.array(complex(number) if number.is_number and number.is_finite else np.nan)


def agrees(formula: Any, point: Point, truth: Any) -> bool:
    """Whether each entry is within `AGREE` of `truth`, relative to the largest entry of `truth`."""
    return bool(np.all(abs(value(formula, point) - truth) <= AGREE * np.max(np.abs(truth))))


def require(holds: bool) -> None:
    if not holds:
        raise NoFormula("the formula that was found does not give the numerical result at every set of parameters")


@point_program(static=2)
def _steady_state(system: System, choice: Choice, p: Parameters) -> SteadyState:
    return find_steady_state(system, choice, p)


@point_program(static=1)
def _start_without_infection(system: System, p: Parameters) -> Array:
    return initial_without_infection(SteadyStateProblem.of(system, TIME, p))


@point_program(static=1)
def _next_generation(system: System, p: Parameters, state: Any) -> tuple[Array, ...]:
    F, V, _ = next_generation_at(SteadyStateProblem.of(system, TIME, p), state)
    return F, V, reproduction_number(system, TIME, p, state)[0]


@point_program(static=1)
def _linear_part(system: System, p: Parameters, state: Any) -> tuple[Array, Array]:
    slopes = jax.jacfwd(functools.partial(stacked_rates, system, TIME, p))(at_rest(system, state))
    transfers = [jnp.ones(())]
    for delay, length in zip(system.delay_kinds, system.delays(p, TIME, state), strict=True):
        mean, shape, _ = delay.spread(p) or Spread()
        transfers.append(jnp.exp(-S * (length - mean)) * (1 + S * mean / shape) ** -shape)
    orders = jnp.asarray(system.orders(p))
    orders, direct, scale = system.operator.integral_form(orders, p) or (orders, 0, 1)
    derivatives = jnp.diag(1 / (direct + scale * S**-orders))
    return jnp.moveaxis(slopes, 1, 0), derivatives - jnp.einsum("ikj,k->ij", slopes, jnp.array(transfers))
