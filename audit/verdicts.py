"""The four verdicts, and the record of one question put at many points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from audit.parameters import Points

RIGHT, DECLINED, UNDECIDED, WRONG = VERDICTS = ("right", "declined", "undecided", "wrong")
PAST_A_POLE = "past a pole"  # stands in for the status of a declined run whose equations have no solution


@dataclass(frozen=True)
class Finding:
    question: str
    points: Points
    verdicts: np.ndarray
    status: np.ndarray
    found: np.ndarray  # by fdejax
    expected: np.ndarray  # by the reference


def judge(status: Any, agrees: Any, is_decided: Any = True) -> np.ndarray:
    """An answer with the status OK is wrong unless it agrees, or the reference cannot decide."""
    status, agrees, is_decided = np.broadcast_arrays(status, agrees, is_decided)
    return np.select([status != "OK", ~is_decided, agrees], [DECLINED, UNDECIDED, RIGHT], WRONG)


def is_close(found: Any, expected: Any, rtol: float) -> Any:
    return np.isclose(found, expected, rtol=rtol, atol=0)


def is_same_state(found: np.ndarray, expected: np.ndarray, rtol: float = 1e-6) -> np.ndarray:
    """Each state to its own size. One that should be empty may be off by 1e-12 of the largest, or of 1 if all are."""
    largest = np.abs(expected).max(axis=-1, keepdims=True)
    allowed = np.where(expected == 0, 1e-12 * np.where(largest > 0, largest, 1), rtol * np.abs(expected))
    return (np.abs(found - expected) <= allowed).all(axis=-1)
