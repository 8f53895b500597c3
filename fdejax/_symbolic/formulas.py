"""`derive`: a model's formulas, each worked out when it is first asked for."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import numpy as np
import sympy
from sympy import Expr, Matrix

from fdejax._core.errors import positive_number
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import require_model
from fdejax._model.support import require_support
from fdejax._symbolic import latex, linear
from fdejax._symbolic.checks import AGREE, Checker, Sample, agrees, require, value
from fdejax._symbolic.deadline import NoFormula, deadline
from fdejax._symbolic.equations import SympyModel
from fdejax._symbolic.equilibria import Solved, solved
from fdejax._symbolic.forms import in_terms_of, oriented, shortest, size

T = TypeVar("T")
_LONGEST = 3000  # the most symbols in one formula, which would fill several pages
_NAMES = ("disease_free", "F", "V", "r0", "endemic", "compact_endemic", "endemic_polynomial", "jacobian")
_NAMES_OF_SPECTRUM = ("delayed_jacobians", "characteristic", "P", "Q")


def _once(work: Callable[["Formulas"], T]) -> Callable[["Formulas"], T]:
    """Cache a method's result, or the `NoFormula` that it raised."""

    @functools.wraps(work)
    def call(self: "Formulas") -> T:
        if work not in self._known:
            try:
                self._known[work] = entry_point(work)(self)
            except NoFormula as reason:
                self._known[work] = reason
        if isinstance(self._known[work], NoFormula):
            raise self._known[work]
        return self._known[work]

    return call


class _OrNone(property, Generic[T]):
    """A property that gives a formula, or else records why there is none and gives `None`."""

    def __init__(self, work: Callable[["Formulas"], T]) -> None:
        self.work, self.__doc__ = work, work.__doc__

    def __get__(self, found: Any, owner: Any = None) -> Any:
        try:
            return self if found is None else self.work(found)
        except NoFormula as reason:
            found._reasons[self.work.__name__] = str(reason)
            return None


