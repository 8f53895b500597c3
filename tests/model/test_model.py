import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import fdejax as fx
from fdejax._model.extend import observable

KEYS = dict(equations={"y": "-k*y(t - tau)"}, parameters={"alpha": 0.8, "tau": 1, "k": 2}, initial={"y": 1})


def function_model(rhs, **keys):
    return fx.Model.from_function(
        rhs, **dict(states=["y"], delays=["tau"], parameters=KEYS["parameters"], initial={"y": 1}) | keys
    )


def test_a_model_is_immutable_and_shares_nothing_with_its_arguments():
    parameters = dict(KEYS["parameters"])
    model = fx.Model(**KEYS | {"parameters": parameters})
    parameters["k"] = 5
    assert model.parameters["k"] == 2
    with pytest.raises(AttributeError, match="immutable"):
        model.name = "other"
    with pytest.raises(TypeError):
        model.parameters["k"] = 5


def test_states_keep_their_order():
    model = fx.Model({"Z": "0", "A": "0", "M": "0"}, {}, {"A": 1, "M": 2, "Z": 3}, order=1)
    assert model.states == tuple(model.initial) == ("Z", "A", "M")


def test_equality_pickling_and_passing_through_jit():
    model = fx.Model(**KEYS)
    assert pickle.loads(pickle.dumps(model)) == model == fx.Model(**KEYS)
    assert len({model, fx.Model(**KEYS), model.replace(parameters={"k": 3})}) == 2
    assert jax.jit(lambda model, x: x * model.parameters["k"])(model, 2.0) == 4


def test_jit_tells_apart_models_whose_rates_are_the_same():
    @jax.jit
    def seen(model):
        return observable(model, "seen", "an option")(0.0, [1.0], model.parameters)

    assert [seen(fx.Model(**KEYS, terms={"seen": text})) for text in ("y", "2*y")] == [1, 2]
    late = fx.Model(**KEYS | {"equations": {"y": "-flow(t - tau)"}}, terms={"flow": "k*y"})
    assert late != late.replace(equations={"y": "-(k*y(t - tau))"})  # they differ once k is a control


def test_replace_warns_of_a_second_spelling():
    with pytest.warns(UserWarning, match="τ is added beside tau, which is not changed"):
        fx.Model(**KEYS).replace(parameters={"τ": 2})


