"""`r0`: the basic reproduction number."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._analysis.balance import Balance
from fdejax._analysis.choice import choose, require_infections
from fdejax._analysis.conservation import totals_hold
from fdejax._analysis.disease_free import find_disease_free
from fdejax._analysis.lanes import EachLane, analysis_plan
from fdejax._analysis.next_generation import generation_at, perron_root
from fdejax._core.derivatives import Parameters, with_forward_jacobian
from fdejax._core.newton import positive_sizes
from fdejax._jax.compiling import point_program
from fdejax._model.model import Model
from fdejax._model.parameters import resolve
from fdejax._model.plan import Plan, Request, planned_by
from fdejax._model.system import System

_TRACE = 1e-100  # relative to the population
_MARGIN = 1e-6  # over the threshold of growth


def _plan(request: Request, *, time: float | None = None) -> Plan:
    return analysis_plan(EachLane(_r0, _static(request.model, time)))


@planned_by(_plan)
def r0(model: Model, params: Mapping[str, Any] | None = None, *, time: float | None = None) -> Array:
    """The spectral radius of F V⁻¹, where x' = (F - V) x are the infected equations at the disease-free state.

    F comes from the model's `infections`, and delayed terms are summed in. The result is NaN unless there is a
    disease-free equilibrium, F ≥ 0, and V is a non-singular M-matrix. If the equations depend on `t`, `time` is the
    moment at which they are frozen.

    >>> import fdejax as fx
    >>> round(float(fx.r0(fx.load_model("sirs"))), 6)  # beta K / (mu + delta + sigma)
    1.880597
    """
    return _r0(*_static(model, time), resolve(model, params))


def reproduction_number(system: System, time: float, p: Parameters, disease_free: Array) -> Array:
    """R0 at a disease-free state that is already known, or is NaN."""
    generation = generation_at(Balance.of(system, time, p), disease_free)
    valid = generation.is_valid & system.is_valid(p) & ~jnp.any(jnp.isnan(disease_free))
    return jnp.where(valid, perron_root(generation.matrix), jnp.nan)


def infection_invades(system: System, time: float, p: Parameters, disease_free: Array) -> Array:
    """Whether a trace of infection surely grows. It needs no R0, which an incidence such as √I makes infinite."""
    infected = np.isin(range(len(disease_free)), system.infected)
    near = jnp.where(infected, _TRACE * jnp.max(positive_sizes(disease_free)), disease_free)
    generation = generation_at(Balance.of(system, time, p), near)
    growth = generation.births - generation.transitions
    own = jnp.diagonal(growth)
    gains = growth - jnp.diag(own)
    outgrows = jnp.any(own > _MARGIN * jnp.diagonal(abs(generation.transitions)))
    outgrows |= jnp.all(own < 0) & (perron_root(gains / -own) > 1 + _MARGIN)
    return outgrows & jnp.all((gains >= 0) & jnp.isfinite(growth))


def _static(model: Model, time: float | None) -> tuple[System, float]:
    require_infections(model, "r0")
    return model._system, choose(model, "disease_free", time).time


@point_program(static=2)
def _r0(system: System, time: float, p: Parameters) -> Array:
    def compute(p: Parameters, _: None) -> Array:
        state, found = find_disease_free(Balance.of(system, time, p))
        meant = totals_hold(system, p) | bool(system.disease_free_formulas)
        return reproduction_number(system, time, p, jnp.where(found & meant, state, jnp.nan))

    return with_forward_jacobian(compute)(p, None)
