"""Trajectories, peaks, amplitudes and derivatives against the reference solver, and long runs against the roots."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from audit import product
from audit.parameters import Parameters, Points, take
from audit.reference import runs
from audit.reference.equilibria import all_equilibria, chosen
from audit.reference.linear import linearised
from audit.reference.spectrum import count_roots
from audit.structure import Structure
from audit.verdicts import DECLINED, PAST_A_POLE, Finding, judge

_RTOL = 1e-3  # fdejax's default
_RUNS, _FEWER_RUNS, _LONG_RUNS = 128, 64, 256
_DIFFERENCE = 1e-7  # of each parameter
_LEAST_SLOPE = 1e-3  # of a state: a smaller derivative is judged against this, as the differences have few digits
_UNTIL, _NUDGE, _LONGER = 1000, 0.01, (10, 100)


def check_runs(structure: Structure, p: Points) -> Iterator[Finding]:
    p = _within_reach(structure, p, _RUNS)
    answers = product.sweep("solve", structure, p, ts=np.array(structure.times, float), **structure.options)
    found = np.stack([answers[name] for name in structure.states], axis=1)
    yield _naming_poles(structure, judge_runs("run", p, answers["status"], found, *runs.outputs(structure, p)))


def check_amplitudes(structure: Structure, p: Points) -> Iterator[Finding]:
    """Each state's least and greatest value in the last quarter of a run, against its largest in all of it."""
    p = _within_reach(structure, p, _FEWER_RUNS)
    answers = product.sweep("long_run", structure, p, until=structure.times[-1], **structure.options)
    found = np.array([[answers[f"{name}_{end}"] for name in structure.states] for end in ("low", "high")]).T
    yield _naming_poles(structure, judge_runs("amplitude", p, answers["status"], found, *runs.ranges(structure, p)))


def check_derivatives(structure: Structure, p: Points) -> Iterator[Finding]:
    """Along a direction in which every parameter moves, but for the delays, which the reference holds to its steps."""
    p = _within_reach(structure, p, _FEWER_RUNS)
    moving = [name for name in p if name not in structure.delays]
    if structure.solution and (p["alpha"] == 1).all():  # the closed form is for that order alone
        moving.remove("alpha")
    shares = dict(zip(moving, np.random.default_rng(0).uniform(-1, 1, len(moving)).tolist(), strict=True))

    def moved(by: float) -> tuple[np.ndarray, np.ndarray]:
        return runs.outputs_twice(structure, p | {name: p[name] * (1 + by * share) for name, share in shares.items()})

    (up, coarse_up), (down, coarse_down) = moved(_DIFFERENCE), moved(-_DIFFERENCE)
    expected, coarse = (up - down) / (2 * _DIFFERENCE), (coarse_up - coarse_down) / (2 * _DIFFERENCE)
    answers = product.slopes_of_runs(structure, p, shares)
    found = np.stack([answers[name] for name in structure.states], axis=1)
    is_withheld = np.isin(answers["status"], ["OK", "NEGATIVE"]) & np.isnan(found).any(axis=(1, 2))
    status = np.where(is_withheld, "NaN", answers["status"])
    size = np.abs(expected).max(axis=-1, keepdims=True) + _LEAST_SLOPE * np.abs(up).max(axis=-1, keepdims=True)
    error = np.abs(expected - coarse)
    yield _naming_poles(structure, judge_runs("derivative", p, status, found, expected, error, size))


def _naming_poles(structure: Structure, finding: Finding) -> Finding:
    """The finding, with its declined runs marked where the reference shows that there is no solution to give."""
    status = finding.status.astype("U32")
    if (rows := np.flatnonzero(finding.verdicts == DECLINED)).size and not structure.solution:
        p = take(finding.points, rows)
        status[rows[runs.passes_a_pole(structure, p, *runs.trajectory(structure, p, 2 * runs.STEPS))]] = PAST_A_POLE
    return replace(finding, status=status)


def _within_reach(structure: Structure, p: Points, most: int) -> Points:
    if structure.delays:
        # The reference needs delays of whole steps, and a start that its steps resolve.
        step = structure.times[-1] / runs.STEPS
        p = p | {name: np.ceil(p[name] / step) * step for name in structure.delays if name in p}
        rate = runs.fastest_rate(structure, p, runs.initial_state(structure, p))
        is_resolved = rate * step ** structure.orders_at(p).min(axis=1) < 0.2
        if structure.derivative != "caputo":
            # The first jump must have one size, and no output may lie on a later one.
            is_clear = (np.array(structure.times)[:, None] + 2.5 * step) % p["tau"] > 5 * step
            is_resolved &= (rate * structure.mix_at(p)[:, 0] < 0.8) & is_clear.all(axis=0)
        p = take(p, is_resolved)
    return take(p, np.s_[:most])


def check_peak(structure: Structure, p: Points) -> Iterator[Finding]:
    p = take(p, np.s_[:_RUNS])
    answers = product.sweep(
        "peak", structure, p, of=structure.states[-1], until=structure.times[-1], **structure.options
    )
    values = (x[:, None, None] for x in (answers["value"], *runs.peaks(structure, p)))
    yield judge_runs("peak", p, answers["status"], *values)


