"""Models of many states, against their modes in closed form, and against a model of one mode."""

import re

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import fdejax as fx

CELLS = 24
LINKED = fx.Model(
    {"x[i]": "-a[i]*x[i] + gain*sum(W[i, j]*tanh(x[j](t - tau)), j)"},
    dict(alpha=0.9, tau=1, gain=1, a=np.ones(CELLS), W=np.eye(CELLS)),
    {"x": 0},
    dimensions={"cell": CELLS},
)
SHIFT, SAME = np.roll(np.eye(CELLS), 1, axis=0), np.eye(CELLS)
UNITS = 10 ** np.random.default_rng(0).uniform(-5, 5, CELLS)
TURNS, WAVES = np.exp(2j * np.pi * np.arange(CELLS) / CELLS), np.cos(np.pi * np.arange(1, CELLS + 1) / (CELLS + 1))
RANDOM = np.random.default_rng(1).normal(size=(CELLS, CELLS)) / 3
# Each matrix, with its eigenvalues.
GRAPHS = {
    "a ring": (0.5 * SHIFT + 0.3 * SHIFT.T - 1.5 * SAME, 0.5 / TURNS + 0.3 * TURNS - 1.5),
    "a ring in mixed units": ((SHIFT - 1.5 * SAME) * UNITS / UNITS[:, None], TURNS - 1.5),
    "all to all": (np.ones((CELLS, CELLS)) / CELLS - 2.5 * SAME, np.array([-1.5] + [-2.5] * (CELLS - 1))),
    "a chain with a drift": (np.eye(CELLS, k=1) * 40 + np.eye(CELLS, k=-1) / 160 - 1.2 * SAME, WAVES - 1.2),
    "a one-way chain": (np.eye(CELLS, k=-1) * 3 - 2 * SAME, np.full(CELLS, -2.0)),
    "random links": (RANDOM, np.linalg.eigvals(RANDOM)),
}


def sequences(gains, alpha):
    """The frequency and the first delay at which s^α + 1 = g exp(-sτ) has a root iω, for each |g| > 1."""
    gains, cosine = gains[abs(gains) > 1], np.cos(alpha * np.pi / 2)
    omegas = (np.sqrt(cosine**2 - 1 + abs(gains) ** 2) - cosine) ** (1 / alpha)
    return omegas, np.angle(gains / ((1j * omegas) ** alpha + 1)) % (2 * np.pi) / omegas


def count(gains, alpha, tau):
    omegas, delays = sequences(gains, alpha)
    at_zero = (abs(np.angle(gains - 1)) < alpha * np.pi / 2).sum()
    return at_zero + 2 * np.maximum(np.ceil((tau - delays) * omegas / (2 * np.pi)), 0).sum()


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_first_crossing_and_the_counts_are_those_of_the_modes(graph):
    weights, gains = GRAPHS[graph]
    found, (omegas, delays) = fx.critical_delay(LINKED, {"W": weights}), sequences(gains, 0.9)
    np.testing.assert_allclose([found.tau_star, found.omega], [delays.min(), omegas[delays.argmin()]], rtol=1e-10)
    assert found.stable_at_zero == (count(gains, 0.9, 0) == 0)
    s, tau_star = 1j * float(found.omega), float(found.tau_star)
    assert found.transversality == pytest.approx((-s / (0.9 * s**-0.1 / (s**0.9 + 1) + tau_star)).real, rel=1e-7)
    for tau in (0, 1.3, 9):
        assert fx.stability(LINKED, {"W": weights, "tau": tau}).unstable_roots == count(gains, 0.9, tau)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_mode_is_a_null_vector(graph):
    weights, gains = GRAPHS[graph]
    mode, delays = fx.critical_mode(LINKED, {"W": weights}), sequences(gains, 0.9)[1]
    s, q = 1j * float(mode.omega), np.asarray(mode.amplitude["x"] * np.exp(1j * mode.phase["x"]))
    left = (s**0.9 + 1) * q - np.exp(-s * float(mode.tau_star)) * weights @ q
    assert (abs(left) <= 1e-9 * (abs(q) + abs(weights) @ abs(q))).all() and abs(q).max() == pytest.approx(1)
    assert mode.multiplicity == np.isclose(delays, delays.min(), rtol=1e-9).sum()


