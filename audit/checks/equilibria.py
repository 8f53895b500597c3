"""Lists of equilibria, lines of them, and the warning that the default one can be invaded."""

from collections.abc import Iterator

import numpy as np

from audit import product
from audit.parameters import Points, take
from audit.reference.equilibria import all_equilibria, infected_total, is_invaded
from audit.reference.linear import imbalance
from audit.structure import Structure
from audit.verdicts import Finding, is_same_state, judge


def check_list(structure: Structure, p: Points) -> Iterator[Finding]:
    rows = []
    for found, padded in zip(product.lists_of_equilibria(structure, p), all_equilibria(structure, p), strict=True):
        expected = padded[~np.isnan(padded).any(axis=1)]
        expected[np.abs(expected) < 1e-15 * structure.branches[0].signed] = 0  # bisection ends just beside 0
        if found is None:
            rows.append(("warned", False, np.nan, len(expected)))
        else:
            is_listed = is_same_state(found[:, None], expected[None]).any(axis=0)
            rows.append(("OK", len(found) == len(expected) and bool(is_listed.all()), len(found), len(expected)))
    status, agrees, lengths, expected_lengths = map(np.array, zip(*rows, strict=True))
    yield Finding("list of equilibria", p, judge(status, agrees), status, lengths, expected_lengths)


def check_line(structure: Structure, p: Points) -> Iterator[Finding]:
    """On a line of equilibria DEGENERATE is the right answer, and so is any state at which the rates vanish."""
    answers = product.sweep("equilibrium", structure, p)
    status, state = answers["status"], np.stack([answers[name] for name in structure.states], axis=-1)
    is_line = status == "DEGENERATE"
    verdicts = judge(np.where(is_line, "OK", status), is_line | (imbalance(structure, p, state) < 1e-8))
    yield Finding("equilibrium", p, verdicts, status, state, np.full(len(state), "rates of 0"))


def check_warning(structure: Structure, p: Points) -> Iterator[Finding]:
    """A sweep must warn if its points' most infected states can be invaded, and only then."""
    equilibria = all_equilibria(structure, p)
    load = np.nan_to_num(infected_total(structure, equilibria))
    invaded = is_invaded(structure, p, equilibria)[np.arange(len(load)), load.argmax(axis=1)] & load.any(axis=1)
    for expected in np.unique(invaded):
        group = take(p, np.resize(np.flatnonzero(invaded == expected), 8))
        warned = np.array(["uninvadable" in str(product.sweep("equilibrium", structure, group)["warnings"])])
        verdicts, status = judge("OK", warned == expected), np.array(["OK"])
        yield Finding("warning of invaders", take(group, np.s_[:1]), verdicts, status, warned, np.array([expected]))
