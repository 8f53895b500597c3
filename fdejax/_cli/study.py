"""Study files, read and checked before anything runs."""

import datetime
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import fdejax as fx
from fdejax._core.errors import FdejaxError, real_number, suggest, whole_number
from fdejax._core.names import correlation_name
from fdejax._core.version import FORMAT_VERSION
from fdejax._model.files import (
    built_in_names,
    check_format_version,
    model_from_table,
    read_toml,
    relative_to,
    with_arrays_read,
)
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named, with_overrides
from fdejax._model.point_functions import declared

MAX_COUNT = 10**8  # the most values in one range

TomlTable = dict[str, Any]

_COMMON_KEYS = ("format_version", "kind", "title", "model", "params", "initial", "options", "plot")
_SEQUELS = ("test", "compare", "forecast", "summarize")
_OWN_KEYS = {
    "map": ("over", "scenarios"),
    "sweep": ("function", "over", "scenarios"),
    "fit": ("data", "observe", "free", *_SEQUELS),
    "sensitivity": ("function",),
    "global_sensitivity": ("function", "ranges"),
    **dict.fromkeys(("crossings", "branches", "bifurcation_curves", "cycles", "optimal_control"), ()),
}
_ALL_KEYS = tuple(dict.fromkeys([*_COMMON_KEYS, *(key for keys in _OWN_KEYS.values() for key in keys)]))
_VERBS = {"map": "bifurcation_map"}  # where the public function is not named as the kind is
_SET_ELSEWHERE = ("options", "self", "f", "model", "params", "store", "client", "observe", "free", "ranges", "ax")
_RANGE_KEYS = ("from", "to", "count", "log")


@dataclass(frozen=True)
class Study:
    """A study is one call, `verb(*arguments, params=params, **options)`, and its picture."""

    path: Path
    kind: str
    verb: Callable[..., Any]
    title: str | None
    model: Model
    params: dict[str, Any]
    function: Callable[..., Any] | None
    over: Mapping[str, Any] | xr.Dataset | None  # a grid, scenarios, or the ranges of a global study
    options: TomlTable
    data: TomlTable  # the keywords of `read_cases`, with `source`
    plot: TomlTable
    sequels: TomlTable  # the arguments of a fit's [test], [compare], [forecast] and [summarize]


def read_study(path: Path, params: Mapping[str, float] | None = None) -> Study:
    """Read and check a study file. `params` overrides the parameters that the file sets."""
    table = read_toml(path, "study file")
    try:
        return _study(path, table, params or {})
    except FdejaxError as error:
        raise FdejaxError(f"{path}: {error}") from None


def _study(path: Path, table: TomlTable, overrides: Mapping[str, float]) -> Study:
    check_format_version(table.get("format_version", FORMAT_VERSION))
    if "equations" in table and "kind" not in table:
        raise FdejaxError("This is a model file, not a study. Give it to `fdejax analyze`, or name it in a study.")
    _refuse_unknown(table, _ALL_KEYS, "key")
    _refuse_misplaced(table)
    kind = _choice(table, "kind", _OWN_KEYS)
    for key in table:
        if key not in (*_COMMON_KEYS, *_OWN_KEYS[kind]):
            own = f"Its own keys are: {', '.join(_OWN_KEYS[kind])}." if _OWN_KEYS[kind] else "It takes [options]."
            raise FdejaxError(f"A {kind} study takes no {key}. {own}")
    if not isinstance(table.get("title", ""), str):
        raise FdejaxError("title must be text, in quotes.")
    verb = getattr(fx, _VERBS.get(kind, kind))
    function = _point_function(table) if "function" in _OWN_KEYS[kind] else None
    model = _model(table, path.parent)
    params = _params(table, model, path.parent) | _params({"params": dict(overrides)}, model, path.parent)
    options = _options(_table(table, "options"), "[options]", verb, function)
    over: Mapping[str, Any] | xr.Dataset | None = None
    data: TomlTable = {}
    if kind in ("map", "sweep"):
        over = _points(table, model, params)
    elif kind == "global_sensitivity":
        over = _bounds(table, "ranges", model)
    elif kind == "fit":
        options |= {"observe": _table(table, "observe", required=True), "free": _bounds(table, "free", model)}
        data = _data(_table(table, "data"), path.parent)
    for name in [name for name in params if name in (over or ())]:
        if "scenarios" not in table or name in [parameter_named(model, given) for given in overrides]:
            raise FdejaxError(f"The study varies {name}, so it cannot also be set.")
        del params[name]  # its value has already been used for the scenarios that leave it out
    plot = _options(_table(table, "plot"), "[plot]", fx.plot)
    boundary = plot.get("boundary", False)
    if boundary is not False and ((boundary is not True and boundary != "curves") or "over" not in table):
        raise FdejaxError('[plot] boundary must be true or false, or "curves", and needs a study with [over].')
    if boundary == "curves" and len(table["over"]) != 2:
        raise FdejaxError('[plot] boundary = "curves" needs two parameters in [over].')
    if not isinstance(plot.get("equilibrium", False), bool):
        raise FdejaxError("[plot] equilibrium must be true or false.")
    sequels = {key: _sequel(key, table, model, params, options, path) for key in _SEQUELS if key in table}
    return Study(path, kind, verb, table.get("title"), model, params, function, over, options, data, plot, sequels)


