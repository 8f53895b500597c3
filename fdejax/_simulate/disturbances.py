"""Small disturbances that travel beside a run, made orthonormal from time to time, as in Benettin et al. (1980).

A disturbance is a tangent of everything that the step remembers: its carry, the modes of the memory and the ring of
the delays. All of it is rescaled together, so the linearised equation never notices. A backend's banks cannot be
rescaled, so these modes are carried by the step. Nor can its rings, so a row from before the last rescaling is
brought up to date as it is read, and rescalings are at least a delay apart.

Lengths are measured over the nodes since the last rescaling, which hold all that the delays can still read.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._simulate.backends.loop import Advance, Entry, Loop, Operands, Ring, Step
from fdejax._simulate.trapezoid import NodeState

BLOCKS = 16  # parts into which the watched share of a run is cut. Their scatter gives the standard error
SHORTEST_INTERVAL = 32  # steps between rescalings. A rate that the step resolves changes a length by under e^16 in it
_DEPENDENT = 1e-14  # of a squared length: a part this small is lost in the rounding of the inner products
_MOST_GENERATED_MODES = 2000  # each is a variable of the generated kernel, and more take too long to compile


class Growth(NamedTuple):
    """The table's columns. Row b is from the last rescaling in block b, and row 0 from the last before them all."""

    node: Array  # 0 in a row that was never written
    is_lost: Array  # whether the disturbances have been too nearly dependent to tell apart
    logs: Array  # the logarithm of the product of all that each disturbance has been divided by

    @classmethod
    def of(cls, table: Array) -> "Growth":
        return cls(table[:, 0], table[:, 1] != 0, table[:, 2:])


class _Schedule(NamedTuple):
    first: Array  # the node at which the blocks begin
    blocks_per_node: Array
    interval: Array
    kick_nodes: Array  # for each disturbance
    weights: tuple[Array, ...]  # of each of the step's sums: (modes, states)


class _Disturbances(NamedTuple):
    """The state of all the disturbances, which lie along the first axis."""

    state: NodeState
    modes: tuple[Array, ...]  # weighted, so that at order 1, where their weight is 0, they cannot overflow
    products: Array  # the inner product of each pair, summed since the last rescaling
    mixing: Array  # the lower triangular matrix of the last rescaling
    mixed_at: Array
    logs: Array
    is_lost: Array


