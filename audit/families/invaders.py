"""Models in which the state with the most infected may be invaded: by a second strain, or by an immune response."""

import numpy as np

from audit.families.parts import I, S, pick, population
from audit.parameters import Parameters
from audit.structure import Branch, Structure
from audit.terms import ZERO, exp, maximum, past, symbol


def two_strains(random: np.random.Generator) -> Structure:
    p, J = Parameters(), symbol("J")
    p.order()
    tau, hosts = p.rate("tau", 0.1, 100), population(p, "recruitment")
    n, mu = hosts.size, hosts.deaths
    g, h = (mu + p.rate(f"g_{x}", 0.01, 1) + p.rate(f"d_{x}", 1e-4, 0.5, switch=True) for x in "IJ")
    # Strains that saturate can coexist. Otherwise one excludes the other.
    saturates = pick(random, [True, True, False])
    a = p.rate("a_I", 0.1, 1e4, 1 / n, switch=True) if saturates else ZERO
    b = p.rate("a_J", 0.1, 1e4, 1 / n) if saturates else ZERO
    beta, gamma = p.contact("beta_I", n / g), p.contact("beta_J", n / h)
    s = pick(random, [S, past(S, tau)])
    first, second = (rate * s * past(x, tau) / (1 + k * past(x, tau)) for rate, x, k in ((beta, I, a), (gamma, J, b)))
    lost = pick(random, [first + second, beta * S * I / (1 + a * I) + gamma * S * J / (1 + b * J)])

    balance, held_by_first = hosts.growth - g * I - h * J, {"S": g * (1 + a * I) / beta}
    branches = [Branch({"S": n}), Branch(held_by_first, "I", balance, n)]
    branches += [Branch({"S": h * (1 + b * J) / gamma}, "J", balance, n)]
    branches += [Branch(held_by_first | {"J": (gamma * S / h - 1) / b}, "I", balance, n)] if saturates else []
    return Structure(
        p,
        {"S": hosts.growth - lost, "I": first - g * I, "J": second - h * J},
        {"S": 0.98 * n, "I": 0.01 * n, "J": 0.01 * n},
        branches,
        {"I": first, "J": second},
        r0=maximum(beta * n / g, gamma * n / h),
        invaders={"I": beta * S - g, "J": gamma * S - h},
    )


def virus(random: np.random.Generator) -> Structure:
    """Healthy cells x, infected cells y, virus v and an immune response z."""
    p, (x, y, v, z) = Parameters(), map(symbol, "xyvz")
    p.order()
    tau, n, d = p.rate("tau", 0.1, 30), p.rate("n", 1e2, 1e7), p.rate("d", 0.005, 0.2)
    a, k, u = p.rate("a", 0.2, 2), p.rate("k", 1, 1000), p.rate("u", 0.5, 10)
    b, kill = p.rate("b", 0.02, 1), p.rate("kill", 1e-3, 1)
    c = p.rate("c", 0.5, 300, a * b / (d * n))
    saturation = p.rate("s", 0.01, 100, a * u / (k * d * n), switch=True)
    cure = p.rate("cure", 0.01, 1, switch=True)
    place = pick(random, ["response", "infection", "both"])
    lag = p.rate("lag", 0.1, 10) if place == "both" else tau
    survivors = exp(-p.rate("m", 1e-3, 0.2, switch=True) * lag) if place == "both" else 1
    r0_per_beta = survivors * n * k / ((a + cure) * u)
    beta = p.contact("beta", r0_per_beta)

    force = beta * v / (1 + saturation * v)
    late = survivors * beta * past(x, lag) * past(v, lag) / (1 + saturation * past(v, lag))
    new = force * x if place == "response" else late
    response = c * y * z if place == "infection" else c * past(y, tau) * past(z, tau)
    rest, excess = {"v": k * y / u, "x": (d * n + cure * y) / (d + force)}, new / y - a - cure
    return Structure(
        p,
        {
            "x": d * n - d * x - force * x + cure * y,
            "y": new - (a + cure) * y - kill * y * z,
            "v": k * y - u * v,
            "z": response - b * z,
        },
        {"x": 0.9 * n, "y": 0.001 * n, "v": 0.01 * n, "z": 1},
        [Branch({"x": n}), Branch(rest, "y", excess, n), Branch({"y": b / c} | rest | {"z": excess / kill})],
        {"y": new, "v": ZERO},
        r0=beta * r0_per_beta,
        delays=("tau", "lag") if place == "both" else ("tau",),
        invaders={"z": c * y - b},
    )
