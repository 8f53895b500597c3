"""`fdejax examples`: copies the example study files, for users who have no checkout."""

from pathlib import Path

from fdejax._core.errors import FdejaxError


def examples_folder() -> Path:
    """A wheel holds the examples beside this module, and a checkout holds them in `sweeps/`."""
    here = Path(__file__).resolve().parent
    for folder in (here / "examples", here.parents[1] / "sweeps"):
        if any(folder.glob("*.toml")):
            return folder
    raise FdejaxError("This installation has no example files. Install fdejax again.")


def copy_examples(target: Path) -> None:
    """Copy each example that `target` lacks."""
    source, copied, kept = examples_folder(), 0, 0
    for example in sorted(path for path in source.rglob("*") if path.suffix in (".toml", ".csv", ".md")):
        copy = target / example.relative_to(source)
        make_folder(copy.parent)
        try:
            with open(copy, "xb") as file:
                file.write(example.read_bytes())
            copied += 1
        except FileExistsError:
            kept += 1
    print(f"Copied {copied} files to {target}" + f", and left {kept} that were already there" * bool(kept) + ".")
    print(f"Try: fdejax run {target / 'sirs_map.toml'}")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise FdejaxError(f"{folder} is a file, not a folder.") from None
