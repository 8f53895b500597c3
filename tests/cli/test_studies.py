import functools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from fdejax._cli.own_files import examples_folder
from fdejax._cli.study import read_study

MAP = 'kind = "map"\nmodel = "sirs"\n'
OVER = "[over]\ntau = [1, 2]\n"
SOLVE = 'kind = "sweep"\nmodel = "sirs"\nfunction = "solve"\n' + OVER
FIT = 'kind = "fit"\nmodel = "sirs"\nobserve = { cases = "I" }\nfree = { beta = [0.001, 0.1] }\n'


def study_of(text, folder, **params):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return read_study(folder / "study.toml", params)


@pytest.mark.parametrize("path", sorted(examples_folder().glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_valid(path):
    study = read_study(path)
    assert study.title
    assert "\nformat_version = 1\n" in "\n" + path.read_text(encoding="utf-8")
    assert study.kind != "fit" or study.data["path"].exists() or study.data["source"]


def test_ranges_lists_and_greek_names(tmp_path):
    text = MAP + "[over]\nβ = { from = 1e-3, to = 0.1, count = 3, log = true }\ntau = { from = 4, to = 0, count = 3 }"
    over = study_of(text, tmp_path).over
    assert list(over) == ["beta", "tau"]
    np.testing.assert_allclose(over["beta"], [1e-3, 1e-2, 1e-1])
    np.testing.assert_array_equal(over["tau"], [4, 2, 0])


def test_a_scenario_falls_back_on_params_and_then_on_the_model(tmp_path):
    study = study_of(
        MAP + "params = { tau = 5, r = 1 }\n[scenarios]\nb = { alpha = 1 }\na = { tau = 2 }", tmp_path, r=2
    )
    assert study.over["scenario"].values.tolist() == ["b", "a"]
    assert (study.over["alpha"].values.tolist(), study.over["tau"].values.tolist()) == ([1, 0.98], [5, 2])
    assert study.params == {"r": 2}


def test_a_fit_study_can_test_its_autocorrelation(tmp_path):
    text = FIT + 'options = { autocorrelation = true }\ntest = { "autocorrelation[cases]" = 0 }'
    assert study_of(text, tmp_path).sequels == {"test": {"autocorrelation[cases]": {"value": 0}}}


def test_paths_are_relative_to_the_study(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/mine.toml").write_text(fx.load_model("si").to_toml())
    text = (
        FIT.replace('"sirs"', r"'models\mine.toml'") + 'initial = { I = 2 }\n[data]\npath = "a.csv"\nend = 2020-06-30'
    )
    study = study_of(text, tmp_path)
    assert dict(study.model.initial) == {"S": 12.4, "I": 2}
    assert study.data == {"path": tmp_path / "a.csv", "end": "2020-06-30"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no kind"),
        ("kind = map", "needs quotes"),
        ("format_version = 2\nnew_key = 1\n" + MAP + OVER, "Upgrade fdejax"),
        (fx.load_model("si").to_toml(), "a model file, not a study"),
        (MAP.replace("map", "maps") + OVER, "Did you mean 'map'"),
        (MAP.replace("model", "modle") + OVER, "Did you mean 'model'"),
        (MAP.replace("sirs", "sirz") + OVER, "Did you mean 'sirs'"),
        ('model = "sirs"\n' + OVER + 'kind = "map"', "Move it above the first table"),
        (MAP + OVER + 'title = "A map"', "Move it above the first table"),
        (MAP, "either [over] or [scenarios]"),
        (MAP + 'function = "r0"\n' + OVER, "takes no function"),
        (MAP + "over = 3", "must be a table"),
        (MAP + OVER.replace("tau", "tua"), "Did you mean 'tau'"),
        (MAP + OVER + "τ = [3]", "given twice"),
        (MAP + "[over]\ntau = 3", "a list of numbers, or a range"),
        (MAP + '[over]\ntau = [1, "2"]', "finite real number"),
        (MAP + "[over]\ntau = { from = 0, to = 1, cont = 3 }", "Did you mean 'count'"),
        (MAP + "[over]\ntau = { from = 0, to = 1, count = 2.5 }", "whole number"),
        (MAP + "[over]\ntau = { from = 0, to = 1, count = 1e12 }", "whole number"),
        (MAP + "[over]\ntau = { from = 0, to = 1, count = 3, log = true }", "above zero"),
        (MAP + "params = { tau = 1 }\n" + OVER, "cannot also be set"),
        (MAP + "params = { alpha = 2 }\n" + OVER, "(0, 1]"),
        (MAP + OVER + "[plot]\nvariable = 'I'", "Did you mean 'variables'"),
        (MAP + "[scenarios]\nlong = 12", "must set parameters"),
        (MAP + "[over]\n" + "".join(f"{x} = {{ from = 1, to = 2, count = 1e6 }}\n" for x in "rK"), "--store"),
        (SOLVE, "must give ts"),
        (SOLVE + "[options]\nts = [1]\nsteps = 1", "Did you mean 'step'"),
        (SOLVE + "[options]\nts = [1]\nstep = 'small'", "step"),
        (FIT.replace("[0.001, 0.1]", "0.1"), "must be [low, high]"),
        (FIT + "test = { tau = 0 }", "not in [free]"),
        (FIT + "test = { beta = { value = 0.01, simulation = 9 } }", "Did you mean 'simulations'"),
        (FIT + "test = { beta = { simulations = 9 } }", "The value of beta to test"),
        (FIT + "forecast = { level = 0.9 }", "must give ts"),
        (FIT + "summarize = { function = 'R0' }", "Did you mean 'r0'"),
        (FIT + "compare = { prompt = { tau = 0 } }", "[compare] key 'tau'"),
        (
            FIT + '[data]\npath = "absent.csv"\nsource = "the agency"',
            "(published as: the agency). Name one with --data",
        ),
    ],
    ids=lambda value: value if "=" not in value else "",
)
def test_a_slip_gets_one_message_and_writes_nothing(refusal, text, message):
    Path("study.toml").write_text(text, encoding="utf-8")
    error = refusal("run", "study.toml")
    assert message in error
    assert "study.toml" in error
    assert not list(Path().glob("results/*"))


def test_a_fit_of_us_weeks_from_a_table_of_years(fdejax, tmp_path):
    (tmp_path / "flu.csv").write_text("Year,W50,W51,W52\n2015,700,700,700\n2016,35000,700,700\n")
    (tmp_path / "flu.toml").write_text("""kind = "fit"
model = { equations = { C = "k" }, parameters = { alpha = 1, k = 1 }, initial = { C = 0 } }
data = { path = "flu.csv", series = "new", weeks = "mmwr" }
observe = { new = "increment(C)" }
free = { k = [1, 1000] }
options = { interval = "since_last", likelihood = "poisson", starts = 1, step = 7 }
""")
    assert fdejax("run", "flu.toml").code == 0
    result = xr.load_dataset("results/flu.nc")
    assert str(result["date"].values[0])[:10] == "2015-12-13"
    assert result["estimate"].item() == pytest.approx(100, rel=1e-4)


def test_a_fit_goes_on_to_its_tests_rivals_forecast_and_summary(fdejax, tmp_path):
    values = np.random.default_rng(0).normal(50 + 2 * np.arange(1, 11), 1)
    (tmp_path / "line.csv").write_text("date,n\n" + "".join(f"2020-03-{i + 1:02},{x}\n" for i, x in enumerate(values)))
    (tmp_path / "line.toml").write_text("""kind = "fit"
model = { equations = { y = "b" }, parameters = { alpha = 1, a = 50, b = 2 }, initial = { y = "a" } }
data = { path = "line.csv" }
observe = { n = "y" }
free = { a = [-100, 200], b = [-10, 10] }
options = { likelihood = "normal", starts = 4, step = 1, autocorrelation = false }
test = { b = { value = 0, simulations = 3 } }
compare = { flat = { params = { b = 0 } } }
forecast = { ts = [2020-03-15], level = 0.9 }
summarize = { function = "solve", params = { b = 0 }, ts = [5], step = 1 }
""")
    assert fdejax("run", "line.toml").code == 0
    names = ("test_b", "compare", "forecast", "summarize")
    test, rivals, forecast, summary = (xr.load_dataset(f"results/line_{name}.nc") for name in names)
    slope, intercept = np.polyfit(np.arange(1, 11), values, 1)
    assert rivals["delta_aic"].sel(fit="flat").item() == pytest.approx(test["statistic"].item() - 2)
    assert test["p_value"].item() == 1 / 4  # no flat line's data show such a slope
    assert forecast["n"].item() == pytest.approx(intercept + 15 * slope, abs=0.1)
    assert summary["y"].item() == pytest.approx(intercept, abs=0.1)
    assert len(list(Path().glob("results/*.png"))) == 5


@pytest.mark.slow
def test_a_control_study(fdejax, tmp_path):
    (tmp_path / "push.toml").write_text("""kind = "optimal_control"
model = { equations = { y = "u" }, parameters = { alpha = 1, u = 0 }, initial = { y = 0 } }
options = { controls = { u = [0, inf] }, cost = "u^2/2 - y", until = 2 }
""")
    assert "cost     -1.3333" in fdejax("run", "push.toml").out
    result = xr.load_dataset("results/push.nc")
    np.testing.assert_allclose(result["u"], 2 - result["time"], atol=0.01)


def test_a_boundary_is_that_of_the_study_s_own_time(fdejax, monkeypatch):
    """x' = -t x(t - tau), frozen at t = 2, loses stability at tau = π/4."""
    Path("frozen.toml").write_text("""kind = "sweep"
function = "stability"
model = { equations = { x = "-t*x(t - tau)" }, parameters = { alpha = 1, tau = 1 }, initial = { x = 1 } }
over = { tau = [0.5, 1] }
options = { time = 2 }
plot = { boundary = true, variables = "unstable_roots" }
""")
    drawn, plot = [], fx.plot
    monkeypatch.setattr(fx, "plot", functools.wraps(plot)(lambda *a, **k: drawn.append(k["boundary"]) or plot(*a, **k)))
    assert fdejax("run", "frozen.toml").code == 0
    np.testing.assert_allclose(drawn[0]["tau_star"], np.pi / 4)
