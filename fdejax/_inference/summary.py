"""A fit as a table, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fdejax._inference.diagnostics import Optimum
from fdejax._inference.likelihoods import LARGEST_K


@dataclass(frozen=True)
class FitSummary:
    """The table of estimates, with the lines above and below it."""

    above: list[str]
    table: list[tuple[str, ...]]  # the header first
    below: list[str]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table]
        above, below = (
            [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines] for lines in (self.above, self.below)
        )
        return "\n".join([*above, "", *rows, "", *below])

    def as_html(self) -> str:
        def tagged(tag: str, texts: list[str] | tuple[str, ...]) -> str:
            return "".join(f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>' for text in texts)

        header, *rows = self.table
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        table = f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        content = tagged("p", self.above) + table + tagged("p", self.below)
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def summary_of(
    name: str | None,
    optimum: Optimum,
    observe: Mapping[str, str],
    intervals: Mapping[str, tuple[float, float]],
    aic: float,
    tests: list[str],
    warnings: list[str],
) -> FitSummary:
    """The summary of a fit. Each estimate is printed to the digits that its interval resolves."""
    objective, best = optimum.objective, optimum.best
    box, data = objective.box, objective.data
    start = f"{data.t0:.10g}"
    if data.origin is not None:
        start += f" ({data.dates(np.array(data.t0)).astype('datetime64[D]')})"
    count, likelihood = np.count_nonzero(~np.isnan(data.values)), objective.likelihood.name.replace("_", " ")
    above = [f"Fit{f' of {name}' if name else ''} to {count} values, {likelihood} likelihood, from t0 = {start}"]
    above += [f"  {column} ~ {text}" for column, text in observe.items()]

    table: list[tuple[str, ...]] = [("parameter", "estimate", "95% interval", "bounds", "")]
    rows = zip(intervals.items(), box.values(best.points), box.low, box.high, optimum.on_bound, strict=True)
    for (parameter, (low, high)), value, least, most, on_bound in rows:
        precision = max(abs(value), 1e-300) / (high - low) if high > low else 1
        digits = int(np.clip(math.ceil(math.log10(precision)) + 2, 4, 10))
        remark = "on a bound" if on_bound else "interval reaches a bound" if least == low or most == high else ""
        remark = "the profile could not be followed" if math.isnan(low + high) else remark
        interval = f"{low:.{digits}g} to {high:.{digits}g}"
        table.append((parameter, f"{value:.{digits}g}", interval, f"{least:g} to {most:g}", remark))
    if symbol := objective.likelihood.dispersion_name:
        for column, value in zip(data.columns, optimum.dispersion, strict=True):
            remark = "as Poisson" if objective.likelihood.is_for_counts and value > LARGEST_K / 100 else ""
            table.append((f"{symbol}[{column}]", f"{value:.4g}", "", "", remark))

    steps = "adaptive steps" if objective.is_adaptive else f"step {objective.step:.3g}"
    summary = f"log-likelihood {-best.cost:.3f}, AIC {aic:.2f}, {steps}, converged"
    return FitSummary(above, table, [summary, *tests, *(f"Warning: {text}" for text in warnings)])