def test_replace_merges_tables():
    model = fx.load_model("sirs").replace(parameters={"a": 0.5}, order={"R": "a"}, infections=None)
    assert dict(model.order) == {"S": "alpha", "I": "alpha", "R": "a"}
    assert model.parameters["K"] == 90 and not model.infections


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {}}, "No initial value is given for the state y"),
        ({"initial": {"y": 1, "Y": 2}}, "Did you mean 'y'"),
        ({"initial": {"y": "y"}}, "parameters alone"),
        ({"initial": {"y": "log(0)"}}, "must be finite"),
        ({"histroy": {"y": 0}}, "Did you mean 'history'"),
        ({"history": {"y": "y"}}, "t and parameters alone"),
        ({"equations": {}}, "no states"),
        ({"equations": ["y"]}, "must be a dict"),
        ({"equations": {"y": ""}}, "empty"),
        ({"equations": {"y": None}}, "a number or an expression"),
        ({"equations": {"t": "1"}}, "'t' is time"),
        ({"equations": {"y z": "1"}}, "cannot name a state"),
        ({"terms": {"k": "1"}}, "both a parameter and a term"),
        ({"order": 1.5}, r"must be in \(0, 1\]"),
        ({"order": 0}, r"must be in \(0, 1\]"),
        ({"order": {}}, "No order is given"),
        ({"parameters": {"tau": 1, "k": 2}}, "defaults to the parameter 'alpha'"),
        ({"parameters": {"alpha": 1, "tau": -1, "k": 2}}, r"not negative, but is -1 \(tau = -1\)"),
        ({"parameters": {"alpha": 1, "tau": 1, "k": "1/7"}}, "belongs in terms"),
        ({"parameters": {"alpha": 1, "tau": 1, "k": float("nan")}}, "finite real number"),
        ({"parameters": {"alpha": 1, "tau": 1, "k": True}}, "finite real number"),
    ],
)
def test_a_bad_definition_names_its_cause(changes, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fx.Model(**KEYS | changes)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"tua": 1}, "Did you mean 'tau'"),
        ({"y": 1}, "is a state"),
        ({"tau": [1, 2]}, "fx.sweep"),
        ({"tau": "3"}, "finite real number"),
        ({"tau": 1, "τ": 2}, "twice"),
        ({"alpha": 1.01}, r"\(0, 1\]"),
        ([1, 2], "must be a dict"),
    ],
)
def test_bad_overrides(params, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fx.solve(fx.Model(**KEYS), params, ts=[1])


def test_unequal_orders_break_a_total_and_say_so():
    keys = dict(equations={"S": "I - S*I", "I": "S*I - I"}, parameters={}, initial={"S": 2, "I": 1})
    with pytest.warns(UserWarning, match="S, I cancel, but their orders differ"):
        fx.Model(**keys, order={"S": 0.9, "I": 0.8})


@pytest.mark.parametrize(
    ("rate", "wanted"),
    [("(1 - exp(-k*y))/k", 3), ("(1 - cos(k*y))/k^2", 4.5), ("(k - y)/k", -np.inf), ("(k^2 + k)/k^2", np.nan)],
)
def test_a_switch_hides_neither_a_limit_nor_a_pole(rate, wanted):
    model = fx.Model({"y": f"where(t > 10, 1, 0)*{rate}"}, dict(alpha=1, k=0), {"y": 1})
    np.testing.assert_equal(float(model._system.rates(20.0, [3.0], [], dict(model.parameters))[0]), wanted)


def test_totals_are_found_from_the_equations():
    equations = {"A": "-2*A*B", "B": "-A*B + C", "C": "A*B - C", "D": "where(t > 50, -D, 0)"}
    model = fx.Model(equations, {}, dict.fromkeys(equations, 1), order=1)
    np.testing.assert_array_equal(model._system.conserved.totals, [[0, 1, 1, 0]])


def test_a_function_model_with_a_lambda_survives_another_process():
    model = function_model(lambda t, y, past, p: {"y": -p["k"] * past["tau"]["y"]})
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)._system.fingerprint)"
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(model))
    assert output.decode().strip() == model._system.fingerprint


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "inside jit"])
def test_functions_that_differ_only_in_a_table_are_different_models(wrap):
    def with_table(values):
        forcing = wrap(lambda t: jnp.interp(t, np.arange(50.0), values))
        return function_model(lambda t, y, past, p: {"y": forcing(t) - y["y"]})

    changed = np.ones(50)
    changed[25] = 2
    assert with_table(np.ones(50)) == with_table(np.ones(50)) != with_table(changed)


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, y, past, p: {"y": p["kk"]}, "Did you mean 'k'"),
        (lambda t, y, past, p: {"y": past["lag"]["y"]}, "listed delay"),
        (lambda t, y, past, p: {"y": 1.0 if t > 0 else 0.0}, "jnp.where"),
        (lambda t, y, past, p: {"y": np.exp(t)}, "jax.numpy"),
        (lambda t, y, past, p: [t], "must return a dict"),
        (lambda t, y, past, p: {}, "no rate for y"),
        (lambda t, y, past, p: {"y": jnp.ones(2)}, "one real number"),
        (lambda t, y: {"y": t}, r"\(t, y, past, p\)"),
        ("-y", "must be a function"),
    ],
)
def test_slips_in_a_function(rhs, message):
    with pytest.raises(fx.FdejaxError, match=message):
        function_model(rhs)


def test_a_model_prints_as_text_and_as_mathematics():
    model = fx.Model(
        {"I_h": "beta1*I_h(t-tau)/(1 + I_h)^2 - (mu - 1e-3)*sqrt(I_h)"},
        {"alpha": 0.9, "tau": 1, "beta1": 2, "mu": 1},
        {"I_h": 1},
    )
    assert "D^alpha I_h = beta1*I_h(t-tau)/(1 + I_h)^2" in repr(model)
    row = model._repr_latex_().splitlines()[1].removesuffix(r" \\")
    assert row == (
        r"D^{\alpha} I_{h} &= \frac{\beta_{1}\,I_{h}(t - \tau)}{{\left(1 + I_{h}\right)}^{2}}"
        r" - \left(\mu - {1 \times 10^{-3}}\right)\,\sqrt{I_{h}}"
    )
    assert MathTextParser("path").parse(f"${row.replace('&', '')}$").width > 0
    wordy = fx.Model({"x": "birth_rate"}, {"birth_rate": 1}, {"x": 1}, order=1)
    assert r"&= \mathrm{birth\_rate} " in wordy._repr_latex_()


@pytest.mark.parametrize(
    ("rate", "typeset"),
    [("2*(1/3)", r"2 \cdot \frac{1}{3}"), ("x*(x/3)", r"x\,\frac{x}{3}"), ("atan(x)", r"\arctan\left(x\right)")],
)
def test_a_product_is_never_typeset_as_a_mixed_number(rate, typeset):
    assert f"&= {typeset} " in fx.Model({"x": rate}, dict(alpha=1), {"x": 1})._repr_latex_()
