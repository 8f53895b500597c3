"""Which equilibrium is meant: the options `at` and `time`, checked and made static."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, cast

from fdejax._core.errors import FdejaxError, real_number, suggest
from fdejax._equilibria.conservation import accumulators
from fdejax._equilibria.infection_flows import refuse_stray_infections
from fdejax._model.build import formulas_by_state
from fdejax._model.definition import by_variable
from fdejax._model.language.formula import Formula
from fdejax._model.language.indexing import cases_in
from fdejax._model.model import Model
from fdejax._model.parameters import require_model, states_named

At = str | Mapping[str, Any] | None
_KINDS = ("endemic", "uninvadable", "disease_free")


@dataclass(frozen=True)
class Choice:
    """The equilibrium that a caller means. It is hashable, so that it can be a static argument."""

    kind: Literal["endemic", "uninvadable", "disease_free", "near"]
    time: float = 0.0  # at which the rates are evaluated
    start: tuple[tuple[int, Formula], ...] = ()  # for "near": the states that do not start at their initial value

    @property
    def is_endemic(self) -> bool:
        return self.kind in ("endemic", "uninvadable")


def choose(model: Model, at: At, time: Any) -> Choice:
    """Check a caller's `at` and `time`."""
    system = require_model(model)._system
    if time is None and system.depends_on_time:
        raise FdejaxError("The equations depend on t. Give time=, the moment at which to freeze them.")
    moment = 0.0 if time is None else real_number(time, "time")
    moment = moment if system.depends_on_time else 0.0
    if system.infected:
        refuse_stray_infections(system, moment)
    if at is None:
        return Choice("uninvadable" if system.infected else "near", moment)
    if isinstance(at, Mapping):
        return Choice("near", moment, _start(model, at))
    if not isinstance(at, str) or at not in _KINDS:
        hint = f" {suggest(at, _KINDS)}" if isinstance(at, str) else ""
        raise FdejaxError(
            f'at must be "endemic", "uninvadable", "disease_free" or a dict of starting values, not {at!r:.60}.{hint}'
        )
    require_infections(model, f'at="{at}"')
    return Choice(cast(Any, at), moment)


def require_infections(model: Model, what: str) -> None:
    """Refuse `what` for a model that does not declare its new infections."""
    if not require_model(model)._system.infected:
        raise FdejaxError(
            f"{what} needs an epidemic model. Give the model `infections`, each infected state's new cases."
        )


def _start(model: Model, at: Mapping[str, Any]) -> tuple[tuple[int, Formula], ...]:
    """The starting values in `at`, as formulas of the parameters."""
    system, scope, table = model._system, model._definition.scope(), {}
    for given, value in at.items():
        name, states = states_named(model, given, "at")
        if states[0] not in accumulators(system):
            is_one = not isinstance(value, str) and name not in scope.indexing.shapes
            table[given] = real_number(value, f"at[{name!r}]") if is_one else value
    cases = cases_in(by_variable(table, "at", model.states, scope.indexing), scope.indexing, "at[{!r}]")
    return tuple(sorted(formulas_by_state(scope, system.variables, cases).items()))
