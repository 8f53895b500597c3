"""Each operation that the generator covers, against JAX itself, at ordinary and extreme arguments."""

import itertools
import platform
import shlex
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax

from fdejax._jax import machine_loop
from fdejax._simulate.backends import choice, lane_program
from fdejax._simulate.backends.generated import gpu_layouts, toolchain
from fdejax._simulate.backends.loop import Advance, Loop, Operands
from fdejax._simulate.backends.primitive import run_loop
from fdejax._simulate.backends.xla import run as xla

pytestmark = pytest.mark.usefixtures("compiler")
NUMBERS = [0, -0.0, 0.3, -0.5, 1, -1, 2.5, -3, 3.5, 17.2, -40.7, 3e9, -1e30, np.inf, -np.inf, np.nan]
TABLE, MATRIX = np.linspace(-2, 5, 30) ** 3, np.arange(12.0).reshape(3, 4) - 4


def arithmetic(x, y):
    names = (
        "exp exp2 expm1 log log1p sqrt cbrt floor ceil round trunc sign abs square reciprocal isfinite isnan signbit"
    )
    names += " sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
    pairs = "add subtract multiply divide maximum minimum power arctan2 fmod less_equal not_equal logaddexp heaviside"
    whole, other = x.astype(jnp.int32), y.astype(jnp.int32)
    return {
        **{name: getattr(jnp, name)(x) for name in names.split()},
        **{name: getattr(jnp, name)(x, y) for name in pairs.split()},
        **{name: getattr(special, name)(x) for name in ("erf", "erfc", "expit", "gammaln", "gammasgn")},
        "digamma": special.digamma(jnp.clip(x, -50, 50) + 0.125),
        "powers": [x**-2, x**5, x**2.0, lax.rsqrt(x), x / 7, lax.round(x), jnp.clip(x, -1, 2)],
        "logic": [(x > 0) ^ (y > 0), ~(x > y) | (y == 1), (x > 0) > (y > 0), jnp.where(x, y, 3)],
        "integers": [
            whole,
            lax.div(whole, other),
            lax.rem(whole, other),
            whole % 5,
            whole << 2,
            whole >> other,
            ~whole,
        ],
        "casts": [x.astype(jnp.float32), x.astype(jnp.int64).astype(float), (x > 0) * 2, abs(whole)],
    }


def arrays(x, y):
    row = jnp.array([x, y, 2, x * y])
    square, place = jnp.outer(row, row), jnp.clip(x, -50, 50).astype(int)
    return {
        "moves": [
            square.T[1:, ::2],
            row[::-1],
            jnp.roll(row, 1),
            jnp.tile(row, 2),
            jnp.pad(row, 1),
            *jnp.split(row, 2),
        ],
        "indexing": [row[np.array([3, 0, 0])], jnp.diag(square), jnp.tril(square), square.reshape(2, 8)[1]],
        "updates": [row.at[1].set(x), row.at[np.array([0, 0, 2])].add(y), row.at[1:3].multiply(x)],
        "computed places": [
            row[place],
            jnp.asarray(TABLE)[place],
            jnp.take(TABLE, place),
            jnp.interp(x, TABLE, -TABLE),
        ],
        "sums": [
            jnp.clip(square, -1e3, 1e3).sum(0),  # or rounding would decide what is left of 1e60 - 1e60
            abs(square).sum(0),
            row.prod(),
            jnp.nan_to_num(square).max(),
            jnp.cumsum(row),
            (row > 0).all(),
            jnp.arange(4) * x,
        ],
        "places": [row.argmax(), square.argmin(0), jnp.select([x > 1, y > 1], [x, y], 7)],
        "products": [MATRIX @ jnp.tanh(row), jnp.einsum("ij,ij->i", square, square), jnp.polyval(TABLE[:3], x)],
        "control": [
            lax.cond(x > y, jnp.exp, jnp.sin, x),
            lax.switch(place, [jnp.cos, jnp.negative, jnp.tanh], y),
            lax.fori_loop(0, 3, lambda k, total: total * y + k, x),
            jax.checkpoint(jnp.sin)(x),
            jax.nn.softplus(x),
        ],
    }


@dataclass(frozen=True)
class Apply:
    function: object

    def __call__(self, constants, state, notes, node, sums, rings):
        # Going through the state keeps the work within the loop.
        return Advance(constants, self.function(*state), (), (), ())


def in_a_kernel(function, x, y, backend="generated"):
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x, y))
    loop = Loop(Apply(function), (), (), 2, 0, True, backend)
    return run_loop(loop, Operands(np.int32(2), np.int32(0), (x, y), (0 * x, 0 * y), blank, (), (), (), ())).notes


