"""Periodic orbits with one constant delay, by Fourier collocation and SciPy's root finder."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import root

from audit.parameters import Points
from audit.reference.linear import linearised
from audit.structure import Structure


class Orbit(NamedTuple):
    tau: float
    omega: float
    fundamental: np.ndarray  # each state's coefficient of exp(iωt)
    ranges: np.ndarray


def critical_mode(structure: Structure, p: Points, state: np.ndarray, omega: float) -> tuple[np.ndarray, int]:
    """Each state's relative swing at a Hopf point, and the state that swings most. Another may hardly move."""
    (linear,) = linearised(structure, p, state[None])
    matrix = np.diag((1j * omega) ** linear.orders) - linear.matrices[0]
    matrix -= linear.matrices[1] * np.exp(-1j * omega * p["tau"])
    mode = np.linalg.svd(matrix * state / state[:, None])[2][-1].conj()
    return mode, int(np.abs(mode).argmax())


def orbits_from(
    structure: Structure, p: Points, state: np.ndarray, omega: float, sizes: Iterable[float], harmonics: int
) -> list[Orbit]:
    """From a Hopf point at the one point `p`, an orbit for each relative size of the largest fundamental.

    The list ends at the first that is not found, or not resolved.
    """
    (linear,), nodes, k = linearised(structure, p, state[None]), 2 * harmonics + 1, np.arange(harmonics + 1)
    mode, lead = critical_mode(structure, p, state, omega)
    shape = 2 * np.outer(mode / mode[lead], np.exp(2j * np.pi * np.arange(nodes) / nodes)).real

    def residual(x: np.ndarray, size: float) -> np.ndarray:
        """The unknowns are the relative swings at the nodes, divided by `size`, and the logarithms of τ and ω."""
        series = np.fft.rfft(state[:, None] * (1 + size * x[:-2].reshape(-1, nodes)))
        tau, own = np.array([p["tau"][0], omega]) * np.exp(x[-2:])
        now, late = np.fft.irfft([series, series * np.exp(-1j * k * own * tau)], nodes)
        values = p | {"tau": np.array([tau])} | dict(zip(structure.states, now, strict=True))
        values |= {f"{name}(t-tau)": row for name, row in zip(structure.states, late, strict=True)}
        rates = np.array([rate.value(values) for rate in structure.equations.values()])
        gaps = np.fft.irfft(series * (1j * k * own) ** linear.orders[:, None], nodes) - rates
        first = series[lead, 1] / nodes / state[lead] / size
        return np.append(gaps / (size * state * omega**linear.orders)[:, None], [first.real - 1, first.imag])

    found, x = [], np.append(shape, [0, 0])
    for size in sizes:
        x = root(residual, x, (size,), tol=1e-12).x
        series = np.fft.rfft(state[:, None] * size * x[:-2].reshape(-1, nodes)) / nodes
        if not (np.abs(residual(x, size)).max() < 1e-9 and (np.abs(series[:, -1]) < 1e-7 * np.abs(series[:, 1])).all()):
            break
        ranges = np.ptp(4096 * np.fft.irfft(series, 4096), axis=1)
        found.append(Orbit(p["tau"][0] * np.exp(x[-2]), omega * np.exp(x[-1]), series[:, 1], ranges))
    return found
