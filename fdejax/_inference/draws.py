"""Summarises draws of the parameters, and sweeps over those draws, as quantiles with Monte Carlo errors.

Draws that descend from one starting point form a family. Families are nearly independent while their members are not,
so the variance of a mean is summed over families. A quantile's error follows from that of the share of draws below it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.stats import rankdata

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, real_number, warn
from fdejax._sweep.datasets import free_names, statuses_in, to_json

_IN_A_TAIL = 10  # effective draws, below which an interval's end is mostly luck


class Draws(NamedTuple):
    points: np.ndarray  # (draw, parameter), in the cube
    families: np.ndarray  # the number of the starting point that each descends from

    @property
    def effective(self) -> float:
        """The effective sample size of the parameter that mixes worst."""
        ranks = rankdata(self.points, axis=0) - (len(self.points) + 1) / 2
        inflation = self._family_squares(ranks) / np.maximum((ranks**2).sum(axis=0), 1e-300)
        return float(min(len(self.points) / max(inflation.max(), 1), len(np.unique(self.points, axis=0))))

    def warn_if_few(self, tail: float, argument: str) -> None:
        """Warn if too few effective draws lie in the `tail` beyond an interval's end. `argument` sets their number."""
        if (effective := self.effective) * tail < _IN_A_TAIL:
            enough = 100 * int(np.ceil(2 * _IN_A_TAIL / tail * len(self.points) / effective / 100))
            warn(
                f"{len(self.points)} draws, worth {effective:.0f} independent ones, are too few to trust the ends of a "
                f"{100 * (1 - 2 * tail):g}% interval. Take {argument}={enough} or more."
            )

    def quantile(self, values: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """A quantile along the first axis, ignoring NaN, and its standard deviation from seed to seed.

        It is one of the draws, so infinite draws do no harm.
        """
        ordered, is_defined = np.sort(values, axis=0), ~np.isnan(values)
        count = np.maximum(is_defined.sum(axis=0), 1)

        def at(shares: Any) -> np.ndarray:
            places = np.clip(np.ceil(shares * count) - 1, 0, count - 1).astype(int)
            return np.take_along_axis(ordered, places[None], axis=0)[0]

        below = values <= at(share)
        deviations = (below - below.sum(axis=0) / count) * is_defined
        spread = np.sqrt(np.maximum(self._family_squares(deviations), share * (1 - share) * count)) / count
        # The error spans two deviations on each side, since the gap between a few neighbouring draws is noisy.
        low, high = at(share - 2 * spread), at(share + 2 * spread)
        with np.errstate(invalid="ignore"):
            return at(share), np.where(low == high, 0, (high - low) / 4)

    def _family_squares(self, deviations: np.ndarray) -> np.ndarray:
        count = len(self.families)
        members = sparse.csr_array((np.ones(count), (self.families, np.arange(count))))
        sums = members @ deviations.reshape(count, -1)
        return (sums**2).sum(axis=0).reshape(deviations.shape[1:])


def tails_of(level: Any) -> tuple[float, float]:
    if not 0 < (level := real_number(level, "level")) < 1:
        raise FdejaxError(f"level must be between 0 and 1, such as 0.95, not {level:g}.")
    return (1 - level) / 2, (1 + level) / 2


def summarized(swept: xr.Dataset, drawn: Draws, tails: tuple[float, float]) -> xr.Dataset:
    """Reduce numbers to quantiles, and codes and truth values to shares. A draw that failed counts as undefined."""
    dimension = swept[next(iter(swept))].dims[0]  # a sweep puts the draws' dimension first
    coords: dict[Any, Any] = {name: values for name, values in swept.coords.items() if dimension not in values.dims}
    statuses = statuses_in(swept)
    for status in statuses.values():
        _warn_of_faults(status.values)
    variables: dict[str, Any] = {}
    fields = []
    for name, array in _real_parts(swept):
        own = array.dims[1:]
        if "flag_values" in array.attrs:
            if not name.endswith("reason"):  # the shares of the status already say how many draws failed
                coords[name] = array.attrs["flag_meanings"].split()
                variables[f"{name}_share"] = (*own, name), (array.values[..., None] == array.flag_values).mean(0)
            continue
        numbers = array.astype(float)
        for status in (status for prefix, status in statuses.items() if name.startswith(prefix)):
            # A negative compartment is the model's fault, and the numbers are still those of its solution.
            is_sound = status.isin([Status.OK, Status.NEGATIVE])
            numbers = numbers.where(is_sound.all([dim for dim in status.dims if dim not in array.dims]))
        values = numbers.transpose(*array.dims).values
        if array.dtype == bool:
            sound_count = (~np.isnan(values)).sum(axis=0)
            variables[f"{name}_share"] = own, (values == 1).sum(axis=0) / np.where(sound_count, sound_count, np.nan)
        else:
            fields.append(name)
            for suffix, share in zip(("", "_low", "_high"), (0.5, *tails), strict=True):
                value, error = drawn.quantile(values, share)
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
