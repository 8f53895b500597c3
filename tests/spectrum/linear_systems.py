"""Linear models whose every entry is a parameter, random values for them, and the audit's answers for them."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import xarray as xr

import fdejax as fx
from audit.reference import linear, spectrum


@dataclass(frozen=True)
class Linear:
    """D^orders x = now x + varied x(t - tau) + fixed x(t - lag)."""

    now: np.ndarray
    varied: np.ndarray
    fixed: np.ndarray
    orders: np.ndarray
    tau: float = 1.0
    lag: float = 1.0

    @staticmethod
    def of(now, varied, order=1.0, size=3, **delays):
        """Padded to `size` with states that decay by themselves."""
        padding = (0, size - len(now))
        now = np.pad(np.array(now, float), padding) - np.diag(7.0 * (np.arange(size) >= len(now)))
        return Linear(now, np.pad(np.array(varied, float), padding), 0 * now, np.full(size, order), **delays)

    def matrix(self, s, tau=None):
        s, tau = np.asarray(s, complex)[..., None, None], self.tau if tau is None else tau
        lagged = self.varied * np.exp(-s * tau) + self.fixed * np.exp(-s * self.lag)
        return np.eye(len(self.now)) * s**self.orders - self.now - lagged

    def in_other_units(self, scales, order):
        def change(matrix):
            return (matrix * scales / scales[:, None])[order][:, order]

        matrices = {name: change(getattr(self, name)) for name in ("now", "varied", "fixed")}
        return replace(self, orders=self.orders[order], **matrices)


def general_model(size, damping=""):
    """Full matrices, two delays and an order per state. `damping` multiplies the terms in tau."""
    span = range(size)
    terms = "a{i}_{j}*x{j} + b{i}_{j}*x{j}(t-tau)" + damping + " + c{i}_{j}*x{j}(t-lag)"
    equations = {f"x{i}": " + ".join(terms.format(i=i, j=j) for j in span) for i in span}
    parameters = general_values(Linear.of([[-1]], [[0]], size=size)) | ({"m": 0} if damping else {})
    return fx.Model(equations, parameters, dict.fromkeys(equations, 0), order={f"x{i}": f"o{i}" for i in span})


def function_model(system):
    """This one system as a JAX function, with a `gain` on the terms in tau."""
    states = [f"x{i}" for i in range(len(system.now))]

    def rhs(t, y, past, p):
        now, varied, fixed = (jnp.stack([values[name] for name in states]) for values in (y, *past.values()))
        rates = system.now @ now + p["gain"] * (system.varied @ varied) + system.fixed @ fixed
        return dict(zip(states, rates, strict=True))

    return fx.Model.from_function(
        rhs,
        states=states,
        delays=["tau", system.lag],
        parameters=dict(tau=system.tau, gain=1),
        initial=dict.fromkeys(states, 0),
        order=dict(zip(states, system.orders, strict=True)),
    )


def general_values(system):
    matrices = {"a": system.now, "b": system.varied, "c": system.fixed}
    entries = {f"{name}{i}_{j}": value for name, m in matrices.items() for (i, j), value in np.ndenumerate(m)}
    return entries | {f"o{i}": order for i, order in enumerate(system.orders)} | dict(tau=system.tau, lag=system.lag)


def rank_one_model(size):
    """One order, and a delay matrix u vᵀ, whose rank does not show in its pattern."""
    span = range(size)
    equations = {f"x{i}": " + ".join(f"a{i}_{j}*x{j}" for j in span) + f" + u{i}*signal" for i in span}
    terms = {"signal": " + ".join(f"v{j}*x{j}(t-tau)" for j in span)}
    parameters = rank_one_values(Linear.of([[-1]], [[1]], size=size))
    return fx.Model(equations, parameters, dict.fromkeys(equations, 0), terms=terms)


def rank_one_values(system):
    i, j = np.unravel_index(np.abs(system.varied).argmax(), system.varied.shape)
    vectors = {"u": system.varied[:, j], "v": system.varied[i] / (system.varied[i, j] or 1)}
    entries = {f"{name}{k}": value for name, vector in vectors.items() for k, value in enumerate(vector)}
    entries |= {f"a{i}_{j}": value for (i, j), value in np.ndenumerate(system.now)}
    return entries | dict(alpha=system.orders[0], tau=system.tau)


def random_system(random, size, general):
    """About half are stable without delay, and most have several crossing frequencies."""
    now, varied, fixed = random.normal(size=(3, size, size)) / np.sqrt(size)
    orders = np.minimum(1, random.uniform(0.45, 1.15, size))
    if not general:
        varied, orders = np.outer(varied[0], varied[1]) * np.sqrt(size), np.full(size, orders[0])
    now -= random.uniform(0, 1.5) * np.eye(size)
    fixed *= general * random.choice([0, 0.5])
    return Linear(now, varied, fixed, orders, tau=10 ** random.uniform(-1, 1.3), lag=random.uniform(0.1, 3))


def run_all(function, model, values, **options):
    """One sweep over a list of parameter dicts."""
    over = xr.Dataset({name: ("case", [float(each[name]) for each in values]) for name in values[0]})
    return fx.sweep(function, model, over, progress=False, **options)


def count_by_sampling(system, tau=None):
    return spectrum.count_roots(_for_the_reference(system if tau is None else replace(system, tau=tau)), care=4)


def tau_star_by_sampling(system):
    return spectrum.critical_delay(_for_the_reference(system), care=10)


def _for_the_reference(system):
    matrices = np.array([system.now, system.varied, system.fixed])
    return linear.Linear(matrices, system.orders, np.array([system.tau, system.lag]))
