"""The calls that release 0.1.0 made to write the stores in `format_1`."""

import jax.numpy as jnp
import numpy as np

import fdejax as fx

OVER = {"alpha": [0.7, 0.9], "tau": [0.0, 1.0, 2.5]}
RUN = dict(ts=[1.0, 30.0], step=0.1)
# It has every key, and every kind of operation.
TYPED = fx.Model(
    {"S": "A - d*S - new", "I": "exp(-d*tau)*new(t-tau) - g*I^2/Gamma(2.5) - where(t < 3, 0, min(I, 1e-3)^0.5)"},
    {"alpha": 0.9, "tau": 2, "A": 10, "d": 0.1, "β": 0.01, "g": 0.03},
    {"S": "A/d", "I": 2},
    order={"S": 1, "I": "alpha"},
    terms={"new": "β*S*I"},
    history={"I": "2*exp(t)"},
    infections={"I": "exp(-d*tau)*new(t-tau)"},
    disease_free={"S": "A/d"},
)


def in_code(gain):
    def rhs(t, y, past, p):
        return {"y": jnp.dot(gain, jnp.stack([y["y"], past["tau"]["y"]]))}

    return fx.Model.from_function(rhs, states=["y"], delays=["tau"], parameters=dict(alpha=1, tau=1), initial={"y": 1})


def last_infected(model, p):
    return {"last": fx.solve(model, p, **RUN).ys["I"][-1]}


GAIN = np.array([-0.3, -0.2])
STORES = {
    "typed_model": lambda **keywords: fx.sweep(fx.solve, TYPED, OVER, **RUN, **keywords),
    "function_model": lambda **keywords: fx.sweep(fx.solve, in_code(GAIN), OVER, **RUN, **keywords),
    "own_function": lambda **keywords: fx.sweep(last_infected, TYPED, OVER, **keywords),
}
