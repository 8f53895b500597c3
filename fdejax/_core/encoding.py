"""From a file's bytes to its text."""

import math
from typing import NamedTuple

import charset_normalizer

# Given every code page to choose from, the detector garbles short Western files.
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


class Decoded(NamedTuple):
    """A file's text, and whether it was Unicode. If not, it was read as Windows-1252, which is only a guess."""

    text: str
    is_unicode: bool


def decode(content: bytes) -> Decoded | None:
    """The text, or None if the bytes are neither Unicode nor Windows-1252.

    The detector scores text as prose, which tables and equations are not. So no score rejects a reading, and
    valid UTF-8 wins whatever it scores.
    """
    # In UTF-16 and UTF-32, at least half of a digit's bytes are zero.
    candidates = _WIDE if content.count(0) > len(content) / 8 else _NARROW
    found = charset_normalizer.from_bytes(content, cp_isolation=candidates, threshold=math.inf)
    best = min(found, key=lambda match: match.encoding == "cp1252", default=None)
    return None if best is None else Decoded(str(best).lstrip("\ufeff"), best.encoding != "cp1252")
