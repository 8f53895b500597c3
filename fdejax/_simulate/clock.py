"""The grid of a run."""

from typing import Any, NamedTuple

LONGEST_BLOCK = 32  # steps that are taken together. Every block is a power of two


class Clock(NamedTuple):
    """These are arguments of the compiled program, so that another step or horizon seldom needs another one."""

    step: Any
    steps: Any
    ring_length: Any  # the rows of the delay rings that are in use
