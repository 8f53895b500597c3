"""The families, how many structures of each are drawn, and which checks they get."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from audit.families.epidemics import epidemic, leaking, without_births
from audit.families.fixed_stages import closed_with_fixed_immunity, fixed_stage
from audit.families.groups import age_groups, ring
from audit.families.hard_runs import fast_growth, forced, stiff_chain, switch_at_the_end
from audit.families.invaders import two_strains, virus
from audit.families.memories import (
    cycling_hosts,
    endless_range,
    finite_range,
    gamma_kernel,
    high_orders,
    nonsingular,
    varying_delay,
)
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

FAMILIES = {
    "recruitment": Family(
        partial(epidemic, populations=["recruitment"]),
        ("map runs amplitudes derivatives", "map list formulas", "map theory"),
    ),
    "logistic-hosts": Family(
        partial(epidemic, populations=["logistic"]),
        ("map runs amplitudes derivatives", "map list hopf cycles", "map theory branches formulas"),
    ),
    "closed": Family(partial(epidemic, populations=["closed"]), ("map runs", "map formulas"), "map"),
    "general-incidence": Family(partial(epidemic, laws=["general"], populations=_OPEN), ("map", "map")),
    "guarded": Family(partial(epidemic, laws=GUARDED), ("map runs", "map", "map"), "map"),
    "backward": Family(partial(epidemic, treatment="saturated"), ("map branches", "map list", "map"), "map"),
    "threshold": Family(partial(epidemic, treatment="threshold"), ("map", "map runs derivatives")),
    "leaking": Family(leaking, ("line",), "line"),
    "no-births": Family(without_births, ("small-map formulas",)),
    "cycling-hosts": Family(cycling_hosts, ("small-map",)),
    "unequal-orders": Family(
        partial(epidemic, populations=_OPEN, unequal_orders=True), ("map runs", "map methods"), "methods"
    ),
    "two-delays": Family(partial(epidemic, two_delays=True), ("map methods",)),
    "tied-delays": Family(partial(epidemic, two_delays=True, tied=True), ("points delay methods", "delay methods")),
    "many-stages": Family(partial(epidemic, immune_stages=9), ("small-map few-methods", "small-map")),
    "survival": Family(partial(epidemic, populations=_OPEN, survival=True), ("points delay methods", "points methods")),
    "fixed-latent": Family(partial(fixed_stage, stage="latent"), ("points runs", "points methods")),
    "fixed-infectious": Family(partial(fixed_stage, stage="infectious"), ("points runs", "points"), "points"),
    "fixed-immune": Family(partial(fixed_stage, stage="immune"), ("points delay methods", "points")),
    "closed-immune": Family(closed_with_fixed_immunity, ("points delay",), "points"),
    "two-strains": Family(two_strains, ("map", "map list")),
    "virus": Family(virus, ("map", "map theory"), "map"),
    "logistic": Family(
        partial(single_species, law="logistic"), ("map runs amplitudes derivatives",), "map runs amplitudes derivatives"
    ),
    "fast-cycles": Family(fast_cycles, ("theory",), "theory"),
    "deep-troughs": Family(deep_troughs, ("theory",), "theory"),
    "nicholson": Family(
        partial(single_species, law="Nicholson"), ("map runs amplitudes derivatives theory hopf cycles",)
    ),
    "maturation": Family(partial(single_species, law="Nicholson", survival=True), ("points delay methods",), "delay"),
    "mackey-glass": Family(
        partial(single_species, law="Mackey-Glass"), ("map runs amplitudes derivatives theory hopf",)
    ),
    "ikeda": Family(ikeda, ("list",), "list"),
    "forced": Family(forced, ("runs derivatives",), "runs"),
    "late-switch": Family(switch_at_the_end, ("runs",), "runs"),
    "stiff-chain": Family(stiff_chain, ("runs peak derivatives",), "peak"),
    "fast-growth": Family(fast_growth, ("runs",), "runs"),
    "age-groups": Family(age_groups, ("small-map runs",)),
    "ring": Family(ring, ("small-map runs mode",)),
    "many-ages": Family(partial(age_groups, counts=[9]), ("tiny-map mode",)),
    "long-ring": Family(partial(ring, count=18), ("tiny-map mode",)),
    "like-cells": Family(partial(ring, count=18, are_alike=True), ("tiny-map mode",)),
    "gamma-delay": Family(gamma_kernel, ("few-points delay runs derivatives",)),
    "integral": Family(finite_range, ("few-points runs",)),
    "window": Family(partial(finite_range, as_a_window=True), ("few-points",)),
    "endless-integral": Family(endless_range, ("few-points",)),
    "varying-delay": Family(varying_delay, ("few-points runs",)),
    "pantograph": Family(partial(varying_delay, proportional=True), ("runs",)),
    "high-orders": Family(high_orders, ("small-map runs derivatives",)),
    "caputo-fabrizio": Family(partial(nonsingular, derivative="caputo_fabrizio"), ("small-map runs",)),
    "atangana-baleanu": Family(partial(nonsingular, derivative="atangana_baleanu"), ("small-map runs",)),
    "high-orders-gamma": Family(partial(high_orders, other=gamma_kernel), ("few-points runs",)),
    "atangana-baleanu-varying": Family(
        partial(nonsingular, derivative="atangana_baleanu", other=varying_delay), ("few-points",)
    ),
}
