"""Where a global sensitivity study evaluates the function, and the derivatives that one method needs there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.stats import qmc

from fdejax._core.errors import FdejaxError, real_number
from fdejax._core.results import ByState
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named
from fdejax._model.plan import Kernel, Plan, Planner, Request
from fdejax._numerics.derivatives import Parameters, value_and_columns
from fdejax._simulate.runs import RunKernel, warn_of_unlocated_jumps
from fdejax._sweep.datasets import SLOPES, free_names
from fdejax._sweep.fields import flatten


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def ppf(self, share: np.ndarray) -> np.ndarray:
        return self.low + share * (self.high - self.low)


def read_ranges(model: Model, ranges: Any) -> dict[str, Any]:
    """Map each parameter to its distribution, which has a `ppf` or, in the newer style of SciPy, an `icdf`."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise FdejaxError(f"`ranges` must map parameters to (low, high), as in {{'tau': (1, 9)}}, not {ranges!r:.60}.")
    distributions = {parameter_named(model, name): _distribution(name, given) for name, given in ranges.items()}
    if len(distributions) < len(ranges):
        raise FdejaxError("`ranges` names one parameter twice.")
    return distributions


def _distribution(name: str, given: Any) -> Any:
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return given
    if not isinstance(given, tuple | list | np.ndarray | jnp.ndarray) or np.shape(np.array(given, object)) != (2,):
        raise FdejaxError(f"The range of {name} must be (low, high) or a SciPy distribution, not {given!r:.60}.")
    low, high = (real_number(end, f"Each end of the range of {name}") for end in given)
    if low >= high:
        raise FdejaxError(f"The range of {name} must have low < high, not ({low:g}, {high:g}). Fix it with `params`.")
    return Uniform(low, high)


def describe(distribution: Any) -> Any:
    if isinstance(distribution, Uniform):
        return [distribution.low, distribution.high]
    if not hasattr(distribution, "ppf"):
        return {"distribution": str(distribution)}
    name = getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__)
    return {"distribution": name, "args": getattr(distribution, "args", ()), **getattr(distribution, "kwds", {})}


def design(method: str, distributions: Mapping[str, Any], samples: int, seed: int) -> xr.Dataset:
    """A Latin hypercube for "prcc", scrambled Sobol' points for "dgsm", and Saltelli's matrices for "sobol"."""
    count, rng = len(distributions), np.random.default_rng(seed)
    if method == "prcc":
        shares = qmc.LatinHypercube(count, rng=rng).random(samples)
    elif method == "dgsm":
        shares = qmc.Sobol(count, bits=64, rng=rng).random(samples)
    else:
        a, b = np.hsplit(qmc.Sobol(2 * count, bits=64, rng=rng).random(samples), 2)
        shares = np.stack([a, b, *(np.where(chosen, b, a) for chosen in np.eye(count, dtype=bool))])
    dims = tuple(free_names(["matrix", "sample"][3 - shares.ndim :], distributions).values())
    quantiles = {name: getattr(law, "ppf", None) or law.icdf for name, law in distributions.items()}
    return xr.Dataset({name: (dims, quantile(shares[..., i])) for i, (name, quantile) in enumerate(quantiles.items())})


def with_slopes(planner: Planner, name: str) -> Planner:
    """Wrap a planner so that each real field gets a last axis: its value, then its slope in each swept parameter."""

    def plan(request: Request, /, **options: Any) -> Plan:
        plain = planner(request, **options)
        if isinstance(plain.kernel, RunKernel):
            warn_of_unlocated_jumps(plain.kernel, list(request.swept))
        return replace(
            plain,
            kernel=_SlopesKernel(plain.kernel, name, tuple(request.swept)),
            stages=None,
            dims={field: (*dims, SLOPES) for field, dims in plain.dims.items()},
            bytes_per_lane=plain.bytes_per_lane * (1 + len(request.swept)),
        )

    return plan


@dataclass(frozen=True)
class _SlopesKernel:
    kernel: Kernel
    name: str  # the field's name, if the batch function returns a bare array
    moving: tuple[str, ...]

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> Any:
        values, columns = value_and_columns(
            lambda point: flatten(self.kernel(point, fixed, inputs), self.name, has_lanes=True),
            swept,
            list(self.moving),
            has_lanes=True,
        )
        stacked: Any = ByState()
        for field, value in values.items():
            if jnp.issubdtype(value.dtype, jnp.floating):
                stacked[replace(field, dims=(*field.dims, SLOPES))] = jnp.stack([value, *columns[field]], axis=-1)
            else:
                stacked[field] = value
        return stacked

    @property
    def fingerprint(self) -> str | None:
        return getattr(self.kernel, "fingerprint", None)
