"""Whether a model's varying delays and integrals can be trusted at a given state.

An integral's quadrature is checked by a far finer rule that looks for what the nodes may have missed.

A delay kernel is narrow only where something inside it vanishes: a difference, a logarithm, or a comparison's gap.
These inner parts, called probes, vary slowly, so a scan finds their zeros, whatever states or arrays they read. The
fine rule's nodes crowd towards each zero. The method is our own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._model.language.array_steps import ARRAY_STEPS
from fdejax._model.language.formula import Formula, Tree
from fdejax._model.language.integral_pieces import Integral
from fdejax._model.language.kernel_forms import COMPARISONS, INFINITY, VARIABLE, S, op, operands_of, parts_of
from fdejax._model.system import System
from fdejax._model.variables import States
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.kronrod import kronrod, tanh_sinh
from fdejax._numerics.newton import typical_sizes

_ROUNDING = 1e-12  # allowed in a delay's length, relative to the time and to max_delay
# The largest gap allowed between two quadrature rules, relative to the integral of the integrand's magnitude.
RULES_AGREE = 1e-7
_PRESENT = 1e-3  # share of its usual size that is added to each state, so that a zero cannot hide a delay kernel

Value = Callable[[Formula, Array], Array]  # evaluates a formula at one s

_PANELS, _SCANNED = 8, 128  # the fine rule's panels, and the scan's points, in each piece
_DIPS = 4  # the dips followed for each probe. One that the quadrature misses is enough to show an error
_ZOOMS, _ZOOM_POINTS = 22, 9  # each narrows a bracket fourfold, and together they reach rounding
_MARGIN = 2e-15  # the share of a piece that is left out at each end, since a kernel may be infinite there
_LINEAR = ("add", "subtract", "negative", "multiply", "where", *ARRAY_STEPS)


def is_out_of_range(system: System, t: Any, y: States, p: Parameters, longest: Array | float = math.inf) -> Array:
    """Whether a varying delay is negative, above `longest` or undefined, though the states it reads are finite."""
    blocks = system.variables.split(y) if system.variables_in_delays else []
    lengths = [length(p, t, blocks) for length in system.varying_lengths]
    faults = [~((length >= -_ROUNDING * abs(t)) & (length <= longest * (1 + _ROUNDING))) for length in lengths]
    are_finite = [jnp.isfinite(blocks[variable]).all() for variable in sorted(system.variables_in_delays)]
    return functools.reduce(jnp.logical_and, are_finite, functools.reduce(jnp.logical_or, faults, jnp.asarray(False)))


def rules_disagree(system: System, time: float, state: Array, p: Parameters) -> Array:
    """Whether the quadrature fails to resolve the delay kernel of some integral, near a resting state."""
    return quadrature_error(system, time, state, p) > RULES_AGREE if system.integrals else jnp.asarray(False)


def quadrature_error(system: System, time: float, state: Array, p: Parameters) -> Array:
    """The largest error of the model's integrals near a resting state, relative to the integral of the magnitude.

    The reference is a far finer rule, which also covers the parts of the range that were cut off.
    """
    state, p = jax.lax.stop_gradient((state, p))
    y = system.variables.split(state + _PRESENT * typical_sizes(state, jnp.array(system.initial(p), float)))

    def value(formula: Formula, s: Array) -> Array:
        return formula(p | {VARIABLE: s}, time, y, [y] * len(system.delay_kinds))

    return jnp.array([_kernel_error(integral, value) for integral in system.integrals]).max()


def _kernel_error(integral: Integral, value: Value) -> Array:
    """The largest error of any entry, relative to the integral of the magnitude. It includes the cut-off tails."""
    before = [tail for tail in integral.left_out if tail.high == integral.pieces[0].low][:1]
    pieces = [*before, *integral.pieces, *integral.left_out[len(before) :]]

    def place(position: Array) -> tuple[Array, Array]:
        """s and its derivative. A position is a piece's number plus a share of that piece."""
        index = jnp.clip(jnp.floor(position), 0, len(pieces) - 1)
        share, found = jnp.clip(position - index, _MARGIN, 1 - _MARGIN), []
        for piece in pieces:
            low, high = value(piece.low, share), value(piece.high, share)
            way, slope = (value(Formula.of(x), share) for x in piece.bent(S))
            if piece.high.tree == INFINITY:  # half the nodes then lie within the length that was kept
                high = 2 * low - value(integral.pieces[0].low, share)
                way, slope = share / (1 - share), 1 / (1 - share) ** 2
            found.append(jnp.array([low + way * (high - low), slope * (high - low)], float))
        s, slope = lax.select_n(index.astype(np.int32), *found)
        return s, slope

    def term(position: Array, weight: Array) -> Array:
        s, slope = place(position)
        return weight * slope * value(integral.integrand, s)

    edges = jnp.linspace(0, len(pieces), _PANELS * len(pieces) + 1)
    if probes := _probes(integral.integrand.tree):
        zeros = _zeros(lambda s: jnp.concatenate([value(x, s).ravel() for x in probes]), place, len(pieces))
        edges = jnp.sort(jnp.concatenate([edges, zeros]))
    (nodes, weights, _), (fine_nodes, fine_weights) = kronrod(), tanh_sinh()
    own, widths = np.add.outer(len(before) + np.arange(len(integral.pieces)), nodes).ravel(), jnp.diff(edges)[:, None]
    terms = jax.vmap(term)(
        jnp.concatenate([own, (edges[:-1, None] + widths * fine_nodes).ravel()]),
        jnp.concatenate([np.tile(weights, len(integral.pieces)), (widths * fine_weights).ravel()]),
    )
    used, fine = terms[: own.size], terms[own.size :]
    # A factor may overflow far out in a tail, and a node may round to a singular end. Their neighbours show any loss.
    fine = jnp.where(jnp.isfinite(fine), fine, 0)
    gap, size = abs(used.sum(axis=0) - fine.sum(axis=0)), abs(fine).sum(axis=0)
    return jnp.where(jnp.isinf(size), jnp.inf, jnp.where(gap > 0, gap / size, 0)).max()