def with_disturbances(loop: Loop, operands: Operands, count: int, first: Array) -> tuple[Loop, Operands]:
    """The same run, with a table of the `Growth` of `count` disturbances from the node `first` on."""
    banks = [loop.banks[bank] for bank, _ in loop.readouts]
    weights = tuple(
        operands.weights[readout.weights][:, np.array(bank.weight_columns)]
        for readout, bank in zip(loop.readouts, banks, strict=True)
    )
    interval = jnp.maximum(operands.reach + 2, SHORTEST_INTERVAL).astype(jnp.int32)
    # Kicks at different times are independent even where there are more of them than states.
    kick_nodes = 1 + jnp.arange(count, dtype=jnp.int32) * (interval // count)
    schedule = _Schedule(first, BLOCKS / (operands.steps - first).astype(float), interval, kick_nodes, weights)
    state, modes = jax.tree.map(lambda x: jnp.zeros((count, *x.shape)), (operands.state, weights))
    start = _Disturbances(
        state, modes, jnp.zeros((count, count)), jnp.eye(count), jnp.int32(0), jnp.zeros(count), jnp.asarray(False)
    )
    is_large = sum(x.size for x in modes) > _MOST_GENERATED_MODES
    longer = dataclasses.replace(
        loop,
        step=_DisturbedStep(loop.step, count, tuple((r.bank, loop.banks[r.bank].decay_rates) for r in loop.readouts)),
        table_rows=BLOCKS + 1,
        in_lockstep=False,
        obstacle=loop.obstacle or "so many disturbances of so many states would take too long to compile" * is_large,
    )
    return longer, operands._replace(
        constants=(operands.constants, schedule),
        state=(operands.state, start),
        ring_rows=(*operands.ring_rows, *(jnp.zeros(count * len(row)) for row in operands.ring_rows)),
        table_rows=(jnp.zeros(2 + count),),
    )


@dataclass(frozen=True)
class _DisturbedStep:
    step: Step
    count: int
    sources: tuple[tuple[int, tuple[float, ...]], ...]  # of each of the step's sums: the bank, and its decay rates

    def __call__(
        self, constants: Any, state: Any, notes: Any, node: Array, sums: tuple[Array, ...], rings: tuple[Ring, ...], /
    ) -> Advance:
        (given, schedule), (carry, old) = constants, state
        plain_rings, own_rings = rings[: len(rings) // 2], rings[len(rings) // 2 :]

        def step(carry: Any, sums: tuple[Array, ...], shares: Array) -> tuple[Any, Advance]:
            views = tuple(_DisturbedRing(*pair, old, shares) for pair in zip(plain_rings, own_rings, strict=True))
            advance = self.step(given, carry, notes, node, sums, views)
            return (advance.state, advance.feeds, advance.ring_rows), advance

        _, linear, advance = jax.linearize(step, carry, sums, jnp.zeros(self.count), has_aux=True)
        kicks = np.random.default_rng(0).normal(size=old.state.y.shape)
        kicked = old.state.shifted(jnp.where((node == schedule.kick_nodes)[:, None], kicks, 0))
        inputs = kicked, tuple(amounts.sum(axis=1) for amounts in old.modes), np.eye(self.count)
        each = [linear(*jax.tree.map(lambda x, j=j: x[j], inputs)) for j in range(self.count)]
        moved, feeds, rows = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
        modes = tuple(
            np.exp(-np.array(rates))[:, None] * amounts + weights * feeds[bank][:, None]
            for (bank, rates), amounts, weights in zip(self.sources, old.modes, schedule.weights, strict=True)
        )
        products = old.products + (moved.y[:, None] * moved.y).sum(axis=-1)
        new, entry = _rescaled(old._replace(state=moved, modes=modes, products=products), schedule, node)
        own_rows = tuple(row.ravel() for row in rows)
        return advance._replace(state=(advance.state, new), ring_rows=(*advance.ring_rows, *own_rows), entries=(entry,))


@dataclass(frozen=True)
class _DisturbedRing:
    """A ring that reads as the run's own. Its derivative in `shares` is what each disturbance was at that node."""

    plain: Ring
    own: Ring
    disturbances: _Disturbances
    shares: Array

    def read(self, node: Array) -> Array:
        rows = self.own.read(node).reshape(len(self.shares), -1)
        is_stale = node <= self.disturbances.mixed_at
        rows = jnp.where(is_stale, _mixed(self.disturbances.mixing, rows), rows)
        return _with_slopes(self.plain.read(node), rows, self.shares)


@jax.custom_jvp
def _with_slopes(value: Array, slopes: Array, shares: Array) -> Array:
    """`value + shares @ slopes` where `shares` is 0, with no arithmetic on the value."""
    return value


@_with_slopes.defjvp
def _slope_of_shares(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], (tangents[2][:, None] * primals[1]).sum(axis=0)


def _rescaled(now: _Disturbances, schedule: _Schedule, node: Array) -> tuple[_Disturbances, Entry]:
    is_due, count = node == now.mixed_at + schedule.interval, len(now.logs)
    # Behind this one condition, a generated kernel skips the factorisation at all other nodes.
    mixing, lengths, is_dependent = orthonormalising(now.products / schedule.interval)
    applied = jnp.where(is_due, mixing, np.eye(count))
    logs = jnp.where(is_due, now.logs + jnp.log(lengths), now.logs)
    is_lost = jnp.where(is_due, now.is_lost | (is_dependent & (node > schedule.first + schedule.interval)), now.is_lost)
    state, modes = jax.tree.map(functools.partial(_mixed, applied), (now.state, now.modes))
    new = _Disturbances(
        state=state,
        modes=modes,
        products=jnp.where(is_due, 0, now.products),
        mixing=jnp.where(is_due, mixing, now.mixing),
        mixed_at=jnp.where(is_due, node, now.mixed_at),
        logs=logs,
        is_lost=is_lost,
    )
    block = jnp.clip(jnp.ceil((node - schedule.first) * schedule.blocks_per_node), 0, BLOCKS).astype(jnp.int32)
    return new, Entry(block, is_due, jnp.concatenate([jnp.stack([node.astype(float), is_lost.astype(float)]), logs]))


def orthonormalising(products: Array) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on inner products: the matrix that it applies, the lengths that it finds, and whether one is lost.

    Any such triangular matrix leaves the exponents as they are, so its own rounding does no harm.
    """
    rows: list[Any] = []
    lengths, is_dependent = [], jnp.asarray(False)
    for j, row in enumerate(np.eye(len(products))):
        overlaps = [(earlier * products[j]).sum() for earlier in rows]
        square, least = products[j, j] - sum(x * x for x in overlaps), _DEPENDENT * products[j, j]
        is_dependent |= ~(square > least)
        lengths.append(jnp.sqrt(jnp.maximum(square, least)))
        rows.append((row - sum(x * earlier for x, earlier in zip(overlaps, rows, strict=True))) / lengths[-1])
    return jnp.stack(rows), jnp.stack(lengths), is_dependent


def _mixed(lower: Array, vectors: Array) -> Array:
    """`lower @ vectors`, for a lower triangular matrix."""
    rows = ([lower[j, i] * vectors[i] for i in range(j + 1)] for j in range(len(lower)))
    return jnp.stack([functools.reduce(jnp.add, row) for row in rows])
