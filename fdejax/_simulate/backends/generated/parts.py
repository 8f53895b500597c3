"""A lane's work, shared out among threads that each own some of its states. A CPU has one such part.

A part computes the values that are its own, and for itself any that belong to nobody. It takes those of other parts
from memory, after all have met at a barrier. The barriers cut a step into phases.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fdejax._simulate.backends.lane_program import LaneProgram, ModeColumn
from fdejax._simulate.backends.program import reachable


@dataclass
class Part:
    columns: list[ModeColumn] = field(default_factory=list)
    rings: list[int] = field(default_factory=list)  # those that it fills
    writes: list[int] = field(default_factory=list)
    notes: list[int] = field(default_factory=list)  # those that it returns
    carries: list[int] = field(default_factory=list)
    phases: dict[int, int] = field(default_factory=dict)  # the first in which it can have each value that it makes
    # For each value, the phase that it is made in. It can be taken in the next.
    exports: dict[int, int] = field(default_factory=dict)
    imports: dict[int, int] = field(default_factory=dict)


def share_out(program: LaneProgram, part_of_state: Mapping[int, int]) -> list[Part]:
    graph, parts = program.graph, [Part() for _ in range(max(part_of_state.values()) + 1)]
    homes = {value: part_of_state[graph[value].detail] for value in program.named("owned")}
    homes |= {total: part_of_state[column.state] for column in program.live_columns for total in column.sums}
    followed: dict[int, list[int]] = {value: [] for value in program.live}  # the parts whose values it depends on
    for number in range(len(parts)):
        for value in program.downstream([value for value, home in homes.items() if home == number], stops=homes):
            followed[value].append(number)

    def first_followed(value: int) -> int:
        return min(followed[value], default=0)

    homes |= {value: first_followed(value) for value in program.named("carry") if len(followed[value]) == 1}
    homes |= {value: first_followed(value) for value in program.named("ring")}
    homes |= {value: homes[graph[value].arguments[0]] for value in program.named("recall")}

    def sources(task: tuple[int, int]) -> list[tuple[int, int]]:
        return [(homes.get(source, task[0]), source) for source in program.sources(task[1])]

    for column in program.live_columns:
        parts[part_of_state[column.state]].columns.append(column)
    for value in program.named("ring"):
        parts[homes[value]].rings.append(value)
    for value in program.writes:
        parts[first_followed(value)].writes.append(value)
    for value in program.notes:
        parts[first_followed(value)].notes.append(value)

    outputs = [(number, value) for number, part in enumerate(parts) for value in (*part.writes, *part.notes)]
    tasks = sorted(reachable(outputs, sources), key=lambda task: task[1])
    for number, value in tasks:
        this_step = sources((number, value)) if graph[value].arguments else []
        parts[number].phases[value] = max((parts[k].phases[x] + (k != number) for k, x in this_step), default=0)
        if graph[value].name == "carry":
            parts[number].carries.append(value)
    for task in tasks:
        for maker, value in sources(task):
            if maker != task[0]:
                parts[maker].exports[value] = parts[task[0]].imports[value] = parts[maker].phases[value]
    return parts


def count_barriers(parts: list[Part]) -> int:
    """In a step. With only one, a fast part could overwrite a value that a slow one has yet to take."""
    last = max((phase for part in parts for phase in part.exports.values()), default=None)
    return 0 if last is None else max(2, last + 1)
