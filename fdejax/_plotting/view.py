"""What the pictures read from a dataset: its kind, its axes, the slices that become panels, and their labels."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, suggest
from fdejax._model.language.indexing import names_in
from fdejax._plotting import labels
from fdejax._sweep.datasets import GROUPS

MOST_PANELS = 9
MOST_CELLS = 1024  # along one side of a map: more than a page can show
_MOST_TICKS = 8
_CROSSING_FIELDS = ("tau_star", "omega", "transversality")  # in a map, they have a status of their own
_KEPT_DIMS = ("time", "parameter", "column", "point", "extremum")  # `View.of` keeps these even at length one
_FIELDS = {
    "r0": "$R_0$",
    "omega": r"$\omega$",
    "time": "time",
    "at_time": "time of the peak",
    "lyapunov": "Lyapunov coefficient",
    "unstable_roots": "unstable roots",
    "exponents": "Lyapunov exponent",
}


@dataclass(frozen=True)
class Axis:
    """The positions of one dimension's entries along an axis of a panel, and their labels."""

    dim: str
    label: str
    positions: np.ndarray
    names: tuple[str, ...] = ()  # for a dimension of text labels

    @property
    def is_log(self) -> bool:
        """Whether the values rise in equal ratios, over a tenfold range at least."""
        x = self.positions
        if self.names or len(x) < 4 or x[0] <= 0 or x[-1] < 10 * x[0]:
            return False
        return bool(np.ptp(np.diff(np.log(x))) < 0.02 * np.mean(np.diff(np.log(x))))

    def at(self, index: np.ndarray | float) -> np.ndarray:
        """The position at a fractional index."""
        nodes = np.arange(len(self.positions))
        if self.is_log:
            return np.exp(np.interp(index, nodes, np.log(self.positions)))
        return np.asarray(np.interp(index, nodes, self.positions))

    @property
    def edges(self) -> np.ndarray:
        """The cells' borders. The outer cells end at their own values, so that no picture claims more than was run."""
        borders = np.arange(len(self.positions) + 1) - 0.5
        return borders if self.names else self.at(borders)

    def apply(self, ax: Axes, side: str) -> None:
        """Set the label, scale and ticks of the axis "x" or "y"."""
        ax.set(**{f"{side}label": self.label})
        if self.is_log:
            use_log_scale(ax, side, self.positions)
        if self.edges[0] < self.edges[-1]:
            ax.set(**{f"{side}lim": (self.edges[0], self.edges[-1])})
        if self.names:
            slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if side == "x" else {}
            every = -(-len(self.names) // _MOST_TICKS) if self.label else 1  # only groups (ordered) may skip ticks
            getattr(ax, f"set_{side}ticks")(self.positions[::every], self.names[::every], **slant)


def use_log_scale(ax: Axes, side: str, values: np.ndarray) -> None:
    """Make the axis "x" or "y" logarithmic, with plain numbers for ticks if `values` span few decades."""
    ax.set(**{f"{side}scale": "log"})
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.max() < 300 * positive.min():
        axis = getattr(ax, f"{side}axis")
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())


