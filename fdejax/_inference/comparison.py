"""`compare`: fits of the same counts, ranked by Akaike's criterion."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._inference.result import Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each fit, with its `log_likelihood`, `parameters`, `aic`, `delta_aic` and Akaike `weight`.

    AIC = 2 `parameters` - 2 `log_likelihood`, where each σ, k and autocorrelation counts as a parameter. `delta_aic` is
    the excess over the lowest, and the weights are in proportion to exp(-`delta_aic` / 2). The models need not be
    nested, but the values fitted must be the same. `fx.plot` draws the table.

    >>> import fdejax as fx, pandas as pd
    >>> decay = fx.Model({"y": "-k*y"}, dict(alpha=1, k=1), {"y": 1000})
    >>> cases = pd.DataFrame({"time": [1, 2, 3, 4], "n": [610, 364, 226, 133]})
    >>> def at(alpha):
    ...     free = {"k": (0.01, 5)}
    ...     return fx.fit(decay, cases, observe={"n": "y"}, free=free, params={"alpha": alpha}, likelihood="poisson")
    >>> fx.compare({"classical": at(1), "fractional": at(0.8)})["delta_aic"].idxmin()
    'classical'
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise FdejaxError("compare takes a dict from names to results of fx.fit, as in {'delayed': a, 'prompt': b}.")
    (first, reference), *others = fits.items()
    for name, fit in others:
        if difference := _difference(_series(reference), _series(fit)):
            raise FdejaxError(
                f"{first!r} and {name!r} were fitted to different data, so their likelihoods cannot be compared: "
                f"{difference}. Fit both to the same rows and columns."
            )
    rows = [(fit.log_likelihood, fit._objective.unknowns, fit.aic) for fit in fits.values()]
    table = pd.DataFrame(
        rows, pd.Index(list(fits), name="fit", tupleize_cols=False), ["log_likelihood", "parameters", "aic"]
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    odds = np.exp(-table["delta_aic"] / 2)
    return table.assign(weight=odds / odds.sum())


def _series(fit: Fit) -> list[tuple[list[float], list[float]]]:
    """Each column's values and times. Neither a column's name and place nor the clock's origin matters."""
    data = fit._objective.data
    times = data.times - data.times[0]
    return sorted((row[~np.isnan(row)].tolist(), times[~np.isnan(row)].tolist()) for row in data.values)


def _difference(ours: list[tuple[list[float], list[float]]], theirs: list[tuple[list[float], list[float]]]) -> str:
    counts = [sum(len(values) for values, _ in each) for each in (ours, theirs)]
    if len(ours) != len(theirs):
        return f"they have {len(ours)} and {len(theirs)} columns"
    if counts[0] != counts[1]:
        return f"they have {counts[0]} and {counts[1]} values"
    for (values, times), (other_values, other_times) in zip(ours, theirs, strict=True):
        if values != other_values:
            return "their values differ"
        # The unit of time does not matter: one model may run in weeks, and the other in days.
        if not np.allclose(np.multiply(times, other_times[-1]), np.multiply(other_times, times[-1]), rtol=1e-6):
            return "their times differ"
    return ""
