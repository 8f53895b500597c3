"""Which states are present at each point of a map, where that can differ from one region to the next."""

import json

import numpy as np
import xarray as xr

from fdejax._equilibria.choice import Choice
from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.faces import endemic_faces
from fdejax._model.model import Model

_MOST_STATES = 63  # a bit each


def with_presence(dataset: xr.Dataset, model: Model, choice: Choice) -> xr.Dataset:
    """Adds `present` and, for a search from given values, `strayed`. They follow from the states."""
    system = model._system
    has_rivals = choice.is_endemic and len(endemic_faces(system, choice.time)) > 1
    active = active_states(system)
    if not (has_rivals or choice.start) or len(active) > _MOST_STATES:
        return dataset
    variables = json.loads(dataset.attrs["states"])
    is_present = {i: abs(dataset.variables[variables[model.states[i]]]) > 0 for i in active}
    masks = 1 << np.arange(len(active), dtype=np.int64)
    present = sum(
        (mask * is_present[i] for mask, i in zip(masks[1:], active[1:], strict=True)), masks[0] * is_present[active[0]]
    )
    present.attrs = {"flag_masks": masks, "flag_meanings": " ".join(model.states[i] for i in active)}
    added = {"present": present}
    if choice.start:
        is_zero = {i: not formula.parameters and formula.concrete({}) == 0 for i, formula in choice.start}
        differs = xr.Variable.concat([is_present[i] == is_zero[i] for i in is_zero], "/state").any("/state")
        is_known = dataset.variables[variables[model.states[active[0]]]].notnull()
        added["strayed"] = differs & is_known
    # A state or a parameter of the same name keeps it.
    return dataset.assign({name: values for name, values in added.items() if name not in dataset.variables})