def _params(table: TomlTable, model: Model, folder: Path) -> TomlTable:
    params = {}
    for given, value in with_arrays_read(_table(table, "params"), folder, model.dimensions).items():
        name = parameter_named(model, given, may_be_array=True)
        is_array = name in model._system.arrays
        params[name] = (
            with_overrides(model, {name: value})[name] if is_array else real_number(value, f"The parameter {given}")
        )
    return params


def _sequel(key: str, table: TomlTable, model: Model, params: TomlTable, options: TomlTable, path: Path) -> TomlTable:
    own = _table(table, key, required=True)
    if key == "test":
        correlations = [correlation_name(column) for column in options["observe"] if options.get("autocorrelation")]
        tests = _by_parameter({name: x for name, x in own.items() if name not in correlations}, model, _test)
        if fixed := [name for name in tests if name not in options["free"]]:
            raise FdejaxError(f"[test] names {fixed[0]}, which is not in [free].")
        return tests | {name: _test(own[name], name) for name in correlations if name in own}
    if key == "compare":
        if path.stem in own:
            raise FdejaxError(f"[compare] cannot call a rival {path.stem}, which is the study's own name.")
        return {name: _rival(_table(own, name, required=True), model, params, options, path.parent) for name in own}
    if key == "forecast":
        return _options(own, "[forecast]", fx.Fit.forecast, with_positional=True)
    function = _point_function(own)
    rest = {name: value for name, value in own.items() if name not in ("function", "params")}
    keywords = _options(rest, "[summarize]", fx.Fit.summarize, function, with_positional=True)
    return {"f": function, "params": _params(own, model, path.parent), **keywords}


def _test(given: Any, name: str) -> TomlTable:
    """The keywords of `Fit.test`, from a value or from a table such as { value = 0, simulations = 199 }."""
    own = given if isinstance(given, dict) else {"value": given}
    _refuse_unknown(own, ("value", "simulations"), f"key in the test of {name} called")
    keywords: TomlTable = {"value": real_number(own.get("value"), f"The value of {name} to test")}
    return keywords | {key: whole_number(own[key], key, 0) for key in ["simulations"] if key in own}


def _rival(own: TomlTable, model: Model, params: TomlTable, options: TomlTable, folder: Path) -> TomlTable:
    """The arguments of a rival fit: the study's own, with the rival's changes. A parameter that it sets is fixed."""
    _refuse_unknown(own, ("model", "params", "observe", "free", "options"), "[compare] key")
    model = _model(own, folder) if "model" in own else model
    held = _params(own, model, folder)
    free = {name: pair for name, pair in options["free"].items() if name in model.parameters and name not in held}
    return {
        **options,
        **_options(_table(own, "options"), "[compare] options", fx.fit),
        "model": model,
        "params": {name: value for name, value in params.items() if name in model.parameters} | held,
        "observe": _table(own, "observe") or options["observe"],
        "free": free | (_bounds(own, "free", model) if "free" in own else {}),
    }


def _point_function(table: TomlTable) -> Callable[..., Any]:
    if found := declared(str(_required(table, "function", '"solve"'))):
        return found.function
    # Listing the choices imports the whole library, so it is done only for an unknown name.
    return getattr(fx, _choice(table, "function", [name for name in fx.__all__ if declared(name)]))


def _refuse_unknown(table: TomlTable, known: Collection[str], what: str) -> None:
    for key in table:
        if key not in known:
            raise FdejaxError(f"There is no {what} {key!r:.60}. {suggest(key, known)}")


def _refuse_misplaced(table: TomlTable) -> None:
    """Refuse a top-level key inside a table, where TOML puts any line that is added at the end of a file."""
    for name, inner in table.items():
        if not isinstance(inner, dict) or name in ("observe", "summarize"):
            continue
        for key in ("kind", "model", "function", "title"):
            if key not in table and isinstance(inner.get(key), str):
                raise FdejaxError(f"{key} stands inside [{name}]. Move it above the first table.")


def _required(table: TomlTable, key: str, example: str) -> Any:
    if key not in table:
        raise FdejaxError(f"The study has no {key}. Add a line such as {key} = {example}.")
    return table[key]


def _choice(table: TomlTable, key: str, choices: Collection[str]) -> str:
    value = _required(table, key, f'"{next(iter(choices))}"')
    if not isinstance(value, str) or value not in choices:
        raise FdejaxError(f"There is no {key} {value!r:.60}. {suggest(value, choices)}")
    return value


def _table(table: TomlTable, key: str, *, required: bool = False) -> TomlTable:
    inner = table.get(key, {})
    if not isinstance(inner, dict):
        raise FdejaxError(f"{key} must be a table, [{key}], not {inner!r:.60}.")
    if required and not inner:
        raise FdejaxError(f"The study needs a table [{key}] with at least one entry.")
    return inner


