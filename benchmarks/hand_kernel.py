"""Builds `hand_kernel.cpp` for a CPU core or a GPU. It takes the product's weights, and on a GPU its launcher."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fdejax._model.operators import Caputo, Modes
from fdejax._simulate.backends.generated import toolchain

_RING = 128
_KERNEL = Path(__file__).with_suffix(".cpp").read_text()
_FOR_A_CORE = """
typedef double Real __attribute__((vector_size(8 * WIDTH)));
typedef int Whole __attribute__((vector_size(4 * WIDTH)));
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 64")
#define PARKED
#define STRIDE 1
#define WHOLE(x) __builtin_convertvector(x, Whole)
#define REAL(x) __builtin_convertvector(x, Real)
INLINE Real RECALL(const Real* ring, Whole row) {
  Real found;
  UNROLL for (int lane = 0; lane < WIDTH; ++lane) found[lane] = ring[row[lane]][lane];
  return found;
}
KERNEL
extern "C" __attribute__((visibility("default"))) void run(const double* all, double* out, int groups) {
  for (int group = 0; group < groups; ++group) {
    Real given[rows], weights[MODES], ring[2 * RING], last;
    __builtin_memcpy(given, all + group * rows * WIDTH, sizeof given);
    march(given, weights, ring, &last);
    __builtin_memcpy(out + group * WIDTH, &last, sizeof last);
  }
}
"""
_FOR_A_GPU = """
using Real = double;
using Whole = int;
#ifdef __CUDACC__
#define INLINE __device__ __forceinline__
extern __shared__ double fast_memory[];
#else
#define INLINE inline
#endif
#define UNROLL _Pragma("unroll")
#define PARKED volatile
#define STRIDE WIDTH
#define WHOLE(x) int(x)
#define REAL(x) double(x)
#define RECALL(ring, row) ring[(row) * STRIDE]
KERNEL
extern "C" __global__ void __launch_bounds__(WIDTH)
fdejax_kernel(const double*, const double* given, double* out, char* rings, long long, long long) {
  const long long group = blockIdx.x, lane = threadIdx.x;
  double* ring = (double*)rings + group * 2 * RING * WIDTH + lane;
  march(given + group * rows * WIDTH + lane, fast_memory + lane, ring, out + group * WIDTH + lane);
}
"""


def _prepared(frame: str, width: int, alphas: np.ndarray, taus: np.ndarray, step: float, steps: int) -> tuple[str, Any]:
    assert (taus >= 2 * step).all() and (taus < (_RING - 2) * step).all()
    operator, modes = Caputo(), Modes.serving(steps, rtol=1e-3)
    weights = jax.device_get(operator.weights(alphas, {}, step, modes))
    given = np.vstack([*weights[:4], taus / step, weights.decaying])
    decays, starts = np.exp(-operator.decay_rates(modes)), operator.starting_amounts(modes)
    names = dict(WIDTH=width, RING=_RING, STEPS=steps, MODES=len(decays))
    names |= {name: ", ".join(map(float.hex, values)) for name, values in dict(DECAYS=decays, STARTS=starts).items()}
    source = "".join(f"#define {name} {value}\n" for name, value in names.items()) + frame.replace("KERNEL", _KERNEL)
    return source, given.reshape(len(given), -1, width).transpose(1, 0, 2).copy()


def on_a_core(alphas: np.ndarray, taus: np.ndarray, step: float, steps: int) -> Callable[[], np.ndarray]:
    """A function that gives I at the last step of each trajectory."""
    source, given = _prepared(_FOR_A_CORE, toolchain.compiler().vector_bytes // 8, alphas, taus, step, steps)
    library, out = toolchain.load(source), np.empty(len(alphas))

    def run() -> np.ndarray:
        library.run(ctypes.c_void_p(given.ctypes.data), ctypes.c_void_p(out.ctypes.data), len(given))
        return out

    return run


def on_a_gpu(gpus: Any, alphas: np.ndarray, taus: np.ndarray, step: float, steps: int) -> Callable[[], jax.Array]:
    """The same, with its arguments and its result left on the device."""
    source, given = _prepared(_FOR_A_GPU, 32, alphas, taus, step, steps)
    key = gpus.add(source, threads=32, shared_bytes=given[0].nbytes)
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(len(given), 1, 32), (2 * _RING * len(alphas),)]]
    call = jax.jit(lambda given: jax.ffi.ffi_call(gpus.target, shapes)(np.zeros(1), given, kernel=key)[0].ravel())
    return functools.partial(call, jax.device_put(given))
