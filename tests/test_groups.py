"""Models with indexed states, against closed forms and against the same equations typed group by group."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy.linalg import expm
from scipy.special import erfcx

import fdejax as fx

CONTACTS, PEOPLE = np.array([[0, 1.2, 0.3], [0.8, 2, 0.1], [0.2, 0.5, 1]]), np.array([1e3, 5e4, 2e6])
LABELS = ["young", "adult", "old"]


def sirs(count=3, **changes):
    contacts, people = np.resize(CONTACTS, (count, count)), np.resize(PEOPLE, count)
    return fx.Model(
        {"S[i]": "w*R[i] - new[i]", "I[i]": "new[i] - g*I[i]", "R[i]": "g*I[i] - w*R[i]", "D[i]": "0.01*I[i]"},
        dict(alpha=0.9, tau=2, beta=0.3, g=0.2, w=0.05, C=contacts, N=people),
        {"S[i]": "N[i] - 1", "I": 1, "R": 0, "D": 0},
        terms={"new[i]": "beta*S[i]*sum(C[i, j]*I[j](t - tau)/N[j], j)"},
        infections={"I[i]": "new[i]"},
        dimensions={"age": LABELS if count == 3 else count},
    ).replace(**changes)


def ring(count, equation, start="cos(2*pi*i/n)", **parameters):
    return fx.Model({"x[i]": equation}, dict(n=count, **parameters), {"x[i]": start}, dimensions={"cell": count})


def spectral_radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize(("count", "backend"), [(4, "generated"), (200, "xla")])
def test_diffusion_keeps_its_fourier_mode(count, backend):
    """Some cells are 0 but for rounding, which must not count as an error."""
    model = ring(count, "d*(x[i - 1] - 2*x[i] + x[i + 1])", alpha=0.5, d=1)
    rate = 4 * np.sin(np.pi / count) ** 2
    solution = fx.solve(model, ts=[1, 4], step=0.002, rtol=1e-3)
    assert solution.status == fx.Status.OK
    wanted = np.outer(erfcx(rate * np.sqrt([1, 4])), np.cos(2 * np.pi * np.arange(count) / count))
    np.testing.assert_allclose(solution.ys["x"], wanted, atol=2e-5)
    if backend == "xla":
        assert "200 states would take longer to compile" in fx.which_backend(
            fx.solve, model, ts=[1], step=0.1, rtol=np.inf
        )


def test_r0_and_its_gradient_in_the_contact_matrix():
    model = sirs()
    assert fx.r0(model, {"C": CONTACTS.T**2}) == pytest.approx(1.5 * spectral_radius(CONTACTS**2), rel=1e-12)
    (values, right), left = np.linalg.eig(CONTACTS), np.linalg.inv(np.linalg.eig(CONTACTS)[1])
    top = values.argmax()
    ds = fx.sensitivity(fx.r0, model, wrt=["beta", "C"])
    np.testing.assert_allclose(ds["d_r0"][1:], 1.5 * np.outer(left[top], right[:, top]).ravel(), atol=1e-9)
    assert list(ds["parameter"].values[:3]) == ["beta", "C[young, young]", "C[young, adult]"]


def test_pairs_of_towns_and_a_tiny_group_beside_a_huge_one():
    model = fx.Model(
        {"x[i, j]": "(0.5 + 1.5*i*j)*x[i, j]*(1 - x[i, j](t - 1)/K[j, i])"},
        dict(alpha=1, K=[[1e9, 1e9], [1e9, 1]]),
        {"x[i, j]": "K[j, i]/2"},
        dimensions={"town": 2},
    )
    ds = fx.sweep(fx.solve, model, {"alpha": [1]}, ts=[40], step=0.1, rtol=1e-3, backend="xla")
    assert ds["x"].dims == ("alpha", "time", "town", "town_2")
    assert ds["status"].item() == fx.Status.INACCURATE


@pytest.mark.slow
def test_the_infected_rejoin_a_total_that_only_the_values_keep():
    model = fx.Model(
        {"S[i]": "g*I[i] - b*S[i]*I[i] + sum(L[i, j]*S[j], j)", "I[i]": "(b*S[i] - g)*I[i] + sum(L[i, j]*I[j], j)"},
        dict(alpha=0.9, b=1e-3, g=0.2, L=[[-0.1, 0.1], [0.1, -0.1]]),
        {"S": [500, 0], "I": [500, 0]},
        infections={"I[i]": "b*S[i]*I[i]"},
        dimensions={"town": 2},
    )
    assert fx.r0(model) == pytest.approx(2.5)
    assert fx.r0(model.replace(disease_free={"S": 500})) == pytest.approx(2.5)


def test_a_sweep_labels_the_groups(tmp_path):
    ds = fx.sweep(
        fx.solve, sirs(), {"beta": [0.1, 0.3]}, ts=[0, 30], step=0.1, rtol=np.inf, backend="xla", store=tmp_path / "z"
    )
    assert (ds["I"].dims, list(ds["age"].values)) == (("beta", "time", "age"), LABELS)
    np.testing.assert_allclose((ds["S"] + ds["I"] + ds["R"]).sel(beta=0.3, time=30), PEOPLE, rtol=1e-12)
    ds.to_netcdf(tmp_path / "r.nc")
    figure = fx.plot(xr.load_dataset(tmp_path / "r.nc"), variables=["I"])
    assert [len(ax.lines) for ax in figure.axes] == [3, 3]
    assert [text.get_text() for text in figure.legends[0].texts] == [f"age {label}" for label in LABELS]
    pyplot.close(figure)
    with pytest.raises(fx.FdejaxError, match="fixed parameters"):
        options = dict(ts=[0, 30], step=0.1, rtol=np.inf, backend="xla", store=tmp_path / "z", params={"C": CONTACTS.T})
        fx.sweep(fx.solve, sirs(), {"beta": [0.1, 0.3]}, **options)


@pytest.mark.slow
def test_the_gradient_of_a_run_reaches_an_array():
    matrix = -np.array([[1, 0.3], [0.2, 0.5]])
    model = fx.Model({"x[i]": "sum(A[i, j]*x[j], j)"}, dict(A=matrix), {"x": [1, 2]}, order=1, dimensions={"k": 2})
    gradient = jax.grad(lambda a: fx.solve(model, {"A": a}, ts=[1], step=0.001, rtol=np.inf).ys["x"][0, 0])(matrix)
    nudges = 1e-6 * np.eye(4).reshape(4, 2, 2)
    wanted = [(expm(matrix + nudge) - expm(matrix - nudge))[0] @ [1, 2] / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(gradient.ravel(), wanted, rtol=1e-5)


@pytest.mark.slow
def test_the_endemic_state_of_twelve_closed_groups():
    model = sirs(12)
    contacts, people, infected = model.parameters["C"], model.parameters["N"], np.full(12, 0.1)
    for _ in range(500):
        force = 0.3 * contacts @ infected
        infected = force / (0.2 + 5 * force)
    found = fx.equilibrium(model)
    np.testing.assert_allclose(found.state["I"], infected * people, rtol=1e-9)
    assert np.isinf(found.state["D"]).all()


@pytest.mark.slow
def test_r0_with_a_latent_stage_of_fixed_length():
    """The first group has no contacts of its own, which must not hide those who leave the stage."""
    model = sirs(
        equations={"S[i]": "w*(N[i] - S[i]) - new[i]", "R[i]": "new[i] - out[i] - w*R[i]", "I[i]": "out[i] - g*I[i]"},
        terms={"new[i]": "beta*S[i]*sum(C[i, j]*I[j]/N[j], j)", "out[i]": "exp(-w*tau)*new[i](t - tau)"},
        infections={"R[i]": "new[i]", "I": 0},
    )
    assert fx.r0(model) == pytest.approx(1.5 * np.exp(-0.1) * spectral_radius(CONTACTS), rel=1e-10)


@pytest.mark.slow
def test_populations_that_migrate_rest_at_their_positive_equilibrium():
    """From these starts Newton's method alone ends below zero, and at zero."""
    model = fx.Model(
        {"x[i]": "0.5*R[i]*x[i]*(1 - x[i]) + 0.03*(x[i - 1] - 2*x[i] + x[i + 1])"},
        dict(alpha=1, R=[0.63, 1.67, 2.65, 0.99], X=[0.63, 1.19, 0.13, 0.32]),
        {"x[i]": "X[i]"},
        dimensions={"cell": 4},
    )
    for params in ({}, {"X": [0.1, 0.2, 0.1, 0.1]}):
        np.testing.assert_allclose(fx.equilibrium(model, params).state["x"], 1, rtol=1e-12)


