import jax
import pytest


@pytest.fixture(autouse=True)
def on_the_cpu(monkeypatch):
    """These tests count batches and compare bits, and an accelerator has others of both."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")  # for the processes that they start
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
