"""`log_likelihood`: the likelihood of `fit` as a pure JAX function, for other libraries' samplers and optimisers."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError
from fdejax._inference.likelihoods import Lags
from fdejax._inference.observations import column_means, observed
from fdejax._inference.windows import Interval
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, with_overrides
from fdejax._simulate.backends.choice import check_backend
from fdejax._simulate.solve import solve

_RTOL = 1e-6  # of the solution, so that its error is small against the noise in counts of up to many millions


@entry_point
def log_likelihood(
    model: Model,
    cases: xr.Dataset | pd.DataFrame,
    *,
    observe: Mapping[str, str],
    likelihood: Literal["normal", "poisson", "negative_binomial"] = "negative_binomial",
    t0: Any = None,
    interval: Interval | Mapping[str, Interval] | None = None,
    step: float | None = None,
    method: Literal["explicit", "implicit"] = "explicit",
    backend: str | None = None,
) -> Callable[..., Array]:
    """The function `f(params, dispersion=None, autocorrelation=None)` = Σ log p(count | mean(params)).

    `f` has all constants, as `Fit.log_likelihood` does, and works under `jax.jit`, `jax.vmap` and `jax.grad`. It is -∞
    where the solution fails. An invalid value gives -∞ under those transformations, and an error in a direct call. The
    arguments are those of `fit`, and with no `step` each run meets a tolerance of 1e-6. A given step is not checked.

    The function's `params` replace the model's defaults. `dispersion` is σ or k, and `autocorrelation` the lag-one
    correlation of the errors; each is a number, or a dict by column. A dispersion that is left out takes its most
    likely value, and an autocorrelation is 0.

    >>> import fdejax as fx, jax, pandas as pd
    >>> decay = fx.Model({"y": "-k*y"}, dict(alpha=1, k=1), {"y": 1000})
    >>> cases = pd.DataFrame({"time": [1, 2, 3, 4], "n": [610, 364, 226, 133]})
    >>> f = fx.log_likelihood(decay, cases, observe={"n": "y"}, likelihood="poisson", step=0.01)
    >>> [bool(jax.grad(f)({"k": k})["k"] > 0) for k in (0.49, 0.51)]
    [True, False]
    """
    extended, observations, data, noise = observed(model, cases, observe, likelihood, t0, interval)
    lags, moments = Lags.of(data, noise), data.windows.since(data.t0)
    ts, places = np.unique(moments, return_inverse=True)
    solver = {"step": step, "method": method, "rtol": _RTOL if step is None else np.inf, "backend": backend}
    check_backend(backend)

    @entry_point
    def evaluate(params: Mapping[str, Any] | None = None, dispersion: Any = None, autocorrelation: Any = None) -> Array:
        if dispersion is not None and not noise.dispersion_name:
            raise FdejaxError("The Poisson likelihood has no dispersion. Leave it out.")
        p, solution = with_overrides(model, params), solve(extended, params, ts=ts, **solver)  # type: ignore[arg-type]
        states = [solution.ys[name] for name in extended.states]
        means = column_means(observations, states, ts, places.reshape(moments.shape), p, has_lanes=False)
        is_valid = jnp.isfinite(jnp.where(lags.is_present, means, 0)).all() & (solution.status != Status.INACCURATE)
        means = jnp.where(lags.is_present & is_valid, means, 1)
        spread = None if dispersion is None else _by_column(dispersion, data.columns, "dispersion", 0, np.inf)
        if autocorrelation is not None:
            lowest = -1e-300 if noise.is_for_counts else -1
            if isinstance(autocorrelation, Mapping):  # a fit names only the columns that have one
                autocorrelation = dict.fromkeys(data.columns, 0.0) | dict(autocorrelation)
            phi = _by_column(autocorrelation, data.columns, "autocorrelation", lowest, 1)
            means, is_valid = lags.as_independent(means, phi), is_valid & jnp.isfinite(phi).all()
            spread = None if spread is None else spread * lags.narrowing(phi)
        counts, present = jnp.asarray(lags.counts), jnp.asarray(lags.is_present)
        if spread is None:  # the best dispersion is an optimum, so its change adds nothing to a first derivative
            spread = noise.at_best_dispersion(counts, jax.lax.stop_gradient(means), present)[3][:, 0]
        total = -jnp.where(present, noise.costs(counts, means, spread[:, None]), 0).sum()
        return jnp.where(is_valid & jnp.isfinite(total), total, -jnp.inf)

    return evaluate


def _by_column(given: Any, columns: tuple[str, ...], what: str, low: float, high: float) -> Array:
    """A value for each column, strictly between `low` and `high`. One outside is an error, or NaN if it is traced."""
    if isinstance(given, Mapping):
        if set(given) != set(columns):
            raise FdejaxError(f"{what} must give the columns {list(columns)}, not {list(given)}.")
        given = [given[column] for column in columns]
    try:
        values = jnp.broadcast_to(jnp.asarray(given, float), (len(columns),))
    except (TypeError, ValueError):
        raise FdejaxError(f"{what} must be a number, or a dict by column, not {given!r:.60}.") from None
    is_inside = (low < values) & (values < high)
    if not is_traced({what: is_inside}) and not is_inside.all():
        raise FdejaxError(f"{what} must be between {round(low)} and {high:g}, not {given!r:.60}.")
    return jnp.where(is_inside, values, jnp.nan)
