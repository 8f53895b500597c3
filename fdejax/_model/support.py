"""Which analyses are not defined, or not supported, for which kinds of equation. The manual prints this table."""

from collections.abc import Callable
from typing import NamedTuple

from fdejax._core.errors import FdejaxError
from fdejax._model.delays import ConstantDelay
from fdejax._model.language.formula import Formula
from fdejax._model.system import System

_MOST_FOR_SMALL_METHODS = 512  # states. The methods that were made for a few would take hours on more


class Gap(NamedTuple):
    use: str
    feature: str  # empty if it is refused for every model
    has_feature: Callable[[System], bool]
    why: str

    @property
    def message(self) -> str:
        which = f" for a model with {self.feature}" * bool(self.feature)
        return f"fdejax does not give {self.use}{which}. {self.why}."


ARRAY_IS_VARIED = Gap(
    "a sweep, a fit or a search",
    "a parameter that is an array",
    lambda system: False,  # other parameters of the same model can be varied
    "Multiply it by a parameter that is one number, or give some of its entries their own in terms",
)
OUTPUT_READS_A_MOVING_PAST = Gap(
    "outputs or costs",
    "a varying or distributed delay in them",
    lambda system: False,  # the equations may have one
    "Add a state that accumulates the expression",
)
CONTROL_IS_DIFFERENTIATED = Gap(
    "derivatives of an optimal control",
    "",
    lambda system: False,
    "Sweep the parameter instead",
)
GAPS = (
    ARRAY_IS_VARIED,
    OUTPUT_READS_A_MOVING_PAST,
    CONTROL_IS_DIFFERENTIATED,
    Gap(
        "optimal control",
        "a delay that varies",
        lambda system: bool(system.varying_lengths),
        "The adjoint runs a delay backwards at a fixed lag",
    ),
    Gap(
        "a seasonal R0",
        "a varying or distributed delay",
        lambda system: any(type(delay) is not ConstantDelay for delay in system.delay_kinds),
        "Write a gamma delay of whole shape as a chain of states",
    ),
    Gap(
        "a result at a traced time",
        "an integral, or a delay that follows the time",
        lambda system: bool(system.integrals) or any(length.reads_time for length in system.varying_lengths),
        "Give time as a number",
    ),
    Gap(
        "formulas",
        "groups, arrays, an integral or a right side in code",
        lambda system: (
            system.variables.is_indexed
            or bool(system.arrays or system.integrals)
            or not all(isinstance(source, Formula) for source in system.rate_sources)
        ),
        "Type the equations of a few groups one by one",
    ),
    Gap(
        "the Lyapunov coefficient",
        "a delay that depends on a state",
        lambda system: bool(system.variables_in_delays),
        "Freezing the delay at the equilibrium keeps the roots, but not the nonlinear terms",
    ),
    Gap(
        "cycles",
        "a delay that depends on a state",
        lambda system: bool(system.variables_in_delays),
        "Use long_run or extrema, which simulate",
    ),
    Gap(
        "roots",
        "a distributed delay",
        lambda system: any(map(system.is_distributed, range(len(system.delay_kinds)))),
        "Use stability, which counts the unstable ones",
    ),
    Gap(
        "roots",
        "the Caputo-Fabrizio or Atangana-Baleanu derivative",
        lambda system: system.operator.jumps,
        "With a delay, endless chains of them approach a vertical line. Use stability",
    ),
    Gap(
        "roots",
        f"over {_MOST_FOR_SMALL_METHODS} states",
        lambda system: len(system.states) > _MOST_FOR_SMALL_METHODS,
        "Use stability or critical_mode",
    ),
    Gap(
        "stability, critical delays or Hopf points",
        f"over {_MOST_FOR_SMALL_METHODS} states and a distributed delay or a derivative other than Caputo's",
        lambda system: (
            len(system.states) > _MOST_FOR_SMALL_METHODS
            and (system.operator.jumps or any(map(system.is_distributed, range(len(system.delay_kinds)))))
        ),
        "Write a gamma delay of whole shape as a chain of states, or simulate",
    ),
)


def obstacle(system: System, use: str) -> str | None:
    """Why the model cannot be put to that use, if it cannot."""
    for gap in GAPS:
        if gap.use == use and gap.has_feature(system):
            return gap.message
    return None


def require_support(system: System, use: str) -> None:
    if reason := obstacle(system, use):
        raise FdejaxError(reason)


def as_markdown() -> str:
    rows = [f"| {gap.use} | {gap.feature or 'any model'} | {gap.why} |" for gap in GAPS]
    return "\n".join(["| refused | for | note |", "|---|---|---|", *rows])