def test_a_map_has_every_crossing():
    weights, gains = GRAPHS["a ring"]
    alphas, taus = np.array([0.6, 0.8, 1]), np.linspace(0, 12, 25)
    ds = fx.bifurcation_map(LINKED, {"alpha": alphas, "tau": taus}, params={"W": weights})
    np.testing.assert_array_equal(ds["unstable_roots"], [[count(gains, a, tau) for tau in taus] for a in alphas])
    np.testing.assert_allclose(ds["tau_star"], [sequences(gains, alpha)[1].min() for alpha in alphas], rtol=1e-10)


def test_unlike_nodes_with_a_mean_field():
    """With W = -1/n everywhere, the equation is 1 + gain exp(-sτ) mean(1/(s^α + a)) = 0."""
    leaks = np.linspace(0.2, 3, CELLS)

    def loop(omega):
        return -4 * np.mean(1 / ((1j * omega) ** 0.9 + leaks))

    omega = brentq(lambda omega: abs(loop(omega)) - 1, 0.1, 20, xtol=1e-14)
    found = fx.critical_delay(LINKED, {"a": leaks, "W": np.full((CELLS, CELLS), -4 / CELLS)})
    assert found.tau_star == pytest.approx(np.angle(loop(omega)) % (2 * np.pi) / omega, rel=1e-10)


def test_no_crossing_and_a_zero_root():
    assert fx.critical_delay(LINKED, {"W": 0.9 * SHIFT}).tau_star == np.inf
    assert fx.stability(LINKED, {"W": SHIFT}).status == fx.Status.DEGENERATE


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["a ring", "all to all", "a one-way chain"])
def test_derivatives_are_those_of_the_mode(graph):
    weights, gains = GRAPHS[graph]

    def tau_star(gain):
        return fx.critical_delay(LINKED, {"W": weights, "gain": gain}).tau_star

    before, here, after = (sequences(gain * gains, 0.9)[1].min() for gain in (1 - 1e-4, 1, 1 + 1e-4))
    assert jax.grad(tau_star)(1.0) == pytest.approx((after - before) / 2e-4, rel=1e-6)
    assert jax.hessian(tau_star)(1.0) == pytest.approx((after - 2 * here + before) / 1e-8, rel=1e-5)


@pytest.mark.slow
def test_the_slope_in_a_link_that_would_close_a_loop():
    """It is finite where the root is simple, and does not exist where a chain of like cells makes it defective."""
    back = np.outer(SAME[0], SAME[1])

    def slope(weights):
        return jax.grad(lambda x: fx.critical_delay(LINKED, {"W": weights + x * back}).tau_star)(0.0)

    weights = 0.1 * np.eye(CELLS, k=-1) - np.diag(np.linspace(3, 1.5, CELLS))
    after, before = (sequences(np.linalg.eigvals(weights + x * back), 0.9)[1].min() for x in (1e-8, -1e-8))
    assert slope(weights) == pytest.approx((after - before) / 2e-8, rel=1e-5)
    assert np.isnan(slope(GRAPHS["a one-way chain"][0]))


