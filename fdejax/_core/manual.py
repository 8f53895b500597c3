"""Which page of the manual explains the errors that each part of fdejax raises."""

# A package or module -> its page in docs/. The longest name that matches counts.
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
    "_model.language.indexing": "groups.md#subscripts",
    "_model.extend": "simulation.md#expressions-along-a-run",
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


def see(*pages: str) -> str:
    return f"See {' and '.join(f'docs/{page}' for page in pages)} in fdejax's repository."


def page_of(module: str) -> str | None:
    """The page for the errors that this module raises. A module of shared checks has no page."""
    names = [name for name in PAGES if f"{module}.".startswith(f"fdejax.{name}.")]
    return PAGES[max(names, key=len)] if names else None
