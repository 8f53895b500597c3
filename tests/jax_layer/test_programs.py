"""The interpreter of traced programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fdejax._jax.programs import CALLS, UnsupportedError, interpret, performed


def only_arithmetic(operation, given):
    return performed(operation, given) if operation.primitive.name in ("add", "mul") else None


def test_calls_literals_and_constants_need_no_rule():
    weights = np.array([1.0, 2.0])
    traced = jax.make_jaxpr(lambda x: jax.jit(lambda y: 3 * y)(x) + weights)(np.ones(2))
    (result,) = interpret(traced, [np.array([5.0, 7.0])], only_arithmetic, entered=CALLS).results
    np.testing.assert_array_equal(result, [16, 23])


def test_a_primitive_that_the_rule_does_not_know_is_refused():
    with pytest.raises(UnsupportedError, match="`sin`"):
        interpret(jax.make_jaxpr(lambda x: 2 * jnp.sin(x))(1.0), [1.0], only_arithmetic)
