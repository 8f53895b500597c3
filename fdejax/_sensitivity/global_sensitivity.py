"""`global_sensitivity`: how much a result depends on each parameter, over the parameters' whole ranges."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.stats import qmc

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, real_number, suggest, warn
from fdejax._core.memory import require_memory
from fdejax._core.results import ByState
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named, require_model
from fdejax._model.plan import Kernel, Plan, Planner, Request
from fdejax._model.validity import check_values
from fdejax._numerics.derivatives import Parameters, value_and_columns
from fdejax._sensitivity import global_indices as indices
from fdejax._simulate.runs import RunKernel, warn_of_unlocated_jumps
from fdejax._sweep.datasets import SLOPES, free_names, is_about_the_method, statuses_in, to_json
from fdejax._sweep.fields import flatten
from fdejax._sweep.functions import kind_of, planner_for, unwrap
from fdejax._sweep.sweep import Engine, run_planned

_METHODS = ("prcc", "sobol", "dgsm")
_SAMPLES, _MOST_SAMPLES = 1024, 1 << 24
_COPIES = 5  # how many copies of the points, or of the results, are in memory while the indices are worked out
# These statuses mean that a value exists but was not found, which biases the other points by about the share lost.
_FAILURES, _MOST_FAILED = (Status.UNCERTAIN, Status.INACCURATE), 0.01


@entry_point
def global_sensitivity(
    f: Callable[..., Any],
    model: Model,
    ranges: Mapping[str, Any],
    *,
    method: str = "prcc",
    samples: int | None = None,
    seed: int = 0,
    params: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """How much each real field y of `f(model, params, **options)` depends on each parameter p over `ranges`.

    - `"prcc"` gives `prcc_<field>`, the correlation of the ranks of p and y once the other parameters' ranks are
      regressed out of both, and its `p_value_<field>`. It suits a y that is monotonic in p.
    - `"sobol"` gives `first_order_<field>` = Var E[y | p] / Var y, and `total_order_<field>`, which adds all of p's
      interactions. It evaluates `samples * (len(ranges) + 2)` points.
    - `"dgsm"` gives `mean_square_derivative_<field>` = ν = E[(∂y/∂p)²], by autodiff, and `dgsm_<field>` =
      (high - low)² ν / (π² Var y), which bounds the total index from above. It is NaN where y is seen to jump.

    They follow Blower and Dowlatabadi (1994), Saltelli et al. (2010) and Lamboni et al. (2013), in that order.

    Each index lies along the dimension `parameter`, and has a 95% interval, `<index>_low` and `<index>_high`.
    `infinite_<field>` and `undefined_<field>` count the points at which y is not finite. Any such point makes the
    variance, and so the last two methods' indices, NaN. PRCC ranks infinite values as ties, and leaves undefined
    ones out. Either way there is a warning, which `attrs["warnings"]` keeps. A point that is `INACCURATE` or
    `UNCERTAIN` counts as undefined, and PRCC too is NaN if over 1% are.

    Args:
        ranges: parameter -> (low, high), for a uniform distribution. Except with `"dgsm"`, a SciPy
            distribution of either style will do too. Parameters are independent.
        samples: 1024 by default. `"sobol"` and `"dgsm"` round it up to a power of two.
        params, store, client, batch_size, progress, options: as in `sweep`. A store keeps the points and their results.

    >>> import fdejax as fx
    >>> def total(model, p):
    ...     return p["mu"] + 2 * p["delta"]
    >>> ranges = {"mu": (0, 1), "delta": (0, 1)}
    >>> ds = fx.global_sensitivity(total, fx.load_model("sirs"), ranges, method="sobol")
    >>> ds["first_order_total"].values.round(2)
    array([0.2, 0.8])
    """
    f, options = unwrap(f, options, keywords)
    planner, kind = planner_for(f, options), kind_of(f)
    distributions = _read_ranges(require_model(model), ranges)
    count = _sample_count(method, samples, distributions)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise FdejaxError(f"`seed` must be a whole number, 0 or more, not {seed!r:.60}.")
    evaluations = count * (len(distributions) + 2 if method == "sobol" else 1)
    require_memory(_COPIES * 8 * evaluations * len(distributions), "The samples")
    points = _design(method, distributions, count, seed)
    for name in distributions:
        if not np.isfinite(points[name].values).all():
            raise FdejaxError(f"The distribution of {name} gives values that are not finite. Check its arguments.")
        for end in (points[name].values.min(), points[name].values.max()):
            try:
                check_values(model._system, {name: float(end)})
            except FdejaxError as error:
                raise FdejaxError(f"The range of {name} holds values that cannot be used. {error}") from None

    planner = _with_slopes(planner, kind) if method == "dgsm" else planner
    runs = run_planned(planner, model, points, kind, params, options, Engine(store, client, batch_size, progress))
    require_memory(_COPIES * runs.nbytes, "The analysis of the results", "Take fewer samples, or fewer times.")
    runs.load(scheduler="threads")  # a cluster's workers may not see the store
    result, notes = _analyse(method, runs, points, distributions)
    for note in notes:
        warn(note)
    result.attrs = runs.attrs | result.attrs
    return result.assign_attrs(
        kind="global_sensitivity",
        function=kind,
        method=method,
        samples=count,
        seed=int(seed) if seed < 1 << 63 else str(seed),  # NetCDF's integers have at most 64 bits
        ranges=to_json({name: _describe(law) for name, law in distributions.items()}),
        swept=to_json({}),
        warnings=to_json(notes),
    )


def _sample_count(method: str, samples: Any, distributions: Mapping[str, Any]) -> int:
    if not isinstance(method, str) or method not in _METHODS:
        raise FdejaxError(f"There is no method {method!r:.60}. {suggest(method, _METHODS)}")
    if method == "sobol" and len(distributions) < 2:
        raise FdejaxError("Sobol indices share the variance out among parameters, so `ranges` needs two or more.")
    if method == "dgsm" and not all(isinstance(law, _Uniform) for law in distributions.values()):
        raise FdejaxError('The bound of method="dgsm" holds for uniform parameters: give each range as (low, high).')
    samples = _SAMPLES if samples is None else samples
    fewest = len(distributions) + 4
    if not isinstance(samples, int | np.integer) or not fewest <= samples <= _MOST_SAMPLES:
        raise FdejaxError(f"`samples` must be a whole number from {fewest} to {_MOST_SAMPLES:,}, not {samples!r:.60}.")
    return int(samples) if method == "prcc" else 1 << (int(samples) - 1).bit_length()


@dataclass(frozen=True)
class _Uniform:
    low: float
    high: float

    def ppf(self, share: np.ndarray) -> np.ndarray:
        return self.low + share * (self.high - self.low)


def _read_ranges(model: Model, ranges: Any) -> dict[str, Any]:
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
    return _Uniform(low, high)


def _describe(distribution: Any) -> Any:
    if isinstance(distribution, _Uniform):
        return [distribution.low, distribution.high]
    if not hasattr(distribution, "ppf"):
        return {"distribution": str(distribution)}
    name = getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__)
    return {"distribution": name, "args": getattr(distribution, "args", ()), **getattr(distribution, "kwds", {})}


def _design(method: str, distributions: Mapping[str, Any], samples: int, seed: int) -> xr.Dataset:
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


def _with_slopes(planner: Planner, name: str) -> Planner:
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


def _analyse(
    method: str, runs: xr.Dataset, points: xr.Dataset, distributions: Mapping[str, Any]
) -> tuple[xr.Dataset, list[str]]:
    shape = tuple(points.sizes.values())
    variables: dict[str, Any] = {}
    fields, notes = [], _status_notes(runs)
    for name, (variable, values) in _real_fields(runs, integers=method != "dgsm").items():
        own_dims = variable.dims[len(shape) : -1 if method == "dgsm" else None]
        own_shape = tuple(variable.sizes[dim] for dim in own_dims)
        has_failed = _failures(runs, name, shape)
        values[has_failed] = np.nan
        if method == "dgsm":
            values, *columns = np.moveaxis(values.reshape(*shape, -1, 1 + len(distributions)), -1, 0)
            slopes, widths = np.array(columns), np.array([law.high - law.low for law in distributions.values()])
            shares = np.array([points[key].values - law.low for key, law in distributions.items()]) / widths[:, None]
            estimates = indices.derivative_measures(values, slopes, widths, shares)
            values = np.where(np.isinf(values) | np.isfinite(slopes).all(axis=0), values, np.nan)
            is_unbounded = np.isnan(estimates["dgsm_{}"]) & (estimates["mean_square_derivative_{}"] >= 0)
            if jumping := np.array(list(distributions))[(is_unbounded & indices.varies(values)).any(axis=1)].tolist():
                notes.append(f'{name} jumps along {", ".join(jumping)}, so its bound is NaN. Use method="sobol".')
        elif method == "sobol":
            values = values.reshape(*shape, -1)
            estimates = indices.sobol_indices(values)
        else:
            values = values.reshape(*shape, -1)
            estimates = indices.partial_rank_correlations(points.to_dataarray().values.T, values)
            if has_failed.mean() > _MOST_FAILED:
                estimates = {key: np.full_like(part, np.nan) for key, part in estimates.items()}
        infinite, undefined = (test(values).reshape(np.prod(shape), -1) for test in (np.isinf, np.isnan))
        if infinite.any() or undefined.any():
            notes.append(_gap_note(method, name, infinite, undefined, has_failed.mean()))

        found = {key: (("parameter", *own_dims), part.reshape(-1, *own_shape)) for key, part in estimates.items()}
        found["infinite_{}"] = own_dims, infinite.sum(axis=0).reshape(own_shape)
        found["undefined_{}"] = own_dims, undefined.sum(axis=0).reshape(own_shape)
        while any(key.format(name) in variables for key in found):  # as with the fields `I` and `I_low`
            name += "_"
        variables |= {key.format(name): variable for key, variable in found.items()}
        fields.append(name)
    coords = {name: values for name, values in runs.coords.items() if set(values.dims).isdisjoint(points.dims)}
    attrs = {"fields": to_json(fields), "evaluations": int(np.prod(shape))}
    return xr.Dataset(variables, {"parameter": list(distributions), **coords}, attrs), notes


def _real_fields(runs: xr.Dataset, *, integers: bool) -> dict[str, tuple[xr.DataArray, np.ndarray]]:
    """Each field that has indices, and its values as floats, with NaN where they are undefined."""
    fields = {}
    for name, variable in runs.data_vars.items():
        is_diagnostic = "flag_values" in variable.attrs or is_about_the_method(variable.attrs)
        if is_diagnostic or variable.size == 0 or variable.dtype.kind not in ("biuf" if integers else "f"):
            continue
        values = variable.astype(float)
        if variable.dtype.kind != "f" and "" in statuses_in(runs) and runs["status"].ndim <= variable.ndim:
            # An integer or a boolean cannot be NaN, so its status says where it is undefined.
            values = values.where(runs["status"] == Status.OK)
        fields[str(name)] = variable, values.values
    if not fields:
        hint = "" if integers else ' Counts and booleans have no derivative: use method="prcc" or "sobol".'
        raise FdejaxError(f"The function returns no real number whose sensitivity could be measured.{hint}")
    return fields


def _failures(runs: xr.Dataset, field: str, shape: tuple[int, ...]) -> np.ndarray:
    """Which points have a status in `_FAILURES`, in the result that the field belongs to."""
    has_failed = np.zeros(shape, bool)
    for prefix, status in statuses_in(runs).items():
        if field.startswith(prefix):
            has_failed |= np.isin(status.values, _FAILURES).reshape(*shape, -1).any(axis=-1)
    return has_failed


def _status_notes(runs: xr.Dataset) -> list[str]:
    if "" not in statuses_in(runs):
        return []
    status = runs["status"].values
    faults = [f"{code.name} at {count:,}" for code in Status if code and (count := int((status == code).sum()))]
    return [f"Of {status.size:,} points, the status is {', '.join(faults)}."] if faults else []


def _gap_note(method: str, name: str, infinite: np.ndarray, undefined: np.ndarray, failed: float) -> str:
    counts = {"infinite": infinite.any(axis=1).sum(), "undefined": undefined.any(axis=1).sum()}
    found = " and ".join(f"{what} at {count:,}" for what, count in counts.items() if count)
    if failed > (_MOST_FAILED if method == "prcc" else 0):
        effect = "Its indices are NaN, since some points failed. Mend what their status says, or narrow the ranges."
    elif method == "prcc":
        handling = {"infinite": "ranks the infinite values as ties", "undefined": "describes the defined points only"}
        effect = f"Its PRCC {' and '.join(handling[what] for what, count in counts.items() if count)}."
    else:
        effect = 'It then has no variance, so its indices are NaN. Narrow the ranges, or use method="prcc".'
    return f"{name} is {found} of {len(infinite):,} points. {effect}"
