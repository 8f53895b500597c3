"""What the user gave for a model, checked and copied."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError, real_number, suggest
from fdejax._model.arrays import MAX_INDEXED_STATES, check_labels, check_shape, is_array, labels_or_count, real_array
from fdejax._model.language.indexing import Indexing, cases_in, has_subscripts, name_in, names_in, pattern_of
from fdejax._model.language.names import NAME, match, plain
from fdejax._model.language.scope import Scope
from fdejax._model.language.syntax import tree_of
from fdejax._model.operators import NONSINGULAR
from fdejax._model.user_function import RightSide
from fdejax._numerics.blocks import size_of

MAX_NAMES = 1_000
_DIMENSIONS_OF_RESULTS = ("time", "root", "parameter", "status")


@dataclass(frozen=True)
class Definition:
    """The keys of a model. A function model has `rhs` for its leading states, and may have equations for more."""

    equations: Any
    parameters: Any
    initial: Any
    order: Any = "alpha"
    history: Any = None
    terms: Any = None
    infections: Any = None
    disease_free: Any = None
    name: Any = None
    max_delay: Any = None
    initial_slope: Any = None
    derivative: Any = None
    normalization: Any = None
    dimensions: Any = None
    indices: Any = None
    rhs: RightSide | None = None
    rhs_states: tuple[str, ...] = ()
    rhs_delays: tuple[Any, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return (*map(name_in, self.rhs_states), *names_in(self.equations))

    def indexing(self) -> Indexing:
        keys = *self.rhs_states, *self.equations, *self.terms
        return Indexing(self.dimensions, self.indices, self.parameters, keys)

    def scope(self, *more_variables: str) -> Scope:
        """A scope in which to compile expressions that use the model's names."""
        return Scope((*self.variables, *more_variables), tuple(self.parameters), self.terms, self.indexing())


KEYS = tuple(field.name for field in fields(Definition) if not field.name.startswith("rhs"))


def tidy(given: Definition) -> Definition:
    """A copy that shares nothing with the caller, with names checked and every expression as text or a float."""
    equations, parameters, terms, dimensions = (
        _table(getattr(given, key), key) for key in ("equations", "parameters", "terms", "dimensions")
    )
    states = (*map(name_in, given.rhs_states), *names_in(equations))
    if not states:
        raise FdejaxError("The model has no states. Give equations, as a dict from each state to its right side.")
    roles = {"state": states, "parameter": tuple(parameters), "term": names_in(terms), "dimension": tuple(dimensions)}
    _check_names(roles)
    if not isinstance(given.name, str | None):
        raise FdejaxError(f"name must be text, not {given.name!r:.60}.")
    dimensions = {name: labels_or_count(labels, name) for name, labels in dimensions.items()}
    parameters, indices = {name: _default(name, x) for name, x in parameters.items()}, _indices(given, dimensions)
    indexing = Indexing(dimensions, indices, parameters, (*given.rhs_states, *equations, *terms))
    count = size_of([indexing.shapes.get(name, ()) for name in states])
    if count > max(len(states), MAX_INDEXED_STATES):
        raise FdejaxError(f"With all its groups the model has {count:,} states; the limit is {MAX_INDEXED_STATES}.")

    def expression(value: Any, where: str) -> Any:
        return None if value is None else _expression(value, where, indexing)

    def by_state(key: str, complete: bool = False) -> dict[str, Any]:
        return by_variable(getattr(given, key), key, states, indexing, complete=complete)

    is_by_state = isinstance(given.order, Mapping)
    return replace(
        given,
        equations={key: _expression(text, f"the equation for {key}", indexing) for key, text in equations.items()},
        parameters=parameters,
        initial=by_state("initial", True),
        order=by_state("order", True) if is_by_state else _expression(given.order, "the order", indexing),
        history=by_state("history"),
        terms={key: _expression(text, f"the term {key}", indexing) for key, text in terms.items()},
        infections=given.infections if callable(given.infections) and given.rhs else by_state("infections"),
        disease_free=by_state("disease_free"),
        max_delay=expression(given.max_delay, "max_delay"),
        initial_slope=by_state("initial_slope"),
        derivative=_derivative(given),
        normalization=expression(given.normalization, "the normalization"),
        dimensions=dimensions,
        indices=indices,
    )


