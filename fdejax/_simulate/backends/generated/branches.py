"""Costly work that only one side of a `select` needs is put behind an `if`, and skipped while no lane wants it.

A step has no branches of its own, so that all lanes can take it together. Running a branch for a lane that does not
want it is harmless: no operation can fail.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from fdejax._jax.scalar_graph import LIBRARY_FUNCTIONS, Graph

# Rough costs, in additions.
_COSTS = dict.fromkeys((*LIBRARY_FUNCTIONS, "pow", "digamma", "lookup"), 30) | dict.fromkeys(("div", "sqrt", "rem"), 8)
_COSTS |= {"floor": 1, "ceil": 1}
_WORTH_A_BRANCH = 16


class Condition(NamedTuple):
    value: int
    holds: bool


class SkippedWork(NamedTuple):
    condition: Condition
    body: list["int | SkippedWork"]


def arrange(
    graph: Graph, order: Sequence[int], *, loaded: Collection[int], wanted: Collection[int]
) -> list[int | SkippedWork]:
    """`order` has each value after its arguments. `loaded` values need none, and `wanted` ones are always needed."""
    needs: dict[int, frozenset[Condition]] = dict.fromkeys(wanted, frozenset())  # all these hold where it is used
    for value in reversed(order):
        name, _, arguments, _ = graph[value]
        if name in ("write", "keep") and graph.number(arguments[0]) is None:
            needs[value] = frozenset([Condition(arguments[0], True)])
        for place, argument in enumerate(() if value in loaded else arguments):
            use = needs[value]
            if name == "select" and place:
                use |= {Condition(arguments[0], place == 1)}
            if name in ("write", "keep") and not place:
                use = frozenset()
            needs[argument] = needs.get(argument, use) & use

    def cost(value: int) -> int:
        return 1 if value in loaded else _COSTS.get(graph[value].name, 1)

    saved: Counter[Condition] = Counter()
    for value in order:
        saved.update(dict.fromkeys(needs[value], cost(value)))
    needs = {value: frozenset(c for c in needs[value] if saved[c] >= _WORTH_A_BRANCH) for value in order}

    def first_ready(values: Iterable[int], waiting: set[int], is_allowed: Collection[int]) -> list[int]:
        """Takes from `waiting` those that are allowed and wait for no other."""
        taken = []
        for value in values:
            awaited = (*(() if value in loaded else graph[value].arguments), *(c.value for c in needs[value]))
            if value in waiting and value in is_allowed and waiting.isdisjoint(awaited):
                waiting.remove(value)
                taken.append(value)
        return taken

    def nest(values: list[int], met: frozenset[Condition]) -> list[int | SkippedWork]:
        body: list[int | SkippedWork] = []
        waiting, plain = set(values), {value for value in values if needs[value] <= met}
        while waiting:
            if ready := first_ready(values, waiting, plain):
                body += ready
                continue
            first = first_ready(values, set(waiting), waiting)[0]
            condition = max(sorted(needs[first] - met), key=saved.__getitem__)
            inside = first_ready(values, waiting, {value for value in waiting if condition in needs[value]})
            inner = nest(inside, met | {condition})
            body += [SkippedWork(condition, inner)] if sum(map(cost, inside)) >= _WORTH_A_BRANCH else inner
        return body

    return nest(list(order), frozenset())
