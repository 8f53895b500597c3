"""The mode that crosses at the critical delay."""

from collections.abc import Iterator

import numpy as np

from audit import product
from audit.parameters import Points, take
from audit.reference.equilibria import all_equilibria, chosen
from audit.reference.linear import linearised
from audit.structure import Structure
from audit.verdicts import Finding, judge


def check_mode(structure: Structure, p: Points) -> Iterator[Finding]:
    """The reference's own matrix must take the mode to 0, with each state in units of its value at rest."""
    answers, states = product.sweep("critical_mode", structure, p), chosen(structure, p, all_equilibria(structure, p))
    is_asked = np.isfinite(states[:, 0]) & ~np.isinf(answers["tau_star"])
    p, answers, states = take(p, is_asked), take(answers, is_asked), states[is_asked]
    fields = ([answers[_field(name, part)] for name in structure.states] for part in ("amplitude", "phase"))
    amplitudes, phases = map(np.transpose, fields)
    modes, gaps = amplitudes * np.exp(1j * phases) / states, np.zeros(len(states))
    for i, linear in enumerate(linearised(structure, p, states)):
        s, (now, delayed) = 1j * answers["omega"][i], linear.matrices * states[i] / states[i][:, None]
        terms = np.diag(s**linear.orders), -now, -delayed * np.exp(-s * answers["tau_star"][i])
        gaps[i] = np.abs(sum(terms) @ modes[i]).max() / (sum(map(np.abs, terms)) @ np.abs(modes[i])).max()
    yield Finding("critical mode", p, judge(answers["status"], gaps < 1e-6), answers["status"], gaps, 0 * gaps)


def _field(state: str, part: str) -> str:
    name, bracket, index = state.partition("[")
    return f"{name}_{part}{bracket}{index}"