def _probes(integrand: Tree) -> list[Formula]:
    """The expressions that may vanish at some s inside a nonlinear operation of the integrand."""
    reads_s = functools.cache(lambda tree: tree == S or any(map(reads_s, operands_of(tree))))
    inner, probes = list[Tree](), list[Tree]()
    for part in filter(reads_s, parts_of(integrand)):
        if part[0] in (*COMPARISONS, "minimum", "maximum"):
            probes.append(op("subtract", *part[1:]))
        elif part[0] == "power":
            probes.append(op("subtract", part[1], 1))
        if part[0] not in _LINEAR:
            inner += operands_of(part)[part[0] == "divide" :]
    probes += [x for x in parts_of(*inner) if x[0] in ("add", "subtract", "log", "sin", "cos", "tan")]
    return [Formula.of(x) for x in dict.fromkeys(probes) if reads_s(x)]


def _zeros(probes: Callable[[Array], Array], place: Callable[[Array], tuple[Array, Array]], count: int) -> Array:
    """The positions of the lowest few dips in the magnitude of each probe."""

    def sizes(positions: Array) -> Array:
        values = jax.vmap(lambda position: probes(place(position)[0]))(positions)
        return jnp.where(jnp.isnan(values), jnp.inf, abs(values))

    grid = jnp.linspace(0, count, _SCANNED * count + 1)
    scan = sizes(grid)
    padded = jnp.pad(scan, ((1, 1), (0, 0)), constant_values=jnp.inf)
    is_dip = (scan <= jnp.minimum(padded[:-2], padded[2:])) & (scan < jnp.maximum(padded[:-2], padded[2:]))
    _, starts = lax.top_k(-jnp.where(is_dip, scan, jnp.inf).T, _DIPS)

    def refined(start: Array, probe: Array) -> Array:
        def zoom(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            points = jnp.clip(bracket[0] + bracket[1] * np.linspace(-1, 1, _ZOOM_POINTS), 0, count)
            return points[jnp.argmin(sizes(points)[:, probe])], bracket[1] * 2 / (_ZOOM_POINTS - 1)

        return lax.fori_loop(0, _ZOOMS, zoom, (grid[start], grid[1]))[0]

    return jax.vmap(refined)(starts.ravel(), jnp.repeat(np.arange(len(starts)), _DIPS))
