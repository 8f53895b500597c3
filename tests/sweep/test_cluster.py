import itertools
import os
import signal

import jax.numpy as jnp
import numpy as np
import pytest

import fdejax as fx
from fdejax._sweep.execution.cluster import Cluster
from tests.sweep.toys import assert_same_bits, decay, model

distributed = pytest.importorskip("distributed")

OVER = {"k": np.linspace(0.1, 2, 40), "alpha": np.linspace(0.5, 1, 30)}


@pytest.fixture(scope="module")
def client():
    keywords = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"})
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, silence_logs=50, env={"JAX_PLATFORMS": "cpu"}, **keywords
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_each_worker_compiles_once(client, tmp_path):
    def compilations():
        import jax

        from fdejax._sweep.execution import programs

        return programs._compiler_for(jax.devices()[0]).cache_info().misses

    before = client.run(compilations)
    expected = fx.sweep(decay, model, OVER, ts=[1.0, 2.0])
    assert_same_bits(fx.sweep(decay, model, OVER, ts=[1.0, 2.0], client=client), expected)
    assert_same_bits(fx.sweep(decay, model, OVER, ts=[1.0, 2.0], client=client, store=tmp_path), expected)
    fx.sweep(decay, model, OVER, params={"tau": 4}, ts=[3.0, 4.0], client=client)
    assert [count - before[worker] for worker, count in client.run(compilations).items()] == [1, 1]


def test_a_function_model_and_a_closure(client):
    scale = 3.0
    own = fx.Model.from_function(
        lambda t, y, past, p: {"y": -scale * p["k"] * jnp.sin(past["tau"]["y"])},
        states=["y"],
        delays=["tau"],
        parameters={"alpha": 0.9, "tau": 1, "k": 1},
        initial={"y": 1},
    )

    def rate(model, p):
        return scale + model._system.rates(0.0, [0.0], [[p["alpha"]]], p)[0]

    ds = fx.sweep(rate, own, OVER, client=client)
    np.testing.assert_allclose(ds["rate"], 3 - 3 * np.outer(OVER["k"], np.sin(OVER["alpha"])), atol=1e-14)


def test_killing_a_worker_changes_nothing(client, monkeypatch):
    submit, futures, killed = Cluster.submit, [], []

    def submit_and_kill(self, *task):
        futures.append(submit(self, *task))
        if len(futures) == 10:
            holder = client.who_has([self._job])[self._job.key][0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)
        return futures[-1]

    monkeypatch.setattr(Cluster, "submit", submit_and_kill)
    ds = fx.sweep(decay, model, OVER, ts=[1.0, 2.0], client=client)
    assert killed
    assert_same_bits(ds, fx.sweep(decay, model, OVER, ts=[1.0, 2.0]))


def test_a_lost_scheduler_is_named_and_the_store_goes_on(tmp_path, monkeypatch):
    keywords = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"})
    submit, count = Cluster.submit, itertools.count()
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **keywords
    ) as cluster:

        def close_and_submit(self, *task):
            if next(count) == 6:
                cluster.close()
            return submit(self, *task)

        monkeypatch.setattr(Cluster, "submit", close_and_submit)
        with distributed.Client(cluster.scheduler_address, set_as_default=False, timeout=1) as own:  # noqa: SIM117
            with pytest.raises(fx.FdejaxError, match="scheduler was lost"):
                fx.sweep(decay, model, OVER, ts=[1.0, 2.0], client=own, store=tmp_path)
    resumed = fx.sweep(decay, model, OVER, ts=[1.0, 2.0], store=tmp_path)
    assert_same_bits(resumed, fx.sweep(decay, model, OVER, ts=[1.0, 2.0]))
