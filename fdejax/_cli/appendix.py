"""`fdejax analyze --latex`: writes a model's formulas as a LaTeX document, with the findings in a table."""

from pathlib import Path
from typing import Any

import fdejax as fx
from fdejax._cli.analysis import Findings
from fdejax._cli.own_files import save, sealed
from fdejax._core.errors import warn
from fdejax._model.display import symbol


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
