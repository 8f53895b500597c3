"""`sensitivity`: exact derivatives and elasticities of a result, at one point."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._jax.placement import on_cores
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, parameter_named, resolve, with_overrides
from fdejax._model.variables import entry_names
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters, value_and_columns
from fdejax._sweep.datasets import free_names, point_dataset, to_json
from fdejax._sweep.fields import Field, flatten
from fdejax._sweep.functions import check_options, name_of, unwrap


@entry_point
def sensitivity(
    f: Callable[..., Any],
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    wrt: str | Iterable[str] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """The derivative ∂f/∂p and the elasticity (p/f) ∂f/∂p of each real field of `f(model, params, **options)`.

    They come from automatic differentiation, so no step is chosen. An elasticity of 2 means that 1% more of the
    parameter gives 2% more of the field.

    Args:
        f: a point function such as `r0`, `critical_delay` or `solve`, or your own JAX function, which is given
            every parameter and returns a number, an array, a result or a dict of these.
        wrt: the parameters to differentiate in. The default is all that are not arrays. An array that is named
            gives each of its entries, as `C[young, old]`.
        options: keywords for `f`. They may also be given directly, unless they share a name with an argument here.

    Returns:
        `d_<field>` and `elasticity_<field>` along the dimension `parameter`, beside the fields themselves and the
        coordinate `parameter_value`. Both are NaN where the field is not finite, and the elasticity where it is 0.

    >>> import fdejax as fx
    >>> ds = fx.sensitivity(fx.r0, fx.load_model("sirs"), wrt=["beta", "sigma"])
    >>> ds["elasticity_r0"].values.round(4)
    array([ 1.   , -0.597])
    """
    f, options = unwrap(f, options, keywords)
    check_options(f, options)
    point, values = resolve(model, params), with_overrides(model, params)
    if is_traced(values):
        raise FdejaxError("sensitivity returns a dataset, so JAX cannot trace it. Use jax.jacfwd of the function.")
    names = _chosen(model, wrt)

    def fields(moving: Parameters) -> dict[Field, Any]:
        return flatten(f(model, values | moving, **options), name_of(f))

    try:
        with on_cores():
            result, columns = value_and_columns(fields, {name: point[name] for name in names}, names)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise FdejaxError(
            "The function must be differentiable by JAX: use jax.numpy in place of NumPy, math and float(). "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error

    dataset = point_dataset(result, model, kind="sensitivity", parameters=values, options=options)
    clashes = free_names(map(str, dataset.data_vars), {"parameter", "parameter_value"})
    dataset = dataset.rename_vars(clashes)
    variables = dict(zip((field for field in result if field.role != "coordinate"), dataset.data_vars, strict=True))
    slopes = {
        str(name): np.array(columns[field])
        for field, name in variables.items()
        if dataset[name].dtype.kind == "f" and field.role == "value"
    }
    if not slopes:
        raise FdejaxError(
            f"{name_of(f)} gives no real number that varies smoothly, so there is nothing to differentiate."
        )
    entries = [entry for name in names for entry in entry_names(name, model._system.arrays.get(name, ()))]
    numbers = join([values[name] for name in names], np)
    dataset = dataset.assign_coords(parameter=entries, parameter_value=("parameter", numbers))
    return _with_slopes(dataset, slopes).assign_attrs(function=name_of(f), fields=to_json(list(slopes)))


def _chosen(model: Model, wrt: Any) -> list[str]:
    if wrt is not None and not np.iterable(wrt):
        raise FdejaxError(f"wrt must be a parameter's name or a list of them, not {wrt!r:.60}.")
    numbers = [name for name in model.parameters if name not in model._system.arrays]
    given = numbers if wrt is None else [wrt] if isinstance(wrt, str) else wrt
    names = list(dict.fromkeys(parameter_named(model, name, may_be_array=True) for name in given))
    if not names:
        raise FdejaxError("There is no parameter to differentiate in. Name at least one in wrt.")
    return names


def _with_slopes(dataset: xr.Dataset, slopes: Mapping[str, np.ndarray]) -> xr.Dataset:
    added = {}
    for name, slope in slopes.items():
        value = dataset[name].variable
        derivative = xr.Variable(("parameter", *value.dims), np.where(np.isfinite(value.values), slope, np.nan))
        added[f"d_{name}"] = derivative
        added[f"elasticity_{name}"] = derivative * dataset["parameter_value"].variable / value.where(value != 0) + 0.0
    return dataset.rename_vars(free_names(map(str, dataset.data_vars), added)).assign(added)