def assert_like_jax(function, dtype, one_by_one=False, backend="generated"):
    x, y = np.array(list(itertools.product(NUMBERS, repeat=2)), dtype).T
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        want = jax.jit(jax.vmap(function))(x, y)
        each = (lambda f: lambda *xs: lax.map(lambda pair: f(*pair), xs)) if one_by_one else jax.vmap
        got = jax.jit(each(lambda x, y: in_a_kernel(function, x, y, backend)))(x, y)
    for (path, found), expected in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(want), strict=True):
        assert found.dtype == expected.dtype
        tolerance = 0 if found.dtype.kind != "f" else 1e-12 if dtype == np.float64 else 2e-5
        is_close = np.isclose(found, expected, tolerance, tolerance / 10, equal_nan=True).reshape(len(x), -1).all(1)
        assert is_close.all(), (path, *(values[~is_close][:4] for values in (x, y, found, expected)))


@pytest.mark.parametrize("function", [arithmetic, arrays])
@pytest.mark.parametrize(("dtype", "one_by_one"), [(np.float64, False), (np.float32, False), (np.float64, True)])
def test_operations_on_a_cpu(function, dtype, one_by_one):
    assert_like_jax(function, dtype, one_by_one)


@pytest.mark.parametrize("function", [arithmetic, arrays])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_operations_written_out_for_xla(function, dtype, monkeypatch):
    made, scalar_step = [], xla.scalar_step
    monkeypatch.setattr(xla, "_MOST_SCALAR_OPERATIONS", 10_000)
    monkeypatch.setattr(xla, "scalar_step", lambda *given: made.append(given) or scalar_step(*given))
    assert_like_jax(function, dtype, backend="xla")
    assert bool(made) == machine_loop.IS_AVAILABLE


@dataclass(frozen=True)
class Divide:
    def __call__(self, constants, state, notes, node, sums, rings):
        return Advance(constants[0], state / constants[1], (), (), ())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_gpu_divides_by_a_constant_as_exactly_as_a_cpu(dtype, host_gpu):
    """It multiplies by the reciprocal, and corrects that once."""
    random = np.random.default_rng(0)
    ordinary = random.normal(size=(2, 256)) * 10 ** random.uniform(-8, 8, (2, 256))
    ordinary[0, :128] = ordinary[1, :128]
    x, y = np.hstack([np.array(list(itertools.product(NUMBERS, repeat=2))).T, ordinary]).astype(dtype)

    def divided(x, y):
        loop = Loop(Divide(), (), (), 2, 0, True, "generated")
        return run_loop(loop, Operands(np.int32(2), np.int32(0), (x, y), 0 * x, 0 * x, (), (), (), ())).notes

    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(jax.jit(jax.vmap(divided))(x, y), x / y)
        assert (x * (1 / y) != x / y)[-256:].any() and "= quotient(" in host_gpu.sources[-1]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it builds for older x86 processors")
@pytest.mark.parametrize(("processor", "size"), [("x86-64", 16), ("haswell", 32)])
def test_narrower_registers(processor, size, compiler, monkeypatch):
    if compiler.vector_bytes <= size:
        pytest.skip("this processor's own registers are no wider, and the other tests use those")
    monkeypatch.setenv("CXX", shlex.join([*compiler.command, f"-march={processor}"]))
    assert toolchain.compiler().vector_bytes == size
    for dtype in (np.float32, np.float64):
        assert_like_jax(lambda x, y: jnp.where(x > y, jnp.exp(-abs(x)) + jnp.log(y), abs(x) ** y), dtype)


@pytest.mark.parametrize("function", [arithmetic, arrays])
def test_operations_compile_for_a_gpu(function, cuda_compiler, monkeypatch):
    cubins = []

    def also_for_a_gpu(loop, batch):
        program = lane_program.trace(loop, batch)
        cubins.append(gpu_layouts.build_in(next(gpu_layouts.layouts(program, 80)), program, 80).cubin)
        return choice.run_anywhere(loop, batch)

    monkeypatch.setitem(choice._GENERATED, "cpu", also_for_a_gpu)
    for dtype in (np.float64, np.float32):
        traced = jax.jit(jax.vmap(lambda x: in_a_kernel(function, x, 1 - x))).trace(np.ones(2, dtype))
        traced.lower(lowering_platforms=("cpu",))
    assert [cubin.image[:4] for cubin in cubins] == [b"\x7fELF"] * 2
