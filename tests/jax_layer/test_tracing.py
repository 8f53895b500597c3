import gc

import jax
import jax.numpy as jnp
import pytest

from fdejax._jax.cache import hurried


def test_a_hurried_trace_is_the_same_program():
    def traced():
        return str(jax.make_jaxpr(lambda x: jnp.sin(x) * x + 1)(1.0))

    with hurried():
        quickly = traced()
    assert quickly == traced()


def test_an_error_keeps_its_cause_and_the_collector_runs_again():
    cause = KeyError("beta")
    with pytest.raises(ValueError, match="unknown") as caught, hurried():
        raise ValueError("unknown") from cause
    assert caught.value.__cause__ is cause
    assert gc.isenabled()


def test_a_collector_that_the_user_stopped_stays_stopped():
    gc.disable()
    try:
        with hurried():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
