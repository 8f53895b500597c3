"""Formulas against those worked out by hand."""

import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import sympy

import fdejax as fx
from fdejax._cli.main import main
from fdejax._symbolic import linear
from fdejax._symbolic.deadline import NoFormula, deadline

slow = pytest.mark.slow
AWKWARD = fx.Model(
    {"S": "w*R - new", "I": "new - g_rec_1*I", "R": "g_rec_1*I - w*R"},
    dict(alpha=0.9, w=0.05, g_rec_1=0.2, s=0.6, k=3, tau=4, Ñ_tot=1, n=2.5),
    dict(S="Ñ_tot - 0.01", I=0.01, R=0),
    terms={"new": "s*exp(-k*gamma_delay(I, tau, n))*S*I"},
    infections={"I": "new"},
    name="50% of $x_1$ & α {é} \\input 中",
    derivative="atangana_baleanu",
)


def derived(model):
    """With no limit that a busy machine could reach."""
    found = fx.derive(model, time_limit=300)
    return found, lambda text: sympy.sympify(text, dict(found.symbols))


def same(one, other):
    return sympy.simplify(one - other) == 0


def test_siqr():
    found, read = derived(fx.load_model("siqr"))
    assert found.r0 == read("A*beta/(d*(a + d + gamma + sigma))")
    assert found.disease_free == {"S": read("A/d"), "I": 0, "Q": 0, "R": 0}
    assert found.compact_endemic["I"] == read("d*(R0 - 1)/beta")
    assert same(found.endemic["S"], read("(a + d + gamma + sigma)/beta"))
    assert found.delayed_jacobians["tau"][1, 0] == read("beta*I")
    by_hand = "(s + d)*(s + d + b + p)*((s + d + beta*I*k)*(s + d + a + gamma + sigma) - (s + d)*beta*S*k)"
    P, Q = (sympy.Poly(own, read("s")).as_expr() for own in (found.P, found.Q))
    assert sympy.expand(P + Q * read("k") - read(by_hand)) == 0
    assert list(found.reasons) == ["endemic_polynomial"]


@slow
def test_a_quadratic_gives_its_polynomial_and_its_root():
    model = fx.load_model("sis")
    found, _ = derived(model)
    values = {found.symbols[name]: x for name, x in (model.parameters | {"beta": 2}).items()}
    assert found.endemic_polynomial.degree() == 2
    assert float(found.endemic["I"].subs(values)) == pytest.approx(float(fx.equilibrium(model, {"beta": 2}).state["I"]))
    assert "$$" in found._repr_markdown_()


@slow
def test_a_cubic_gives_only_its_polynomial():
    found, read = derived(fx.Model({"x": "a - b*x - x^3"}, dict(alpha=1, a=1, b=2), {"x": 1}))
    assert (found.endemic, found.r0) == (None, None)
    assert "polynomial of degree 3" in found.reasons["endemic"]
    assert found.endemic_polynomial.as_expr() == read("x**3 + b*x - a")


@slow
def test_vectors_give_a_root_and_two_delays_no_p_and_q():
    new = {"x": "a*exp(-r*u)*y(t - u)*(1 - x(t - u))", "y": "c*x(t - v)*(1 - y(t - v))"}
    parameters = dict(alpha=0.9, a=0.3, c=0.2, r=0.01, m=0.1, u=10, v=9)
    model = fx.Model(
        {"x": f"{new['x']} - r*x", "y": f"{new['y']} - m*y"}, parameters, dict(x=0.1, y=0.1), infections=new
    )
    found, read = derived(model)
    assert same(found.r0**2, read("a*c*exp(-r*u)/(r*m)"))
    assert found.compact_endemic["x"].has(read("R0**2 - 1"))
    assert found.P is None
    assert found.characteristic.has(read("exp(-s*u)"), read("exp(-s*v)"))


@slow
def test_a_stage_of_fixed_length_and_two_strains():
    model = fx.Model(
        {"S": "m*(1 - S) - new - c*S*J", "E": "new - late - m*E", "I": "late - g*I", "J": "c*S*J - g*J"},
        dict(alpha=0.9, m=0.01, b=0.5, c=0.45, tau=3, g=0.2),
        dict(S=0.9, E=0, I=0.05, J=0.05),
        terms={"new": "b*S*I", "late": "exp(-m*tau)*new(t - tau)"},
        infections={"E": "new", "I": 0, "J": "c*S*J"},
    )
    found, read = derived(model)
    assert set(found.r0.args) == {read("b*exp(-m*tau)/g"), read("c/g")}


def test_a_formula_that_fails_its_check_is_not_handed_out(monkeypatch):
    right = linear.spectral_radius
    monkeypatch.setattr(linear, "spectral_radius", lambda *given: right(*given) * sympy.Rational(100001, 100000))
    found, _ = derived(fx.load_model("siqr"))
    assert found.r0 is None
    assert "does not give the numerical result" in found.reasons["r0"]


@slow
def test_awkward_names_stay_text(tmp_path):
    found, read = derived(AWKWARD)
    assert found.r0 == read("s/g_rec_1") * found.symbols["Ñ_tot"]
    assert found.characteristic.has(found.symbols["s_"])
    assert "not a polynomial" in found.reasons["endemic"]
    text = found.to_latex()
    assert r"50\% of \$x\_1\$ \& $\alpha$ \{e\} \textbackslash{}input [U+4E2D]" in text
    assert text.isascii()
    if not shutil.which("pdflatex"):
        pytest.skip("there is no pdflatex to compile the document with")
    (tmp_path / "a.tex").write_text(text)
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


@slow
def test_the_command_writes_its_numbers(tmp_path):
    assert main(["analyze", "si", "--latex", str(tmp_path / "a.tex")]) == 0
    assert r"of equilibrium 3}$ & $13.649557$" in (tmp_path / "a.tex").read_text()


def test_a_deadline_interrupts_and_then_leaves_nothing_behind():
    def spin():
        with deadline(0.05):
            while True:
                np.sqrt(2)

    with pytest.raises(NoFormula, match=r"time limit of 0\.05 s"):
        spin()
    with deadline(60):
        time.sleep(0.01)


def test_what_is_refused():
    with pytest.raises(fx.FdejaxError, match="does not give formulas for a model with groups"):
        fx.derive(fx.Model({"y[i]": "-y[i]"}, {}, {"y": 1}, order=1, dimensions={"age": 2}))
    with pytest.raises(fx.FdejaxError, match="time_limit"):
        fx.derive(fx.load_model("si"), time_limit=0)


@slow
def test_sympy_is_imported_only_for_formulas():
    script = "import sys, fdejax as fx, fdejax._cli.main; fx.r0, fx.sweep; print('sympy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
