"""The language of indexed states. Rates are held to the same sums written in NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.mathtext import MathTextParser

import fdejax as fx

AGES = ["0-4", "5-9", "10+"]
RANDOM = np.random.default_rng(0)
C, N, M = RANDOM.uniform(1, 2, (3, 3)), RANDOM.uniform(1, 2, 3), RANDOM.uniform(1, 2, (2, 2))
X, PAST, U = RANDOM.uniform(1, 2, 3), RANDOM.uniform(1, 2, 3), RANDOM.uniform(1, 2, (3, 2))
KEYS = dict(
    dimensions={"age": AGES},
    parameters=dict(alpha=0.9, tau=1, b=0.7, C=C, N=N),
    equations={"x[i]": "-sum(C[i, j]*x[j], j)/N[i]", "y": "0"},
    initial={"x[i]": "N[i]", "y": 2},
)


def changed(**changes):
    return fx.Model(**KEYS | {key: KEYS.get(key, {}) | x if isinstance(x, dict) else x for key, x in changes.items()})


def rates(model, *now):
    past = [[PAST, *now[1:]]] * len(model._system.delay_names)
    return model._system.rates(0.5, list(now), past, dict(model.parameters))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("b*x[i]*sum(C[i, j]*x[j](t - tau)/N[j], j)", 0.7 * X * (C @ (PAST / N))),
        ("sum(C[j, i]*x[j] - C[i, j]*x[i], j)", C.T @ X - C.sum(1) * X),
        ("sum(x[j]/C[i, j]/b*N[i], j)", (X / C).sum(1) / 0.7 * N),
        ("sum(C[i, j]*sum(C[j, k]*x[k], k), j)", C @ C @ X),
        ("sum(C[j, k]*x[j]*x[k], j, k)", np.full(3, X @ C @ X)),
        ("sum(b, j) + C[i, i]", 2.1 + np.diag(C)),
        ("x[i - 1] + 2*x[i + 4]", np.roll(X, 1) + 2 * np.roll(X, -1)),
        ("sum(N[i - j]*x[j], j)", np.fft.ifft(np.fft.fft(N) * np.fft.fft(X)).real),
        ("where(i < 1, y, x[i - 1]) + i", np.array([5, X[0] + 1, X[1] + 2])),
        ("x[0] + x[-1] + x['5-9'] + C[1, i]", X.sum() + C[1]),
        ("x[i][t - tau] + exp[-x[i]]", PAST + np.exp(-X)),
        ("force[i + 1] + force[0](t - tau)", np.roll(C @ X + np.arange(3), -1) + C[0] @ PAST),
        ("sum(C[i, j]*x[j](t - N[j]), j)", C @ PAST),
        ("integral(s*x[i](t - s), s, 0, 2)", 2 * PAST),
    ],
)
def test_what_an_expression_means(text, wanted):
    model = changed(equations={"x[i]": text}, terms={"force[k]": "sum(C[k, j]*x[j], j) + k"})
    np.testing.assert_allclose(rates(model, X, 5.0)[0], wanted, rtol=1e-13)


def test_two_dimensions():
    model = fx.Model(
        {"x[i]": "sum(u[i, p], p)", "u[i, p]": "sum(M[q, p]*u[i, q], q)*x[i] + p", "u[0, q]": "q", "u[0, 'b']": 7},
        dict(alpha=1, M=M),
        {"x": [1, 2, 3], "u[i, p]": "i + 10*p"},
        dimensions={"age": 3, "town": ["a", "b"]},
        indices={"i": "age", "p": "town", "q": "town"},
    )
    wanted = U @ M * X[:, None] + np.arange(2)
    wanted[0] = 0, 7
    np.testing.assert_allclose(np.concatenate(rates(model, X, U), None), [*U.sum(1), *wanted.ravel()], rtol=1e-14)
    assert model._system.initial(dict(model.parameters)).tolist() == [1, 2, 3, 0, 10, 1, 11, 2, 12]
    assert model.states == ("x", "u")
    assert model.dimensions == {"age": (0, 1, 2), "town": ("a", "b")}


def test_an_integral_in_a_sum_where_nothing_is_indexed():
    model = fx.Model({"y": "sum(integral(j*s*y, s, 0, 2), j)"}, dict(alpha=1), {"y": 1}, dimensions={"age": 3})
    assert rates(model, 5.0)[0] == pytest.approx((0 + 1 + 2) * 2 * 5)


def test_a_quotient_takes_its_limit_in_every_group():
    model = changed(equations={"x[i]": "x[i]*(1 - exp(-b*tau))/b"}, parameters={"b": 0, "tau": 3})
    np.testing.assert_allclose(rates(model, X, 5.0)[0], 3 * X, rtol=1e-14)


def test_a_formula_does_not_grow_with_the_groups():
    def steps(count):
        model = changed(dimensions={"age": count}, parameters=dict(C=np.ones((count, count)), N=np.ones(count)))
        return len(model._system.rate_sources[0].steps)

    assert steps(3) == steps(200)


def test_a_parameter_called_sum_hides_the_function():
    assert rates(changed(parameters={"sum": 3}, equations={"x[i]": "sum*x[i]"}), X, 5.0)[0] == pytest.approx(3 * X)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(equations={"x[i]": "b*x[j]"}), r"unknown index 'j'. Here there is only i.*\n +b\*x\[j\]\n +\^\n"),
        (dict(equations={"y": "x"}), r"x has 3 entries. Write x\[i\], or sum"),
        (dict(equations={"x[i]": "C[i]"}), r"C has 3 by 3 entries. Write C\[i, j\]"),
        (dict(equations={"x[i]": "C[i][i]"}), r"Several subscripts are written C\[i, j\]"),
        (dict(equations={"x[i]": "b[i]"}), "b is one number"),
        (dict(equations={"x[i]": "y[i]"}), "y has no index"),
        (dict(equations={"x[i]": "x[3]"}), "numbered from 0 to 2"),
        (dict(equations={"x[i]": "x[0-4]"}), r"a label needs quotes: x\['0-4'\]"),
        (dict(equations={"x[i]": "x['0-5']"}), "no group '0-5'. Did you mean '0-4'"),
        (dict(equations={"x[i]": "x[i + b]"}), "only indices and whole numbers"),
        (dict(equations={"x[i]": "sum(x[i], i)"}), "i is already in use"),
        (dict(equations={"x[i]": "sum(x[b], b)"}), "b already has a meaning"),
        (dict(equations={"x[i]": "sum(x[i])"}), r"write sum\(expression, index\)"),
        (dict(equations={"z[0]": "1"}), r"Give z\[i\] too"),
        (dict(equations={"x[j]": "1"}), "given twice"),
        (dict(parameters={"C": np.ones((3, 2))}), "j runs over age, which has 3 groups, but C has 3 by 2 entries"),
        (dict(parameters={"C": [[1, 2], [3]]}), "rows of equal length"),
        (dict(parameters={"N": [1, np.nan, 3]}), r"its entry \[1\] is nan"),
        (dict(parameters={"N": pd.Series(N, AGES[::-1])}), "in another order than the dimension age: '10\\+' stands"),
        (dict(dimensions={"age": 3}, parameters={"N": pd.Series(N, [2, 0, 1])}), "2 stands where 0 should"),
        (dict(parameters={"N": np.ma.masked_less([1, -999, 3], 0)}), r"its entry \[1\] is nan"),
        (dict(parameters={"b": np.ma.masked}), "one finite real number"),
        (dict(initial={"x[0]": [4, 5, 6]}), r"initial has an array for x\[0\]"),
        (dict(parameters={"N": xr.DataArray(N, {"a": list("xyz")})}), "other labels than the dimension age"),
        (dict(parameters={"unread": dict(zip(AGES[::-1], N, strict=True))}), "unread has its labels in another order"),
        (dict(dimensions={"age": list("abc")}, initial={"x[c]": 1}), "a label needs quotes: 'c'"),
        (dict(parameters={"alpha": N}), r"order={'S\[i\]': 'alpha\[i\]'}"),
        (dict(initial={"y[i]": 1}), "y has no index"),
        (dict(history={"x": [1, 2]}), r"must have 3 entries \(age\), but has 2"),
        (dict(infections={"x[0]": "b"}), "only some entries of x"),
        (dict(order={"x[i]": "N[i]", "y": 1}), r"The order of x\[0-4\] must be in \(0, 1\]"),
        (dict(dimensions={"town": 3}), "several dimensions. Say which i runs over"),
        (dict(dimensions={"town": 3}, indices={"i": "age", "j": "town"}), "j runs over town, but this axis of x lies"),
        (dict(indices={"i": "ages"}), "Did you mean 'age'"),
        (dict(dimensions=None), "an index needs a dimension"),
        (dict(dimensions={"age": ["a", "a", "b"]}), "the label 'a' twice"),
        (dict(dimensions={"time": 2}), "cannot name a dimension"),
        (dict(dimensions={"age": 2048}), "2,049 states; the limit is 2048"),
    ],
)
def test_an_error_names_the_cause(changes, message):
    with pytest.raises(fx.FdejaxError, match=message):
        changed(**changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: fx.solve(model, {"C": N}, ts=[1]), r"C must have 3 by 3 entries \(age by age\), but has 3"),
        (lambda model: fx.solve(model, {"N[0]": 1}, ts=[1]), "cannot be set one by one"),
        (lambda model: fx.solve(model, {"N": pd.Series(N, AGES[::-1])}, ts=[1]), "another order"),
        (lambda model: fx.sweep(fx.solve, model, {"N": [1, 2]}, ts=[1]), "N is an array. It cannot vary in a sweep"),
        (lambda model: fx.peak(model, of="x", until=1), r"sum\(x\[i\], i\) for the total"),
    ],
)
def test_a_call_is_refused(call, message):
    with pytest.raises(fx.FdejaxError, match=message):
        call(changed())


def test_the_axes_of_a_data_array_are_named_as_they_are_read():
    table, keys = xr.DataArray(M, dims=("town", "age")), dict(dimensions={"age": 2, "town": 2})
    with pytest.raises(fx.FdejaxError, match="has the axis town where the model reads age"):
        fx.Model({"x[age, town]": "M[age, town]"}, dict(alpha=1, M=table), {"x": 0}, **keys)


def test_an_entry_overrides_a_list_and_a_bare_name_overrides_all():
    def start(model):
        return model._system.initial(dict(model.parameters)).tolist()

    seeded = changed().replace(initial={"x": [1, 2, 3]}).replace(initial={"x[1]": 7})
    assert start(seeded) == [1, 7, 3, 2]
    assert start(seeded.replace(initial={"x": 0})) == [0, 0, 0, 2]


def test_a_model_is_kept_whole(tmp_path):
    model = changed(initial={"x['10+']": 4}, history={"x": [1, 2, 3]}, name="ages")
    (tmp_path / "model.toml").write_text(model.to_toml())
    assert fx.load_model(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))
    assert model != model.replace(parameters={"C": C.T})
    assert list(model.replace(initial={"x[k]": 0}).initial) == ["x['10+']", "x[k]", "y"]
    with pytest.raises(ValueError, match="read-only"):
        model.parameters["C"][0, 0] = 0


def test_it_is_shown_with_subscripts():
    model = changed(terms={"b_1[i]": "x[i - 1](t - tau) + x['10+']"})
    assert "D^alpha x[i] = -sum(" in repr(model)
    assert "C = [3 by 3 entries]" in repr(model)
    latex = model._repr_latex_()
    assert r"\sum_{j} \left(C_{i,j}\,x_{j}\right)" in latex
    assert r"b_{1,i} &= x_{i - 1}(t - \tau) + x_{\text{10+}}" in latex
    for row in latex.splitlines()[1:-1]:
        assert MathTextParser("path").parse("$" + row.replace("&", "").removesuffix("\\\\") + "$").width > 0


MODEL_FILE = """
[dimensions]
age = {labels}
[equations]
"x[i]" = "-sum(C[i, j]*x[j], j)/N[i]"
[parameters]
alpha = 0.9
C = "contacts.csv"
N = "people.csv"
[initial]
x = 1
"""
CONTACTS, PEOPLE = [[1.5, 2, 3], [4, 5, 0.25], [7, 8, 9]], [100, 2000, 30.5]
ROWS = "1.5,2,3\n4,5,0.25\n7,8,9\n"
LABELLED = "0-4,1.5,2,3\n5-9,4,5,0.25\n10+,7,8,9\n"


def load(folder, contacts=ROWS, people="100\n2000\n30.5", labels=AGES):
    for name, text in (
        ("contacts.csv", contacts),
        ("people.csv", people),
        ("m.toml", MODEL_FILE.format(labels=labels)),
    ):
        (folder / name).write_bytes(text.encode())
    return fx.load_model(folder / "m.toml")


@pytest.mark.parametrize(
    "files",
    [
        {},
        dict(contacts=",0-4,5-9,10+\n" + LABELLED, people="age,people\n0-4,100\n5-9,2000\n10+,30.5"),
        dict(contacts="age,0-4,5-9,10+\n" + LABELLED, people=",0\n0-4,100\n5-9,2000\n10+,30.5"),
        dict(contacts='"0-4","5-9","10+"\n' + LABELLED, people="0-4,5-9,10+\n100,2000,30.5"),
        dict(contacts="0–4,5–9,10+\n" + ROWS, people="People\n100\n2000\n30.5\n"),
        dict(contacts="V1,V2,V3\n" + ROWS, people='100,"2,000",30.5'),
        dict(contacts="0,1,2\n" + ROWS),
        dict(contacts="Contacts a day\n\n,0-4,5-9,10+\n" + LABELLED + "\nSource: a survey\n"),
        dict(contacts="\ufeff" + LABELLED.replace(",", ";").replace(".", ",").replace("\n", ";\r\n")),
        dict(contacts=ROWS.replace(",", "  "), people="100\t2000\t30.5"),
        dict(contacts="age,0,5,10\n0,1.5,2,3\n5,4,5,0.25\n10,7,8,9", labels=[0, 5, 10]),
        dict(contacts=",0-4,5-9,10+\n" + LABELLED, labels=3),
        dict(
            contacts="from,0,5,10\n0,1.5,2,3\n5,4,5,0.25\n10,7,8,9",
            people="Age,n\n0,100\n5,2000\n10,30.5",
            labels=[0, 5, 10],
        ),
        dict(
            contacts="from,0,1-4,5+\n0,1.5,2,3\n1-4,4,5,0.25\n5+,7,8,9",
            people="group,n\n0,100\n1-4,2000\n5+,30.5",
            labels=["0", "1-4", "5+"],
        ),
        dict(contacts="0,1,2+\n" + ROWS, labels=["0", "1", "2+"]),
        dict(people="Age group,2020\n0-4,100\n5-9,2000\n10+,30.5"),
        dict(people="Tranche,2020\n0-4,100\n5-9,2000\n10+,30.5\nTotal,2130.5", labels=3),
        dict(people="Age (years),2020\n0,100\n5,2000\n10,30.5", labels=[0, 5, 10]),
        dict(people="Kreis,2020\nNord,100\nOst,2000\nWest,30.5", labels=3),
        dict(people="group,n\nAll ages,2130.5\n0-4,100\n5-9,2000\n10+,30.5"),
        dict(people="2020\n100\n2000\n30.5"),
        dict(people="Year,0-4,5-9,10+,Total\n2020,100,2000,30.5,2130.5"),
    ],
)
def test_arrays_as_people_save_them(tmp_path, files):
    parameters = load(tmp_path, **files).parameters
    assert (parameters["C"].tolist(), parameters["N"].tolist()) == (CONTACTS, PEOPLE)


def test_a_count_that_looks_like_a_year_is_no_heading(tmp_path):
    assert load(tmp_path, people="Nord,2020\nOst,1990\nWest,5", labels=3).parameters["N"].tolist() == [2020, 1990, 5]


def test_one_column_of_a_population_table(tmp_path):
    load(tmp_path)
    (tmp_path / "people.csv").write_text("Age group,2019,2020\n0-4,1,100\n5-9,2,2000\n10+,3,30.5")
    (tmp_path / "m.toml").write_text(MODEL_FILE.format(labels=AGES).replace("people.csv", "people.csv:2020"))
    assert fx.load_model(tmp_path / "m.toml").parameters["N"].tolist() == PEOPLE


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (dict(contacts=",5-9,0-4,10+\n" + LABELLED), "C, from contacts.csv, has its labels in another order"),
        (dict(contacts="5-9,0-4,10+\n" + LABELLED, labels=3), "another order than an earlier axis along age"),
        (dict(people="5-9,100\n0-4,2000\n10+,30.5"), "'5-9' stands where '0-4' should"),
        (dict(contacts=",5,0,10\n0,1,2,3\n5,4,5,6\n10,7,8,9", labels=[0, 5, 10]), "another order"),
        (dict(contacts=ROWS.replace("4,5,", "4,,")), "contacts.csv: Line 2 has nothing in place of a number"),
        (dict(contacts=ROWS.replace("0.25", "n/a")), "Line 2 has 'n/a'"),
        (dict(contacts="1.500;2;3\n4;5;6\n7;8;9"), "decimals or thousands"),
        (dict(contacts=ROWS + "1,1,1"), "C has 4 by 3 entries"),
        (dict(contacts=LABELLED, people="5-9,100\n0-4,2000\n10+,30.5", labels=3), "N, from people.csv, has its labels"),
        (dict(people=""), "people.csv: It holds no numbers"),
    ],
)
def test_a_faulty_array_file(tmp_path, files, message):
    with pytest.raises(fx.FdejaxError, match=message):
        load(tmp_path, **files)
