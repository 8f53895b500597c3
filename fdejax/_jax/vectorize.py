"""Rewrites a function of many scalars as a few operations on arrays.

XLA inlines every call, so a search compiles a model's rates dozens of times, each scalar operation anew. Here the
traced program is read as nested sums of products, keeping the order of its operations. All the sums of one depth are
computed at once, from tables of their factors' indices, so a copy's size hardly grows with the model. Whatever is not
arithmetic on the vector stays as it was written, and so keeps its own derivatives.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fdejax._jax.programs import inlined, inputs_reached, is_variable, operations_of, part_for, without_repeats

Value = Any  # a variable of the program, or a float that is written in it

_ARITHMETIC = {"add", "sub", "neg", "mul", "div", "abs"}

OfScalars = Callable[[list[Array], Any], Sequence[Array]]  # (the entries of a vector, a pytree of other doubles)
OfVector = Callable[[Array, Any], Array]

_OPERATIONS_PER_LAYER = 20  # this many scalar operations take about as long to compile as one layer. Empirical
_MOST_SLICES = 12
_ENTRIES = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))


class Term(NamedTuple):
    """sign · Π before / divisor · Π after, from left to right."""

    sign: int
    before: tuple[Value, ...]
    divisor: tuple[Value, ...] = ()  # one at most
    after: tuple[Value, ...] = ()

    @property
    def factors(self) -> tuple[Value, ...]:
        return self.before + self.divisor + self.after


class Sum(NamedTuple):
    terms: tuple[Term, ...]
    is_absolute: bool = False


def find_sums(traced: Any, count: int) -> dict[Value, Sum]:
    """The `Sum` of each result of arithmetic that depends on the first `count` arguments, in the program's order."""
    reads = inputs_reached(traced)
    sums: dict[Value, Sum] = {}

    def terms(value: Value) -> tuple[Term, ...]:
        return sums[value].terms if value in sums and not sums[value].is_absolute else (Term(1, (value,)),)

    def product(value: Value) -> Term:
        return terms(value)[0] if len(terms(value)) == 1 else Term(1, (value,))

    def negated(term: Term) -> Term:
        return term._replace(sign=-term.sign)

    for equation in operations_of(traced):
        name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
        if name not in _ARITHMETIC or not all(map(_is_double, atoms)) or min(reads(atoms[-1]), default=count) >= count:
            continue
        left, right = _as_factor(atoms[0]), _as_factor(atoms[-2])
        first = product(left)
        match name:
            case "add":
                found = Sum((*terms(left), product(right)))
            case "sub":
                found = Sum((*terms(left), negated(product(right))))
            case "neg":
                found = Sum(tuple(map(negated, terms(left))))
            case "abs":
                found = Sum(terms(left), is_absolute=True)
            case "mul" if first.divisor:
                found = Sum((first._replace(after=(*first.after, right)),))
            case "mul":
                found = Sum((first._replace(before=(*first.before, right)),))
            case _:
                found = Sum(((Term(1, (left,)) if first.divisor else first)._replace(divisor=(right,)),))
        sums[equation.outvars[0]] = found
    return sums


def in_layers(sums: dict[Value, Sum], readers: Sequence[Sum]) -> list[list[Value]]:
    """The variables whose sums the `readers` need, grouped so that each layer reads only those before it."""
    depths = {factor: 0 for reader in readers for term in reader.terms for factor in term.factors if factor in sums}
    for variable in reversed(sums):
        if variable in depths:
            for factor in (factor for term in sums[variable].terms for factor in term.factors if factor in sums):
                depths[factor] = max(depths.get(factor, 0), depths[variable] + 1)
    return [[v for v in depths if depths[v] == depth] for depth in sorted(set(depths.values()), reverse=True)]


def _as_factor(atom: Any) -> Value:
    return atom if is_variable(atom) else float(atom.val)


def _is_double(atom: Any) -> bool:
    return bool(atom.aval.shape == () and atom.aval.dtype == np.float64)


class _Layer(NamedTuple):
    """Sums of products. Each table has shape (terms, sums), and holds indices into the values computed so far."""

    signs: np.ndarray  # 0 where a sum has fewer terms
    before: list[np.ndarray]
    divisor: list[np.ndarray]
    after: list[np.ndarray]
    is_absolute: np.ndarray


def entry_by_entry(function: OfScalars) -> OfVector:
    """`function` on a vector, as it is written. All its calls share one trace."""

    def stacked(vector: Array, others: Any) -> Array:
        return vector_of(function(list(jnp.unstack(vector)), others))

    return jax.jit(stacked)


