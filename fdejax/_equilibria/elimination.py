"""The endemic state by successive linear solves, for the models in which a paper would find it so.

Write each infected state as a multiple of the one that new infections enter, and divide the infected equations by
that one. Under mass action the equations can then often be ordered so that each small block is linear in its own
unknowns. That proves that there is at most one endemic state, and gives it with no search. A method of our own
finds the order from the products of states in each equation, which are read off its traced program.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.faces import endemic_faces
from fdejax._equilibria.problem import SteadyStateProblem, infections_at_rest
from fdejax._jax.cache import remembered
from fdejax._jax.programs import REARRANGING, inlined, propagate
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import adjugate_2x2, determinant_2x2, invert
from fdejax._numerics.newton import ROUNDING

_AGREEMENT = 0.02  # relative, between a block's two solutions. An empirical margin

Monomial = tuple[int, ...]  # the power of each state
Terms = frozenset[Monomial] | None  # None for what is not a polynomial in the states

_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "copy_p", *REARRANGING}
# Limits on the work. Beyond them an equation counts as not polynomial, and the endemic state is searched for.
_MOST_TERMS, _HIGHEST_POWER = 200, 4


class Block(NamedTuple):
    """Equations that are linear in as many unknowns, once those of the earlier blocks are known."""

    rows: tuple[int, ...]
    unknowns: tuple[int, ...]


class Elimination(NamedTuple):
    entry: int  # the state that new infections enter. The other infected unknowns are ratios to it
    blocks: tuple[Block, ...]


@remembered
def plan_elimination(system: System, time: float) -> Elimination | None:
    """The order in which to solve, if there is one."""
    if system.variables.is_indexed:
        return None
    count, infected, zeros = len(system.states), list(system.infected), system.zero_parameters()
    rows = find_monomials(lambda y, p: SteadyStateProblem.of(system, time, p).rows(y), count, zeros)
    new = find_monomials(lambda y, p: infections_at_rest(system, time, y, p), count, zeros)
    entries = [i for i, terms in zip(infected, new, strict=True) if terms != {(0,) * count}]
    if len(entries) != 1:
        return None
    powers = {}
    for i in active_states(system):
        if (terms := rows[i]) is None:
            return None
        powers[i] = np.array(sorted(terms))
        powers[i][:, entries[0]] = powers[i][:, infected].sum(axis=1) - (i in infected)
        if i in infected and powers[i][:, entries[0]].any():
            return None
    blocks, unknown = [], np.isin(range(count), active_states(system))
    while powers:
        if (block := next(_linear_blocks(powers, unknown), None)) is None:
            return None
        blocks.append(block)
        unknown[list(block.unknowns)] = False
        powers = {i: terms for i, terms in powers.items() if i not in block.rows}
    return Elimination(entries[0], tuple(blocks)) if len(endemic_faces(system, time)) == 1 else None


def eliminate(problem: SteadyStateProblem, plan: Elimination) -> tuple[list[Array], Array, Array]:
    """The whole endemic state, differentiable; whether there is one; and whether it is the only one."""
    values = [jnp.ones(()) if i in problem.unknown else value for i, value in enumerate(problem.held)]
    perturbed = list(values)
    exists, single = jnp.asarray(True), jnp.asarray(True)
    for block in plan.blocks:
        solution, inverse, homogeneous = _solve(problem, plan.entry, block, values)
        # Solving again, with the known values perturbed by rounding, exposes a singular block or a value that is noise.
        other, other_inverse, _ = _solve(problem.without_derivatives(), plan.entry, block, perturbed)
        regular = _agree(inverse, other_inverse)
        fits = jnp.asarray(True)
        for i, value, again in zip(block.unknowns, solution, other, strict=True):
            values[i], perturbed[i] = value, jax.lax.stop_gradient(value) * (1 + ROUNDING)
            fits &= (value > 0) & _agree([value], [again]) if i == plan.entry else value >= 0
        exists &= ~single | jnp.where(regular, fits, homogeneous)
        single &= regular
    return _states(problem.system, plan.entry, values, values[plan.entry]), exists, single


def _linear_blocks(powers: dict[int, np.ndarray], unknown: np.ndarray) -> Iterator[Block]:
    """The blocks that could be solved next, smallest first, given the powers in each equation's terms."""
    for size in (1, 2, 3, len(powers)):
        for rows in itertools.combinations(powers, size):
            terms = np.concatenate([powers[i] for i in rows]) * unknown
            if terms.any(axis=0).sum() == size and terms.sum(axis=1).max() == 1:
                yield Block(rows, tuple(map(int, np.flatnonzero(terms.any(axis=0)))))


