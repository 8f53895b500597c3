"""Every equilibrium of a structure: the zeros of each branch's one equation, by a scan and bisection."""

from collections.abc import Callable

import numpy as np

from audit.parameters import Points, take
from audit.structure import Branch, Structure

_NODES, _DECADES = 700, 20


def all_equilibria(structure: Structure, p: Points) -> np.ndarray:
    """By point, equilibrium and state, padded with NaN."""
    return np.concatenate([_on_branch(structure, branch, p) for branch in structure.branches], axis=1)


def chosen(structure: Structure, p: Points, equilibria: np.ndarray) -> np.ndarray:
    """The uninvadable endemic state with the most infected, or NaN. Without infections, the largest state."""
    load = infected_total(structure, equilibria)
    is_allowed = ((load > 0) if structure.infections else (load >= 0)) & ~is_invaded(structure, p, equilibria)
    best = equilibria[np.arange(len(load)), np.where(is_allowed, load, -1).argmax(axis=1)]
    return np.where(is_allowed.any(axis=1)[:, None], best, np.nan)


def infected_total(structure: Structure, equilibria: np.ndarray) -> np.ndarray:
    return equilibria[..., np.isin(structure.states, list(structure.infections) or structure.states)].sum(axis=-1)


def is_invaded(structure: Structure, p: Points, equilibria: np.ndarray) -> np.ndarray:
    values = _columns(p) | dict(zip(structure.states, np.moveaxis(equilibria, -1, 0), strict=True))
    invaded = np.zeros(equilibria.shape[:2], bool)
    for name, growth in structure.invaders.items():
        invaded |= (values[name] == 0) & (growth.value(values) > 0)
    return invaded


def _on_branch(structure: Structure, branch: Branch, p: Points) -> np.ndarray:
    def at_rest(p: Points, unknown: np.ndarray) -> Points:
        values = dict.fromkeys(structure.states, 0 * unknown) | _columns(p) | {branch.unknown or "": unknown}
        for name, formula in branch.states.items():
            values[name] = formula.value(values) + 0 * unknown
        return values

    if branch.unknown is None:
        unknown = np.zeros((len(p["alpha"]), 1))
    else:
        shares = np.linspace(-1, 1, 4 * _NODES) if branch.signed else np.logspace(-_DECADES, 0, _NODES)
        grid = branch.bound.value(_columns(p)) * shares
        unknown = _zeros(lambda rows, x: branch.balance.value(at_rest(take(p, rows), x)), grid)
    values = at_rest(p, unknown)
    states = np.stack([values[name] for name in structure.states], axis=-1)
    states[(states[..., np.isin(structure.states, list(branch.states))] <= 0).any(axis=-1)] = np.nan
    return states


def _zeros(function: Callable[[np.ndarray, np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """Of function(rows, x) along each row of the grid, padded with NaN."""

    def at(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        return function(rows, x[:, None])[:, 0]

    values = function(np.arange(len(grid)), grid)
    # Two zeros can hide between two nodes, so a node where the function turns back from 0 moves to the very turn.
    size = np.abs(values)
    rows, nodes = np.nonzero(size[:, 1:-1] < (1 - 1e-9) * np.minimum(size[:, :-2], size[:, 2:]))
    turns = values[rows, nodes] * values[rows, nodes + 2] > 0
    rows, nodes = rows[turns], nodes[turns] + 1
    low, high, sign = grid[rows, nodes - 1], grid[rows, nodes + 1], np.sign(values[rows, nodes - 1])
    for _ in range(45):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        is_left = sign * at(rows, left) < sign * at(rows, right)
        low, high = np.where(is_left, low, left), np.where(is_left, right, high)
    grid[rows, nodes], values[rows, nodes] = low, at(rows, low)

    changes = np.diff(values > 0, axis=1)
    rows, nodes = np.nonzero(changes)
    low, high, starts_positive = grid[rows, nodes], grid[rows, nodes + 1], values[rows, nodes] > 0
    for _ in range(60):
        middle = (low + high) / 2
        is_before = (at(rows, middle) > 0) == starts_positive
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    zeros = np.full((len(grid), max(1, changes.sum(axis=1).max())), np.nan)
    zeros[rows, changes.cumsum(axis=1)[rows, nodes] - 1] = low
    return zeros


def _columns(p: Points) -> Points:
    return {name: values[:, None] for name, values in p.items()}
