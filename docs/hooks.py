"""What MkDocs does to the pages, so that the same Markdown reads on the site and in the repository."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import griffe
from markdown.extensions.toc import slugify
from mkdocs.structure.files import File, Files

import fdejax
from fdejax._model.point_functions import declared

ROOT = Path(__file__).resolve().parents[1]
ENTRY = re.compile(r"^## ([^\n]+)\n(?:(?!^## ).)*?\((images/gallery/\w+\.png)\)", re.MULTILINE | re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """The README and the changelog become pages, and the notebooks come along to be downloaded."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("# fdejax", "# Getting started", 1)
    files.append(File.generated(config, "start.md", content=readme.replace("](docs/", "](")))
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "CHANGELOG.md", content=changes.replace("](docs/", "](")))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace("<!-- public names -->", "\n\n".join(f"::: fdejax.{name}" for name in public_names()))
    markdown = markdown.replace("<!-- point functions -->", point_functions()).replace("<!-- reasons -->", reasons())
    markdown = markdown.replace("<!-- thumbnails -->", thumbnails(markdown))
    markdown = re.sub(r"^(```\w+) notest$", r"\1", markdown, flags=re.MULTILINE)
    markdown = markdown.replace("../README.md", "start.md").replace("../notebooks/", "notebooks/")
    return with_plain_stars(markdown).replace(r"`\|`", "`|`")


class Docstrings(griffe.Extension):
    """Sets each paragraph that starts with `>>>` as code, and shows a point function as it is called."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if any("point_function" in str(each.value) for each in func.decorators) and (found := declared(func.name)):
            kind = griffe.ParameterKind.positional_or_keyword
            model = griffe.Parameter("model", annotation="Model", kind=kind)
            params = griffe.Parameter("params", annotation="Mapping[str, Any] | None", kind=kind, default="None")
            func.parameters = griffe.Parameters(model, params, *list(func.parameters)[1:])
            func.returns = found.result.__name__

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            paragraphs = obj.docstring.value.split("\n\n")
            fenced = (f"```pycon\n{text}\n```" if text.startswith(">>>") else text for text in paragraphs)
            obj.docstring.value = with_plain_stars("\n\n".join(fenced))


def with_plain_stars(markdown: str) -> str:
    """The star of τ* or of an equilibrium's I* starts no emphasis on GitHub, and here it would."""
    return re.sub(r"(```.*?```|`[^`]*`|\$[^$]*\$)|(?<=\b[τSI])\*", lambda m: m[1] or r"\*", markdown, flags=re.DOTALL)


def public_names() -> list[str]:
    """Each function comes before its result."""
    return sorted(fdejax.__all__, key=lambda name: (name.replace("_", "").lower(), name[0].isupper()))


def point_functions() -> str:
    rows = ["| point function | the fields of its result | `plot` draws |", "|---|---|---|"]
    for name in public_names():
        if found := declared(name):
            members = dataclasses.fields(found.result) if dataclasses.is_dataclass(found.result) else ()
            fields = ", ".join(f"`{member.name}`" for member in members) or "one number"
            rows.append(f"| [`{name}`](#fdejax.{name}) | {fields} | {found.picture} |")
    return "\n".join(rows)


def reasons() -> str:
    rows = (f"| `{reason.name}` | `{reason.status.name}` | {reason} |" for reason in fdejax.Reason)
    return "\n".join(["| reason | status | the cause, and what to do |", "|---|---|---|", *rows])


def thumbnails(gallery: str) -> str:
    links = (
        f'<a href="#{slugify(title, "-")}"><img src="{picture}" alt="">{title}</a>'
        for title, picture in ENTRY.findall(gallery)
    )
    return f'<nav class="thumbnails">{"".join(links)}</nav>'
