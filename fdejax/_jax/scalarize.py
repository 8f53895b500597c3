"""Turns a traced program on small arrays into a graph of scalars.

An array becomes a NumPy array of the graph's values, so a primitive that only moves entries adds no operation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import lax

from fdejax._jax.placement import cpu_device
from fdejax._jax.programs import CALLS, UnsupportedError, interpret, is_variable
from fdejax._jax.scalar_graph import SCALAR_RULES, Graph

_MOST_ENTRIES = 1 << 16  # of one array
_MOST_UNROLLED = 256  # turns of a loop
_CALLS = {*CALLS, "core_call", "custom_jvp_call", "custom_vjp_call"}
_REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")} | {
    "reduce_sum": "add",
    "reduce_prod": "mul",
}
_RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None, "scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul"}


@dataclass(frozen=True, eq=False)
class Stored:
    """An array that lies in memory. It may be long, so its entries enter the graph only when they are used."""

    shape: tuple[int, ...]
    entry: Callable[[int], int]  # an index into the flattened array -> the graph's value for that entry
    lookup: Callable[[int], int]  # like `entry`, for an index that is itself a value of the graph, and within bounds


Values = np.ndarray | Stored
Rule = Callable[..., Any]  # (*arrays of values, **the primitive's parameters) -> an array of values, or a list


class Scalarizer:
    """Runs a jaxpr on a graph's values. `store` places its constant arrays; `rules` handle the caller's primitives."""

    def __init__(self, graph: Graph, store: Callable[[Any], Stored], rules: Mapping[str, Rule]) -> None:
        self._graph, self._store, self._rules = graph, store, rules

    def run(self, program: Any, arguments: Sequence[Values]) -> list[Values]:
        return interpret(program, arguments, self._results, self._constant, entered=_CALLS).results

    def _results(self, equation: Any, arguments: list[Values]) -> list[Values] | None:
        made = self._equation(equation, arguments)
        return made if made is None or equation.primitive.multiple_results else [made]

    def _constant(self, atom: Any, number: Any) -> Values:
        array = number if is_variable(atom) else np.asarray(number, atom.aval.dtype)
        if jax.typeof(array).dtype == jax.dtypes.float0:  # the tangent of a whole number, which nothing reads
            return np.full(np.shape(array), self._graph.constant(False, "bool"))
        if np.ndim(array):
            return self._store(array)
        return np.asarray(self._graph.constant(array, jax.typeof(array).dtype))

    def _equation(self, equation: Any, arguments: list[Values]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if name in ("copy", "stop_gradient", "device_put", "optimization_barrier", "pvary", "reshard", "name"):
            return arguments if equation.primitive.multiple_results else arguments[0]
        if name == "convert_element_type" and parameters["new_dtype"] == equation.invars[0].aval.dtype:
            return arguments[0]
        if name == "cond":
            return self._all_branches(parameters["branches"], *arguments)
        if name == "scan":
            return self._unrolled(arguments, **parameters)
        if name == "dynamic_slice":
            return self._dynamic_slice(arguments[0], list(map(entries, arguments[1:])), parameters["slice_sizes"])
        if name == "gather":
            return self._gather(equation, arguments[0], entries(arguments[1]))
        keeps_order = name == "squeeze" or (name == "reshape" and parameters["dimensions"] is None)
        if keeps_order and isinstance(arguments[0], Stored):
            return dataclasses.replace(arguments[0], shape=equation.outvars[0].aval.shape)
        if not equation.outvars or any(output.aval.size > _MOST_ENTRIES for output in equation.outvars):
            return None
        arrays = list(map(entries, arguments))
        if name in self._rules:
            return self._rules[name](*arrays, **parameters)
        if name in SCALAR_RULES:
            return self._each(name, *arrays, **parameters)
        if name in _MOVES:
            return _MOVES[name](*arrays, **parameters)
        return self._combination(equation, arrays)

    def _each(self, name: str, *arrays: Any, **parameters: Any) -> np.ndarray:
        rule = functools.partial(SCALAR_RULES[name], self._graph, **parameters)
        return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), int)

    def _combination(self, equation: Any, arrays: list[np.ndarray]) -> np.ndarray | None:
        """Apply a primitive that is neither elementwise nor in `_MOVES`, such as a reduction or a scatter."""
        name, parameters, result = equation.primitive.name, equation.params, equation.outvars[0].aval
        if name in _REDUCTIONS and not arrays[0].size:
            nothing = np.zeros(arrays[0].shape, result.dtype)
            return self._constants(_at_once(lambda: equation.primitive.bind(nothing, **parameters)), result.dtype)
        if name in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[name], arrays[0], parameters["axes"])
        if name in _RUNNING:
            order = -1 if parameters["reverse"] else 1
            rows = np.moveaxis(arrays[0], parameters["axis"], 0)[::order].copy()
            for index in range(1, len(rows)):
                rows[index] = self._each(_RUNNING[name], rows[index - 1], rows[index])
            return np.moveaxis(rows[::order], 0, parameters["axis"])
        if name in ("argmax", "argmin"):
            return self._place_of_best(
                "gt" if name == "argmax" else "lt", arrays[0], parameters["axes"][0], result.dtype
            )
        if name == "platform_index":  # the branch that suits any platform
            return np.asarray(self._graph.constant(_default_branch(parameters["platforms"]), result.dtype))
        if name == "dot_general":
            left, right = (self._each("convert_element_type", array, new_dtype=result.dtype) for array in arrays)
            return self._dot(left, right, parameters["dimension_numbers"])
        if name == "iota":
            return self._constants(np.indices(result.shape)[parameters["dimension"]], result.dtype)
        if name == "pad":
            return _at_once(lambda: equation.primitive.bind(*arrays, **parameters))
        if name == "dynamic_update_slice":
            return _at_once(lambda: equation.primitive.bind(*arrays[:2], *map(self._numbers, arrays[2:])))
        # A plain scatter that has an `update_jaxpr`, as from `.at[].apply`, is not covered.
        if name in _SCATTERS and (name != "scatter" or parameters["update_jaxpr"] is None):
            return self._scatter(_SCATTERS[name], *arrays, parameters=parameters)
        return None

    def _constants(self, numbers: np.ndarray, dtype: Any) -> np.ndarray:
        return np.vectorize(functools.partial(self._graph.constant, dtype=dtype), [int])(numbers)

    def _reduced(self, name: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        if not array.size:
            raise UnsupportedError("an empty array")
        leading = np.moveaxis(array, axes, range(len(axes)))
        return np.asarray(
            functools.reduce(functools.partial(self._each, name), leading.reshape(-1, *leading.shape[len(axes) :]))
        )

    def _place_of_best(self, beats: str, array: np.ndarray, axis: int, dtype: Any) -> np.ndarray:
        """`argmax` or `argmin` along an axis. The first of equal entries wins, and so does the first NaN."""
        each, (best, *rest) = self._each, np.moveaxis(array, axis, 0)
        place = np.full(np.shape(best), self._graph.constant(0, dtype))
        for number, row in enumerate(rest, 1):
            wins = each("or", each(beats, row, best), each("and", each("ne", row, row), each("eq", best, best)))
            best, place = (
                each("select_n", wins, best, row),
                each("select_n", wins, place, self._graph.constant(number, dtype)),
            )
        return place

    def _dot(self, left: np.ndarray, right: np.ndarray, dimension_numbers: Any) -> np.ndarray:
        (summed, other_summed), (batch, other_batch) = dimension_numbers
        paired = len(summed) + len(batch)
        left = np.moveaxis(left, (*summed, *batch), range(paired))
        right = np.moveaxis(right, (*other_summed, *other_batch), range(paired))
        if left.size * right.size > _MOST_ENTRIES * math.prod(left.shape[:paired]):
            raise UnsupportedError("a large matrix product")
        right = np.expand_dims(right, tuple(range(paired, left.ndim)))
        products = self._each("mul", np.expand_dims(left, tuple(range(left.ndim, right.ndim))), right)
        return self._reduced("add", products, range(len(summed)))

    def _all_branches(self, branches: Sequence[Any], which: Values, *arguments: Values) -> list[np.ndarray]:
        results = zip(*(self.run(branch, arguments) for branch in branches), strict=True)
        return [self._each("select_n", entries(which), *map(entries, cases)) for cases in results]

    def _unrolled(self, arguments: list[Values], *, jaxpr: Any, length: int, reverse: bool, **counts: Any) -> list[Any]:
        if not 0 < length <= _MOST_UNROLLED:
            raise UnsupportedError(f"a loop of {length} turns")
        fixed, carried = scan_counts(counts)
        carry, rows = arguments[fixed : fixed + carried], []
        sliced = list(map(entries, arguments[fixed + carried :]))
        for turn in range(length)[:: -1 if reverse else 1]:
            results = self.run(jaxpr, [*arguments[:fixed], *carry, *(np.asarray(x[turn]) for x in sliced)])
            carry = results[:carried]
            rows.append(map(entries, results[carried:]))
        return [*carry, *map(np.stack, zip(*rows[:: -1 if reverse else 1], strict=True))]

    def _dynamic_slice(self, array: Values, starts: Sequence[Any], sizes: Sequence[int]) -> np.ndarray:
        graph = self._graph
        corner = graph.constant(0, "int32")
        for start, size, length in zip(map(int, starts), sizes, array.shape, strict=True):
            start = SCALAR_RULES["clamp"](graph, graph.like(start, 0), start, graph.like(start, length - size))
            corner = graph.apply(
                "add", graph.apply("mul", corner, graph.like(corner, length)), graph.convert(start, "int32")
            )
        offsets = np.ravel_multi_index(tuple(np.indices(sizes)), array.shape)

        def entry(offset: int) -> int:
            place = graph.apply("add", corner, graph.like(corner, offset))
            if (number := graph.number(place)) is not None:
                return array.entry(int(number)) if isinstance(array, Stored) else int(array.flat[number])
            return (
                array.lookup(place)
                if isinstance(array, Stored)
                else SCALAR_RULES["select_n"](graph, place, *array.flat)
            )

        return np.vectorize(entry, [int])(offsets)

    def _gather(self, equation: Any, array: Values, indices: np.ndarray) -> np.ndarray:
        graph, parameters, result = self._graph, equation.params, equation.outvars[0].aval
        fills = parameters["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        blank = graph.constant(parameters["fill_value"], result.dtype) if fills else None
        if all(graph.number(index) is not None for index in indices.flat):
            filled = parameters | {"fill_value": blank}
            return _at_once(lambda: equation.primitive.bind(entries(array), self._numbers(indices), **filled))
        if tuple(parameters["slice_sizes"]) != (1,) or indices.shape[-1] != 1:
            raise UnsupportedError("indexing of a matrix by an array that is computed")

        def entry(index: int) -> int:
            value = int(self._dynamic_slice(array, [index], (1,))[0])
            if blank is None:
                return value
            bounds = (
                graph.apply("ge", index, graph.like(index, 0)),
                graph.apply("lt", index, graph.like(index, *array.shape)),
            )
            return graph.apply("select", graph.apply("and", *bounds), value, blank)

        return np.vectorize(entry, [int])(indices).reshape(result.shape)

    def _scatter(self, name: str | None, *arrays: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        array, indices, updates = arrays
        if array.size * updates.size > _MOST_ENTRIES:
            raise UnsupportedError("a large indexed update")
        numbers, result = self._numbers(indices), array.copy()

        def places_hit(marks: Any) -> Any:
            zeros = np.zeros(array.shape, int)
            return lax.scatter_add(zeros, numbers, marks, parameters["dimension_numbers"], mode=parameters["mode"])

        hits = _at_once(lambda: jax.vmap(places_hit)(np.eye(updates.size, dtype=int).reshape(-1, *updates.shape)))
        for update, place in zip(*np.nonzero(hits.reshape(updates.size, array.size)), strict=True):
            new = updates.flat[update]
            result.flat[place] = new if name is None else self._each(name, result.flat[place], new)
        return result

    def _numbers(self, array: np.ndarray) -> np.ndarray:
        numbers = [self._graph.number(value) for value in array.flat]
        if any(number is None for number in numbers):
            raise UnsupportedError("an update at an index that is computed")
        return np.array(numbers, int).reshape(array.shape)


def plain_program(function: Callable[..., Any], *types: Any) -> tuple[Any, Any]:
    """The function's jaxpr, with JAX's composite primitives written out, and the tree of its results."""
    traced = jax.jit(function).trace(*types)
    return traced.lojax.jaxpr, jax.tree.structure(traced.out_info)


def entries(array: Values) -> np.ndarray:
    if not isinstance(array, Stored):
        return np.asarray(array)
    if math.prod(array.shape) > _MOST_ENTRIES:
        raise UnsupportedError("arithmetic on a long array")
    return np.array([array.entry(place) for place in range(math.prod(array.shape))], int).reshape(array.shape)


def _at_once(move: Callable[[], Any]) -> np.ndarray:
    """Run `move` eagerly on the CPU, so that JAX itself rearranges the values where its rules are intricate."""
    with jax.core.eval_context(), jax.default_device(cpu_device()):
        return np.array(move())


def _default_branch(platforms: Sequence[Any]) -> int:
    if None not in platforms:
        raise UnsupportedError("code for particular platforms")
    return platforms.index(None)


def scan_counts(parameters: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's arguments are constant, and how many are carried."""
    if "num_consts" in parameters:  # before JAX 0.12
        return parameters["num_consts"], parameters["num_carry"]
    constant, carried, _ = parameters["ft_in"].unpack()
    return len(constant), len(carried)


def _broadcast(array: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


_MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "reshape": lambda array, new_sizes, dimensions, **_: array.transpose(dimensions or range(array.ndim)).reshape(
        new_sizes
    ),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "tile": lambda array, reps: np.tile(array, reps),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
}
