"""The periodic state that a population settles on when nobody is infected, as with a season of births.

Its Fourier series balances D^α y = f. Pseudo-transient continuation finds one that attracts, where Newton's method
alone could end on an extinction that the hosts grow out of.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._model.stacked import stacked_rates
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import Root, fastest_rate, find_root, positive_sizes
from fdejax._thresholds.fourier import Harmonics

# Empirical.
_PULL = 1e-9  # of the fastest rate: far above rounding, and far below any rate that matters
_PULLED_OFF = 1e-3  # of a state. If the pull moves it by more, it is all that stops the state from growing for ever
_EXTINCT = 1e-9  # of a state's start


def find_seasonal_hosts(harmonics: Harmonics, hosts: tuple[int, ...], start: Array) -> Root:
    """The whole state by (time, now or delay, state), twice differentiable. Only the `hosts` differ from `start`."""
    nodes = len(harmonics.numbers)
    origin = jnp.tile(start[np.array(hosts)], nodes)
    balance = _Balance(harmonics, hosts, start)
    fixed = _Balance(replace(harmonics, p=jax.lax.stop_gradient(harmonics.p)), hosts, jax.lax.stop_gradient(start))
    # A faint pull towards the start keeps each conserved total, which the balance alone leaves open.
    anchor = jax.lax.stop_gradient(origin)
    pull = _PULL * fastest_rate(jnp.diagonal(fixed.jacobian(anchor)))
    y, found = find_root(_Pulled(fixed, anchor, pull), anchor, pseudo_transient=True)

    # Two Newton steps take the pull's effect out again, and each makes one more derivative right.
    inverse, pulled = invert(pull * jnp.eye(len(y)) - fixed.jacobian(y), positive_sizes(y))[0], y

    def corrected(_: Array, y: Array) -> Array:
        return y + apply(inverse, balance.residual(y) - pull * (y - origin - jax.lax.stop_gradient(y - origin)))

    y = jax.lax.fori_loop(0, 2, corrected, y)
    sizes = fixed.largest(y)
    found &= jnp.all(abs(y - pulled) <= _PULLED_OFF * jnp.maximum(sizes, abs(anchor)))
    return Root(balance.values(jnp.where(sizes < _EXTINCT * abs(anchor), 0, y)), found)


@dataclass(frozen=True)
class _Balance:
    """The residual f - D^α y in the harmonics kept. Both it and y are at 2K + 1 nodes, flat over (node, state)."""

    harmonics: Harmonics
    hosts: tuple[int, ...]
    start: Array

    def values(self, y: Array) -> Array:
        own = self.harmonics.now_and_delayed(self._series(y))
        return jnp.broadcast_to(self.start, (*own.shape[:2], len(self.start))).at[..., np.array(self.hosts)].set(own)

    def largest(self, y: Array) -> Array:
        """For each entry of `y`, the largest magnitude that its state has over the period."""
        return jnp.tile(abs(y).reshape(-1, len(self.hosts)).max(axis=0), len(self._to_series))

    def residual(self, y: Array) -> Array:
        rates = self.harmonics.series(jax.vmap(self._rates)(self.harmonics.times, self.values(y)))
        return (self._to_nodes @ (rates - self.harmonics.derivative(self.hosts) * self._series(y))).real.ravel()

    def jacobian(self, y: Array) -> Array:
        """The Jacobian of `residual`, built from each sample's slopes, which costs far less than autodiff."""
        slopes = jax.vmap(jax.jacfwd(self._rates, 1))(self.harmonics.times, self.values(y))[..., np.array(self.hosts)]
        matrix = self.harmonics.product(jnp.moveaxis(slopes, 2, 1))
        matrix -= jnp.diag(self.harmonics.derivative(self.hosts).ravel())
        by_state = matrix.reshape(2 * (len(self._to_series), len(self.hosts)))
        return jnp.einsum("am,minj,nb->aibj", self._to_nodes, by_state, self._to_series).real.reshape(matrix.shape)

    def _rates(self, t: Array | np.ndarray, values: Array) -> Array:
        return stacked_rates(self.harmonics.system, jnp.asarray(t), self.harmonics.p, values)[np.array(self.hosts)]

    def _series(self, y: Array) -> Array:
        return self._to_series @ y.reshape(-1, len(self.hosts))

    @property
    def _to_nodes(self) -> np.ndarray:
        k = self.harmonics.numbers
        return np.exp(2j * np.pi * (np.outer(k, k) % len(k)) / len(k))

    @property
    def _to_series(self) -> np.ndarray:
        return self._to_nodes.conj() / len(self.harmonics.numbers)


@dataclass(frozen=True)
class _Pulled:
    """The balance as a `SquareSystem` for a search."""

    balance: _Balance
    anchor: Array
    pull: Array

    def residual(self, y: Array) -> Array:
        residual = jax.custom_jvp(self.balance.residual)
        residual.defjvps(lambda direction, _, y: self.balance.jacobian(y) @ direction)
        return residual(y) - self.pull * (y - self.anchor)

    def term_sizes(self, y: Array) -> Array:
        return self.balance.largest(y) * self.pull / _PULL

    @property
    def differential(self) -> np.ndarray:
        return np.ones(len(self.anchor), bool)
