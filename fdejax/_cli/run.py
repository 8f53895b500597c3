"""`fdejax run`: runs study files, and writes each result as a NetCDF file and a picture.

A fit may have sequels: [test], [compare], [forecast] and [summarize]. Each of their results gets files of its own.
"""

import contextlib
import inspect
import json
import os
import re
import textwrap
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import fdejax as fx
from fdejax._cli.analysis import equilibria_to_show
from fdejax._cli.ctrl_c import finishing_first
from fdejax._cli.own_files import ResultFiles, make_folder
from fdejax._cli.study import Study, read_study
from fdejax._core.codes import CODED_FIELDS
from fdejax._core.errors import FdejaxError
from fdejax._core.results import Result
from fdejax._model.parameters import with_overrides
from fdejax._plotting.labels import plain
from fdejax._sweep.datasets import attributes, point_dataset

_MEASURES = ("elasticity_", "prcc_", "first_order_", "total_order_", "dgsm_")
_CONNECT_SECONDS = 10
_COUNTED_AT_ONCE = 1 << 22
_MOST_COPIED_BYTES = 256 << 20  # a store beyond this is not copied into a NetCDF file, which passes through memory


def run_studies(flags: Namespace) -> None:
    """Check every study, then run each in turn."""
    matplotlib.use("agg")
    studies = [read_study(path, flags.set) for path in flags.studies]
    _check_flags(studies, flags)
    cases = [_read_cases(study, flags.data) if study.kind == "fit" else None for study in studies]
    targets = [[ResultFiles.claim(flags.out, name) for name in _file_names(study)] for study in studies]
    make_folder(flags.out)
    if not os.access(flags.out, os.W_OK):
        raise FdejaxError(f"The folder {flags.out} cannot be written to. Choose another with --out.")
    with _connect(flags.scheduler) as client:
        engine = {name: value for name, value in (("store", flags.store), ("client", client)) if value is not None}
        for study, counts, files in zip(studies, cases, targets, strict=True):
            try:
                _run(study, counts, files, engine)
            except FdejaxError as error:
                message = re.sub(r'\bstore="(.*?)"', r"--store \1", str(error))  # name the flag, not the keyword
                raise FdejaxError(f"{study.path}: {message}") from None


def _file_names(study: Study) -> list[str]:
    """The name of the study's own files, and then those of its sequels."""
    tests = ["_".join(["test", *re.findall(r"\w+", name)]) for name in study.sequels.get("test", ())]
    others = [key for key in ("compare", "forecast", "summarize") if key in study.sequels]
    return [study.path.stem, *(f"{study.path.stem}_{name}" for name in tests + others)]


def _check_flags(studies: list[Study], flags: Namespace) -> None:
    store, out = flags.store, flags.out
    names = [name for study in studies for name in _file_names(study)]
    for name in names:
        if sum(name.casefold() == other.casefold() for other in names) > 1:  # some disks ignore case
            raise FdejaxError(f"Two studies are called {name}, and would write the same files.")
    for study in studies:
        for flag, keyword, value in (("--store", "store", store), ("--scheduler", "client", flags.scheduler)):
            if value is not None and keyword not in inspect.signature(study.verb).parameters:
                raise FdejaxError(f"{flag} does not apply to {study.path}, which is a {study.kind} study.")
    if flags.data is not None and not any(study.kind == "fit" for study in studies):
        raise FdejaxError("--data names the case file of a fit, and no study here is one.")
    if store is not None and len(studies) > 1:
        raise FdejaxError("A store holds one study. Run them one at a time, each with its own --store.")
    if store is not None and out.resolve().is_relative_to(store.resolve()):
        raise FdejaxError(f"The store needs a folder of its own, such as --store {out / studies[0].path.stem}.zarr.")


def _read_cases(study: Study, path: Path | None) -> xr.Dataset:
    keywords = dict(study.data)
    own_path, source = keywords.pop("path", None), keywords.pop("source", None)
    if path is None and (own_path is None or not os.path.exists(own_path)):
        problem = "names no case file" if own_path is None else f"needs the case file {own_path}, which is not there"
        published = f" (published as: {source})" * bool(source)
        raise FdejaxError(f"{study.path} {problem}{published}. Name one with --data.")
    try:
        return fx.read_cases(path or own_path, **keywords)
    except FdejaxError as error:
        advice = " In a study, such keywords go in [data]." if re.search(r"\w=", str(error)) else ""
        raise FdejaxError(f"{study.path}: {error}{advice}") from None


