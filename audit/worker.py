"""One job: draw a structure and its points, and run its checks."""

import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from audit import product
from audit.checks.analysis import check_map, check_points
from audit.checks.bifurcations import check_branches, check_cycles, check_hopf
from audit.checks.delay import check_moving_delay
from audit.checks.equilibria import check_line, check_list
from audit.checks.formulas import check_formulas
from audit.checks.methods import check_methods
from audit.checks.modes import check_mode
from audit.checks.runs import check_amplitudes, check_derivatives, check_peak, check_runs, check_theory
from audit.families import FAMILIES
from audit.parameters import Points, take
from audit.structure import Structure
from audit.verdicts import DECLINED, RIGHT, WRONG, Finding

# Each check, and the most points that it is given.
CHECKS: dict[str, tuple[Callable[[Structure, Points], Iterator[Finding]], int | None]] = {
    "map": (check_map, None),
    "small-map": (check_map, 512),  # the reference is slow with many states
    "tiny-map": (check_map, 24),
    "mode": (check_mode, 24),
    "points": (check_points, None),
    "few-points": (check_points, 512),
    "delay": (check_moving_delay, 64),
    "methods": (check_methods, 256),
    "few-methods": (check_methods, 16),  # with many states, the general method can take minutes over one hard point
    "list": (check_list, 24),
    "line": (check_line, 256),
    "hopf": (check_hopf, 512),
    "cycles": (check_cycles, 512),
    "branches": (check_branches, None),
    "formulas": (check_formulas, 512),
    "runs": (check_runs, None),
    "amplitudes": (check_amplitudes, None),
    "derivatives": (check_derivatives, None),
    "peak": (check_peak, None),
    "theory": (check_theory, None),
}


@dataclass(frozen=True)
class Job:
    seed: int
    family: str
    number: int
    checks: str
    points: int

    def draw(self) -> tuple[Structure, Points]:
        """The same whichever other jobs are run."""
        random = np.random.default_rng([self.seed, zlib.crc32(self.family.encode()), self.number])
        structure = FAMILIES[self.family].build(random)
        return structure, structure.parameters.sample(random, self.points)


@dataclass
class Tally:
    job: Job
    typed: dict  # the keys of the model
    models: int = 0
    points: int = 0
    seconds: float = 0
    has_raised: bool = False
    verdicts: Counter[tuple[str, str]] = field(default_factory=Counter)  # by question and verdict
    reasons: Counter[tuple[str, str]] = field(default_factory=Counter)  # of the declined, by question and status
    examples: list[tuple[str, str]] = field(default_factory=list)  # a verdict, and a point that got it

    def add(self, finding: Finding) -> None:
        self.verdicts.update((finding.question, str(verdict)) for verdict in finding.verdicts)
        self.reasons.update((finding.question, str(status)) for status in finding.status[finding.verdicts == DECLINED])
        for verdict in sorted(set(finding.verdicts) - {RIGHT}):
            for i in np.flatnonzero(finding.verdicts == verdict)[: 2 if verdict == WRONG else 1]:
                point = {name: float(values[i]) for name, values in finding.points.items()}
                answer = f"{finding.found[i].tolist()} ({finding.status[i]}), expected {finding.expected[i].tolist()}"
                self.examples.append((verdict, f"{finding.question}: {answer}, at {point}"))


def run(job: Job) -> Tally:
    started, (structure, p) = time.process_time(), job.draw()
    tally, asked = Tally(job, product.keys(structure)), []
    for name in job.checks.split():
        check, most = CHECKS[name]
        given = take(p, np.s_[:most])
        try:
            with np.errstate(all="ignore"):  # NaN marks what does not exist
                for finding in check(structure, given):
                    tally.add(finding)
                    asked.append(finding.points)
        except product.Refused as error:
            tally.verdicts[f"{name} (raised)", DECLINED] += len(given["alpha"])
            tally.examples.append((DECLINED, f"{name}: {error}"))
            tally.has_raised = True
            asked.append(given)
    # The checks share their points, so the largest set is the number of distinct ones.
    most_asked = max(asked, key=lambda points: len(points["alpha"]))
    tally.points = len(most_asked["alpha"])
    settings = [most_asked[name] == 0 for name in structure.parameters.switches]
    tally.models = len(set(zip(*settings, strict=True))) or 1
    tally.seconds = time.process_time() - started
    return tally