def by_variable(
    value: Any, key: str, variables: Sequence[str], indexing: Indexing, *, complete: bool = False
) -> dict[str, Any]:
    """A checked table of expressions keyed by state, in the model's order and with its spelling of the names."""
    entries: dict[str, Any] = {}
    for given, entry in _table(value, key).items():
        name = match(str(name_in(given)), variables)
        if name is None:
            raise FdejaxError(
                f"{key} has an entry for {given!r:.60}, which is not a state. {suggest(given, variables)}"
            )
        own = name + given[given.index("[") :] if has_subscripts(given) else name
        if own in entries:
            raise FdejaxError(f"{key} has two entries for {own}.")
        if name in indexing.shapes and is_array(entry) and len(pattern_of(own)) > 1:
            raise FdejaxError(f"{key} has an array for {own}. Give it a number or an expression, or {name} the array.")
        entries[own] = _entry(entry, name, f"the entry of {key} for {own}", indexing)
    if complete and (missing := [name for name in variables if name not in names_in(entries)]):
        what = "initial value" if key == "initial" else key
        raise FdejaxError(f"No {what} is given for the state {', '.join(missing)}. Add it to {key}.")
    for name, cases in cases_in(entries, indexing, f"the entry of {key} for {{}}").items():
        if not cases.is_complete and key not in ("history", "at"):
            raise FdejaxError(f"{key} sets only some entries of {name}. Give {name}[i] too, for the others.")
    return dict(sorted(entries.items(), key=lambda item: variables.index(name_in(item[0]))))


def _entry(value: Any, name: str, where: str, indexing: Indexing) -> Any:
    if name not in indexing.shapes or not is_array(value):
        return _expression(value, where, indexing)
    what = f"{where[0].upper()}{where[1:]}"
    numbers = real_array(value, what)
    check_shape(numbers.shape, indexing.dimensions_of(name), what)
    check_labels(value, indexing.dimensions_of(name), indexing.dimensions.values(), what, {})
    return numbers.tolist()


def _derivative(given: Definition) -> str | None:
    """The derivative's name, or None for Caputo's."""
    known = ("caputo", *NONSINGULAR)
    name = "caputo" if given.derivative is None else re.sub(r"[\W_]+", "_", str(given.derivative).strip().lower())
    if name not in known:
        raise FdejaxError(f"There is no derivative {given.derivative!r:.60}. {suggest(name, known)}")
    if name == "caputo" and given.normalization is not None:
        raise FdejaxError(f"normalization belongs to the derivatives {' and '.join(NONSINGULAR)}. Caputo's has none.")
    if name != "caputo" and given.initial_slope:
        raise FdejaxError(f"initial_slope is for Caputo orders above 1. The derivative {name} has orders up to 1.")
    return None if name == "caputo" else name


def _indices(given: Definition, dimensions: Mapping[str, Any]) -> dict[str, str]:
    indices = _table(given.indices, "indices")
    _check_names({"index": tuple(indices)})
    for index, name in indices.items():
        if not isinstance(name, str) or name not in dimensions:
            raise FdejaxError(f"indices gives {index} the unknown dimension {name!r:.60}. {suggest(name, dimensions)}")
    return indices


def _table(value: Any, key: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise FdejaxError(f"{key} must be a dict (in a file, a table) keyed by name, not {value!r:.60}.")
    if len(value or ()) > MAX_NAMES:
        raise FdejaxError(f"{key} has {len(value or ()):,} entries; the limit is {MAX_NAMES:,}.")
    return dict(value or {})


def _check_names(groups: Mapping[str, Sequence[Any]]) -> None:
    roles: dict[str, str] = {}
    for role, names in groups.items():
        a_role = f"an {role}" if role == "index" else f"a {role}"
        for name in names:
            if not isinstance(name, str) or not NAME.fullmatch(name):
                raise FdejaxError(f"{name!r:.60} cannot name {a_role}: use a letter, then letters, digits or _.")
            if plain(name) == "t":
                raise FdejaxError(f"'t' is time, and cannot name {a_role}. Choose another name.")
            if role == "dimension" and name in _DIMENSIONS_OF_RESULTS:
                raise FdejaxError(f"Results use the name {name!r}, so it cannot name a dimension. Choose another.")
            if name in roles:
                hint = " A top-level key such as this must stand above the first table." * (name in KEYS)
                raise FdejaxError(f"{name!r} names both a {roles[name]} and {a_role}. Rename one of them.{hint}")
            roles[name] = role


def _default(name: str, value: Any) -> float | np.ndarray:
    if isinstance(value, str):
        raise FdejaxError(
            f"The parameter {name} must be a number, not the text {value!r:.60}. An expression belongs in terms."
        )
    return (real_array if is_array(value) else real_number)(value, f"The parameter {name}")


def _expression(value: Any, where: str, indexing: Indexing) -> str | float:
    tree = tree_of(value, where, indexing.is_indexed)
    return value if isinstance(value, str) else float(tree.source.text)
