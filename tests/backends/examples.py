"""Models and comparisons for the tests of the backends."""

import jax
import numpy as np

import fdejax as fx
from fdejax._core.backend_log import noting_backends


def staged(states):
    """An infection that passes through `states` - 1 stages, each of which infects after a delay."""
    stages = [f"I{k}" for k in range(1, states)]
    flows = ["beta*S(t-tau)*(" + " + ".join(f"{x}(t-tau)" for x in stages) + ")", *(f"g*{x}" for x in stages)]
    equations = {"S": f"r*S*(1 - S/K) - {flows[0]}"} | {x: f"{flows[k]} - {flows[k + 1]}" for k, x in enumerate(stages)}
    parameters = dict(alpha=0.9, tau=2, beta=0.004, g=0.8, r=0.2, K=90)
    return fx.Model(equations, parameters, {"S": 50} | dict.fromkeys(stages, 1), infections={"I1": flows[0]})


def random_model(random):
    """Bounded rates, with any mix of delays, orders, switches, histories and functions. `k` = 9 can blow it up."""
    states = [f"x{k}" for k in range(random.integers(1, 7))]
    delays = ["tau", "2*tau + 0.33", "0.037"][: random.integers(0, 4)]

    def factor():
        state = random.choice(states)
        read = f"{state}(t - ({random.choice(delays)}))" if delays and random.random() < 0.5 else state
        forms = ["{}", "tanh({})", "sin(k*{})", "exp(-{}^2)", "1/(1 + abs({})^1.5)", "min({}, 0.7)", "sqrt(1 + {}^2)"]
        return random.choice([*forms, "log(2 + cos({}))", "{}/Gamma(1 + k)"]).format(read)

    def term():
        weight = random.choice(["k", "0.7", "cos(t)", "where(t < day, 1, 0.3)"], p=[0.4, 0.3, 0.15, 0.15])
        return f"{random.choice(['+', '-'])} {weight}*{factor()}*{factor()}"

    equations = {x: f"-{x} {term()} {term()}" for x in states}
    equations["x0"] += " + 0.01*k^4*x0^2"
    return fx.Model(
        equations,
        dict(alpha=0.9, tau=0.5, k=0.6, day=1.234),
        {x: random.choice(["0.5", "k/2", "-0.2"]) for x in states},
        order={x: random.choice(["alpha", "alpha", "1", "alpha/2 + 0.3"]) for x in states},
        history={"x0": "0.3*cos(t)"} if random.random() < 0.3 else {},
    )


def on_backend(backend, function, *arguments):
    """`function(backend, *arguments)`, on a GPU if there is one. The notes and the program's text show what ran."""
    with noting_backends() as notes:
        lowered = jax.jit(lambda *arguments: function(backend, *arguments)).lower(*arguments)
        assert notes and all(str(note).startswith(backend) for note in notes)
        assert ("custom_call @fdejax_" in lowered.as_text()) == (backend == "generated")
        return jax.device_get(lowered.compile()(*arguments))


def assert_backends_agree(function, *arguments, rtol=1e-9):
    """Whole numbers, such as statuses, must be equal, and NaN must be in the same places."""
    generated, plain = (on_backend(backend, function, *arguments) for backend in ("generated", "xla"))
    assert jax.tree.structure(generated) == jax.tree.structure(plain)
    for (path, got), want in zip(jax.tree.leaves_with_path(generated), jax.tree.leaves(plain), strict=True):
        assert got.dtype == want.dtype
        size = np.median(sizes) if (sizes := abs(want[np.isfinite(want)].astype(float))).size else 0
        tolerance = rtol * (want.dtype.kind == "f")
        np.testing.assert_allclose(got, want, tolerance, tolerance * max(size, 1e-3), equal_nan=True, err_msg=str(path))
    assert any(
        np.isfinite(leaf).any() or not leaf.size for leaf in jax.tree.leaves(generated) if leaf.dtype.kind == "f"
    )
    return generated
