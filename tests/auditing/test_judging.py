"""The audit must be able to fail: wrong answers are planted among fdejax's real ones."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from audit import __main__ as command
from audit import product
from audit.checks.analysis import judge_map
from audit.checks.runs import judge_runs
from audit.worker import Job


@pytest.fixture(scope="module")
def mapped():
    structure, p = Job(0, "backward", 0, "map", 32).draw()
    return structure, p, product.sweep("bifurcation_map", structure, p)


def not_right(structure, p, answers):
    with np.errstate(all="ignore"):
        findings = list(judge_map(structure, p, answers))
    return [(each.question, i, x) for each in findings for i, x in enumerate(each.verdicts) if x != "right"]


def test_true_answers_are_right(mapped):
    assert not_right(*mapped) == []


@pytest.mark.parametrize(
    ("variable", "spoil", "question"),
    [
        ("r0", partial(np.multiply, 1 + 1e-6), "R0"),
        ("I", partial(np.multiply, 1 + 1e-5), "equilibrium"),
        ("I", lambda _: np.nan, "equilibrium"),
        ("unstable_roots", partial(np.add, 2), "count of roots"),
        ("regime", lambda _: "UNKNOWN", "regime"),
        ("tau_star", partial(np.multiply, 1 - 1e-5), "τ*"),
        ("tau_star", lambda _: np.inf, "τ*"),
    ],
)
def test_a_planted_answer_is_wrong(mapped, variable, spoil, question):
    structure, p, answers = mapped
    index, values = np.flatnonzero((answers["I"] > 0) & np.isfinite(answers["tau_star"]))[0], answers[variable].copy()
    values[index] = spoil(values[index])
    assert not_right(structure, p, answers | {variable: values}) == [(question, index, "wrong")]


def test_each_verdict_on_a_run():
    found, error = np.array([[1.0005, 1.002, np.nan, 1.002, 1.002], [0, 0, 0, 0, 0.01]])[..., None, None]
    status = np.array(["OK", "OK", "OK", "INACCURATE", "OK"])
    verdicts = judge_runs("run", {}, status, found, np.ones_like(found), error).verdicts
    assert list(verdicts) == ["right", "wrong", "wrong", "declined", "undecided"]


def test_the_command_exits_with_1_on_a_wrong_answer_or_too_many_declined(monkeypatch, capsys):
    monkeypatch.setattr(command, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    arguments, sweep = ["--only", "late-switch", "--points", "4"], product.sweep
    unsure = np.full(4, "UNCERTAIN")
    assert command.main(arguments) == 0

    def spoiled(*arguments, **options):
        answers = sweep(*arguments, **options)
        return answers | {"y": 1.01 * answers["y"]}

    monkeypatch.setattr(product, "sweep", spoiled)
    assert command.main(arguments) == 1
    assert "| run | 0 | 0 | 0 | 4 |" in capsys.readouterr().out

    def declined(*arguments, **options):
        return sweep(*arguments, **options) | {"status": np.array(["OK", "OK", "OK", "INACCURATE"])}

    monkeypatch.setattr(product, "sweep", declined)
    assert command.main(arguments) == 1
    said = capsys.readouterr().out
    assert "More than 1% are declined of: run" in said and "Most answers" not in said

    monkeypatch.setattr(product, "sweep", lambda *given, **options: declined(*given, **options) | {"status": unsure})
    assert command.main(arguments) == 1
    assert "Most answers are declined for: late-switch 0" in capsys.readouterr().out
