"""What `fdejax analyze` finds out about a model, as plain data."""

import math
import os
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import fdejax as fx
from fdejax._core.errors import FdejaxError, positive_number, warn
from fdejax._core.version import FORMAT_VERSION
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.equilibria import EndlessList
from fdejax._equilibria.steady_state import find_steady_state, refine_steady_state
from fdejax._jax.compiling import point_program
from fdejax._model.files import built_in_names, read_toml
from fdejax._model.parameters import parameter_named, resolve, with_overrides
from fdejax._model.pinning import pinned
from fdejax._model.system import System
from fdejax._model.validity import check_values
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._stability.critical_delay import only_delays_follow
from fdejax._stability.normal_form import first_lyapunov
from fdejax._stability.routes import Route, call_by_route, route_at_point
from fdejax._stability.stability import Stability, stability_at

Findings = dict[str, Any]


def model_of(name_or_path: str) -> fx.Model:
    is_file = name_or_path not in built_in_names() and os.path.isfile(name_or_path)
    if is_file and read_toml(name_or_path, "model file").keys() >= {"kind", "model"}:
        raise FdejaxError(f"{name_or_path} is a study, not a model. Give it to `fdejax run`.")
    return fx.load_model(name_or_path)


def analyze(model: fx.Model, flags: Namespace) -> Findings:
    """Find R0, every equilibrium with its stability, and each delay's effect on equilibrium --at, or the main one."""
    row, delay, up_to, time = flags.at, flags.delay, flags.up_to, flags.time
    values = with_overrides(model, flags.set)
    check_values(model._system, values)
    model = pinned(model, values)
    delays = model._system.delay_parameters if delay is None else (parameter_named(model, delay),)
    if not set(delays) <= set(model._system.delay_parameters):
        raise FdejaxError(f"No delay of this model depends on {delay}.")
    if up_to is not None:
        positive_number(up_to, "--up-to")
    frozen: Findings = {"time": time}
    if time is None and model._system.depends_on_time:
        raise FdejaxError("The equations depend on t. Give --time, the moment at which to freeze them.")
    states = equilibria_to_show(model, values, time)
    equilibria = [_describe(model, values, state, frozen) for state in states]
    if row is not None and not 1 <= row <= len(states):
        raise FdejaxError(f"--at takes an equilibrium's number in the table. There are {len(states)}, so not {row}.")
    has_endemic = any(entry["kind"] == "endemic" for entry in equilibria)
    named = None if has_endemic or not model.infections else "disease_free"
    main = _row_of(fx.equilibrium(model, values, at=named, **frozen), equilibria) if row is None else row - 1
    findings: Findings = {
        "format_version": FORMAT_VERSION,
        "fdejax_version": fx.__version__,
        "model": model.name,
        "parameters": {name: np.asarray(value).tolist() for name, value in values.items()},
        "time": time,
        "is_epidemic": bool(model.infections),
        "r0": float(fx.r0(model, values, **frozen)) if model.infections else None,
        "equilibria": equilibria,
        "main_equilibrium": main,
        "delays": [],
    }
    if main is not None:
        # Given by name, the equilibrium is searched for afresh at each delay, however far it moves.
        at: At = states[main] if row is not None else named
        findings["delays"] = [_vary(model, values, name, up_to, frozen | {"at": at}) for name in delays]
    return findings


def equilibria_to_show(model: fx.Model, params: Mapping[str, Any], time: float | None = None) -> list[Findings]:
    """All the equilibria, or only the default one if they are too many to list."""
    try:
        return fx.equilibria(model, params, time=time)
    except EndlessList:
        warn("The equilibria are too many to list, so only the default one is shown.")
        found = fx.equilibrium(model, params, time=time)
        return [dict(found.state)] * bool(found.status == fx.Status.OK)


def _describe(model: fx.Model, values: Findings, state: Mapping[str, Any], frozen: Findings) -> Findings:
    numbers = join([state[name] for name in model.states], np)
    guess = np.nan_to_num(numbers, posinf=0, neginf=0)
    system, choice = model._system, choose(model, {}, **frozen)
    result = call_by_route(
        route_at_point(system, choice.time), _stability_near, system, choice, resolve(model, values), guess
    )
    is_known = result.status == fx.Status.OK
    kind = None
    if model.infections:
        kind = "endemic" if (numbers[list(system.infected)] > 0).any() else "disease-free"
    return {
        "kind": kind,
        "state": dict(zip(system.states, numbers.tolist(), strict=True)),
        "stable": bool(result.stable) if is_known else None,
        "unstable_roots": int(result.unstable_roots) if is_known else None,
        "status": fx.Status(int(result.status)).name,
    }


def _row_of(found: fx.Equilibrium, equilibria: list[Findings]) -> int | None:
    if found.status != fx.Status.OK or not equilibria:
        return None
    state = join([np.asarray(value) for value in found.state.values()], np)
    is_finite = np.isfinite(state)  # a state that only accumulates, such as deaths, may be infinite
    distances = [abs(np.array([*entry["state"].values()])[is_finite] - state[is_finite]).sum() for entry in equilibria]
    return int(np.argmin(distances))


def _vary(model: fx.Model, values: Findings, delay: str, up_to: float | None, options: Findings) -> Findings:
    """The critical value of one delay, the kind of Hopf point there, and the windows of stability."""
    usual_range = 10 * abs(values[delay]) or 100.0
    choice = choose(model, **options)
    if up_to is None and not only_delays_follow(model._system, choice, delay):
        up_to = usual_range
    crossing = fx.critical_delay(model, values, delay=delay, up_to=up_to, **options)
    tau_star, is_known = float(crossing.tau_star), crossing.status == fx.Status.OK
    crosses = math.isfinite(tau_star)
    windows_up_to = up_to or (_round_up(max(4 * tau_star, 2 * values[delay])) if crosses else usual_range)
    findings: Findings = {
        "delay": delay,
        "status": fx.Status(int(crossing.status)).name,
        "searched_up_to": up_to,
        "crosses": crosses if is_known else None,
        "tau_star": tau_star,
        "omega": float(crossing.omega),
        "transversality": float(crossing.transversality),
        "stable_at_zero": bool(crossing.stable_at_zero) if is_known else None,
        "lyapunov": None,
        "criticality": None,
        "windows_up_to": windows_up_to,
        "windows": None,
        "windows_problem": None,
    }
    if crosses:
        lyapunov = float(_lyapunov(model._system, choice, resolve(model, values | {delay: tau_star}), crossing.omega))
        if math.isfinite(lyapunov):
            criticality = "supercritical" if lyapunov < 0 else "subcritical" if lyapunov > 0 else "degenerate"
            findings |= {"lyapunov": lyapunov, "criticality": criticality}
    try:
        windows = fx.stability_windows(model, values, up_to=windows_up_to, delay=delay, **options)
        findings["windows"] = [[float(low), float(high)] for low, high in windows]
    except FdejaxError as error:
        findings["windows_problem"] = str(error)
    return findings


# The public `stability` and `hopf` give the same numbers as these two, but would compile again for each equilibrium.
@point_program(static=3)
def _stability_near(route: Route, system: System, choice: Choice, p: Parameters, state: np.ndarray) -> Stability:
    return stability_at(route, system, choice, p, refine_steady_state(system, choice, p, jnp.asarray(state)))


@point_program(static=2)
def _lyapunov(system: System, choice: Choice, p: Parameters, omega: Array) -> Array:
    steady = find_steady_state(system, choice, p)
    return first_lyapunov(system, choice.time, p, steady.state, steady.scale, omega)


def _round_up(value: float) -> float:
    """Round up to one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit) * unit:.1g}")
