"""The findings of `fdejax analyze`: as a table, as JSON, or in a LaTeX document with the model's formulas."""

import json
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import fdejax as fx
from fdejax._cli.analysis import Findings
from fdejax._cli.own_files import save, sealed
from fdejax._core.errors import warn
from fdejax._model.display import symbol

_MOST_COLUMNS = 12  # with more states than this, the table is transposed, so that each equilibrium is a column
_CRITICALITY = {
    "supercritical": "supercritical: a small cycle grows from the equilibrium",
    "subcritical": "subcritical: the small cycle nearby is unstable",
    "degenerate": "degenerate: the cubic terms do not decide, as in a linear model",
    None: "kind unknown",
}


def as_json(findings: Findings) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(json.loads(json.dumps(findings), parse_constant=lambda _: None), indent=2)


def as_text(findings: Findings) -> str:
    settings = ", ".join(
        f"{name}=[...]" if isinstance(value, list) else f"{name}={value:.10g}"
        for name, value in findings["parameters"].items()
    )
    name = "".join(letter if letter.isprintable() else " " for letter in findings["model"] or "")
    when = "" if findings["time"] is None else f", frozen at t = {findings['time']:g}"
    blocks = [f"Model {name}{when}\n" + textwrap.fill(settings, 100, initial_indent="  ", subsequent_indent="  ")]
    if findings["is_epidemic"]:
        r0 = findings["r0"]
        blocks.append(f"R0 = {r0:.10g}" if math.isfinite(r0) else "R0 is not defined at these parameters.")
    blocks.append(_equilibria(findings["equilibria"]))
    blocks += [_delay(delay, findings["main_equilibrium"] + 1) for delay in findings["delays"]]
    if findings["main_equilibrium"] is not None and not findings["delays"]:
        blocks.append("There is no critical delay to look for: no delay depends on a parameter.")
    elif findings["equilibria"] and not findings["delays"]:
        blocks.append("No delay is varied: the search from the initial values singles out none of these equilibria.")
    return "\n\n".join(blocks)


def _equilibria(equilibria: list[Findings]) -> str:
    if not equilibria:
        return "No equilibrium was found."
    rows = [["", "", *equilibria[0]["state"], "stability"]]
    for number, entry in enumerate(equilibria, 1):
        count = entry["unstable_roots"]
        if entry["stable"] is None:
            verdict = f"unknown ({entry['status']})"
        else:
            verdict = "stable" if entry["stable"] else f"unstable ({count} root{'s' * (count != 1)})"
        rows.append([str(number), entry["kind"] or "", *(f"{x + 0.0:.8g}" for x in entry["state"].values()), verdict])
    return "Equilibria\n" + _table(list(zip(*rows, strict=True)) if len(rows[0]) > 3 + _MOST_COLUMNS else rows)


def _delay(found: Findings, equilibrium: int) -> str:
    name, limit = found["delay"], found["searched_up_to"]
    rows = []
    if found["crosses"] is None:
        rows.append([f"{name}*", f"unknown ({found['status']})"])
    elif not found["crosses"]:
        reach = "at any delay" if limit is None else f"up to {name} = {limit:g}"
        rows.append([f"{name}*", f"none: no pair of roots reaches the imaginary axis {reach}"])
    else:
        effect = "destabilises" if found["transversality"] > 0 else "stabilises"
        coefficient = f" (Lyapunov coefficient {found['lyapunov']:.4g})" if found["lyapunov"] else ""
        rows += [
            [f"{name}*", f"{found['tau_star']:.10g}"],
            ["omega", f"{found['omega']:.8g} (period {2 * math.pi / found['omega']:.6g})"],
            ["transversality", f"{found['transversality']:.6g} (the crossing {effect})"],
            ["Hopf point", _CRITICALITY[found["criticality"]] + coefficient],
        ]
    if found["stable_at_zero"] is not None:
        rows.append([f"at {name} = 0", "stable" if found["stable_at_zero"] else "unstable"])
    if found["windows"] is None:
        rows.append(["stable for", f"unknown: {found['windows_problem']}"])
    else:
        windows = [f"{low:.8g} to {high:.8g}" for low, high in found["windows"]] or ["no delay"]
        windows[-1] += f" (looked up to {found['windows_up_to']:g})"
        rows += [["stable for" if index == 0 else "", window] for index, window in enumerate(windows)]
    return f"Equilibrium {equilibrium} as {name} varies\n" + _table(rows)


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("".join(f"  {cell:<{width}}" for cell, width in zip(row, widths, strict=True) if width) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def write_appendix(formulas: fx.Formulas, findings: Findings, path: Path) -> None:
    rows: dict[str, Any] = {} if findings["time"] is None else {"t": findings["time"]}
    if findings["is_epidemic"]:
        rows[r"\mathcal{R}_0"] = findings["r0"]
    for number, entry in enumerate(findings["equilibria"], 1):
        verdict = {True: "stable", False: "unstable", None: "stability unknown"}[entry["stable"]]
        rows[rf"\text{{equilibrium {number}}}"] = ", ".join(filter(None, [entry["kind"], verdict]))
        rows |= {rf"\quad {{{symbol(name)}}}^{{({number})}}": x for name, x in entry["state"].items()}
    for found in findings["delays"]:
        critical, limit = f"{{{symbol(found['delay'])}}}^*", found["searched_up_to"]
        none = "none" if limit is None else f"none up to {limit:g}"
        verdict = {True: found["tau_star"], False: none, None: f"unknown ({found['status']})"}[found["crosses"]]
        rows[rf"{critical} \text{{ of equilibrium {findings['main_equilibrium'] + 1}}}"] = verdict
        if found["crosses"]:
            rows[rf"\omega({critical})"] = found["omega"]
            rows[rf"\operatorname{{Re}} s'({critical})"] = found["transversality"]
    document = formulas._document(rows, findings["parameters"]).encode("ascii")
    written = save(path, sealed(document, at=document.index(b"\n")))
    if written != path:
        warn(f"Another file has appeared at {path}, so the appendix is in {written}.")
