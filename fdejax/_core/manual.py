"""Which page of the manual explains the errors that each part of fdejax raises."""

import inspect

# A package or module -> its page in docs/. The longest name that matches counts. A module that is not listed, such as
# one with shared checks of numbers, takes the page of its caller.
PAGES = {
    "_cli": "command-line.md",
    "_cli.check": "backends.md#checking-a-machine",
    "_cli.study": "command-line.md#study-files",
    "_continuation": "dynamics.md",
    "_control": "control.md",
    "_data": "case-files.md",
    "_data.matrix": "groups.md#arrays",
    "_equilibria": "equilibria.md",
    "_inference": "fitting.md",
    "_inference.comparison": "forecasts.md#is-it-needed",
    "_inference.log_likelihood": "forecasts.md#your-own-sampler-or-optimiser",
    "_inference.ratios": "forecasts.md",
    "_inference.result": "forecasts.md",
    "_maps": "maps.md",
    "_model": "models.md",
    "_model.arrays": "groups.md#arrays",
    "_model.files": "models.md#model-files",
    "_model.language": "models.md#expressions",
    "_model.language.cases": "groups.md#subscripts",
    "_model.language.distributed": "delays.md",
    "_model.language.indexing": "groups.md#subscripts",
    "_model.language.subscripts": "groups.md#subscripts",
    "_model.outputs": "simulation.md#expressions-along-a-run",
    "_model.support": "delays.md#what-is-refused",
    "_model.user_function": "models.md#a-right-side-in-code",
    "_plotting": "plotting.md",
    "_sensitivity": "global-sensitivity.md",
    "_sensitivity.local": "sensitivity.md",
    "_simulate": "simulation.md",
    "_simulate.backends": "backends.md",
    "_simulate.exponents": "dynamics.md#chaos",
    "_simulate.extrema": "dynamics.md#chaos",
    "_stability": "stability.md",
    "_sweep": "sweeps.md",
    "_sweep.execution.cluster": "sweeps.md#clusters",
    "_sweep.storage": "sweeps.md#stores",
    "_symbolic": "formulas.md",
    "_thresholds": "equilibria.md",
}
# These modules raise on behalf of their callers, as does the method `fail` of an expression.
PASSED_OVER = ("_model.parameters", "_model.plan", "_model.point_functions")


def see(*pages: str) -> str:
    return f"See {' and '.join(f'docs/{page}' for page in pages)} in fdejax's repository."


def page_of_caller() -> str | None:
    """The page of the innermost module on the call stack that has one."""
    frame = inspect.currentframe()
    while frame is not None:
        package, _, name = str(frame.f_globals.get("__name__")).partition(".")
        is_own = package == "fdejax" and name not in PASSED_OVER and frame.f_code.co_name != "fail"
        while is_own and name:
            if name in PAGES:
                return PAGES[name]
            name = name.rpartition(".")[0]
        frame = frame.f_back
    return None
