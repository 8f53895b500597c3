"""Check fdejax on random models against code that shares nothing with it.

Exits with 1 if any answer is wrong, or if over 1% of a kind of simulation or half of a structure is declined.
"""

import argparse
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed

from audit import product, report
from audit.families import FAMILIES
from audit.verdicts import WRONG
from audit.worker import Job, run


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m audit", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", type=_positive, help="stop drawing structures once they hold this many models")
    parser.add_argument("--points", type=_positive, help="for each structure (default: 3200, or 256 in the slice)")
    parser.add_argument("--only", nargs="+", choices=FAMILIES, metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--slice", action="store_true", help="one structure of each main kind, with fewer checks")
    parser.add_argument("--workers", type=_positive, default=2, help="processes (default: 2)")
    parser.add_argument("--verbose", action="store_true", help="show examples of the declined and undecided too")
    options = parser.parse_args(arguments)
    jobs = plan(options.seed, options.only or list(FAMILIES), options.slice, options.models, options.points)
    if not jobs:
        parser.error("the slice holds none of these families")

    print(f"{product.version()}, seed {options.seed}", flush=True)
    started = time.monotonic()
    # JAX's threads do not survive a fork.
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # LAPACK's threads would spin while other workers hold the cores
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        futures = [pool.submit(run, job) for job in jobs]
        try:
            for future in as_completed(futures):
                print(report.progress(future.result(), options.verbose), flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    tallies = [future.result() for future in futures]
    print(f"\n{report.tables(tallies)}\n")
    print(f"{time.monotonic() - started:.0f} s, and {sum(tally.seconds for tally in tallies):.0f} s of processor time")
    if declined := report.too_often_declined(tallies):
        print(f"More than 1% are declined of: {', '.join(declined)}")
    if refused := report.mostly_declined(tallies):
        print(f"Most answers are declined for: {', '.join(refused)}")
    # Every model here is valid, so an exception is a fault too, although it counts as declined.
    has_raised = any(tally.has_raised for tally in tallies)
    return int(report.totals(tallies)[WRONG] > 0 or bool(declined or refused) or has_raised)


def plan(seed: int, families: list[str], is_slice: bool, models: int | None, points: int | None) -> list[Job]:
    """The families take turns. Given a number of `models`, each goes round its list of checks until that is reached."""
    turns = {name: (FAMILIES[name].in_slice,) if is_slice else FAMILIES[name].checks for name in families}
    turns = {name: checks for name, checks in turns.items() if checks[0]}
    jobs, drawn = [], 0
    for number in range(models or max(map(len, turns.values()), default=0)):
        for name, checks in turns.items():
            if drawn < models if models else number < len(checks):
                jobs.append(
                    Job(seed, name, number, checks[number % len(checks)], points or (256 if is_slice else 3200))
                )
                drawn += jobs[-1].draw()[0].parameters.models
    return jobs


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
