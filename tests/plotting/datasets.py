"""Datasets laid out as fdejax lays them out, from closed forms, so that pictures are tested with nothing to compile."""

import numpy as np
import xarray as xr

import fdejax as fx
from fdejax._sweep.datasets import attributes, flags

SIRS = fx.load_model("sirs")


def dataset(kind, variables, coords, *, states=(), parameters=None, options=None, **attrs):
    swept = {name: name for name in coords if name not in ("time", "root", "parameter", "sample", "scenario")}
    states = {state: state for state in states}
    attrs |= attributes(kind, SIRS, parameters=parameters, options=options, swept=swept, states=states)
    data = xr.Dataset(variables, coords, attrs)
    for name in ("status", "regime", "outcome"):
        if name in data:
            data[name] = data[name].astype(np.int8).assign_attrs(flags(name))
    return data


def critical_delay(alpha, r0):
    """Of D^α y = -(R0 - 1) y(t - τ)."""
    return (np.pi - alpha * np.pi / 2) / (r0 - 1).where(r0 > 1) ** (1 / alpha)


def stability_map(**given):
    """Over any of alpha, beta and tau, with R0 = 2 beta."""
    values = {"alpha": 0.9, "beta": 1.0, "tau": 2.0} | given
    coords = {name: np.asarray(value) for name, value in given.items() if np.ndim(value)}
    p = {name: xr.DataArray(value, dims=[name] if name in coords else []) for name, value in values.items()}
    everywhere = xr.DataArray(np.zeros([len(value) for value in coords.values()]), dims=list(coords))
    r0 = everywhere + 2 * p["beta"]
    tau_star = critical_delay(p["alpha"], r0.isel(tau=0, missing_dims="ignore")).fillna(np.inf)
    is_unstable = everywhere + p["tau"] > tau_star
    variables = {
        "r0": r0,
        "I": (r0 - 1).clip(0),
        "stable": ~is_unstable,
        "unstable_roots": 2 * is_unstable,
        "regime": xr.where(
            r0 <= 1, fx.Regime.DISEASE_FREE, xr.where(is_unstable, fx.Regime.UNSTABLE, fx.Regime.STABLE)
        ),
        "status": everywhere,
        "tau_star": tau_star.transpose(*(name for name in coords if name != "tau")),
    }
    fixed = {name: value for name, value in values.items() if name not in coords}
    return dataset("bifurcation_map", variables, coords, states="I", parameters=fixed, delay="tau")


def with_reasons(plane):
    """Add reasons to a map. They are the last two codes where R0 passes 2 and 2.5."""
    codes = xr.where(plane["r0"] > 2, max(fx.Reason) - (plane["r0"] > 2.5), 0).astype(np.int8)
    codes = codes.assign_attrs(flags("reason"))
    return plane.assign(reason=codes, tau_star_reason=codes.isel(tau=0, drop=True, missing_dims="ignore"))


def with_presence(plane):
    """Add a predator P to a map. It lives where R0 > 2, and the search strays where R0 > 2.5."""
    bits = {"flag_masks": np.array([1, 2, 4]), "flag_meanings": "S I P"}
    return plane.assign(present=xr.where(plane["r0"] > 2, 7, 3).assign_attrs(bits), strayed=plane["r0"] > 2.5)


def solutions(**swept):
    """Damped spirals, whose frequency is the sum of the swept values."""
    coords = {name: np.asarray(value) for name, value in swept.items()}
    frequency = sum((xr.DataArray(value, dims=name) for name, value in coords.items()), xr.DataArray(1.0))
    time = xr.DataArray(np.linspace(0, 20, 81), dims="time")
    spiral = np.exp(1j * frequency * time - 0.1 * time)
    variables = {"S": 3 + spiral.real, "I": 2 + spiral.imag, "R": 1 + abs(spiral), "status": 0 * frequency}
    return dataset("solve", variables, coords | {"time": time}, states="SIR")


def long_runs(**given):
    """A supercritical cycle, of amplitude √(τ - τ*) about I = 5."""
    plane = stability_map(**given)
    amplitude = np.sqrt((0 * plane["r0"] + plane["tau"] - plane["tau_star"]).clip(0))
    outcome = xr.where(amplitude > 0, fx.Outcome.OSCILLATING, fx.Outcome.STEADY)
    variables = {"I_low": 5 - amplitude, "I_high": 5 + amplitude, "outcome": outcome, "status": plane["status"]}
    variables |= {"S_low": 9 - 2 * amplitude, "S_high": 9 + 2 * amplitude, "period": 4 + amplitude}
    return dataset("long_run", variables, plane.coords, states="SI", parameters={"alpha": 0.9, "beta": 1.0})
