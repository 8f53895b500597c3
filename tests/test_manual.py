"""Errors and help lead to pages that exist, and the gallery shows what its lines draw."""

import importlib.util
import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fdejax as fx
from fdejax._cli.main import _COMMANDS, main
from fdejax._core.manual import PAGES

DOCS = Path(__file__).parents[1] / "docs"
SIRS = fx.load_model("sirs")


def exists(place):
    page, _, anchor = place.partition("#")
    headings = re.findall(r"^#+ (.+)", (DOCS / page).read_text(encoding="utf-8"), re.MULTILINE)
    return not anchor or anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def places_in(text):
    return re.findall(r"docs/([\w/-]+\.md(?:#[\w-]+)?)", text)


def test_the_table_names_modules_and_sections_that_exist():
    assert [name for name in PAGES if not importlib.util.find_spec(f"fdejax.{name}")] == []
    assert [place for place in PAGES.values() if not exists(place)] == []


def test_every_package_that_refuses_input_has_a_page():
    package = Path(fx.__file__).parent
    raising = {
        path.relative_to(package).parts[0] for path in package.rglob("*.py") if b"FdejaxError(" in path.read_bytes()
    }
    assert raising - set(PAGES) == {"_core", "_jax"}  # which serve the others


@pytest.mark.parametrize(
    ("call", "place"),
    [
        (lambda: SIRS.replace(equations={"R": "2 +"}), "models.md#expressions"),
        (lambda: SIRS.replace(equations={"R": "gamma_delay(I)"}), "models.md#expressions"),
        (lambda: fx.solve(SIRS, ts=[1], step=1, method="euler"), "simulation.md"),
        (lambda: fx.solve(SIRS, ts=[1], step=1, rtol=np.inf, backend="gpu"), "backends.md"),
        (lambda: fx.critical_delay(SIRS, delay="tan"), "models.md"),
        (lambda: fx.critical_delay(SIRS, delay="beta"), "stability.md"),
        (lambda: fx.sweep(fx.r0, SIRS, [1, 2]), "sweeps.md"),
        (lambda: fx.read_cases("no-such-file.csv"), "case-files.md"),
        (lambda: fx.plot("text"), "plotting.md"),
    ],
)
def test_an_error_names_its_page_in_a_note_and_not_in_its_message(call, place):
    with pytest.raises(fx.FdejaxError) as caught:
        call()
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert places_in(" ".join(error.__notes__)) == [place]
        assert places_in(str(error)) == []


def test_the_command_gives_the_page_of_the_first_cause(tmp_path, capsys):
    model = tmp_path / "model.toml"
    model.write_text('order = 1\nparameters = {}\nequations = { y = "2 +" }\ninitial = { y = 1 }')
    assert main(["analyze", str(model)]) == 2
    *_, marks, note = capsys.readouterr().err.splitlines()
    assert (marks.strip(), places_in(note)) == ("^", ["models.md#expressions"])


def test_a_message_of_one_line_stays_one_line(capsys):
    assert main(["analyse"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("fdejax: There is no command 'analyse'. Did you mean 'analyze'?")
    assert places_in(line) == ["command-line.md"]


@pytest.mark.parametrize("words", [[], *([command] for command in _COMMANDS)], ids=str)
def test_help_leads_to_the_manual(words, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--help"])
    places = places_in(capsys.readouterr().out)
    assert places and all(map(exists, places))


def test_the_gallerys_pictures_were_drawn_by_its_present_lines():
    gallery = runpy.run_path(str(DOCS / "images" / "gallery.py"))
    entries, pages = gallery["read_pages"](), "".join(page.read_text(encoding="utf-8") for page in gallery["PAGES"])
    assert re.findall(r"\(images/gallery/(\w+)\.png\)", pages) == list(entries)
    drawn_by = {}
    for path in gallery["PICTURES"].iterdir():
        with Image.open(path) as picture:
            drawn_by[path.stem] = picture.info.get("lines")
    assert drawn_by == {name: gallery["digest"](lines) for name, lines in entries.items()}, "Run make gallery."
