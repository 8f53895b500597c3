"""A model's equations as JAX functions: all that the solver and the analysis see of it."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.results import Dimension
from fdejax._jax.cache import from_disk_or
from fdejax._jax.compiling import run_shared
from fdejax._jax.vectorize import take, vector_of
from fdejax._model.delays import LARGEST_SHAPE, LEAST_SHAPE, Delay, GammaAverage, GammaDelay, IntegralNode, VaryingDelay
from fdejax._model.language.coefficients import PREFIX, coefficients, with_names
from fdejax._model.language.formula import Formula, InRun
from fdejax._model.language.integral_pieces import Integral
from fdejax._model.limits import Flows, with_limits
from fdejax._model.operators import Operator
from fdejax._model.structure import Structure, find_structure
from fdejax._model.totals import Conserved, find_conserved, rates_and_sizes
from fdejax._model.user_function import UserFunction
from fdejax._model.variables import Blocks, States, Variables, shape_of
from fdejax._numerics.blocks import Shape, size_of, split
from fdejax._numerics.derivatives import Parameters

Past = Sequence[Blocks]  # past[k][v] is variable v, delay k ago

CLOCK = "t"  # a parameter that stands in for the time. No model can have one of that name
_FEW_STATES = 24


@dataclass(frozen=True, eq=False)
class System:
    """The equations without the default values. Equal systems share compiled programs, so it is a static argument.

    The rates take and give a block for each of the `variables`. A variable with no index has a scalar block, so that
    `jax.vmap` of the rates is elementwise, with nothing stacked.
    """

    variables: Variables
    parameters: tuple[str, ...]
    arrays: Mapping[str, tuple[Dimension, ...]]  # the parameters that are arrays
    delay_names: tuple[str, ...]  # each distinct delay, as it was typed
    infected: tuple[int, ...]  # the indices of the infected states. Empty unless this is an epidemic model
    delay_kinds: tuple[Delay, ...]
    averages: tuple[GammaAverage, ...]
    integrals: tuple[Integral, ...]
    max_delay: Formula | None
    operator: Operator
    # These two are indexed by state.
    order_formulas: tuple[Formula, ...]
    slope_formulas: Mapping[int, Formula]  # y'(0), for the states whose order may be above 1
    # These three are indexed by variable.
    initial_formulas: tuple[Formula, ...]
    history_formulas: Mapping[int, Formula]  # a variable that is left out has its initial value as history
    disease_free_formulas: Mapping[int, Formula]  # the value of a variable that is left out is solved for
    # A user's function gives the leading entries, and formulas the rest.
    rate_sources: tuple[Formula | UserFunction, ...]
    infection_sources: tuple[Formula | UserFunction, ...]
    fingerprint: str  # a hash of all the above that is the same in every process
    pins: tuple[tuple[str, str | None], ...] = ()  # parameters that `conserved` takes to equal another, or else 0
    known_totals: Conserved | None = None  # if given, what `conserved` is. The fingerprint covers it
    # The values of the parameters that stand for typed numbers. Equal systems may differ in these, so no cached
    # function may read them: a plan passes them in with the other parameters.
    coefficients: tuple[tuple[str, np.float64], ...] = ()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.fingerprint == other.fingerprint

    def _cache_identity(self) -> tuple[Any, ...]:
        """A user's function is traced again, since a global that it reads may have changed since the model was made."""
        functions = [s for s in (*self.rate_sources, *self.infection_sources) if isinstance(s, UserFunction)]
        return self.fingerprint, [function.digest_now(self.parameter_shapes) for function in functions]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name in self.__dataclass_fields__}

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        return self.variables.state_names

    @property
    def has_large_arrays(self) -> bool:
        """Whether even one point is worth an optimised program."""
        return self.variables.is_indexed and len(self.states) > _FEW_STATES

    @functools.cached_property
    def infected_variables(self) -> tuple[int, ...]:
        return self.variables.holding(self.infected)

    @functools.cached_property
    def parameter_shapes(self) -> dict[str, Shape]:
        return {name: shape_of(self.arrays.get(name, ())) for name in self.parameters}

    @property
    def parameter_count(self) -> int:
        """The number of parameters, counting each entry of an array."""
        return size_of(list(self.parameter_shapes.values()))

    def parameters_from(self, vector: Any) -> Parameters:
        """A vector of `parameter_count` numbers, split into the parameters by name."""
        return dict(zip(self.parameters, split(vector, list(self.parameter_shapes.values())), strict=True))

    def zero_parameters(self) -> dict[str, Any]:
        """Zeros in the shape of each parameter, for tracing, which looks only at the shapes."""
        return {name: np.zeros(shape) for name, shape in self.parameter_shapes.items()}

    def rates(self, t: Array | float, y: Blocks, past: Past, p: Parameters) -> list[Array]:
        """The right side of each variable's equation. A gamma delay in it is exact only at rest and to first order."""
        return self._flows[0](t, y, past, p)

    def new_infections(self, t: Array | float, y: Blocks, past: Past, p: Parameters) -> list[Array]:
        """The rate of new infections of each of the `infected_variables`."""
        return self._flows[1](t, y, past, p)

    def rates_in_run(self, t: Array | float, y: Blocks, past: Past, p: Parameters, run: InRun) -> list[Array]:
        """The rates, given the value of each gamma delay."""
        if not self.averages and not self.integrals:
            return self.rates(t, y, past, p)
        rows = ([value] * len(y) for value in (run.by_lower_rule, *run.averages))
        return self._flows_in_run(t, y, [*past, *rows], p)

    def signals(self, t: Array | float, y: Blocks, past: Past, p: Parameters) -> list[Array]:
        """The expression that each gamma delay averages."""
        return self._signals(t, y, past, p) if self.averages else []

    def check_functions(self) -> None:
        """Warn if a user's function has changed, for a caller that uses an earlier trace of it."""
        for source in (*self.rate_sources, *self.infection_sources):
            if isinstance(source, UserFunction) and source.watch is not None:
                source.watch.check()

    @functools.cached_property
    def _flows(self) -> list[Flows]:
        return [self._with_limits(sources) for sources in (self.rate_sources, self.infection_sources)]

    @functools.cached_property
    def _signals(self) -> Flows:
        return self._with_limits([average.signal for average in self.averages])

    @functools.cached_property
    def _flows_in_run(self) -> Flows:
        """The rates as a run evaluates them. The fields of `InRun` are passed as further rows of the past."""
        first = len(self.delay_kinds)

        def in_run(past: Past) -> InRun:
            return InRun([row[0] for row in past[first + 1 :]], past[first][0])

        return self._with_limits(self.rate_sources, 1 + len(self.averages), in_run)

    def _with_limits(
        self,
        sources: Sequence[Formula | UserFunction],
        more_rows: int = 0,
        in_run: Callable[[Past], InRun | None] = lambda past: None,
    ) -> Flows:
        def written(t: Any, y: Blocks, past: Past, p: Parameters) -> list[Array]:
            t, p = p.get(CLOCK, t), {name: value for name, value in p.items() if name != CLOCK}
            return [value for source in sources for value in source.values(p, t, y, past, in_run(past))]

        y = self.variables.zeros()
        past = [y] * len(self.delay_kinds) + [[0] * len(y)] * more_rows
        # An integral's pieces shrink to nothing with the width of its delay kernel. That only looks like a 0/0.
        splitting = {name for each in self.integrals for piece in each.pieces[1:] for name in piece.low.parameters}
        never_zero = {name for name in self.parameters if name.startswith(PREFIX)}
        return with_limits(written, y, past, self.zero_parameters(), splitting | never_zero)

    def delays(self, p: Parameters, t: Array | float = 0.0, y: States | None = None) -> list[Array]:
        """Each delay's length, or its mean. One that varies is taken at `t` and `y`: by default, at the start."""
        blocks = self.variables.split(self.initial(p) if y is None else y) if self.variables_in_delays else ()
        return [formula(p, t, blocks) for formula in self.delay_formulas]

    def longest_varying_delay(self, p: Parameters) -> Array:
        return jnp.asarray(jnp.inf) if self.max_delay is None else self.max_delay(p)

    def orders(self, p: Parameters) -> States:
        if not self.variables.is_indexed:
            return [formula(p) for formula in self.order_formulas]
        return take(vector_of([formula(p) for formula in self.distinct_orders]), self.order_columns)

    @functools.cached_property
    def distinct_orders(self) -> tuple[Formula, ...]:
        return tuple(dict.fromkeys(self.order_formulas))

    @functools.cached_property
    def order_columns(self) -> tuple[int, ...]:
        """Each state's place among the `distinct_orders`."""
        return tuple(map(self.distinct_orders.index, self.order_formulas))

    def initial(self, p: Parameters) -> States:
        return self.variables.states(self.initial_blocks(p))

    def initial_blocks(self, p: Parameters) -> list[Array]:
        return [formula(p) for formula in self.initial_formulas]

    def disease_free(self, p: Parameters) -> dict[int, Array]:
        """The variables of the disease-free state that the user gave."""
        return {index: formula(p) for index, formula in self.disease_free_formulas.items()}

    def is_valid(self, p: Parameters) -> Array:
        """Whether every value is finite, every order and shape is in its range, and no constant delay is negative."""
        initial = [f(p) for f in dict.fromkeys((*self.initial_formulas, *self.slope_formulas.values()))]
        orders = dict.fromkeys((formula, self.highest_order(i)) for i, formula in enumerate(self.order_formulas))
        lengths = [formula(p) for formula in self.fixed_lengths]
        checks = [jnp.isfinite(value) for value in (*p.values(), *initial, *lengths)]
        checks = [check.all() if check.ndim else check for check in checks]
        checks += [(order(p) > 0) & (order(p) <= highest) for order, highest in orders]
        checks += [(b(p) > 0) & jnp.isfinite(b(p)) for b in filter(None, [self.operator.normalization])]
        checks += [length >= 0 for length in lengths]
        checks += [(each.shape(p) >= LEAST_SHAPE) & (each.shape(p) <= LARGEST_SHAPE) for each in self.averages]
        return functools.reduce(jnp.logical_and, checks)

    def highest_order(self, state: int) -> int:
        return 2 if state in self.slope_formulas else 1

    def slopes(self, p: Parameters) -> list[Array]:
        """y'(0) of each state whose order is above 1, and 0 for the others."""
        given = {i: jnp.where(self.order_formulas[i](p) > 1, slope(p), 0) for i, slope in self.slope_formulas.items()}
        return [given.get(i, jnp.zeros(())) for i in range(len(self.states))]

    @property
    def operator_formulas(self) -> tuple[Formula, ...]:
        """The formulas that define the fractional derivatives: orders, initial slopes and the normalization."""
        return (*self.order_formulas, *self.slope_formulas.values(), *filter(None, [self.operator.normalization]))

    @property
    def delay_formulas(self) -> tuple[Formula, ...]:
        return tuple(delay.length for delay in self.delay_kinds)

    @property
    def fixed_lengths(self) -> dict[Formula, str]:
        """The delays, means and bounds that follow from the parameters alone, and what each is called."""
        named = zip(self.delay_kinds, self.delay_names, strict=True)
        lengths = {delay.length: f"delay {name}" for delay, name in named if not isinstance(delay, VaryingDelay)}
        lengths |= {average.mean: "mean of a gamma_delay" for average in self.averages}
        return ({} if self.max_delay is None else {self.max_delay: "max_delay"}) | lengths

    def is_distributed(self, delay: int) -> bool:
        return isinstance(self.delay_kinds[delay], GammaDelay | IntegralNode)

    @property
    def varying_lengths(self) -> tuple[Formula, ...]:
        return tuple(delay.length for delay in self.delay_kinds if isinstance(delay, VaryingDelay))

    @property
    def variables_in_delays(self) -> frozenset[int]:
        """The variables that the length of some delay depends on."""
        return frozenset().union(*(length.present_variables for length in self.varying_lengths))

    @property
    def unread_variables(self) -> tuple[int, ...]:
        """The variables that no rate depends on, such as a count of deaths."""
        structure = self.structure
        read = self.variables_in_delays.union(*structure.now, *(row for rows in structure.delayed for row in rows))
        return tuple(variable for variable in range(len(self.variables.names)) if variable not in read)

    @property
    def depends_on_time(self) -> bool:
        return self.structure.depends_on_time or any(length.reads_time for length in self.varying_lengths)

    @functools.cached_property
    def delayed_states(self) -> tuple[tuple[int, ...], ...]:
        return tuple(map(self.variables.states_of, self.delayed_variables))

    @functools.cached_property
    def delayed_variables(self) -> tuple[tuple[int, ...], ...]:
        """For each delay, the variables that a run reads at it. A gamma delay has none, since it is filtered."""
        in_signals = [step[1:] for average in self.averages for step in average.signal.steps if step[0] == "past"]
        return tuple(
            ()
            if isinstance(self.delay_kinds[k], GammaDelay)
            else tuple(sorted({variable for delay, variable in in_signals if delay == k}.union(*rows)))
            for k, rows in enumerate(self.structure.delayed)
        )

    @property
    def has_one_order(self) -> bool:
        """Whether all states have the same order, whatever the parameters are."""
        return len(self.distinct_orders) == 1

    @property
    def delay_parameters(self) -> tuple[str, ...]:
        """The scalar parameters in the delays. Those that only place an integral's nodes count if no other does."""
        typed = [d.typed if isinstance(d, IntegralNode) else d.length.parameters for d in self.delay_kinds]
        read = set().union(*typed) or set().union(*(length.parameters for length in self.delay_formulas))
        return tuple(name for name in self.parameters if name in read and name not in self.arrays)

    @functools.cached_property
    def structure(self) -> Structure:
        """What each rate depends on, for typed and function models alike."""
        return find_structure(self.rates, self.variables.zeros(), len(self.delay_names), self.zero_parameters())

    @functools.cached_property
    def conserved(self) -> Conserved:
        """The weighted totals of the states whose rates cancel."""
        if self.known_totals is not None:
            return self.known_totals
        # Any length will do here for a varying delay, since `_equilibria` treats only stages of constant length.
        delays = [(lambda p: 1.0) if f in self.varying_lengths else f.concrete for f in self.delay_formulas]

        def sample(*point: Any) -> Any:
            named = self._with_named_coefficients
            return run_shared(_rates_and_sizes, named, *point[:-1], point[-1] | dict(named.coefficients))

        arguments = self.rates, sample, self.variables, delays, self.parameter_shapes
        return from_disk_or(
            (find_conserved, self), lambda: find_conserved(*arguments, may_be_negative=not self.infected)
        )

    @functools.cached_property
    def for_any_coefficients(self) -> "System":
        """The system with its `coefficients` as parameters, and with the totals that their present values conserve."""
        named = self._with_named_coefficients
        if named is self:
            return self
        totals = hashlib.sha256(ascii([np.asarray(part).tolist() for part in self.conserved]).encode()).hexdigest()
        return replace(named, known_totals=self.conserved, fingerprint=named.fingerprint + totals)

    @functools.cached_property
    def _with_named_coefficients(self) -> "System":
        rates, infections = (
            [source for source in sources if isinstance(source, Formula)]
            for sources in (self.rate_sources, self.infection_sources)
        )
        is_typed = len(rates) + len(infections) == len(self.rate_sources) + len(self.infection_sources)
        # At a corner, the analysis asks whether the states keep their signs, and the numbers may decide that.
        may_bend = not self.infected and (self.structure.has_corners or self.structure.compares_states)
        if not is_typed or may_bend or self.averages or self.integrals or self.varying_lengths:
            return self
        starts = [*self.initial_formulas, *self.history_formulas.values(), *self.disease_free_formulas.values()]
        if not (names := coefficients(rates, dict(zip(self.infected_variables, infections, strict=True)), starts)):
            return self
        parts = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "fingerprint"}
        parts |= {"parameters": (*self.parameters, *names.values())}
        for name in ("rate_sources", "infection_sources", "initial_formulas"):
            parts[name] = tuple(with_names(formula, names) for formula in parts[name])
        for name in ("history_formulas", "disease_free_formulas"):
            parts[name] = {index: with_names(formula, names) for index, formula in parts[name].items()}
        values = tuple((name, np.float64(number)) for number, name in names.items())
        return replace(System(**parts, fingerprint=fingerprint_of(parts)), coefficients=values)


def fingerprint_of(parts: Mapping[str, Any]) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _rates_and_sizes(system: System, *point: Any) -> list[States]:
    def rates(t: Array, y: Blocks, past: Past, p: Parameters) -> list[Array]:
        return system.rates(t, y, past, p | {name: p[twin] if twin else 0 * p[name] for name, twin in system.pins})

    return rates_and_sizes(rates, system.variables, system.zero_parameters(), *point)
