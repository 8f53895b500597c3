"""Stability maps, simulation and fitting for fractional delay equations, from the equations alone.

Importing this package turns on JAX's 64-bit mode, which critical delays need. It changes nothing else.
"""

import importlib as _importlib
import typing as _typing

import jax as _jax

from fdejax._core.version import __version__ as __version__

_jax.config.update("jax_enable_x64", True)

# Each name is imported on first use, so that a solve does not wait for xarray, optax and Matplotlib.
_HOMES = {
    "FdejaxError": "_core.errors",
    "Outcome": "_core.codes",
    "Regime": "_core.codes",
    "Status": "_core.codes",
    "Model": "_model.model",
    "load_model": "_model.files",
    "solve": "_simulate.solve",
    "peak": "_simulate.peak",
    "long_run": "_simulate.long_run",
    "which_backend": "_simulate.which_backend",
    "equilibrium": "_equilibria.equilibrium",
    "equilibria": "_equilibria.equilibria",
    "r0": "_equilibria.reproduction",
    "critical_delay": "_stability.critical_delay",
    "stability": "_stability.stability",
    "stability_windows": "_stability.windows",
    "roots": "_stability.roots",
    "hopf": "_stability.hopf",
    "sweep": "_sweep.sweep",
    "bifurcation_map": "_maps.bifurcation_map",
    "sensitivity": "_sensitivity.local",
    "global_sensitivity": "_sensitivity.global_sensitivity",
    "read_cases": "_data",
    "fit": "_inference",
    "plot": "_plotting.plot",
}
__all__ = list(_HOMES)

if _typing.TYPE_CHECKING:
    from fdejax._core.codes import Outcome as Outcome
    from fdejax._core.codes import Regime as Regime
    from fdejax._core.codes import Status as Status
    from fdejax._core.errors import FdejaxError as FdejaxError
    from fdejax._data import read_cases as read_cases
    from fdejax._equilibria.equilibria import equilibria as equilibria
    from fdejax._equilibria.equilibrium import equilibrium as equilibrium
    from fdejax._equilibria.reproduction import r0 as r0
    from fdejax._inference import fit as fit
    from fdejax._maps.bifurcation_map import bifurcation_map as bifurcation_map
    from fdejax._model.files import load_model as load_model
    from fdejax._model.model import Model as Model
    from fdejax._plotting.plot import plot as plot
    from fdejax._sensitivity.global_sensitivity import global_sensitivity as global_sensitivity
    from fdejax._sensitivity.local import sensitivity as sensitivity
    from fdejax._simulate.long_run import long_run as long_run
    from fdejax._simulate.peak import peak as peak
    from fdejax._simulate.solve import solve as solve
    from fdejax._simulate.which_backend import which_backend as which_backend
    from fdejax._stability.critical_delay import critical_delay as critical_delay
    from fdejax._stability.hopf import hopf as hopf
    from fdejax._stability.roots import roots as roots
    from fdejax._stability.stability import stability as stability
    from fdejax._stability.windows import stability_windows as stability_windows
    from fdejax._sweep.sweep import sweep as sweep
else:

    def __getattr__(name: str) -> _typing.Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'fdejax' has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f"fdejax.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