def _model(table: TomlTable, folder: Path) -> Model:
    given = _required(table, "model", '"sirs"')
    if isinstance(given, dict):
        model = model_from_table(given, folder)
    elif not isinstance(given, str):
        raise FdejaxError(f"model must be a name, a path or a table, not {given!r:.60}.")
    else:
        model = fx.load_model(given if given in built_in_names() else relative_to(folder, given))
    return model.replace(initial=initial) if (initial := _table(table, "initial")) else model


def _options(
    given: TomlTable, where: str, *functions: Callable[..., Any] | None, with_positional: bool = False
) -> TomlTable:
    """Check that one of the functions takes each given keyword and that no required one is missing, and return them."""
    kinds = [inspect.Parameter.KEYWORD_ONLY, *[inspect.Parameter.POSITIONAL_OR_KEYWORD] * with_positional]
    keywords = {
        name: parameter
        for function in filter(None, functions)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind in kinds and name not in _SET_ELSEWHERE
    }
    _refuse_unknown(given, keywords, f"{where} key")
    for name, parameter in keywords.items():
        if parameter.default is parameter.empty and name not in given:
            raise FdejaxError(f"{where} must give {name}.")
    return {key: _times(value) if key == "ts" else _dates_as_text(value) for key, value in given.items()}


def _times(given: Any) -> Any:
    if isinstance(given, list) and given and all(isinstance(value, datetime.date) for value in given):
        return list(map(_dates_as_text, given))
    return _values(given, "ts")


def _dates_as_text(value: Any) -> Any:
    return value.isoformat() if isinstance(value, datetime.date) else value


def _data(given: TomlTable, folder: Path) -> TomlTable:
    for key in ("path", "source"):
        if not isinstance(given.get(key, ""), str):
            raise FdejaxError(f"[data] {key} must be text, in quotes.")

    def own_keys(*, path: str = "", source: str = "") -> None: ...

    data = _options(given, "[data]", own_keys, fx.read_cases)
    return data | ({"path": relative_to(folder, data["path"])} if "path" in data else {})


def _points(table: TomlTable, model: Model, params: Mapping[str, float]) -> Mapping[str, np.ndarray] | xr.Dataset:
    if ("over" in table) == ("scenarios" in table):
        raise FdejaxError("The study needs either [over] or [scenarios], and not both.")
    if "over" in table:
        return _by_parameter(_table(table, "over", required=True), model, _values)
    scenarios = _table(table, "scenarios", required=True)
    for name, row in scenarios.items():
        if not isinstance(row, dict):
            raise FdejaxError(f"The scenario {name!r:.60} must set parameters, as in {{ tau = 12, alpha = 0.9 }}.")
    rows = [_by_parameter(row, model, real_number) for row in scenarios.values()]
    defaults = with_overrides(model, params)
    varied = dict.fromkeys(name for row in rows for name in row)
    if not varied:
        raise FdejaxError("No scenario sets a parameter.")
    columns = {name: ("scenario", [row.get(name, defaults[name]) for row in rows]) for name in varied}
    return xr.Dataset(columns, coords={"scenario": list(scenarios)})


def _by_parameter(table: TomlTable, model: Model, read: Callable[[Any, str], Any]) -> TomlTable:
    entries = {parameter_named(model, name): read(value, name) for name, value in table.items()}
    if len(entries) < len(table):
        raise FdejaxError(f"One parameter is given twice, under two spellings, among: {', '.join(table)}.")
    return entries


def _values(given: Any, name: str) -> np.ndarray:
    """The values of a list of numbers, or of a range such as { from = 0, to = 40, count = 100 }."""
    if isinstance(given, list) and given:
        return np.array([real_number(value, f"Each value of {name}") for value in given])
    if isinstance(given, dict):
        _refuse_unknown(given, _RANGE_KEYS, f"key in the range of {name} called")
    if not isinstance(given, dict) or not given.keys() >= set(_RANGE_KEYS[:3]):
        raise FdejaxError(f"{name} must be a list of numbers, or a range such as {{ from = 0, to = 40, count = 100 }}.")
    first, last, count = (real_number(given[key], f"`{key}` of {name}") for key in _RANGE_KEYS[:3])
    if not (count.is_integer() and 2 <= count <= MAX_COUNT):
        raise FdejaxError(f"`count` of {name} must be a whole number from 2 to {MAX_COUNT:,}, not {count:g}.")
    if first == last:
        raise FdejaxError(f"The range of {name} starts and ends at {first:g}.")
    is_log = given.get("log", False)
    if not isinstance(is_log, bool) or (is_log and min(first, last) <= 0):
        raise FdejaxError(f"`log` of {name} must be true or false, and true needs a range above zero.")
    return (np.geomspace if is_log else np.linspace)(first, last, int(count))


def _bounds(table: TomlTable, key: str, model: Model) -> dict[str, tuple[float, float]]:
    def pair(given: Any, name: str) -> tuple[float, float]:
        if not isinstance(given, list) or len(given) != 2:
            raise FdejaxError(f"[{key}] {name} must be [low, high], not {given!r:.60}.")
        low, high = (real_number(value, f"Each bound of {name}") for value in given)
        return low, high

    return _by_parameter(_table(table, key, required=True), model, pair)
