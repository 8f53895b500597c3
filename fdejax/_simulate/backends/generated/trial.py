"""No kernel is trusted on a kind of GPU until some of its points have given the CPU's answers there.

A program is compiled before its points are known. While its kernel is on trial, it therefore holds the comparison,
and also the loop on XLA, which takes over if the comparison fails. The verdict is cached, so later programs hold the
kernel alone or the loop alone.

Rounding differs between processors, and chaos or a near tie can amplify that without limit. So the CPU also runs
twins of each point, whose inputs are nudged by more than rounding would. An output may differ by a multiple of
what its twins do.
"""

import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.backend_log import warn_of_fallback
from fdejax._jax.cache import earlier_finding, keep_finding
from fdejax._simulate.backends.generated.cpu import CpuKernel
from fdejax._simulate.backends.generated.launch import HEADER, MASK_WORD, STEPS_WORD, TABLE_ROWS_WORD, Words
from fdejax._simulate.backends.loop import CompilerError
from fdejax._simulate.backends.program import Program

_POINTS = 48
# The same points also take a brief run, which is too short for chaos to hide an error. Its inputs of 0 are replaced
# by a small number, since a term with a weight of 0, such as the whole memory at order 1, would go untried.
_BRIEF_STEPS, _SMALL = 256, 2.0**-20
# A few twins clear nearly every output. More are run before one is condemned, since a few may agree by chance.
_FIRST_TWINS, _MOST_TWINS = 3, 32
_TWIN_MARGIN = 100
# An output may be a small difference of large numbers. So it may also be off by this many roundings of the largest.
_CANCELLATION = 64
_SHARP = 1000  # an output tells something if its allowance is at most so many times the tolerance

Launch = Callable[[Words], tuple[Array, Array]]  # gives a row of outputs for each lane, and the GPU's number


class _Precision(NamedTuple):
    dtype: type[np.floating]
    nudge: float
    tolerance: float  # relative, for an output that no nudge moves


_DOUBLE, _SINGLE = _Precision(np.float64, 1e-13, 1e-10), _Precision(np.float32, 1e-6, 2e-5)


class Agreement(NamedTuple):
    """How a kernel's outputs compare with the CPU's, for each lane."""

    differs: np.ndarray
    is_telling: np.ndarray  # whether the run stayed finite, and calm enough for an error to show


class Reference:
    """A program on the CPU. The kernel that it is to judge has been printed, which settles the order of the inputs."""

    def __init__(self, program: Program, lanes: int) -> None:
        self._kernel, graph = CpuKernel(program, lanes), program.graph
        self._precision = _SINGLE if any(graph[value].dtype == "float32" for value in program.varying) else _DOUBLE
        shared, own = (program.inputs.is_real(has_lanes=has_lanes) for has_lanes in (False, True))
        self.is_real = Words(np.concatenate([np.zeros(len(HEADER), bool), shared]), own)
        self._real_notes, self._real_columns = (
            [graph[value].dtype.startswith("float") for value in values] for values in (program.notes, program.writes)
        )

    def compare(self, words: Words, found: np.ndarray) -> Agreement:
        """`found` has a row of outputs for each lane of `words`."""
        (dtype, _, tolerance), expected = self._precision, self._kernel.in_numpy(words)
        is_real = np.array(self._real_notes + self._real_columns * int(words.shared[TABLE_ROWS_WORD]))
        sizes = np.where(np.isfinite(expected) & is_real, abs(expected), 0)
        rounding = np.finfo(dtype).eps * sizes.max(axis=1, keepdims=True) + np.finfo(dtype).tiny
        least = tolerance * sizes + _CANCELLATION * rounding * is_real
        gaps, allowed, random = _gaps(found, expected), least, np.random.default_rng(0)
        for twin in range(_MOST_TWINS):
            if twin >= _FIRST_TWINS and (gaps <= allowed).all():
                break
            moved = _gaps(self._kernel.in_numpy(self._nudged(words, random)), expected, _TWIN_MARGIN)
            allowed = np.maximum(allowed, moved)

        unrun = words.shared.copy()
        unrun[STEPS_WORD] = 0
        blank = self._kernel.in_numpy(words._replace(shared=unrun))
        is_lost = (np.isnan(expected) & ~np.isnan(blank)) | (np.isinf(expected) & np.isfinite(blank))
        is_sharp = (expected != blank) & (sizes > 0) & (allowed <= _SHARP * tolerance * sizes)
        return Agreement((gaps > allowed).any(axis=1), is_sharp.any(axis=1) & ~is_lost.any(axis=1))

    def _nudged(self, words: Words, random: np.random.Generator) -> Words:
        def nudged(values: np.ndarray, is_real: np.ndarray) -> np.ndarray:
            return values * (1 + self._precision.nudge * is_real * random.normal(size=values.shape))

        with np.errstate(all="ignore"):
            return Words(*map(nudged, words, self.is_real))