@dataclass(frozen=True)
class View:
    """A dataset and the attributes that describe it."""

    data: xr.Dataset

    @classmethod
    def of(cls, data: xr.Dataset) -> "View":
        """A view of the dataset with its numeric axes ascending, and most axes of length one dropped."""
        if data.attrs.get("kind") in ("branches", "cycles", "bifurcation_curves", "crossings"):
            return cls(data)  # these kinds keep their points in their own order, and may have none
        if any(size == 0 for size in data.sizes.values()) or not data.data_vars:
            raise FdejaxError("There is nothing to draw: the dataset is empty.")
        data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in _KEPT_DIMS])
        for dim in list(data.dims):
            along = cls(data).parameters_along(str(dim))
            if len(along) == 1 and dim != along[0] and data[dim].dtype.kind in "iuf":
                data, dim = data.swap_dims({dim: along[0]}), along[0]
            if data[dim].dtype.kind in "iuf" and (np.diff(data[dim].values) < 0).any():
                data = data.isel({dim: np.argsort(data[dim].values)})
        return cls(data)

    @property
    def kind(self) -> str:
        return str(self.data.attrs.get("kind", "custom"))

    def record(self, name: str) -> dict[str, Any]:
        """The JSON object in the attribute `name`, or an empty dict if there is none."""
        return self._json(name, dict)

    def listed(self, name: str) -> list[Any]:
        """The JSON list in the attribute `name`, or an empty list if there is none."""
        return self._json(name, list)

    def _json(self, name: str, kind: type) -> Any:
        try:
            value = json.loads(self.data.attrs[name])
        except (KeyError, TypeError, ValueError):
            return kind()
        return value if isinstance(value, kind) else kind()

    @property
    def infected(self) -> list[str]:
        """The infected states, or all states if the infections are given by a function, which names none."""
        infections = self.record("model").get("infections", {})
        return list(names_in(infections) if isinstance(infections, dict) else self.record("states"))

    @property
    def groups(self) -> list[str]:
        """The dimensions that are the model's own, such as age."""
        return [str(dim) for dim in self.data.dims if self.data[dim].attrs.get("role") == GROUPS]

    def groups_of(self, *variables: str) -> list[str]:
        return [dim for dim in self.dims(*variables) if dim in self.groups]

    def summed(self, name: str) -> xr.DataArray:
        """A state's total over its groups."""
        own = [dim for dim in self.groups if dim in self.dims(name)]
        return self.data[name].sum(own, skipna=False) if own else self.data[name]

    @property
    def main_state(self) -> str:
        """The state to show when there is room for one: I, or else the first infected state, or else the first."""
        candidates = self.infected or list(self.record("states"))
        return "I" if "I" in candidates else next(iter(candidates), "")

    @property
    def delay(self) -> str:
        """The parameter that `tau_star` is a value of, or "" if that is not recorded."""
        return self.data.attrs.get("delay") or self.record("options").get("delay") or ""

    def parameter(self, name: str) -> xr.DataArray | None:
        """A parameter's values, whether it is swept or fixed."""
        coordinate = self.record("swept").get(name)
        if coordinate in self.data.coords:
            return self.data[coordinate]
        fixed = self.record("parameters")
        return xr.DataArray(fixed[name]) if name in fixed else None

    def parameters_along(self, *dims: str) -> list[str]:
        """The coordinates of the swept parameters that vary along these dimensions."""
        swept = [name for name in self.record("swept").values() if name in self.data.coords]
        return list(dict.fromkeys(name for dim in dims for name in swept if dim in self.data[name].dims))

    def is_scattered(self, dim: str) -> bool:
        """Whether a dimension runs over samples of several parameters, in no order."""
        is_named = self.data[dim].dtype.kind in "OUST" and self.data.sizes[dim] <= 30
        return len(self.parameters_along(dim)) > 1 and not is_named

    def dims(self, *variables: str, without: Sequence[str] = ()) -> list[str]:
        """The dimensions that any of these variables has."""
        return list(dict.fromkeys(str(dim) for name in variables for dim in self.data[name].dims if dim not in without))

    def label(self, name: str) -> str:
        """The label of a variable or a coordinate."""
        for users_name, stored in (*self.record("swept").items(), *self.record("states").items()):
            if stored == name:
                return labels.symbol(users_name)
        for state in self.record("states"):
            if name in (f"{state}_low", f"{state}_high", f"{state}_mean"):
                return f"{name.rpartition('_')[2]} {labels.symbol(state)}"
        return self.field_label(name)

    def field_label(self, name: str) -> str:
        options = self.record("options")
        if name == "tau_star":
            return labels.starred(self.delay or "tau")
        if name == "value" and "parameter" in options:
            return f"{labels.symbol(options['parameter'])} at the Hopf point"
        if name == "value" and "of" in options:
            return f"peak of {labels.symbol(str(options['of']))}"
        return _FIELDS.get(name) or labels.symbol(name)

    def axis(self, dim: str) -> Axis:
        values = self.data[dim].values
        if values.dtype.kind in "iuf":
            return Axis(dim, self.label(dim), values.astype(float))
        label = labels.plain(dim) if dim in self.groups else ""
        return Axis(dim, label, np.arange(len(values), dtype=float), tuple(labels.plain(value) for value in values))

    def values(self, variable: str | xr.DataArray, *dims: str) -> np.ndarray:
        """A variable's values over exactly these dimensions, repeated along any that it lacks."""
        array = self.data[variable] if isinstance(variable, str) else variable
        return np.asarray(array.variable.set_dims({dim: self.data.sizes[dim] for dim in dims}).values)

    def status(self, *dims: str, of: str = "") -> np.ndarray:
        """The statuses of the variable `of` over `dims`. Along any other dimension, one OK entry makes a point OK."""
        name = "tau_star_status" if of in _CROSSING_FIELDS and "tau_star_status" in self.data else "status"
        status = self.data[name] if name in self.data else xr.DataArray(int(Status.OK))
        return self.values(status.min([dim for dim in status.dims if dim not in dims]), *dims)

    def outcomes(self, *dims: str) -> np.ndarray:
        """The outcomes of long runs over `dims`, or -1 if the dataset has none."""
        return self.values("outcome" if "outcome" in self.data else xr.DataArray(-1), *dims)

    def choose(self, wanted: Sequence[str] | None, default: Sequence[str]) -> list[str]:
        """The variables to draw. A state may be named as in the model."""
        if wanted is None:
            if not default:
                raise FdejaxError("There is nothing to draw: the dataset has no numeric variable.")
            return list(default)
        states = self.record("states")
        chosen = [name if name in self.data else states.get(name, name) for name in wanted]
        for name in chosen:
            if name not in self.data.data_vars:
                raise FdejaxError(f"There is no variable {name!r} to draw. {suggest(name, map(str, self.data))}")
        return chosen

    def setting(self, dims: Sequence[str] | None = None) -> str:
        """A title such as "α = 0.9, τ = 12": this slice's coordinates along `dims`, or else all those selected."""
        scalars = [str(name) for name, coordinate in self.data.coords.items() if coordinate.ndim == 0]
        if dims is None:
            named = [name for name in scalars if self.data[name].dtype.kind in "OUST" and name != "parameter"]
            groups = [name for name in scalars if self.data[name].attrs.get("role") == GROUPS]
            named = [name for name in named if name not in groups]
            dims = [*(named or [name for name in scalars if name in (*self.record("swept").values(), "time")]), *groups]
        parts = []
        for dim in dims:
            value = self.data[dim].item()
            is_group = self.data[dim].attrs.get("role") == GROUPS
            prefix = f"{labels.plain(dim)} " if is_group else "" if isinstance(value, str) else f"{self.label(dim)} = "
            parts.append(prefix + labels.number(value))
        return ", ".join(parts)

    def slices(self, dims: Sequence[str], most: int = MOST_PANELS) -> list["View"]:
        """One view for each combination along `dims`, or an even selection of them if there are too many."""
        shape = [self.data.sizes[dim] for dim in dims]
        while math.prod(shape) > most:
            shape[int(np.argmax(shape))] -= 1
        picks = [_spread(self.data.sizes[dim], count) for dim, count in zip(dims, shape, strict=True)]
        data = self.data.assign_coords({dim: self.data[dim] for dim in dims})
        return [View(data.isel(dict(zip(dims, pick, strict=True)))) for pick in itertools.product(*picks)]

    def plane(self, dims: Sequence[str]) -> tuple[list[str], list["View"]]:
        """The two longest of `dims` in their order, with groups chosen last, and a slice per panel along the rest."""
        longest = sorted(dims, key=lambda dim: (dim in self.groups, -self.data.sizes[dim]))[:2]
        thinned = {d: _spread(self.data.sizes[d], MOST_CELLS) for d in longest if self.data.sizes[d] > MOST_CELLS}
        slices = View(self.data.isel(thinned)).slices([dim for dim in dims if dim not in longest])
        return [dim for dim in dims if dim in longest], slices


def _spread(size: int, count: int) -> np.ndarray:
    """`count` evenly spaced indices below `size`."""
    return np.linspace(0, size - 1, count).round().astype(int)