@pytest.mark.slow
def test_the_slope_beside_a_root_that_is_nearly_repeated():
    """Two like communities have one weak link."""
    within, link = np.kron(np.eye(2), np.full((CELLS // 2,) * 2, -4 / CELLS)), -np.outer(SAME[0], SAME[-1])
    slope = jax.grad(lambda k: fx.critical_delay(LINKED, {"W": within + k * (link + link.T)}).tau_star)
    for k in (1e-5, 1e-6):
        after, before = (sequences(np.linalg.eigvalsh(within + x * (link + link.T)), 0.9)[1].min() for x in (2 * k, 0))
        assert slope(k) == pytest.approx((after - before) / (2 * k), rel=1e-4)


def test_a_long_delay_among_fast_rates():
    found = fx.stability(LINKED, {"a": np.full(CELLS, 1000), "W": 500 * SHIFT, "tau": 100, "alpha": 1})
    assert found.status == fx.Status.OK and found.stable


@pytest.mark.slow
def test_a_hopf_point_in_another_parameter():
    weights, gains = GRAPHS["a ring"]
    point = fx.hopf(LINKED, {"W": weights}, parameter="gain", between=(0.3, 2))
    assert point.value == pytest.approx(brentq(lambda x: sequences(x * gains, 0.9)[1].min() - 1, 0.6, 2), rel=1e-9)
    assert point.lyapunov < 0


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["star", "lattice"])
def test_like_nodes_of_two_orders_with_several_delays_against_their_modes(graph):
    """Each eigenvalue of the Laplacian gives a model of two states, which is solved by other methods."""
    loop = np.roll(np.eye(6), 1, axis=0)
    links = np.outer(np.eye(36)[0], 1 - np.eye(36)[0]) / 9
    links = links if graph == "star" else np.kron(loop, np.eye(6)) + np.kron(np.eye(6), loop)
    laplacian = links + links.T - np.diag((links + links.T).sum(0))
    v, w = "0.1*v - w(t - tau) + 0.1*{}", "2*v - 0.5*w - 0.2*w(t - 2*tau) + 0.3*v(t - 1.5)"
    values, start, orders = dict(tau=0.1, alpha=0.9), dict(v=0, w=0), dict(v="alpha", w=1)
    indexed = {"v[i]": v.replace("v", "v[i]").replace("w", "w[i]").format("sum(L[i, j]*v[j], j)")}
    indexed["w[i]"] = w.replace("v", "v[i]").replace("w", "w[i]")
    network = fx.Model(indexed, values | {"L": laplacian}, start, order=orders, dimensions={"node": 36})
    node = fx.Model({"v": v.format("mu*v"), "w": w}, values | {"mu": 0}, start, order=orders)
    modes = {"mu": np.linalg.eigvalsh(laplacian) + 1e-14 * np.arange(36)}
    taus = np.linspace(0, 6, 13)
    each, whole = fx.bifurcation_map(node, modes | {"tau": taus}), fx.bifurcation_map(network, {"tau": taus})
    np.testing.assert_array_equal(whole["unstable_roots"], each["unstable_roots"].sum("mu", skipna=False))
    assert whole["tau_star"].item() == pytest.approx(each["tau_star"].min().item(), rel=1e-9)
    assert fx.stability_windows(network, up_to=1) == [(0, pytest.approx(whole["tau_star"].item()))]


@pytest.mark.slow
def test_like_towns_with_slow_deaths_cross_as_one_town_does():
    """Migration damps every mode but the one in which the towns keep together. Their total is conserved."""
    rates = {"S": "mu*(I + R) - new", "I": "new - (0.1 + mu)*I", "R": "0.1*I - mu*R"}
    values, start = dict(alpha=0.98, tau=1, mu=1e-5), dict(S=0.99, I=0.01, R=0)
    one = fx.Model(rates, values, start, terms={"new": "0.6*S(t - tau)*I(t - tau)"}, infections={"I": "new"})
    moving = {
        f"{x}[i]": re.sub("S|I|R|new", r"\g<0>[i]", rates[x]) + f" + m*({x}[i - 1] + {x}[i + 1] - 2*{x}[i])"
        for x in rates
    }
    keys = dict(terms={"new[i]": "0.6*S[i](t - tau)*I[i](t - tau)"}, infections={"I[i]": "new[i]"})
    towns = fx.Model(moving, values | {"m": 1e-4}, start, dimensions={"town": 26}, **keys)
    for mu, m in ((1e-5, 1e-4), (1e-7, 1e-2), (1e-3, 100)):
        expected = float(fx.critical_delay(one, {"mu": mu}).tau_star)
        assert fx.critical_delay(towns, {"mu": mu, "m": m}).tau_star == pytest.approx(expected, rel=1e-6)


def test_what_would_take_hours_is_refused_at_once():
    ring = fx.Model({"x[i]": "-x[i - 1](t - tau)"}, dict(alpha=1, tau=1), {"x": 0}, dimensions={"cell": 600})
    with pytest.raises(fx.FdejaxError, match="over 512 states"):
        fx.roots(ring)
