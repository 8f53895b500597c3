"""The record of all that the reader leaves out or interprets."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Notes:
    """Every note goes into the dataset. Those that may concern counts are also raised as warnings."""

    all: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        self.all.append(text)

    def warn(self, text: str) -> None:
        self.all.append(text)
        self.warnings.append(text)


def listed(items: Sequence[object], most: int = 6) -> str:
    """The first few items, quoted if they are text."""
    return ", ".join(f"{item!r:.60}" for item in items[:most]) + (", ..." if len(items) > most else "")


def on_lines(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed(lines)}"
