"""Maximum likelihood fits of a model to counts over time."""

from fdejax._inference.fit import fit
from fdejax._inference.result import Fit

__all__ = ["Fit", "fit"]