@pytest.mark.slow
def test_the_critical_delay_of_a_ring():
    model = ring(10, "w*(x[i - 1](t - tau) + x[i + 1](t - tau)) - 2*tanh(x[i](t - tau))", "0", alpha=0.8, tau=1, w=0.3)
    found = fx.critical_delay(model)
    assert found.tau_star == pytest.approx(0.6 * np.pi / 2.6**1.25, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "keys"),
    [
        ("-sum(C[i, j]*x[j](t - lag[j]), j)", {"history": {"x[i]": "cos(t + i)"}, "order": {"x[i]": "0.9 - i/5"}}),
        ("where(t < lag[i], 1, 0) - gamma_delay(x[i - 1]^2, lag[i], 2.5)", {}),
        ("-x[i](t - 1 - x[i - 1]^2/9)", {"derivative": "atangana_baleanu"}),
    ],
)
def test_it_runs_as_the_groups_typed_one_by_one(equation, keys):
    arrays = dict(C=np.array([[0.5, 0.2], [0.1, 0.9]]), lag=np.array([0.73, 1.31]))
    indexed = fx.Model({"x[i]": equation}, dict(alpha=0.8, **arrays), {"x[i]": "1 + i"}, dimensions={"k": 2}, **keys)

    def written(text, i):
        if text.startswith("-sum("):
            text = "-(" + " + ".join(text[5:-4].replace("j", str(j)) for j in (0, 1)) + ")"
        text = (
            text.replace("[i - 1]", f"[{1 - i}]").replace("[i", f"[{i}").replace("+ i", f"+ {i}").replace("i/", f"{i}/")
        )
        for name, array in arrays.items():
            for place, value in np.ndenumerate(array):
                text = text.replace(f"{name}{list(place)}", str(value))
        return text.replace("x[0]", "x0").replace("x[1]", "x1")

    def each(table):
        return {f"x{i}": written(table["x[i]"], i) for i in (0, 1)} if isinstance(table, dict) else table

    plain_keys = {key: each(table) for key, table in keys.items()}
    plain = fx.Model(each({"x[i]": equation}), dict(alpha=0.8), {"x0": 1, "x1": 2}, **plain_keys)
    one, other = (fx.solve(model, ts=[1, 3], step=0.01, rtol=np.inf, backend="xla") for model in (indexed, plain))
    assert one.status == other.status == fx.Status.OK
    np.testing.assert_allclose(one.ys["x"].T, [other.ys["x0"], other.ys["x1"]], rtol=1e-9)


@pytest.mark.slow
def test_a_fit_observes_a_group_and_a_total():
    def rhs(t, y, past, p):
        return {"x": -p["k"] * jnp.asarray(p["rate"]) * y["x"]}

    keys = dict(parameters=dict(alpha=1, k=1, rate=[1, 2]), initial={"x": 1e6}, dimensions={"town": ["a", "b"]})
    model, ts = fx.Model.from_function(rhs, states=["x[i]"], **keys), np.arange(1.0, 6)
    left = 1e6 * np.exp(-0.3 * np.outer(np.arange(6), [1, 2]))
    cases = pd.DataFrame({"time": ts, "b": left[1:, 1], "gone": -np.diff(left.sum(axis=1))})
    observe = {"b": "x['b']", "gone": "incidence(sum(k*rate[i]*x[i], i))"}
    result = fx.fit(model, cases, observe=observe, free={"k": (0.1, 1)}, likelihood="poisson", step=0.01, backend="xla")
    assert result.params["k"] == pytest.approx(0.3, rel=1e-4)
