"""`crossings`: every value of a delay at which roots pass the imaginary axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from fdejax._continuation.region import Free, Region
from fdejax._core.errors import FdejaxError, positive_number
from fdejax._equilibria.choice import At, choose
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import resolve
from fdejax._stability.critical_delay import delay_parameter
from fdejax._stability.crossing_search import transversality_at
from fdejax._stability.windows import changes_up_to
from fdejax._sweep.datasets import attributes

_MOST_CROSSINGS = 10_000


@entry_point
def crossings(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    up_to: float,
    at: At = None,
    delay: str | None = None,
    time: float | None = None,
) -> xr.Dataset:
    """Every value of the parameter `delay` in (0, `up_to`] at which a pair of roots ±iω is on the imaginary axis.

    The options and methods are those of `critical_delay`, whose τ* is the first. It cannot be traced, and where the
    list cannot be vouched for it raises `FdejaxError`.

    Returns:
        Along `crossing`: the `value`, `omega`, the `transversality` Re ds/dτ, and the number of `unstable_roots` after
        it. `unstable_roots_at_zero` is their number at the start, and NaN if there is no equilibrium there.

    >>> import fdejax as fx
    >>> model = fx.Model({"x": "-x(t - tau)"}, dict(alpha=1, tau=1), {"x": 0})
    >>> fx.crossings(model, up_to=10)["value"].values.round(4)  # π/2 + 2πk
    array([1.5708, 7.854 ])
    """
    choice, name = choose(model, at, time), delay_parameter(model, delay)
    region = Region.of(model, params, choice.time, {name: (0, positive_number(up_to, "up_to"))}, "up_to")
    changes = list(changes_up_to(region.system, choice, name, resolve(model, params), float(up_to), every=True))
    values, counts, omegas = np.reshape([x for x in changes if x.omega > 0 and x.value > 0], (-1, 3)).T
    if len(values) > _MOST_CROSSINGS:
        raise FdejaxError(f"There are {len(values):,} crossings; the limit is {_MOST_CROSSINGS:,}. Lower up_to.")
    slopes = region.each(_transversality, np.column_stack([region.equilibria(choice, values[:, None]), omegas]))
    fields = {"value": values, "omega": omegas, "transversality": slopes, "unstable_roots": counts}
    first = next((x.unstable_roots for x in changes[:1] if x.value == 0 and x.unstable_roots >= 0), np.nan)
    fixed = {key: value for key, value in region.values.items() if key != name}
    attrs = attributes(
        "crossings", model, parameters=fixed, options={"up_to": up_to, "at": at, "delay": name, "time": time}
    )
    return xr.Dataset(
        {key: ("crossing", x) for key, x in fields.items()} | {"unstable_roots_at_zero": first}, attrs=attrs
    )


def _transversality(free: Free, fixed: Array, place_and_omega: Array) -> Array:
    (p, state), (name,) = free.whole(fixed, place_and_omega[:-1]), free.names
    return transversality_at(free.system, free.time, name, p, state, place_and_omega[-1])