class Formulas:
    """What `derive` returns. Each attribute is a SymPy expression, or holds some, or is `None`; `reasons` says why."""

    __module__ = "fdejax"

    def __init__(self, model: Model, time_limit: float) -> None:
        self.model, self._limit, self._equations = model, time_limit, SympyModel(model)
        self._checker, self._known, self._reasons = Checker(model, self._equations), dict[Any, Any](), dict[str, str]()

    @property
    def symbols(self) -> Mapping[str, Expr]:
        """The parameters, states, `s`, `R0` and any `t`, by name. The Laplace variable is `s_` if `s` is taken."""
        own = self._equations
        symbols = [*own.parameters.values(), *own.states, own.s, own.r0, *[own.t] * own.system.depends_on_time]
        return MappingProxyType({symbol.name: symbol for symbol in symbols})

    @property
    def reasons(self) -> Mapping[str, str]:
        """The reason for each formula that is `None`. Reading this derives every formula."""
        return {name: self._reasons[name] for name in (*_NAMES, *_NAMES_OF_SPECTRUM) if getattr(self, name) is None}

    @_OrNone
    def disease_free(self) -> dict[str, Expr]:
        """The disease-free value of each state, except the states that only accumulate."""
        return _by_name(self._disease_free().closed_form())

    @_OrNone
    def endemic(self) -> dict[str, Expr]:
        """The equilibrium that `equilibrium` gives at the defaults, in terms of the parameters alone."""
        return _by_name(self._endemic().closed_form())

    @_OrNone
    def compact_endemic(self) -> dict[str, Expr]:
        """`endemic` as a paper prints it: in terms of `R0` and of the state, if any, that is a root of an equation."""
        return _by_name(self._compact().relations)

    @_OrNone
    def endemic_polynomial(self) -> sympy.Poly:
        """The polynomial of which one state of the endemic equilibrium is a root, if its degree is 2 or more."""
        if not (found := self._endemic()).coefficients:
            raise NoFormula("no state of the equilibrium is a root of a polynomial of degree 2 or more")
        return sympy.Poly(list(found.coefficients), found.unknown, domain=sympy.EXRAW)

    @_OrNone
    def F(self) -> Matrix:
        """The Jacobian of the new infections at the disease-free state."""
        return self._matrices()[0]

    @_OrNone
    def V(self) -> Matrix:
        """The Jacobian of the other outflows of the infected states, less their inflows, at the disease-free state."""
        return self._matrices()[1]

    @_OrNone
    def r0(self) -> Expr:
        """The spectral radius of F V⁻¹."""
        return self._r0()

    @_OrNone
    def jacobian(self) -> Matrix:
        """The Jacobian in the present states, at any equilibrium."""
        return self._jacobians()[0]

    @_OrNone
    def delayed_jacobians(self) -> dict[str, Matrix]:
        """The Jacobian at each delay, by name. A gamma delay whose name is taken is named by its transfer function."""
        system, found = self._equations.system, dict[str, Matrix]()
        for name, delay, matrix in zip(system.delay_names, system.delay_kinds, self._jacobians()[1:], strict=True):
            found[str(self._equations.transfer(delay)) if name in found else name] = matrix
        return found

    @_OrNone
    def characteristic(self) -> Expr:
        """det(diag(s^α) - A - Σ B_k exp(-sτ_k)), in `s`, the parameters and the states' values at any equilibrium."""
        return self._characteristic().function

    @_OrNone
    def P(self) -> list[Expr]:
        """If `characteristic` is P + Q exp(-sτ), the coefficients of P in s^α, from the n-th power down."""
        return _with_one_delay(self._characteristic().P)

    @_OrNone
    def Q(self) -> list[Expr]:
        """If `characteristic` is P + Q exp(-sτ), the coefficients of Q in s^α, from the power n - 1 down."""
        return _with_one_delay(self._characteristic().Q)

    def to_latex(self) -> str:
        """A LaTeX document with the model, its formulas and its default values. It needs only amsmath and geometry."""
        return self._document({})

    def _document(self, results: Mapping[str, Any], params: Mapping[str, Any] | None = None) -> str:
        return latex.document(self.model, self._sections(), params or self.model.parameters, results)

    def _repr_markdown_(self) -> str:
        return latex.markdown(self._sections())

    def __repr__(self) -> str:
        rows = {name: getattr(self, name) for name in ("disease_free", "r0", "compact_endemic", "characteristic")}
        lines = (f"  {name}: {f'None, as {self._reasons[name]}' if x is None else x}" for name, x in rows.items())
        return "\n".join(["Formulas", *lines])

    def _sections(self) -> list[latex.Section]:
        writer, is_epidemic = latex.Writer(self._equations), bool(self._equations.system.infected)
        parts: dict[str, Callable[[], list[str]]] = {}
        if is_epidemic:
            parts["Disease-free equilibrium"] = lambda: writer.equilibrium(self._disease_free(), "0")
            parts["Next-generation matrices"] = lambda: writer.matrices(dict(zip("FV", self._matrices(), strict=True)))
            parts["Basic reproduction number"] = lambda: [writer.stated(self._equations.r0, self._r0())]
        parts |= {
            "Endemic equilibrium" if is_epidemic else "Equilibrium": lambda: writer.equilibrium(self._compact(), "*"),
            "Jacobians at an equilibrium": lambda: writer.jacobians(self._jacobians()),
            "Characteristic equation": lambda: writer.characteristic(self._characteristic()),
        }
        sections = []
        for title, write in parts.items():
            try:
                sections.append(latex.Section(title, write()))
            except NoFormula as reason:
                sections.append(latex.Section(title, [], f"There is no formula, as {reason}."))
        return sections

    @_once
    def _without_infection(self) -> list[Sample]:
        if not self._equations.system.infected:
            raise NoFormula("the model has no infections")
        return self._checker.at_equilibria("disease_free")

    @_once
    def _disease_free(self) -> Solved:
        samples, own = self._without_infection(), self._equations
        given = {own.states[i]: own.of(formula) for i, formula in own.system.disease_free_formulas.items()}
        start = self._checker.start_without_infection(samples[-1])
        at_defaults = self._checker.at_defaults("disease_free")
        with deadline(self._limit):
            found = solved(own, samples, given, start)
            _require_at_defaults(found, at_defaults)
        return found

    @_once
    def _endemic(self) -> Solved:
        samples, at_defaults = self._checker.at_equilibria(None), self._checker.at_defaults(None)
        with deadline(self._limit):
            found = solved(self._equations, samples, {})
            _require_at_defaults(found, at_defaults)
            _require_short([*found.relations.values(), *found.coefficients])
        return found

    @_once
    def _compact(self) -> Solved:
        found, symbol = self._endemic(), self._equations.r0
        if self.r0 is None:
            return found
        samples = self._checker.at_equilibria(None)
        with contextlib.suppress(NoFormula), deadline(self._limit):
            above_one = {**samples[0].point, symbol: sympy.Integer(2)}
            plain = [*found.relations.values(), *found.coefficients]
            named = [oriented(in_terms_of(symbol, self.r0, x), above_one) for x in plain]
            for sample, (before, after) in itertools.product(samples, zip(plain, named, strict=True)):
                require(agrees(after.xreplace({symbol: self.r0}), sample.point, value(before, sample.point)))
            relations = dict(zip(found.relations, named, strict=False))
            return found._replace(relations=relations, coefficients=tuple(named[len(relations) :]))
        return found

    @_once
    def _matrices(self) -> tuple[Matrix, Matrix]:
        state, is_copy = self._disease_free().closed_form(), linear.copies(self._equations)
        truths = [(x.point, self._checker.next_generation(x)) for x in self._without_infection()]
        with deadline(self._limit):
            F, V = linear.matrices(self._equations, state, is_copy)
            require(all(agrees([F, V], point, truth[:2]) for point, truth in truths))
        return F, V

    @_once
    def _r0(self) -> Expr:
        F, V = self._matrices()
        truths = [(x.point, float(self._checker.next_generation(x)[2])) for x in self._without_infection()]
        if any(np.isnan(truth) for _, truth in truths):
            raise NoFormula("R0 is not defined near the default parameters")
        with deadline(self._limit):
            radius = oriented(linear.spectral_radius(F, V, truths[-1][0]), truths[0][0])
            _require_short([radius])
            require(all(agrees(radius, *truth) for truth in truths))
        return radius

    @_once
    def _linear_parts(self) -> list[tuple[Any, ...]]:
        """The numerical linear parts at the equilibria and at random states, except where they are not finite."""
        samples = self._checker.anywhere()
        with contextlib.suppress(NoFormula):
            samples += self._checker.at_equilibria(None)
        truths: list[tuple[Any, ...]] = [(sample.point, *self._checker.linear_part(sample)) for sample in samples]
        if not (truths := [truth for truth in truths if np.isfinite(truth[2]).all()]):
            raise NoFormula("the equations have no finite slope")
        return truths

    @_once
    def _jacobians(self) -> list[Matrix]:
        truths = self._linear_parts()
        with deadline(self._limit):
            found = self._equations.slopes(self._equations.rates(), shortest)
            _require_short([entry for matrix in found for entry in matrix])
            require(all(agrees(found, point, truth) for point, truth, _ in truths))
        return found

    @_once
    def _characteristic(self) -> linear.Characteristic:
        jacobians, truths = self._jacobians(), self._linear_parts()
        with deadline(self._limit):
            found = linear.characteristic(self._equations, jacobians)
            _require_short([x for own in found.terms.values() for x in own.values()])
            require(all(agrees(found.function, point, np.linalg.det(matrix)) for point, _, matrix in truths))
        return found


