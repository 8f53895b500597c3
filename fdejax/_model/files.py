"""Model files: TOML with the keys of `Model`."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fdejax._core.errors import FdejaxError, suggest
from fdejax._core.version import FORMAT_VERSION
from fdejax._model.model import Model, refuse_unknown_keys

MAX_FILE_BYTES = 16 << 20  # room for the largest contact matrix, written out

_BUILT_IN = Path(__file__).parent / "builtin"
_TABLE_FILE = re.compile(r"\.(csv|tsv|txt|xlsx)(\.gz)?(:(?P<column>[^/\\]+))?$", re.IGNORECASE)
# Text pasted from papers has unquoted Greek keys and no-break spaces, which TOML allows only in strings and comments.
_BEYOND_TOML = re.compile(
    r"""(?P<kept>"{3}(?:\\.?|[^\\])*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|\#[^\n]*)
    | (?P<greek_key>\b(?=\w*[^\W\x00-\x7f])\w+(?=\s*=))
    | (?P<no_break_space>\xa0)""",
    re.VERBOSE | re.DOTALL,
)
_TOP_KEYS = ("name", "order", "max_delay", "derivative", "normalization", "format_version")
_SLIPS = {  # a pattern in a line that TOML refuses -> the fix
    "[“”‘’]": 'Use straight quotes (").',
    r"^\w+\[[^\]]*\]\s*=": 'A key with subscripts needs quotes, as in "S[i]" = ...',
    r"=\s*[-+]?\d+,\d+\s*(#|$)": "Write decimals with a point.",
    r"=\s*[-+]?\.\d": "Write a zero before the point.",
}


def built_in_names() -> list[str]:
    """The names that `load_model` takes in place of a path."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_model(name_or_path: str | os.PathLike[str]) -> Model:
    """A built-in model (`"sirs"`, `"si"`, `"sis"`, `"siqr"`), or the one in a TOML file with the keys of `Model`.

    A model file is data: it cannot run code. If it has no `name` key, the model is named after the file.

    >>> import fdejax as fx
    >>> fx.load_model("siqr").states
    ('S', 'I', 'Q', 'R')
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise FdejaxError(f"Expected a built-in model's name or a file's path, not {name_or_path!r:.60}.")
    path = Path(os.path.expanduser(name_or_path))
    if name_or_path in built_in_names():
        path = _BUILT_IN / f"{name_or_path}.toml"
    elif not os.path.exists(path) and not path.suffix:
        raise FdejaxError(
            f"{str(name_or_path)!r:.200} is neither a built-in model nor a file. {suggest(path.name, built_in_names())}"
        )
    table = read_toml(path, "model file")
    try:
        return model_from_table({"name": path.stem} | table, path.parent)
    except FdejaxError as error:
        raise FdejaxError(f"{path}: {error}") from None


def model_from_table(table: Mapping[str, Any], folder: Path) -> Model:
    """The model that a TOML table describes. Paths in the table are relative to `folder`."""
    keys = dict(table)
    check_format_version(keys.pop("format_version", FORMAT_VERSION))
    refuse_unknown_keys(keys)
    for name, inner in keys.items():
        if not isinstance(inner, dict) or name in ("equations", "terms"):
            continue
        for key in (key for key in inner if key in _TOP_KEYS):
            if key not in keys.get("equations", ()) and not (name == "parameters" and _is_used(key, keys)):
                raise FdejaxError(f"{key} stands inside [{name}]. Move it above the first table.")
    for key in "equations", "initial":
        if key not in keys:
            raise FdejaxError(f"The model has no [{key}] table.")
    return Model(
        **keys | {"parameters": with_arrays_read(keys.get("parameters", {}), folder, keys.get("dimensions", ()))}
    )


def with_arrays_read(parameters: Any, folder: Path, dimensions: Any) -> Any:
    """The parameters, with each path to a table file replaced by the numbers in that file."""

    def read(name: str, value: Any) -> Any:
        if not isinstance(value, str) or not (file := _TABLE_FILE.search(value)):
            return value
        from fdejax._data.matrix import read_matrix  # pandas is slow to import

        try:
            path = relative_to(folder, value.removesuffix(file[3] or ""))
            return read_matrix(path, dimensions if isinstance(dimensions, Mapping) else {}, file["column"])
        except FdejaxError as error:
            raise FdejaxError(f"The parameter {name} cannot be read. {error}") from None

    return {name: read(name, x) for name, x in parameters.items()} if isinstance(parameters, dict) else parameters


def relative_to(folder: Path, text: str) -> Path:
    """The path `text`, taken relative to `folder`. One written with Windows backslashes works anywhere."""
    return folder / os.path.expanduser(text.replace("\\", "/"))


def _is_used(name: str, keys: Mapping[str, Any]) -> bool:
    texts = [text for value in keys.values() for text in (value.values() if isinstance(value, dict) else [value])]
    return any(isinstance(text, str) and re.search(rf"\b{name}\b", text) for text in texts)


def check_format_version(version: Any) -> None:
    """Refuse a file whose `format_version` is malformed, or newer than this release reads."""
    if type(version) is not int or version < 1:
        raise FdejaxError(f"format_version must be a whole number from 1, not {version!r:.60}.")
    if version > FORMAT_VERSION:
        raise FdejaxError(f"This is format {version}, and this fdejax reads up to {FORMAT_VERSION}. Upgrade fdejax.")


def read_toml(path: str | os.PathLike[str], what: str) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32. Any line ends, unquoted Greek keys and no-break spaces pass."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise FdejaxError(f"Cannot read the {what} {path}: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise FdejaxError(f"The {what} {path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    try:
        text = re.sub("\r\n?", "\n", data.decode(json.detect_encoding(data)))
        return tomllib.loads(_BEYOND_TOML.sub(_as_toml, text))
    except UnicodeError:  # a guess would turn Greek names into other letters
        raise FdejaxError(f"The {what} {path} is not Unicode text. Save it as UTF-8.") from None
    except RecursionError:
        raise FdejaxError(f"The {what} {path} is nested too deeply.") from None
    except ValueError as error:
        raise FdejaxError(f"The {what} {path} is not valid TOML: {error}.{_toml_advice(text, str(error))}") from None


def _as_toml(found: re.Match[str]) -> str:
    return found["kept"] or (f'"{found[0]}"' if found["greek_key"] else " ")


def _toml_advice(text: str, problem: str) -> str:
    """The line that the parser stopped at, and the fix if the slip in it is a common one."""
    found = re.search(r"line (\d+)", problem)
    line = text.split("\n")[int(found[1]) - 1 if found else -1].strip(" \t")
    advice = next((f" {fix}" for slip, fix in _SLIPS.items() if re.search(slip, line)), "")
    if not advice and re.fullmatch(r"[^=]+=[^\"'\[{]+", line) and "overwrite" not in problem:
        advice = " An expression needs quotes."
    shown = "".join(letter if letter.isprintable() else " " for letter in line[:120])
    return advice + (f"\n    {shown}" if shown else "")