def judge_runs(
    question: str,
    p: Points,
    status: np.ndarray,
    found: np.ndarray,
    expected: np.ndarray,
    error: np.ndarray,
    size: np.ndarray | None = None,
) -> Finding:
    """Errors are relative to a `size`, by default each state's largest output. Arrays are by point, state and time."""
    size = np.abs(expected).max(axis=-1, keepdims=True) if size is None else size
    gap, doubt = (np.where(x == 0, 0, x / size).max(axis=(1, 2)) for x in (np.abs(found - expected), error))
    # NEGATIVE keeps its values, and DIVERGED says that the model blows up. Both are answers, and are judged.
    is_answer = np.isin(status, ["NEGATIVE", "DIVERGED"])
    verdicts = judge(np.where(is_answer, "OK", status), gap <= _RTOL + 2 * doubt, doubt <= _RTOL)
    return Finding(question, p, verdicts, status, found, expected)


def check_theory(structure: Structure, p: Points) -> Iterator[Finding]:
    """A run that starts 1% from a stable equilibrium must stay near it. With none that is stable, it must not rest."""
    p = take(p, np.s_[: 8 * _LONG_RUNS])
    equilibria = all_equilibria(structure, p)
    state = chosen(structure, p, equilibria)

    def counts(state: np.ndarray, stretch: float = 1, right_of: float = 0) -> np.ndarray:
        systems = linearised(structure, p | {"tau": stretch * p["tau"]}, state)
        return np.array([count_roots(linear, right_of=right_of) for linear in systems])

    # A finite run cannot decide near the boundary, so take points that are well clear of it.
    is_stable = (counts(state) == 0) & (counts(state, stretch=1.2) == 0) & state.any(axis=1)
    has_attractor = np.any([counts(other) == 0 for other in np.moveaxis(equilibria, 1, 0)], axis=0)
    is_unstable = (counts(state, right_of=30 / _UNTIL) > 0) & ~has_attractor
    rows = np.concatenate([np.flatnonzero(side)[: _LONG_RUNS // 2] for side in (is_unstable, is_stable)])
    p, state, is_stable = take(p, rows), state[rows], is_stable[rows]

    parameters, defaults = Parameters(structure.parameters), _defaults(structure)
    initial, nudged = {}, next(iter(structure.infections), structure.states[0])
    for name, usual, values in zip(structure.states, runs.initial_state(structure, defaults)[0], state.T, strict=True):
        initial[name] = parameters.add(f"{name}_0", lambda _, n: np.ones(n), usual)
        p[f"{name}_0"] = values * (1 + _NUDGE * (name == nudged))
    started_near = replace(structure, parameters=parameters, initial=initial)
    at_rest, expected = state[:, structure.states.index(nudged)], np.where(is_stable, "stays near", "does not rest")

    def finding(question: str, answers: product.Answers, needs_an_outcome: bool) -> Finding:
        outcome, status = answers["outcome"], answers["status"]
        strays = np.maximum(answers[f"{nudged}_high"] - at_rest, at_rest - answers[f"{nudged}_low"]) / at_rest
        agrees = np.where(is_stable, strays < 3 * _NUDGE, outcome != "STEADY")
        # The reference lists no equilibrium with a negative state, so it cannot judge a rest at one.
        rests_below_zero = (status == "NEGATIVE") & (outcome == "STEADY")
        rests_below_zero &= np.any([answers[f"{name}_high"] < 0 for name in structure.states], axis=0)
        # Any other run that goes negative or blows up has not come to rest, which is all that the roots foretell.
        runs_away = np.isin(status, ["NEGATIVE", "DIVERGED"]) | (outcome == "UNBOUNDED")
        status = np.where(~is_stable & runs_away, "OK", status)
        status = np.where(needs_an_outcome & (status == "OK") & (outcome == "UNDECIDED") & agrees, "UNDECIDED", status)
        return Finding(question, p, judge(status, agrees, ~rests_below_zero), status, outcome, expected)

    answers = product.sweep("long_run", started_near, p, until=_UNTIL, **structure.options)
    yield finding("long run", answers, needs_an_outcome=False)
    yield finding("outcome of a long run", _until_decided(started_near, p, answers), needs_an_outcome=True)


def _until_decided(structure: Structure, p: Points, first: product.Answers) -> product.Answers:
    """Where the outcome is `UNDECIDED`, do as the manual advises, and run for longer."""
    answers = {name: x.astype("U32" if x.dtype.kind == "U" else x.dtype) for name, x in first.items() if x.ndim}
    for longer in _LONGER:
        if (rows := np.flatnonzero((answers["status"] == "OK") & (answers["outcome"] == "UNDECIDED"))).size:
            again = product.sweep("long_run", structure, take(p, rows), until=longer * _UNTIL, **structure.options)
            for name, values in answers.items():
                values[rows] = again[name]
    return answers


def _defaults(structure: Structure) -> Points:
    return {name: np.array([value]) for name, value in structure.parameters.defaults().items()}
