"""Writes reference.md from the public docstrings. With `--check`, it only says whether that page is up to date."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

import fdejax as fx

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# API reference

Made from the docstrings by `python docs/reference.py`. The examples run as tests. Modules whose names start with an
underscore are private.
"""


def signature(value: Any) -> str:
    """The arguments without their types, which the docstring describes."""
    if not (inspect.isroutine(value) or value is fx.Model):
        return ""
    arguments = inspect.signature(value).parameters.values()
    bare = [a.replace(annotation=a.empty) for a in arguments if a.name not in ("self", "unknown")]
    return str(inspect.Signature(bare))


def markdown(docstring: str) -> str:
    paragraphs = []
    for text in docstring.split("\n\n"):
        if text.startswith(">>>"):
            text = f"```pycon\n{text}\n```"
        elif text.startswith("Args:"):
            text = re.sub(r"^    (\*{0,2}[\w, ]+): ", r"- `\1`: ", text.removeprefix("Args:\n"), flags=re.MULTILINE)
            text = re.sub(r"^ +", "  ", text, flags=re.MULTILINE)
        elif text.startswith("Returns:"):
            text = "**Returns:** " + inspect.cleandoc(text.removeprefix("Returns:"))
        paragraphs.append(text)
    return "\n\n".join(paragraphs)


def section(name: str, value: Any, level: int = 2) -> list[str]:
    parts = [f"{'#' * level} `{name}`"]
    parts += [f"`{name}{signature(value)}`"] * bool(signature(value))
    parts.append(markdown(inspect.getdoc(value) or ""))
    for member in vars(value) if value in (fx.Model, fx.Fit) else ():
        if not member.startswith("_") and getattr(value, member).__doc__:
            parts += section(f"{name}.{member}", getattr(value, member), level + 1)
    return parts


if __name__ == "__main__":
    entries = {name: getattr(fx, name) for name in sorted(fx.__all__, key=str.casefold)}
    contents = " · ".join(f"[`{name}`](#{name.lower()})" for name in entries)
    text = (
        "\n\n".join([INTRODUCTION + "\n" + contents, *(p for item in entries.items() for p in section(*item))]) + "\n"
    )
    if sys.argv[1:] != ["--check"]:
        PAGE.write_text(text, encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != text:
        sys.exit(f"{PAGE} is out of date. Run: python docs/reference.py")
