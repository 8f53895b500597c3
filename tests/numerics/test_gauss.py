"""The inverse as a primitive, which is lowered to LAPACK or to plain operations by the size of the batch."""

import jax
import numpy as np
import pytest

from fdejax._jax.lapack import calls_lapack
from fdejax._numerics.inverse import inverse_and_sign


def matrices(shape, size, kind):
    """With a zero diagonal, so that rows must be exchanged."""
    real, imaginary = np.random.default_rng(size).normal(size=(2, *shape, size, size)) * (1 - np.eye(size))
    return real + 1j * imaginary if kind is complex else real


@pytest.mark.parametrize(
    ("shape", "size", "kind", "by_lapack"),
    [((), 5, complex, False), ((), 24, float, True), ((2, 3), 11, complex, True), ((30,), 11, float, False)],
)
def test_each_lowering_agrees_with_numpy(shape, size, kind, by_lapack):
    given = matrices(shape, size, kind)
    lowered = jax.jit(inverse_and_sign).trace(given).lower(lowering_platforms=("cpu",))
    assert calls_lapack(lowered.as_text()) == by_lapack
    inverse, sign = jax.jit(inverse_and_sign)(given)
    np.testing.assert_allclose(inverse, np.linalg.inv(given), atol=1e-9)
    np.testing.assert_allclose(sign, np.linalg.slogdet(given).sign, atol=1e-11)


@pytest.mark.parametrize("size", [4, 12])
def test_a_singular_matrix_has_entries_that_are_not_finite(size):
    given = matrices((), size, float)
    given[:, 2] = 0
    assert not np.isfinite(jax.jit(inverse_and_sign)(given)[0]).all()


def test_derivatives_along_a_batch_agree_with_differences():
    given, *directions = matrices((3,), 4, complex)
    slopes = jax.jit(jax.vmap(lambda along: jax.jvp(inverse_and_sign, (given,), (along,))[1], in_axes=1))
    ahead, behind = (given + step * np.array(directions) for step in (1e-6, -1e-6))
    inverses, signs = slopes(np.stack(directions, axis=1))
    np.testing.assert_allclose(inverses, (np.linalg.inv(ahead) - np.linalg.inv(behind)) / 2e-6, atol=1e-6)
    np.testing.assert_allclose(
        signs, (np.linalg.slogdet(ahead).sign - np.linalg.slogdet(behind).sign) / 2e-6, atol=1e-6
    )