def _gaps(found: np.ndarray, expected: np.ndarray, factor: float = 1) -> np.ndarray:
    """Infinite where only one is finite. Whether an overflow ends in infinity or in NaN is a matter of rounding."""
    with np.errstate(all="ignore"):
        apart = np.where(np.isfinite(found) == np.isfinite(expected), 0, np.inf)
        return np.where(np.isfinite(found) & np.isfinite(expected), factor * abs(found - expected), apart)


class Trial:
    """What is known of one kernel on this process's GPUs. Its `str` says what takes the steps."""

    def __init__(self, identity: Hashable, kinds: Mapping[int, str], withdraw: Callable[[], None]) -> None:
        """`identity` stands for the machine code, and `kinds` names the kind of each GPU by its number."""
        self._identity, self._kinds, self._withdraw = identity, kinds, withdraw
        self._lock = threading.RLock()
        faults = (earlier_finding((identity, kind, "fault")) for kind in set(kinds.values()))
        self.fault: str = next(filter(None, faults), "")
        # A pass names the kind of GPU, and says whether the points tried the rings too.
        self._passes = {(kind, True) for kind in kinds.values() if earlier_finding((identity, kind, "passed"))}

    def __str__(self) -> str:
        return f"xla on cuda: {self.fault}" if self.fault else "generated on cuda"

    @property
    def is_passed(self) -> bool:
        return not self.fault and all((kind, True) in self._passes for kind in self._kinds.values())

    def condemn(self, ordinal: int, what: str) -> None:
        with self._lock:
            if not self.fault:
                self.fault = f"the generated kernel {what} on the {self._kind(ordinal)}"
                keep_finding((self._identity, self._kind(ordinal), "fault"), self.fault)
                self._withdraw()

    def launch(self, launch: Launch, program: Program, words: Words, *, is_forced: bool) -> tuple[Array, Array]:
        """The kernel's outputs, and whether they may be used. A failed trial is an error if the kernel `is_forced`."""
        lanes = np.unique(np.linspace(0, len(words.own) - 1, _POINTS).round().astype(int))
        reference, sample = Reference(program, len(lanes)), words._replace(own=words.own[lanes])
        many = words._replace(own=words.own[np.resize(lanes, _POINTS)])  # more than one block, however few the points
        filled = Words(*(jnp.where(r & (x == 0), _SMALL, x) for x, r in zip(many, reference.is_real, strict=True)))
        brief = filled._replace(shared=filled.shared.at[STEPS_WORD].set(_BRIEF_STEPS))
        (outputs, ordinal), (brief_outputs, _) = launch(words), launch(brief)
        has_rings = bool(program.rings)

        def may_be_used(ordinal: Any, bits: Any) -> np.bool_:
            runs = jax.tree.map(lambda halves: np.array(halves).view(np.float64)[..., 0], bits)
            self._judge(reference, int(np.asarray(ordinal)[0]), runs, has_rings)
            if self.fault and is_forced:
                raise CompilerError(f'backend="generated" cannot be used: {self.fault}.')
            if self.fault:
                warn_of_fallback(self.fault)
            return np.bool_(not self.fault)

        # A callback's thread may not be in 64-bit mode, and would then round doubles. So they travel as bits.
        runs = [(sample, outputs[lanes]), (brief, brief_outputs)]
        bits = jax.tree.map(lambda doubles: lax.bitcast_convert_type(doubles, np.uint32), runs)
        return outputs, jax.pure_callback(may_be_used, jax.ShapeDtypeStruct((), bool), ordinal, bits)

    def _judge(self, reference: Reference, ordinal: int, runs: list[tuple[Words, np.ndarray]], has_rings: bool) -> None:
        # The rings are tried only if some delay is two steps or more, and a run is long enough to go round them.
        steps, mask = runs[0][0].shared[[STEPS_WORD, MASK_WORD]]
        kind, tries_all = self._kind(ordinal), bool(1 < mask < max(steps, _BRIEF_STEPS)) or not has_rings
        with self._lock:
            if self.fault or not self._passes.isdisjoint({(kind, True), (kind, tries_all)}):
                return
            whole, brief = (reference.compare(*run) for run in runs)
            differs = whole.differs if whole.differs.any() else brief.differs
            if differs.any():
                self.condemn(ordinal, f"differed from the CPU's at {differs.sum()} of {len(differs)} points")
            elif brief.is_telling.mean() >= 1 / 4:
                self._passes.add((kind, tries_all))
                if tries_all:
                    keep_finding((self._identity, kind, "passed"), True)

    def _kind(self, ordinal: int) -> str:
        return self._kinds.get(ordinal, f"GPU numbered {ordinal}")
