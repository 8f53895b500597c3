"""Which backend a call would run on."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from fdejax._core.backend_log import described, noting_backends
from fdejax._core.errors import FdejaxError
from fdejax._jax.placement import default_platform, on_cores
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model


@entry_point
def which_backend(f: Callable[..., Any], model: Model, params: Mapping[str, Any] | None = None, **options: Any) -> str:
    """What takes the time steps of `f(model, params, **options)`, on which kind of device, and why.

    It is `"generated on cpu"` or `"generated on cuda"` for a kernel that is generated for the model. Otherwise it
    starts with `"xla"`, and gives the reason. A sweep says the same in its result's `attrs["backend"]`.

    >>> import fdejax as fx
    >>> fx.which_backend(fx.solve, fx.load_model("sirs"), ts=[10], step=0.1, backend="xla")
    'xla on cpu: it was asked for'
    """
    if not callable(f):
        raise FdejaxError(f"The first argument must be a function, such as fx.solve, not {f!r:.60}.")
    with on_cores(), noting_backends() as heard:
        jax.jit(lambda: f(model, params, **options)).lower()
        return described(heard) or f"xla on {default_platform()}: nothing is simulated"