def vectorized(function: OfScalars, count: int, others: Any) -> OfVector:
    """Like `entry_by_entry` for `count` doubles and `others` like these, but in layers if that program is shorter."""
    traced = inlined(function, [0] * count, others)
    if traced.effects or any(atom.aval.shape != () or atom.aval.dtype != float for atom in traced.jaxpr.outvars):
        return entry_by_entry(function)
    traced = without_repeats(traced)
    sums, entries = find_sums(traced, count), traced.jaxpr.invars[:count]
    outputs = [sums.get(value, Sum((Term(1, (value,)),))) for value in map(_as_factor, traced.jaxpr.outvars)]
    inner = in_layers(sums, outputs)
    rows = [*([sums[variable] for variable in layer] for layer in inner), outputs]

    factors = dict.fromkeys(factor for row in rows for each in row for term in each.terms for factor in term.factors)
    numbers = list(dict.fromkeys([1.0, *(factor for factor in factors if isinstance(factor, float))]))
    tabulated = {*numbers, *entries, *sums}
    rest = part_for(traced, [factor for factor in factors if factor not in tabulated])
    if len(operations_of(rest)) + _OPERATIONS_PER_LAYER * len(rows) > len(operations_of(traced)) + count:
        return entry_by_entry(function)
    order = [*entries, *numbers, *rest.jaxpr.outvars, *(variable for layer in inner for variable in layer)]
    layers = [_tabulated(row, {value: place for place, value in enumerate(order)}) for row in rows]
    read = {atom for step in operations_of(rest) for atom in filter(is_variable, step.invars)}

    def by_layers(vector: Array, others: Any) -> Array:
        scalars = [vector[i] if entry in read else 0.0 for i, entry in enumerate(entries)]
        written = core.jaxpr_as_fun(rest)(*scalars, *(jnp.asarray(x, float) for x in jax.tree.leaves(others)))
        known = jnp.concatenate([vector, np.array(numbers), vector_of(written)])
        for layer in layers[:-1]:
            known = jnp.concatenate([known, _evaluate(layer, known)])
        return _evaluate(layers[-1], known)

    return jax.jit(by_layers)


def vector_of(scalars: Sequence[Any] | Array) -> Array:
    """`jnp.array(scalars, float)`, as one constant if none is traced."""
    if isinstance(scalars, Array):
        return scalars.astype(float)
    if any(isinstance(scalar, jax.core.Tracer) for scalar in scalars):
        return jnp.stack([jnp.asarray(scalar, float) for scalar in scalars])
    return jnp.asarray(np.array(scalars, float))


def pick(values: Array, places: tuple[int, ...]) -> Array:
    """`values[..., places]`. A few slices compile to less than a gather does."""
    if places == tuple(range(values.shape[-1])):
        return values
    if len(places) <= _MOST_SLICES:
        return jnp.stack([values[..., place] for place in places], axis=-1)
    if places == tuple(range(places[0], places[-1] + 1)):
        return values[..., places[0] : places[-1] + 1]
    return take(values, places) if values.ndim == 1 else values[..., np.array(places)]


def take(vector: Array, places: Any) -> Array:
    """`vector[places]` for fixed places within bounds, without the arithmetic that indexing spends on them."""
    places = np.asarray(places, np.int32)[..., None]
    return lax.gather(vector, places, _ENTRIES, (1,), mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS)


def _tabulated(sums: Sequence[Sum], places: Mapping[Value, int]) -> _Layer:
    """The layer that computes these sums. Short sums are padded with zeros, and short products with ones."""
    length = max(len(each.terms) for each in sums)
    terms = [[each.terms[k] if k < len(each.terms) else Term(0, ()) for each in sums] for k in range(length)]

    def tables(part: Callable[[Term], tuple[Value, ...]]) -> list[np.ndarray]:
        count = max(len(part(term)) for row in terms for term in row)
        return [
            np.array([[places[part(term)[k] if k < len(part(term)) else 1.0] for term in row] for row in terms])
            for k in range(count)
        ]

    before, divisor, after = (tables(operator.attrgetter(name)) for name in ("before", "divisor", "after"))
    signs = np.array([[term.sign for term in row] for row in terms], float)
    return _Layer(signs, before, divisor, after, np.array([each.is_absolute for each in sums]))


def _evaluate(layer: _Layer, known: Array) -> Array:
    before, divisor, after = ([take(known, table) for table in tables] for tables in layer[1:4])
    terms = functools.reduce(lax.mul, after, functools.reduce(lax.div, divisor, functools.reduce(lax.mul, before)))
    sums = lax.reduce_sum(lax.mul(layer.signs, terms), (0,))
    return lax.select(layer.is_absolute, lax.abs(sums), sums) if layer.is_absolute.any() else sums
