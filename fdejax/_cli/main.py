"""The `fdejax` command: its arguments, error messages and exit codes."""

import argparse
import contextlib
import io
import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import fdejax
from fdejax._cli.ctrl_c import ending_at_ctrl_c, report_interruption
from fdejax._cli.own_files import copy_examples, require_free
from fdejax._core.errors import FdejaxError, suggest
from fdejax._core.manual import see
from fdejax._core.version import __version__

CHECK_FAILED, BAD_INPUT, BROKEN_PIPE = 1, 2, 141
_COMMANDS = {  # each command's pages in the manual
    "analyze": ["command-line.md#fdejax-analyze", "models.md#model-files"],
    "run": ["command-line.md#fdejax-run"],
    "examples": ["command-line.md#the-examples"],
    "check": ["backends.md#checking-a-machine"],
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. With no `argv`, use `sys.argv`, and let Ctrl-C end the process."""
    if argv is None:
        with ending_at_ctrl_c():
            return _exit_code(sys.argv[1:])
    try:
        return _exit_code(argv)
    except KeyboardInterrupt:
        return report_interruption()


def _exit_code(argv: Sequence[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a terminal may lack the Greek of a model's names
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments = _parse(argv)
            with _without_cache() if getattr(arguments, "no_cache", False) else contextlib.nullcontext():
                code = _perform(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return BROKEN_PIPE
    except (FdejaxError, OSError) as error:
        message = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        notes = [note for note in getattr(error, "__notes__", []) if note.startswith("See docs/")]  # JAX adds others
        print(f"fdejax: {message}", *notes, sep="\n" if "\n" in str(message) else " ", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("fdejax: the memory ran out. Ask for fewer points, or give --store.", file=sys.stderr)
        return BAD_INPUT
    return code


def _perform(arguments: argparse.Namespace) -> int:
    # Each command imports what it needs, so that `analyze` does not wait for xarray and Matplotlib.
    if arguments.command == "examples":
        copy_examples(arguments.folder)
        return 0
    if arguments.command == "check":
        from fdejax._cli.check import check

        return 0 if check() else CHECK_FAILED
    if arguments.command == "analyze":
        from fdejax._cli.analysis import analyze, model_of
        from fdejax._cli.report import as_json, as_text, write_appendix

        if arguments.latex is not None:
            require_free(arguments.latex, "Move it, or give --latex another name.")
        model = model_of(arguments.model)
        formulas = None if arguments.latex is None else fdejax.derive(model)
        findings = analyze(model, arguments)
        print(as_json(findings) if arguments.json else as_text(findings), flush=True)
        if formulas is not None:
            write_appendix(formulas, findings, arguments.latex)
        return 0
    from fdejax._cli.run import run_studies

    run_studies(arguments)
    return 0


@contextlib.contextmanager
def _without_cache() -> Iterator[None]:
    before, os.environ["FDEJAX_NO_CACHE"] = os.environ.get("FDEJAX_NO_CACHE"), "1"
    try:
        yield
    finally:
        os.environ.pop("FDEJAX_NO_CACHE")
        os.environ.update({} if before is None else {"FDEJAX_NO_CACHE": before})


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"fdejax: warning: {message}", file=sys.stderr)


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, pages: Sequence[str], **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # or a new flag could break a script's abbreviation
        self._pages = pages

    def format_help(self) -> str:
        return f"{super().format_help()}\n{see(*self._pages)}\n"  # an epilog could be wrapped within a page's name

    def error(self, message: str) -> NoReturn:
        raise FdejaxError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    description = "Stability, simulation and fitting of fractional delay equations."
    parser = _CommandParser(["command-line.md", "index.md"], prog="fdejax", description=description)
    parser.add_argument("--version", action="version", version=f"fdejax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{" + ",".join(_COMMANDS) + "}")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        description = purpose[0].upper() + purpose[1:] + "."
        return commands.add_parser(name, help=purpose, description=description, pages=_COMMANDS[name])

    analyze = command("analyze", "print a model's R0, equilibria, stability and critical delay")
    analyze.add_argument("model", metavar="MODEL", help="a model file, or sirs, si, sis or siqr")
    analyze.add_argument("--json", action="store_true", help="print JSON in place of the table")
    analyze.add_argument("--latex", type=_path, metavar="FILE", help="also write the formulas and numbers as LaTeX")
    analyze.add_argument("--at", type=int, metavar="N", help="the equilibrium at which to vary delays, by its number")
    analyze.add_argument("--delay", metavar="NAME", help="the one delay parameter to vary (default: each in turn)")
    analyze.add_argument("--up-to", type=_number, metavar="X", help="the largest delay to look at")
    analyze.add_argument("--time", type=_number, metavar="T", help="the time at which to freeze a model that uses t")

    run = command("run", "run study files, and write each result as NetCDF and PNG")
    run.add_argument("studies", nargs="+", type=_path, metavar="STUDY.toml")
    run.add_argument("--out", type=_path, default="results", metavar="DIR", help="where to write (default: results)")
    run.add_argument("--data", type=_path, metavar="FILE", help="the case file of a fit, in place of the study's")
    run.add_argument("--store", type=_path, metavar="DIR", help="a Zarr store to fill as a sweep goes, and to resume")
    run.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run sweeps on")

    for each in (analyze, run):
        each.add_argument(
            "--set", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="change parameters"
        )
        each.add_argument("--no-cache", action="store_true", help="keep no compiled programs in the cache folder")

    examples = command("examples", "copy the example study files, leaving existing files alone")
    examples.add_argument("folder", nargs="?", type=_path, default="sweeps", metavar="DIR", help="(default: sweeps)")

    # The check skips the cache, since cached programs and findings say nothing of the machine's present state.
    command("check", "say what runs the simulations on this machine, and try it against the CPU").set_defaults(
        no_cache=True
    )

    if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise FdejaxError(f"There is no command {words[0]!r:.60}. {suggest(words[0], _COMMANDS)}")
    arguments, strays = parser.parse_known_args(_settings_last(words))
    if strays:
        advice = (
            " Change parameters as in --set tau=12 alpha=0.9" if "=" in "".join(words) and strays[0][:1] != "-" else ""
        )
        commands.choices[arguments.command].error(f"{strays[0]!r:.60} is not understood.{advice}")
    if "set" in arguments:
        arguments.set = dict(map(_setting, arguments.set))
    return arguments


def _settings_last(words: Sequence[str]) -> list[str]:
    """Move `--set` and its settings to the end, since in `--set a=1 MODEL` it would take the model as a value too."""
    others: list[str] = []
    settings: list[str] = []
    is_setting = False
    for previous, word in itertools.pairwise(["", *words]):
        is_setting = (previous == "--set" or (is_setting and "=" in word)) and not word.startswith("--")
        if is_setting:
            settings.append(word)
        elif word != "--set":
            others.append(word)
    return others + ["--set", *settings] * ("--set" in words)


def _setting(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals) or "=" in value:
        raise FdejaxError(f"--set takes NAME=VALUE, as in --set tau=12 alpha=0.9, not {text!r:.60}.")
    try:
        return name.strip(), _number(value)
    except argparse.ArgumentTypeError as error:
        raise FdejaxError(f"--set {name}: {error}.") from None


def _number(text: str) -> float:
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        advice = " (write decimals with a point)" if "," in text else ""
        raise argparse.ArgumentTypeError(f"{text!r:.60} is not a finite number{advice}")
    return number


def _path(text: str) -> Path:
    if "://" in text:
        raise argparse.ArgumentTypeError(f"expected a path on this machine, not the address {text!r:.100}")
    return Path(os.path.expanduser(text))
