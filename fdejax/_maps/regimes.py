"""What a bifurcation map computes at each point: which equilibrium it describes, and in which regime that is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason, Regime, Status, status_for
from fdejax._equilibria.choice import Choice
from fdejax._equilibria.equilibrium import name_states
from fdejax._equilibria.integrals import stage_accumulators
from fdejax._equilibria.next_generation import infection_invades, reproduction_number
from fdejax._equilibria.steady_state import SteadyState, find_steady_state
from fdejax._jax.control import only_where, select
from fdejax._model.plan import EachLane
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._stability.critical_delay import CriticalDelay, along_delay, critical_delay_at, only_delays_follow
from fdejax._stability.crossing_search import CrossingSearch
from fdejax._stability.routes import Route, by_route
from fdejax._stability.stability import Stability, stability_at
from fdejax._sweep.fields import Field, flatten
from fdejax._thresholds.residents import may_oscillate, residents_rest

FIELDS_ALONG_AXIS = ("regime", "stable", "unstable_roots", "status", "reason", "r0", "")  # "" holds the states
_CRITICAL_FIELDS = ("tau_star", "omega", "transversality")

Fields = dict[str, Any]
Analysis = tuple[CriticalDelay | None, Stability]


@dataclass(frozen=True)
class MapKernel:
    """The batch function of a map. Its inputs are `up_to` and, with an axis, its `values` and the `longest`."""

    route: Route
    system: System
    choice: Choice
    delay: str | None  # the parameter that tau_star is a value of
    axis: str | None  # the delay parameter whose whole axis each lane takes

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: dict[str, Array], /) -> dict[Field, Array]:
        def lane(p: Parameters) -> Fields:
            return by_route(self.route, lambda route: replace(self, route=route)._lane(p, inputs))

        fields = EachLane(lane, ())(swept, fixed, None) if swept else jax.tree.map(lambda leaf: leaf[None], lane(fixed))
        named = flatten({name: fields.get(name) for name in FIELDS_ALONG_AXIS + _CRITICAL_FIELDS}, "")
        if self.delay is not None:
            for code in ("status", "reason"):
                named[Field(code, parent="tau_star", source="tau_star")] = fields[f"tau_star_{code}"]
        return named

    def _lane(self, p: Parameters, inputs: dict[str, Array]) -> Fields:
        system, choice, axis, up_to = self.system, self.choice, self.axis, inputs["up_to"]
        if axis is not None:
            p = p | {axis: inputs["longest"]}
        name = axis or self.delay
        if name is None or not only_delays_follow(system, choice, name):
            if axis is None:
                fields = self._point(p)
            else:
                fields = jax.lax.map(lambda value: self._point(p | {axis: value}), inputs["values"])
            return fields if name is None else fields | _critical_fields(self._followed(name, p, up_to))

        # The equilibria do not move with the delay, so one set of crossings answers for all its values.
        values = inputs["values"] if axis else p[name][None]
        critical, fields = self._describe(
            p, lambda steady: along_delay(CrossingSearch(self.route, system, choice, name, p, steady), up_to, values)
        )
        if stage_accumulators(system):  # the number in a stage follows its length, though nothing reads it
            state = join(list(fields[""].values()))
            fields[""] = jax.vmap(lambda value: name_states(system, choice.time, p | {name: value}, state))(values)
        else:
            fields[""] = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, values.shape + leaf.shape), fields[""])
        fields |= {key: jnp.broadcast_to(leaf, values.shape) for key, leaf in fields.items() if key}
        if system.infected and may_oscillate(system, choice.time):
            fields["r0"] = jax.lax.map(lambda value: self._where_hosts_rest(fields["r0"][0], p | {name: value}), values)
        fields = jax.vmap(_blank_if_invalid)(fields)
        if axis is None:
            fields = jax.tree.map(lambda leaf: leaf[0], fields)
        return fields | _critical_fields(critical) if self.delay and critical else fields

    def _point(self, p: Parameters) -> Fields:
        _, fields = self._describe(
            p, lambda steady: (None, stability_at(self.route, self.system, self.choice, p, steady))
        )
        return fields | {"r0": self._where_hosts_rest(fields["r0"], p)} if self.system.infected else fields

    def _where_hosts_rest(self, r0: Array, p: Parameters) -> Array:
        free = find_steady_state(self.system, Choice("disease_free", self.choice.time), p)
        return jnp.where(residents_rest(self.system, self.choice.time, p, free.state), r0, jnp.nan)

    def _followed(self, name: str, p: Parameters, up_to: Array) -> CriticalDelay:
        """The critical delay of an equilibrium that moves with it: of the disease-free one if none is ever endemic."""

        def search(choice: Choice) -> CriticalDelay:
            steady = find_steady_state(self.system, choice, p)
            return critical_delay_at(CrossingSearch(self.route, self.system, choice, name, p, steady), up_to)

        found = search(self.choice)
        if not self.choice.is_endemic:
            return found
        free = replace(self.choice, kind="disease_free")
        return only_where(found.reason == Reason.NOT_FOUND, lambda: search(free), found)

    def _describe(
        self, p: Parameters, analyse: Callable[[SteadyState], Analysis]
    ) -> tuple[CriticalDelay | None, Fields]:
        system, choice, threshold = self.system, self.choice, {}
        if system.infected:
            free = find_steady_state(system, Choice("disease_free", choice.time), p)
            threshold["r0"] = reproduction_number(system, choice.time, p, free.state)[0]
        if choice.kind == "near":
            steady = find_steady_state(system, choice, p)
            critical, counted = analyse(steady)
            regime = jnp.where(counted.stable, Regime.STABLE, Regime.UNSTABLE)
            reason = counted.reason
        else:
            endemic = find_steady_state(system, choice if choice.is_endemic else replace(choice, kind="endemic"), p)
            none = endemic.reason == Reason.NOT_FOUND
            steady, rival = (endemic, free) if choice.is_endemic else (free, endemic)
            steady = select(none, free, steady)
            # Where infection invades the disease-free state, the two cannot both attract.
            invades = only_where(
                jnp.isnan(threshold["r0"]),
                lambda: infection_invades(system, choice.time, p, free.state),
                threshold["r0"] > 1,
            )
            contested = ~none & (free.reason != Reason.NOT_FOUND) & ~invades
            (critical, counted), (_, other) = _analyse_both(analyse, steady, rival, contested)
            contested &= counted.stable
            attracting = jnp.where(none, Regime.DISEASE_FREE, Regime.STABLE)
            regime = jnp.where(counted.stable, attracting, Regime.UNSTABLE)
            regime = jnp.where(contested & other.stable, Regime.BISTABLE, regime)
            reason = jnp.where(contested, other.reason, counted.reason)
        known = reason == Reason.NONE
        return critical, {
            "regime": jnp.where(known, regime, Regime.UNKNOWN).astype(jnp.int8),
            "stable": counted.stable & known,
            "unstable_roots": jnp.where(known, counted.unstable_roots, jnp.nan),
            "status": status_for(reason),
            "reason": reason,
            **threshold,
            "": name_states(system, choice.time, p, steady.state),
        }


def _blank_if_invalid(fields: Fields) -> Fields:
    is_valid = fields["status"] != Status.INVALID_PARAMETER
    return jax.tree.map(lambda leaf: jnp.where(is_valid, leaf, jnp.nan) if leaf.dtype == float else leaf, fields)


def _critical_fields(critical: CriticalDelay) -> Fields:
    codes = {"tau_star_status": critical.status, "tau_star_reason": critical.reason}
    return {name: getattr(critical, name) for name in _CRITICAL_FIELDS} | codes


def _analyse_both(
    analyse: Callable[[SteadyState], Analysis], first: SteadyState, second: SteadyState, both: Array
) -> tuple[Analysis, Analysis]:
    """Analyse `first`, and `second` too in a batch where some lane needs `both`. The analysis is compiled once."""
    analyse = jax.jit(analyse)

    def turn(carry: tuple[Array, Analysis, Analysis]) -> tuple[Array, Analysis, Analysis]:
        count, kept, _ = carry
        latest = analyse(select(count == 0, first, second))
        return count + 1, select(count == 0, latest, kept), latest

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(analyse, first))
    return jax.lax.while_loop(lambda carry: carry[0] < 1 + both, turn, (jnp.zeros((), int), blank, blank))[1:]