@contextlib.contextmanager
def _connect(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise FdejaxError("--scheduler needs Dask: pip install 'fdejax[cluster]'.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FdejaxError(f"Cannot reach a Dask scheduler at {scheduler!r:.100}: {error}.") from None
    with client:
        yield client


def _run(study: Study, cases: xr.Dataset | None, targets: list[ResultFiles], engine: Mapping[str, Any]) -> None:
    files, *others = targets
    print(f"{study.path}" + f": {study.title}" * bool(study.title), flush=True)
    arguments = [part for part in (study.function, study.model, study.over, cases) if part is not None]
    result = study.verb(*arguments, params=study.params, **study.options, **engine)
    if isinstance(result, Result):
        parameters = with_overrides(study.model, study.params)
        result = point_dataset(result, study.model, parameters=parameters, options=study.options)
    dataset = result if isinstance(result, xr.Dataset) else result.to_dataset()
    with finishing_first():
        for line in _summary(dataset) if dataset is result else str(result).splitlines():
            print(f"  {line}".rstrip())
        if "backend" in dataset.attrs:
            print(f"  backend  {dataset.attrs['backend']}")
        if "store" in engine:
            print(f"  store    {engine['store']}")
        is_copied = "store" not in engine or dataset.nbytes <= _MOST_COPIED_BYTES
        files.write_data(dataset.assign_attrs({"title": study.title} if study.title else {}) if is_copied else None)
    try:
        figure = _picture(study, dataset)
    except FdejaxError as error:
        raise FdejaxError(f"The result is saved, but its picture could not be drawn. {error}") from None
    files.write_picture(figure)
    pyplot.close(figure)
    for (dataset, text), files in zip(() if cases is None else run_sequels(study, result, cases), others, strict=True):
        with finishing_first():
            print("\n" + textwrap.indent(text, "  "))
            files.write_data(dataset)
        files.write_picture(figure := fx.plot(dataset))
        pyplot.close(figure)


def _picture(study: Study, dataset: xr.Dataset) -> Figure:
    keywords = dict(study.plot)
    if boundary := keywords.pop("boundary", False):
        assert study.over is not None
        at = {name: study.options[name] for name in ("at", "time") if name in study.options}
        if boundary == "curves":
            within = {str(name): (np.min(values), np.max(values)) for name, values in study.over.items()}
            keywords["boundary"] = fx.bifurcation_curves(study.model, study.params, within=within, **at)
        else:
            keywords["boundary"] = fx.bifurcation_map(study.model, study.over, params=study.params, **at)
    if keywords.pop("equilibrium", False):
        keywords["equilibrium"] = equilibria_to_show(study.model, study.params)
    figure = fx.plot(dataset, **keywords)
    if study.title:
        figure.suptitle(plain(study.title), fontsize=11, wrap=True)
    return figure


def _summary(dataset: xr.Dataset) -> list[str]:
    """The lines to print of a result: its special points, crossings or sensitivities, or the counts of its codes."""
    if "event_kind" in dataset:
        places = [name for name in json.loads(dataset.attrs["swept"]).values() if f"event_{name}" in dataset]
        columns = [f"event_{name}" for name in places or ["value"]]
        rows = zip(dataset["event_kind"].values, *(dataset[name].values for name in columns), strict=True)
        return [f"{kind:<8} at " + ", ".join(f"{value:.8g}" for value in values) for kind, *values in rows]
    if "crossing" in dataset.dims:
        return dataset.drop_vars("unstable_roots_at_zero").to_pandas().to_string(index=False).splitlines()
    by_parameter = [str(name) for name, array in dataset.items() if array.dims == ("parameter",)]
    interval_ends = {f"{name}_{end}" for name in by_parameter for end in ("low", "high")}
    shown = [name for name in by_parameter if name.startswith(_MEASURES) and name not in interval_ends]
    lines: list[str] = []
    if "baseline_cost" in dataset and not dataset["cost"].dims:
        lines.append(f"cost     {dataset['cost']:.6g}, against {dataset['baseline_cost']:.6g} with constant controls")
    if shown:
        table = dataset[shown].to_pandas()[shown].rename_axis(None).T.dropna(how="all")
        lines += [] if table.empty else table.to_string(float_format="{:.3g}".format).splitlines()
    for name, codes in CODED_FIELDS.items():
        if name in dataset and "flag_values" in dataset[name].attrs:
            counts = _count(dataset[name].variable, len(codes))
            if name == "reason":
                lines += [f"reason   {counts[code]:,}: {code!s}" for code in codes if code and counts[code]]
                continue
            lines.append(f"{name:<8} " + ", ".join(f"{counts[code]:,} {code.name}" for code in codes if counts[code]))
    return lines


def _count(codes: xr.Variable, kinds: int) -> np.ndarray:
    """How often each code occurs, reading a store piece by piece."""
    if codes.size <= _COUNTED_AT_ONCE:
        return np.bincount(codes.values.ravel(), minlength=kinds)
    dim, size = max(codes.sizes.items(), key=lambda item: item[1])
    return _count(codes[{dim: slice(size // 2)}], kinds) + _count(codes[{dim: slice(size // 2, None)}], kinds)


def run_sequels(study: Study, fit: Any, cases: xr.Dataset) -> Iterator[tuple[xr.Dataset, str]]:
    """Yield each sequel's dataset and the text to print for it, in the order of `_file_names`."""
    sequels = study.sequels
    for name, keywords in sequels.get("test", {}).items():
        test = fit.test(name, **keywords)
        yield test.to_dataset(), str(test)
    if "compare" in sequels:
        rivals = {name: fx.fit(cases=cases, **arguments) for name, arguments in sequels["compare"].items()}
        table = fx.compare({study.path.stem: fit, **rivals})
        dataset = xr.Dataset({name: ("fit", table[name].to_numpy()) for name in table}, {"fit": list(table.index)})
        yield dataset.assign_attrs(attributes("compare", None)), table.rename_axis(None).round(3).to_string()
    if "forecast" in sequels:
        forecast = fit.forecast(**sequels["forecast"])
        yield forecast, forecast.to_dataframe().to_string(max_rows=8, float_format="{:.4g}".format)
    if "summarize" in sequels:
        summary = fit.summarize(**sequels["summarize"])
        numbers = [name for name in summary if f"{name}_undefined" in summary and not summary[name].dims]
        lines = [
            f"{name} = {summary[name]:.4g} ({summary[f'{name}_low']:.4g} to {summary[f'{name}_high']:.4g})"
            for name in numbers
        ]
        yield summary, "\n".join(lines)
