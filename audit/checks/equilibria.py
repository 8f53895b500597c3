"""Lists of equilibria, and lines of them."""

from collections.abc import Iterator

import numpy as np

from audit import product
from audit.parameters import Points, take
from audit.reference.equilibria import all_equilibria
from audit.reference.linear import imbalance
from audit.structure import Structure
from audit.verdicts import Finding, is_same_state, judge


def check_list(structure: Structure, p: Points) -> Iterator[Finding]:
    rows, is_sure = [], []
    for i, (found, padded) in enumerate(
        zip(product.lists_of_equilibria(structure, p), all_equilibria(structure, p), strict=True)
    ):
        expected = padded[~np.isnan(padded).any(axis=1)]
        expected[np.abs(expected) < 1e-15 * structure.branches[0].signed] = 0  # bisection ends just beside 0
        # A state that the reference takes from a small difference may be too rough to balance the other equations.
        is_sure.append(not (imbalance(structure, take(p, np.full(len(expected), i)), expected) > 1e-8).any())
        if found is None:
            rows.append(("warned", False, np.nan, len(expected)))
        else:
            is_listed = is_same_state(found[:, None], expected[None]).any(axis=0)
            rows.append(("OK", len(found) == len(expected) and bool(is_listed.all()), len(found), len(expected)))
    status, agrees, lengths, expected_lengths = map(np.array, zip(*rows, strict=True))
    yield Finding(
        "list of equilibria", p, judge(status, agrees, agrees | np.array(is_sure)), status, lengths, expected_lengths
    )


def check_line(structure: Structure, p: Points) -> Iterator[Finding]:
    """On a line of equilibria DEGENERATE is the right answer, and so is any state at which the rates vanish."""
    answers = product.sweep("equilibrium", structure, p)
    status, state = answers["status"], np.stack([answers[name] for name in structure.states], axis=-1)
    is_line = status == "DEGENERATE"
    verdicts = judge(np.where(is_line, "OK", status), is_line | (imbalance(structure, p, state) < 1e-8))
    yield Finding("equilibrium", p, verdicts, status, state, np.full(len(state), "rates of 0"))