def _states(system: System, entry: int, values: list[Array], amount: Array) -> list[Array]:
    """The whole state from `values`, whose infected entries are ratios to an `amount` in the entry state."""
    return [amount if i == entry else amount * v if i in system.infected else v for i, v in enumerate(values)]


def _solve(
    problem: SteadyStateProblem, entry: int, block: Block, known: list[Array]
) -> tuple[list[Array], list[Array], Array]:
    """The block's unknowns, the entries of its inverse, and whether its constant terms are all zero."""
    system, size = problem.system, len(block.rows)

    def equations(*unknowns: Array) -> list[Array]:
        values = list((dict(enumerate(known)) | dict(zip(block.unknowns, unknowns, strict=True))).values())
        amounts = [jnp.ones(()) if i in system.infected else values[entry] for i in block.rows]
        return [problem.rows(_states(system, entry, values, a))[i] for i, a in zip(block.rows, amounts, strict=True)]

    constants, slope = jax.linearize(equations, *np.zeros(size))
    inverse = _inverse([slope(*direction) for direction in np.eye(size)])
    solution = [0 - sum(entry * constant for entry, constant in zip(row, constants, strict=True)) for row in inverse]
    homogeneous = functools.reduce(jnp.logical_and, [constant == 0 for constant in constants])
    return [jnp.asarray(value) for value in solution], [entry for row in inverse for entry in row], homogeneous


def _inverse(columns: list[list[Array]]) -> list[list[Array]]:
    """The rows of the inverse. The smallest blocks stay scalars, so that a batch is computed point by point."""
    if len(columns) == 1:
        return [[1 / columns[0][0]]]
    if len(columns) == 2:
        (a, c), (b, d) = columns
        adjugate, determinant = adjugate_2x2(a, b, c, d), determinant_2x2(a, b, c, d)
        return [[entry / determinant for entry in row] for row in adjugate]
    return [list(row) for row in invert(jnp.array(columns).T, jnp.ones(len(columns)))[0]]


def _agree(first: list[Array], second: list[Array]) -> Array:
    gaps = sum(abs(a - b) for a, b in zip(first, second, strict=True))
    return jnp.asarray(gaps < _AGREEMENT * sum(abs(a) for a in first))


def find_monomials(
    function: Callable[[list[Array], Parameters], list[Array]], states: int, parameters: Parameters
) -> list[Terms]:
    """The terms of each output of `function(y, p)`. It may name terms that cancel, and never misses one."""
    traced, constant = inlined(function, [0] * states, parameters), frozenset([(0,) * states])
    seeds: dict[int, Terms] = {i: frozenset([tuple(int(i == j) for j in range(states))]) for i in range(states)}
    terms_of = propagate(traced, seeds, functools.partial(_result, constant=constant), constant)
    return list(map(terms_of, traced.jaxpr.outvars))


def _result(operation: Any, inputs: list[Terms], constant: frozenset[Monomial]) -> Terms:
    """The terms of one operation's output, from those of its inputs."""
    if all(given == constant for given in inputs):
        return constant
    polynomials = [given for given in inputs if given is not None]
    if len(polynomials) < len(inputs) or operation.outvars[0].aval.dtype != float:
        return None
    name = operation.primitive.name
    if name in _LINEAR:
        return frozenset().union(*polynomials)
    if name == "select_n" and operation.invars[0].aval.dtype == bool and polynomials[0] == constant:
        return frozenset().union(*polynomials[1:])
    if name == "div":
        return polynomials[0] if polynomials[1] == constant else None
    if name == "integer_pow" and 0 <= operation.params["y"] <= _HIGHEST_POWER:
        polynomials *= operation.params["y"]
    elif name != "mul":
        return None
    product = constant
    for factor in polynomials:
        product = frozenset(tuple(map(sum, zip(left, right, strict=True))) for left in product for right in factor)
        if len(product) > _MOST_TERMS:
            return None
    return product
