"""Curves and their special points, laid out as a dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fdejax._continuation.events import Event
from fdejax._continuation.region import Region, states_at
from fdejax._core.codes import Reason, status_for
from fdejax._core.errors import warn
from fdejax._numerics.corrector import ENDLESS, LOST
from fdejax._sweep.datasets import GROUPS, attributes, flags, free_names, to_json

_FIELDS = (
    *("stable", "unstable_roots", "status", "reason", "r0", "omega", "lyapunov", "period", "error", "ending", "end"),
    *("branch", "curve", "point", "event", "curve_kind", "kind", "value", "second_omega", "has_all_hopf_points"),
)


class CurveData:
    """Collects a dataset's variables. A name of the user's that clashes with a field gains a trailing `_`."""

    def __init__(self, region: Region) -> None:
        self.region, self._variables = region, dict[str, Any]()
        self.names = free_names([*region.free.names, *region.model.states], _FIELDS)
        self._coords: dict[str, Any] = {}

    def add(self, dims: tuple[str, ...], **fields: Any) -> None:
        self._variables |= {name: (dims, values, flags(name)) for name, values in fields.items()}

    def add_stability(self, dims: tuple[str, ...], counts: np.ndarray, reason: np.ndarray) -> None:
        self.add(dims, stable=(reason == Reason.NONE) & (counts == 0))
        self.add(dims, status=np.asarray(status_for(reason)), reason=reason.astype(np.int8))

    def add_parameters(self, dims: tuple[str, ...], places: np.ndarray, pattern: str = "{}") -> None:
        values = np.moveaxis(places[..., self.region.state_count :], -1, 0)
        self.add(
            dims, **{pattern.format(self.names[n]): x for n, x in zip(self.region.free.names, values, strict=True)}
        )

    def add_states(self, dims: tuple[str, ...], places: np.ndarray, pattern: str = "{}") -> None:
        states = self.region.each(states_at, places.reshape(-1, places.shape[-1]))
        for name, values in states.items():
            groups = dict(states.dimensions).get(name, ())
            own = free_names([each.name for each in groups], _FIELDS)
            self._coords |= {own[x.name]: (own[x.name], np.array(x.labels), {"role": GROUPS}) for x in groups}
            shaped = values.reshape(*places.shape[:-1], *values.shape[1:]) + 0.0
            self._variables[pattern.format(self.names[name])] = ((*dims, *(own[x.name] for x in groups)), shaped)

    def add_events(self, events: Sequence[Event]) -> np.ndarray:
        """Add the variables along `event`, and return the events' places."""
        places = np.reshape([event.place for event in events], (-1, self.region.state_count + len(self.region.ends)))
        kinds, omegas = np.array([event.kind for event in events], str), np.array([event.omega for event in events])
        self.add(("event",), event_kind=kinds, event_omega=omegas, event_value=places[:, self.region.state_count])
        self.add_states(("event",), places, "event_{}")
        return places

    def add_endings(self, dim: str, endings: Sequence[tuple[str, str]], places: Sequence[np.ndarray]) -> None:
        self.add((dim, "end"), ending=np.array(endings, str).reshape(-1, 2))
        for reasons, own in zip(endings, places, strict=True):
            for reason, place in zip(reasons, own[[0, -1]], strict=True):
                if reason in (LOST, ENDLESS):
                    warn(f"A {dim} stops at {self.setting(place)}, because {reason}.")

    def setting(self, place: np.ndarray) -> str:
        values = zip(self.region.free.names, place[self.region.state_count :], strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in values)

    def dataset(self, kind: str, options: Mapping[str, Any]) -> xr.Dataset:
        region = self.region
        attrs = attributes(
            kind,
            region.model,
            parameters={name: value for name, value in region.values.items() if name not in region.free.names},
            options=options,
            swept={name: self.names[name] for name in region.free.names},
            states={name: self.names[name] for name in region.model.states},
        )
        return xr.Dataset(self._variables, self._coords, attrs | {"ranges": to_json(region.ends)})


def padded(rows: Sequence[np.ndarray], *shape: int) -> np.ndarray:
    """Stack curves of any lengths, with NaN after the end of each. `shape` is that of one point."""
    table = np.full((len(rows), max(map(len, rows), default=0), *shape), np.nan)
    for own, row in zip(table, rows, strict=True):
        own[: len(row)] = row
    return table
