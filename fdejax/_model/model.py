"""The public description of a system of fractional delay equations."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn

import cloudpickle
import jax
import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from fdejax._core.errors import FdejaxError, suggest
from fdejax._core.version import FORMAT_VERSION
from fdejax._model import display
from fdejax._model.arrays import check_labels
from fdejax._model.build import build_system
from fdejax._model.definition import KEYS, Definition, tidy
from fdejax._model.language.indexing import merged
from fdejax._model.slips import warn_of_second_spellings, warn_of_slips
from fdejax._model.system import System
from fdejax._model.user_function import RightSide
from fdejax._model.validity import check_values

Expression = str | float
Expressions = Mapping[str, Expression]
Dimensions = Mapping[str, int | Sequence[str | float]]


def _key(name: str) -> Any:
    """A property that gives one key of a model's definition. A table is given as a view that cannot change it."""

    def read(model: "Model") -> Any:
        value = getattr(model._definition, name)
        return MappingProxyType(value) if isinstance(value, dict) else value

    return property(read)


@jax.tree_util.register_static
class Model:
    """Caputo equations with delays: D^αᵢ yᵢ(t) = fᵢ(t, y(t), y(t - τ₁), ..., y(t - τₖ)) for t > 0.

    A model is immutable and picklable. Its expressions are parsed, never run as code.

    Args:
        equations: state -> right side. `X` is a state now and `X(t - tau)` its past value. A delay may depend on
            `t` and the states, or be distributed: `gamma_delay(X, mean, shape)`, `integral(X(t - s), s, low, high)`.
            `S[i]` has an entry for each group of a dimension, and `sum(C[i, j]*I[j], j)` adds over them.
        parameters: name -> default, a number or an array. Orders and delays are ordinary parameters.
        initial: state -> value at t = 0, a number or an expression in parameters.
        order: one number or expression for all states, or one for each; in (0, 1], or (0, 2] with an `initial_slope`.
        history: state -> expression in `t` and parameters, for t < 0. By default the initial value.
        terms: named sub-expressions.
        infections: infected state -> its rate of new infections. Marks an epidemic model, and gives R0.
        disease_free: state -> expression. By default the state that attracts when there is no infection.
        name: a label for pictures and files.
        max_delay: a bound on the delays that vary, so that a run need not keep its whole past.
        initial_slope: state -> y'(0). It counts where that state's order is above 1.
        derivative: `"caputo"`, `"caputo_fabrizio"` or `"atangana_baleanu"`.
        normalization: the factor B of the last two derivatives, an expression in parameters. The default is 1.
        dimensions: name -> the labels of its groups, or their number.
        indices: index -> the dimension that it runs over. Needed only where there are several.

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "r*y*(1 - y(t-tau))"}, dict(alpha=0.9, tau=1, r=1.5), {"y": 0.5})
    >>> model.states, model.delays
    (('y',), ('tau',))
    """

    __module__ = "fdejax"
    _definition: Definition
    _system: System

    initial: Expressions = _key("initial")
    order: Expression | Expressions = _key("order")
    history: Expressions = _key("history")
    terms: Expressions = _key("terms")
    infections: Expressions | RightSide = _key("infections")
    disease_free: Expressions = _key("disease_free")
    name: str | None = _key("name")
    max_delay: Expression | None = _key("max_delay")
    initial_slope: Expressions = _key("initial_slope")
    normalization: Expression | None = _key("normalization")
    indices: Mapping[str, str] = _key("indices")

    def __init__(
        self,
        equations: Expressions,
        parameters: Mapping[str, ArrayLike],
        initial: Mapping[str, Expression | ArrayLike],
        *,
        order: Expression | Expressions = "alpha",
        history: Expressions | None = None,
        terms: Expressions | None = None,
        infections: Expressions | None = None,
        disease_free: Expressions | None = None,
        name: str | None = None,
        max_delay: Expression | None = None,
        initial_slope: Expressions | None = None,
        derivative: str = "caputo",
        normalization: Expression | None = None,
        dimensions: Dimensions | None = None,
        indices: Mapping[str, str] | None = None,
        **unknown: NoReturn,
    ) -> None:
        refuse_unknown_keys(unknown)
        keys = order, history, terms, infections, disease_free, name, max_delay, initial_slope, derivative
        self._adopt(Definition(equations, parameters, initial, *keys, normalization, dimensions, indices))
        warn_of_slips(self._definition, self._system)

    @classmethod
    def from_function(
        cls,
        rhs: RightSide,
        *,
        states: Sequence[str],
        delays: Sequence[Expression] = (),
        parameters: Mapping[str, ArrayLike],
        initial: Mapping[str, Expression | ArrayLike],
        **keys: Any,
    ) -> "Model":
        """A model whose right side is any JAX function `rhs(t, y, past, p) -> dict`.

        `y` and `p` are dicts by name, and `past[delay][state]` is a state's value one of `delays` ago. The other
        keys are those of `Model`; `infections` may also be a function like `rhs`, for the infected states alone.
        A state that is listed as `S[i]` is an array `y["S"]`.

        >>> import fdejax as fx
        >>> def rhs(t, y, past, p):
        ...     return {"y": p["r"] * y["y"] * (1 - past["tau"]["y"])}
        >>> parameters = dict(alpha=0.9, tau=1, r=1.5)
        >>> fx.Model.from_function(rhs, states=["y"], delays=["tau"], parameters=parameters, initial={"y": 0.5}).delays
        ('tau',)
        """
        refuse_unknown_keys(keys)
        if "equations" in keys or rhs is None:
            raise FdejaxError("A function model takes its right side from rhs, not from equations.")
        for key, listed in (("states", states), ("delays", delays)):
            if isinstance(listed, str) or not np.iterable(listed):
                raise FdejaxError(f"{key} must be a list, such as [{listed!r:.60}].")
        delays = [x.item() if isinstance(x, jax.Array | np.ndarray) and x.size == 1 else x for x in delays]
        definition = Definition({}, parameters, initial, **keys)
        model = cls._of(dataclasses.replace(definition, rhs=rhs, rhs_states=tuple(states), rhs_delays=tuple(delays)))
        warn_of_slips(model._definition, model._system)
        return model

    def replace(self, **changes: Any) -> "Model":
        """A copy with some keys changed. A dict is merged into the one that is there; `None` clears a key.

        >>> import fdejax as fx
        >>> fx.load_model("sirs").replace(parameters={"I0": 2}, initial={"I": "I0"}).initial["I"]
        'I0'
        """
        refuse_unknown_keys(changes)
        for key, new in changes.items():
            old = getattr(self._definition, key)
            if isinstance(new, Mapping) and key == "order" and not isinstance(old, Mapping):
                old = dict.fromkeys(self.states, old)
            if isinstance(new, Mapping) and isinstance(old, Mapping):
                changes[key] = merged(old, new)
        model = self._of(dataclasses.replace(self._definition, **changes))
        warn_of_second_spellings(self._definition, model._definition)
        warn_of_slips(model._definition, model._system)
        return model

    def to_toml(self) -> str:
        """The text of a model file that `load_model` reads back as this model.

        >>> import fdejax as fx
        >>> fx.load_model("si").to_toml().splitlines()[0]
        'format_version = 1'
        """
        if self._definition.rhs is not None:
            raise FdejaxError("A function model cannot be written as a model file. Pickle it instead.")
        return tomli_w.dumps({"format_version": FORMAT_VERSION} | self._describe())

    @property
    def states(self) -> tuple[str, ...]:
        """The states, in the order given. An indexed one is named once, without its subscripts."""
        return self._system.variables.names

    @property
    def dimensions(self) -> Mapping[str, tuple[Any, ...]]:
        """The labels of each dimension's groups. A dimension given as a count has the labels 0, 1, 2, ..."""
        return MappingProxyType({name: each.labels for name, each in self._definition.indexing().dimensions.items()})

    @property
    def delays(self) -> tuple[str, ...]:
        """The distinct delays, as they were typed."""
        return tuple(dict.fromkeys(self._system.delay_names))

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The default of each parameter."""
        return MappingProxyType(self._definition.parameters)

    @property
    def equations(self) -> Expressions | None:
        """The right side of each state; `None` for a function model."""
        return None if self._definition.rhs else MappingProxyType(self._definition.equations)

    @property
    def derivative(self) -> str:
        return self._definition.derivative or "caputo"

    def __repr__(self) -> str:
        return display.as_text(self._definition)

    def _repr_latex_(self) -> str | None:
        return None if self._definition.rhs else display.as_latex(self._definition)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("A Model is immutable. Use model.replace(...), or pass params to the call.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        # The system is rebuilt from the definition, so that a pickle does not depend on the layout of `System`.
        keys = {field.name: getattr(self._definition, field.name) for field in dataclasses.fields(Definition)}
        return Model._unpickle, (cloudpickle.dumps(keys),)

    @staticmethod
    def _unpickle(keys: bytes) -> "Model":
        return Model._of(Definition(**cloudpickle.loads(keys)))

    @classmethod
    def _of(cls, definition: Definition) -> "Model":
        model = object.__new__(cls)
        model._adopt(definition)
        return model

    @classmethod
    def _from_parts(cls, definition: Definition, system: System) -> "Model":
        """A model whose system is already built, for a variant that an analysis makes of the user's model."""
        model = object.__new__(cls)
        model.__dict__.update(_definition=definition, _system=system)
        return model

    def _adopt(self, given: Definition) -> None:
        definition = tidy(given)
        self.__dict__.update(_definition=definition, _system=build_system(definition))
        known, seen = definition.indexing().dimensions.values(), dict[str, Any]()
        for name, dimensions in self._system.arrays.items():
            check_labels(given.parameters[name], dimensions, known, f"The parameter {name}", seen)
        check_values(self._system, definition.parameters)

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        """What equal models share. `jax.jit` gives them one program, so equal systems are not enough.

        An option such as `outputs` may read any term or index, and a control is read at the time its term is.
        """
        tables = (getattr(self._definition, key) for key in ("equations", "terms", "dimensions", "indices"))
        return self._system, self._defaults(), self.name, repr([sorted(table.items()) for table in tables])

    def _defaults(self) -> tuple[Any, ...]:
        """The parameters' defaults, in a form that can be hashed and compared."""
        return tuple(x if isinstance(x, float) else x.tobytes() for x in self.parameters.values())

    def _describe(self) -> dict[str, Any]:
        """The keys as plain data. A function is named, not stored."""
        keys = {key: getattr(self._definition, key) for key in KEYS}
        keys["parameters"] = {name: np.asarray(value).tolist() for name, value in self.parameters.items()}
        if self._definition.rhs is not None:
            keys |= {"rhs": self._definition.rhs, "states": list(self.states), "delays": list(self.delays)}
        return {
            key: display.function_name(value) if callable(value) else dict(value) if isinstance(value, dict) else value
            for key, value in keys.items()
            if value is not None and value != {}
        }

    def _cache_identity(self) -> tuple[Any, ...]:
        return self._system, dict(self.parameters)


def refuse_unknown_keys(keys: Mapping[str, Any]) -> None:
    for key in keys:
        if key not in KEYS:
            raise FdejaxError(f"A model has no key {key!r:.60}. {suggest(key, KEYS)}")
