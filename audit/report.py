"""The tables that the audit prints, in Markdown."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from audit.verdicts import DECLINED, PAST_A_POLE, VERDICTS, WRONG
from audit.worker import Tally


def totals(tallies: Sequence[Tally]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for tally in tallies:
        for (_, verdict), count in tally.verdicts.items():
            counts[verdict] += count
    return counts


def too_often_declined(tallies: Sequence[Tally]) -> list[str]:
    """The kinds of simulation of which more than one in a hundred was declined, not counting runs with no solution."""
    counts = sum((tally.verdicts for tally in tallies), Counter[tuple[str, str]]())
    reasons = sum((tally.reasons for tally in tallies), Counter[tuple[str, str]]())
    return [
        question
        for question in ("run", "peak", "long run", "amplitude", "derivative")
        if 100 * (counts[question, DECLINED] - reasons[question, PAST_A_POLE])
        > sum(counts[question, verdict] for verdict in VERDICTS)
    ]


def mostly_declined(tallies: Sequence[Tally]) -> list[str]:
    """The structures of which most answers were declined. One such would be lost in a share of the whole audit."""
    return [
        f"{tally.job.family} {tally.job.number}"
        for tally in tallies
        if 2 * totals([tally])[DECLINED] > tally.verdicts.total()
    ]


def progress(tally: Tally, verbose: bool) -> str:
    """A line for a finished structure, and what is needed to reproduce its wrong answers."""
    counts, job = totals([tally]), tally.job
    summary = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS)
    lines = [f"{job.family} {job.number} ({job.checks}): {summary}, {tally.seconds:.0f} s"]
    shown = [
        f"    {verdict}: {text}" for verdict, text in tally.examples if verbose or tally.has_raised or verdict == WRONG
    ]
    return "\n".join(lines + ([f"    fx.Model(**{tally.typed})", *shown] if shown else []))


def tables(tallies: Sequence[Tally]) -> str:
    by_family: dict[str, list[Tally]] = defaultdict(list)
    by_question: dict[str, Counter[str]] = defaultdict(Counter)
    reasons: Counter[tuple[str, str]] = Counter()
    for tally in tallies:
        by_family[tally.job.family].append(tally)
        reasons += tally.reasons
        for (question, verdict), count in tally.verdicts.items():
            by_question[question][verdict] += count

    families = [["family", "structures", "models", "points", *VERDICTS]]
    for name, group in (by_family | {"all": list(tallies)}).items():
        sizes = [len(group), sum(tally.models for tally in group), sum(tally.points for tally in group)]
        families.append([name, *(f"{count:,}" for count in sizes + [totals(group)[verdict] for verdict in VERDICTS])])
    questions = [["answer", *VERDICTS, "share declined", "why"]]
    for name, counts in (by_question | {"all": totals(tallies)}).items():
        why = ", ".join(
            f"{status} {count:,}" for (question, status), count in reasons.most_common() if question == name
        )
        share = counts[DECLINED] / max(1, counts.total())
        questions.append([name, *(f"{counts[verdict]:,}" for verdict in VERDICTS), f"{share:.2%}", why])
    return f"{_table(families)}\n\n{_table(questions)}"


def _table(rows: list[list[str]]) -> str:
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])
