"""Names as a paper would print them. Whatever is not recognised stays plain text."""

from fdejax._model import display


def plain(text: object) -> str:
    """Escape the text, so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def symbol(name: str) -> str:
    """The label for a name: `tau1` becomes τ₁, and `beta_h` becomes β with the subscript h."""
    latex = display.symbol(name)
    return plain(name) if latex.startswith(r"\mathrm") else f"${latex}$"


def starred(name: str) -> str:
    """The label for a name with a star added, which marks a critical or equilibrium value."""
    label = symbol(name)
    return label[:-1] + "^{*}$" if label.startswith("$") else label + "*"


def number(value: object, digits: int = 4) -> str:
    """Format a coordinate's value, which may be a number, a boolean or a text label."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float | int):
        return f"{value:.{digits}g}".replace("-", "−").replace("inf", "∞")
    return plain(value)


def code_name(name: str) -> str:
    """An enum member's name in words."""
    return name if name == "OK" else name.lower().replace("disease_free", "disease-free").replace("_", " ")
