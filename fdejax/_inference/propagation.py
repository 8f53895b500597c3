"""A sweep over draws, reduced to medians and intervals."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdejax._core.codes import CODED_FIELDS, Status
from fdejax._core.errors import warn
from fdejax._inference.quantiles import quantile
from fdejax._model.model import Model
from fdejax._sweep.datasets import free_names, to_json
from fdejax._sweep.sweep import sweep


def sweep_draws(
    f: Callable[..., Any],
    model: Model,
    draws: xr.Dataset,
    fixed: Mapping[str, Any],
    what_if: Mapping[str, Any],
    options: Mapping[str, Any],
) -> xr.Dataset:
    """Sweep `f` over the draws. `what_if` overrides both the draws and the `fixed` parameters."""
    over = draws.assign({name: xr.full_like(draws[name], x) for name, x in what_if.items() if name in draws})
    params = {name: x for name, x in {**fixed, **what_if}.items() if name not in over}
    return sweep(f, model, over, params=params, **options)


def summarized(swept: xr.Dataset, families: np.ndarray, tails: tuple[float, float]) -> xr.Dataset:
    """Reduce numbers to quantiles, and codes and truth values to shares. A draw that failed counts as undefined."""
    dimension = swept[next(iter(swept))].dims[0]  # a sweep puts the draws' dimension first
    coords: dict[Any, Any] = {name: values for name, values in swept.coords.items() if dimension not in values.dims}
    status = swept["status"] if "flag_values" in swept.get("status", xr.DataArray()).attrs else xr.DataArray(0)
    # A negative compartment is the model's fault, and the numbers are still those of its solution.
    is_sound = status.isin([Status.OK, Status.NEGATIVE])
    _warn_of_faults(status.values)
    variables: dict[str, Any] = {}
    fields = []
    for name, array in _real_parts(swept):
        own = array.dims[1:]
        if "flag_values" in array.attrs and name == "reason":
            continue  # the shares of the status say how many draws failed
        if "flag_values" in array.attrs:
            coords[name] = [code.name for code in CODED_FIELDS[name]]
            variables[f"{name}_share"] = (*own, name), (array.values[..., None] == list(CODED_FIELDS[name])).mean(0)
            continue
        sound = is_sound.all([dim for dim in is_sound.dims if dim not in array.dims])
        values = array.astype(float).where(sound).transpose(*array.dims).values
        if array.dtype == bool:
            sound_count = (~np.isnan(values)).sum(axis=0)
            variables[f"{name}_share"] = own, (values == 1).sum(axis=0) / np.where(sound_count, sound_count, np.nan)
        else:
            fields.append(name)
            for suffix, share in zip(("", "_low", "_high"), (0.5, *tails), strict=True):
                value, error = quantile(values, share, families)
                variables |= {name + suffix: (own, value), f"{name}{suffix}_mc_error": (own, error)}
            variables[f"{name}_infinite"] = own, np.isinf(values).mean(axis=0)
        variables[f"{name}_undefined"] = own, np.isnan(values).mean(axis=0)
    attrs = {"kind": "summary", "function": swept.attrs["kind"], "fields": to_json(fields), "swept": to_json({})}
    return xr.Dataset(variables, coords, swept.attrs | attrs)


def _real_parts(swept: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Each variable, split if complex, and renamed if its name is another's plus a suffix such as `_low`."""
    suffixes = ("_low", "_high", "_mc_error", "_infinite", "_undefined", "_share")
    taken = {f"{name}{suffix}" for name in swept for suffix in suffixes}
    for name, label in free_names(map(str, swept), taken).items():
        array = swept[name]
        is_complex = array.dtype.kind == "c"
        yield from [(f"{label}_real", array.real), (f"{label}_imag", array.imag)] if is_complex else [(label, array)]


def _warn_of_faults(status: np.ndarray) -> None:
    shares = {code: np.mean(status == code) for code in Status if code != Status.OK}
    if faults := [f"{share:.1%} {code.name}" for code, share in shares.items() if share]:
        warn(
            f"Not every draw's status is OK: {', '.join(faults)}. Except with NEGATIVE, such a draw counts as "
            "undefined, and the median and interval are those of the rest."
        )