def _by_name(formulas: Mapping[Expr, Expr]) -> dict[str, Expr]:
    return {state.name: formula for state, formula in formulas.items()}


def _with_one_delay(coefficients: list[Expr] | None) -> list[Expr]:
    if coefficients is None:
        raise NoFormula("the characteristic function has several orders, several delays or a power of one")
    return list(coefficients)


def _require_at_defaults(found: Solved, sample: Sample | None) -> None:
    """Check the formulas at the defaults, since the samples have no parameter at 0. A 0/0 stands for its limit."""
    if sample is None:
        return
    for state, formula in found.relations.items():
        if abs(value(formula - state, sample.point)) > AGREE * abs(sample.state).max():
            raise NoFormula("the equilibrium leaps as a parameter leaves 0, so no one formula holds on both sides")


def _require_short(formulas: list[Expr]) -> None:
    if (longest := max(map(size, formulas), default=0)) > _LONGEST:
        raise NoFormula(f"it has {longest:,} symbols, and the limit is {_LONGEST:,}")


def derive(model: Model, *, time_limit: float = 10) -> Formulas:
    """The equilibria, R0, the Jacobians and the characteristic equation, as SymPy expressions.

    Each is worked out when it is first asked for, and is checked against the numerical result at several sets of
    parameters around the defaults. What has no closed form, or takes SymPy more than `time_limit` seconds, is `None`,
    and `reasons` says why. R0 is that of van den Driessche and Watmough (2002). A parameter whose default is positive
    is assumed to be positive. In equations that depend on `t`, time is frozen.

    >>> import fdejax as fx
    >>> found = fx.derive(fx.load_model("sirs"))
    >>> found.r0, found.compact_endemic["S"]
    (K*beta/(delta + mu + sigma), K/R0)
    """
    require_support(require_model(model)._system, "formulas")
    return Formulas(model, positive_number(time_limit, "time_limit"))
