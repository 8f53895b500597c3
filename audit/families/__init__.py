"""The families, how many structures of each are drawn, and which checks they get."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from audit.families.epidemics import epidemic, leaking
from audit.families.fixed_stages import closed_with_fixed_immunity, fixed_stage
from audit.families.hard_runs import fast_growth, forced, stiff_chain, switch_at_the_end
from audit.families.invaders import two_strains, virus
from audit.families.parts import GUARDED
from audit.families.populations import deep_troughs, fast_cycles, ikeda, single_species
from audit.structure import Structure


@dataclass(frozen=True)
class Family:
    """Each check compiles a program of its own, so most structures get only some. Checks are named in `worker`."""

    build: Callable[[np.random.Generator], Structure]
    checks: tuple[str, ...]  # for each structure in turn, separated by spaces
    in_slice: str = ""  # the checks of the one structure that the slice draws


_OPEN = ("recruitment", "logistic")
_MAPS = ("map runs", "map list", "map", "map")
_MOVING = ("points delay", "points runs", "points")

FAMILIES = {
    "recruitment": Family(partial(epidemic, populations=["recruitment"]), (*_MAPS, "map theory", "map", "map")),
    "logistic-hosts": Family(partial(epidemic, populations=["logistic"]), (*_MAPS, "map theory", "map theory")),
    "closed": Family(partial(epidemic, populations=["closed"]), _MAPS, "map"),
    "guarded": Family(partial(epidemic, laws=GUARDED), (*_MAPS, "map"), "map runs"),
    "backward": Family(partial(epidemic, treatment="saturated"), (*_MAPS, "map list", "map"), "map"),
    "threshold": Family(partial(epidemic, treatment="threshold"), _MAPS),
    "leaking": Family(leaking, ("line", "line"), "line"),
    "unequal-orders": Family(partial(epidemic, populations=_OPEN, unequal_orders=True), ("map runs", "map")),
    "two-delays": Family(partial(epidemic, two_delays=True), ("map runs", "map")),
    "survival": Family(partial(epidemic, populations=_OPEN, survival=True), (*_MOVING, "points theory")),
    "fixed-latent": Family(partial(fixed_stage, stage="latent"), _MOVING[1:]),
    "fixed-infectious": Family(partial(fixed_stage, stage="infectious"), _MOVING, "points"),
    "fixed-immune": Family(partial(fixed_stage, stage="immune"), _MOVING[:2]),
    "closed-immune": Family(closed_with_fixed_immunity, _MOVING[:2], "points"),
    "two-strains": Family(two_strains, ("map warning", "map list", "map runs"), "map"),
    "virus": Family(virus, ("map warning", "map theory", "map list"), "warning"),
    "logistic": Family(partial(single_species, law="logistic"), ("map runs theory",), "map"),
    "fast-cycles": Family(fast_cycles, ("theory",), "theory"),
    "deep-troughs": Family(deep_troughs, ("theory",), "theory"),
    "nicholson": Family(partial(single_species, law="Nicholson"), ("map runs theory",)),
    "maturation": Family(partial(single_species, law="Nicholson", survival=True), ("points delay",), "delay"),
    "mackey-glass": Family(partial(single_species, law="Mackey-Glass"), ("map runs theory",)),
    "ikeda": Family(ikeda, ("list",), "list"),
    "forced": Family(forced, ("runs",), "runs"),
    "late-switch": Family(switch_at_the_end, ("runs",), "runs"),
    "stiff-chain": Family(stiff_chain, ("runs peak",), "runs peak"),
    "fast-growth": Family(fast_growth, ("runs",), "runs"),
}
