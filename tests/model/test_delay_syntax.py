"""How varying and distributed delays are typed, shown and saved."""

import pickle
from pathlib import Path

import pytest

import fdejax as fx
from fdejax._equilibria.conservation import accumulators
from fdejax._model.support import as_markdown
from fdejax._sweep.storage.identity import format_1_identity


def model(rate, **keys):
    return fx.Model({"y": rate}, dict(alpha=0.9, tau=1, n=2), **{"initial": {"y": 1}} | keys)


@pytest.mark.parametrize(
    ("rate", "problem", "place"),
    [
        ("y(1 + cos(t))", "to multiply", "y(1 + cos(t))"),
        ("y(t - y(t - 1))", "A delay may depend on t, parameters and the present states", "y(t - 1)"),
        ("gamma_delay(y, tau)", r"gamma_delay\(expression, mean, shape\)", "gamma_delay(y, tau)"),
        ("gamma_delay(y, tau*y, n)", "parameters alone", "y"),
        ("gamma_delay(y(t/2), tau, n)", "one that varies", "y(t/2)"),
        ("gamma_delay(gamma_delay(y, 1, 1), tau, n)", "cannot hold another", "gamma_delay(y, 1, 1)"),
        ("integral(y(t - s), 0, tau)", r"integral\(expression, s, low, high\)", "integral(y(t - s), 0, tau)"),
        ("integral(y(t - s), s, t - tau, t)", "Let s be the time ago", "t"),
        ("integral(integral(y(t - s - u), u, 0, 1), s, 0, 1)", "cannot hold another", "y(t - s - u)"),
    ],
)
def test_a_slip_is_pointed_at(rate, problem, place):
    with pytest.raises(fx.FdejaxError, match=problem) as caught:
        model(rate)
    shown, marks = str(caught.value).splitlines()[-2:]
    assert shown[marks.index("^") : len(marks)] == place


@pytest.mark.parametrize(
    ("rate", "keys", "problem"),
    [
        ("gamma_delay(y, tau, n/5)", {}, r"from 0.5 to 50, but is 0.4 \(n = 2\)"),
        ("gamma_delay(y(t - 2), -tau, n)", {}, "mean of a gamma_delay must be finite and not negative"),
        ("integral(y(t - s), s, -tau, 0)", {}, "for s from -tau to 0 must be finite and not negative"),
        ("y(t/2)", {"max_delay": -1}, "max_delay must be finite and not negative"),
        ("y", {"initial": {"y": "integral(s, s, 0, 1)"}}, "can only stand in an equation"),
        (" + ".join(f"integral(y(t - s), s, 0, {k})" for k in range(1, 26)), {}, "more than 24 pieces"),
        ("integral(y(t - s)/(1 + s^2), s, 0, inf)", {}, "shows where it dies out"),
    ],
)
def test_limits_are_refused_at_once(rate, keys, problem):
    with pytest.raises(fx.FdejaxError, match=problem):
        model(rate, **keys)


def test_a_file_and_a_pickle_keep_them(tmp_path):
    given = model("y(t/2) - gamma_delay(y, tau, n) - integral(s*y(t - s), s, 0, tau)", max_delay="9*tau", name="all")
    (tmp_path / "all.toml").write_text(given.to_toml())
    assert fx.load_model(tmp_path / "all.toml") == given == pickle.loads(pickle.dumps(given))
    assert given.max_delay == "9*tau" and "max_delay: 9*tau" in repr(given)
    assert given.delays == ("t - t/2", "tau", "s, for s from 0 to tau")
    assert r"\int_{0}^{\tau} \left(s\,y(t - s)\right) \mathrm{d}{s}" in given._repr_latex_()


def test_a_store_tells_them_apart():
    rates = ["y(t - tau)", "gamma_delay(y, tau, n)", "gamma_delay(y, tau, 2)", "y(t/2)"]
    models = [*map(model, rates), model("y(t/2)", max_delay=3)]
    assert len({format_1_identity(each._system) for each in models}) == len(models)


def test_a_parameter_hides_the_function_and_the_variable_hides_a_parameter():
    assert fx.Model({"y": "-integral*y"}, dict(alpha=1, integral=2), {"y": 1}).delays == ()
    shadowed = model("n*integral(n, n, 0, 3)")
    assert shadowed._system.rates(0.0, [1.0], [], dict(shadowed.parameters))[0] == pytest.approx(9)


def test_a_state_that_only_a_delay_reads_is_no_mere_count():
    equations = {"I": "2*I(t - D) - I - I^2", "D": "I"}
    assert (
        accumulators(fx.Model(equations, dict(alpha=1), dict(I=1, D=1), infections={"I": "2*I(t - D)"})._system) == ()
    )


def test_the_manual_prints_the_table_of_refusals():
    assert as_markdown() in (Path(__file__).parents[2] / "docs" / "delays.md").read_text(encoding="utf-8")
