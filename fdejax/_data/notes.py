"""The record of all that the reader leaves out or interprets."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Notes:
    """The reader's notes. All go into the dataset, and those that may affect the counts are also warnings."""

    all: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, text: str, *, warn: bool = False) -> None:
        self.all.append(text)
        self.warnings += [text] * warn


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, quoted if they are text."""
    texts = [f"{item!r:.60}" for item in items]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))
