"""Case files as agencies publish them and as people save them."""

from fdejax._data.read import read_cases

__all__ = ["read_cases"]
