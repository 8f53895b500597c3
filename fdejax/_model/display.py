"""A model as plain text for a terminal, and as mathematics for a notebook."""

import functools
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from fdejax._model.definition import Definition
from fdejax._model.language.indexing import described, general_entry, name_in
from fdejax._model.language.names import GREEK, INFINITY, match, spelled_out
from fdejax._model.language.syntax import SyntaxNode, tree_of

_GREEK_WORDS = "|".join(sorted(GREEK.values(), key=len, reverse=True))
_NEEDS_A_DOT = re.compile(r"\{*(?:[.0-9]|\\frac\{+[.0-9])")  # or 2*3 would read as 23, and 2*(1/3) as a mixed number
_OPERATOR_NAMES = {"atan": r"\arctan", "sign": r"\operatorname{sign}"}
_DERIVATIVES = {"caputo_fabrizio": r"{}^{\mathrm{CF}}", "atangana_baleanu": r"{}^{\mathrm{AB}}"}
_MOST_SHOWN = 8  # entries of an array
_TEXT = str.maketrans(dict.fromkeys("\\{}$%#&^~_", " "))
_SYMBOLS = {"<=": r"\le", ">=": r"\ge", "<": r"\lt", ">": r"\gt"}


def function_name(function: Any) -> str:
    return str(getattr(function, "__qualname__", type(function).__name__))


def as_text(model: Definition) -> str:
    rhs = f"{function_name(model.rhs)}(t, y, past, p)"
    lines = ["Model" if model.name is None else f"Model {model.name!r}"]
    for key in (*model.rhs_states, *model.equations):
        order = _text(_order(model, key))
        right = _text(model.equations[key]) if key in model.equations else f"{rhs}[{name_in(key)!r}]"
        power = order if re.fullmatch(r"[.\w]+", order) else f"({order})"
        lines.append(f"  D^{power} {key} = {right}")
    for name, labels in model.dimensions.items():
        listed = f"{labels} groups" if isinstance(labels, int) else ", ".join(map(str, labels))
        runs = ", ".join(index for index in model.indices if model.indices[index] == name)
        lines.append(f"  {name}{f' ({runs})' * bool(runs)}: {textwrap.shorten(listed, 90, placeholder=' ...')}")
    for key in ("terms", "parameters", "initial", "initial_slope", "history", "infections", "disease_free"):
        table = getattr(model, key)
        if callable(table):
            lines.append(f"  {key}: {function_name(table)}(t, y, past, p)")
        elif table:
            # No-break spaces keep each entry on one line.
            entries = ", ".join(f"{name} = {_text(value)}".replace(" ", "\xa0") for name, value in table.items())
            wrapped = textwrap.fill(
                f"  {key}: {entries}", 100, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
            )
            lines.append(wrapped.replace("\xa0", " "))
    for key in ("max_delay", "derivative", "normalization"):
        if (value := getattr(model, key)) is not None:
            lines.append(f"  {key}: {_text(value)}")
    return "\n".join(lines)


def as_latex(model: Definition) -> str:
    latex = functools.partial(_typeset, model)

    def stated(key: str, value: Any, at: str = "") -> str:
        name = latex(key) + at
        if np.ndim(value) <= 1 and np.size(value) <= _MOST_SHOWN:
            return f"{name} = {latex(value)}"
        return name + r" \in \mathbb{R}^{" + r" \times ".join(map(str, np.shape(value))) + "}"

    rows = equation_rows(model)
    values = [stated(name, value) for name, value in model.parameters.items()]
    starts = [stated(key, value, "(0)") for key, value in model.initial.items()]
    starts += [stated(key, value, "'(0)") for key, value in model.initial_slope.items()]
    starts += [f"B = {latex(model.normalization)}"] if model.normalization is not None else []
    pasts = [stated(key, value, r"(t \lt 0)") for key, value in model.history.items()]
    for entries in (values, starts + pasts):
        rows += ["& " + r",\quad ".join(entries[start : start + 6]) for start in range(0, len(entries), 6)]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def equation_rows(model: Definition) -> list[str]:
    """A row of LaTeX for each equation and each term, aligned at the equals sign."""
    latex = functools.partial(_typeset, model)
    kind = _DERIVATIVES.get(model.derivative, "")
    rows = [
        f"{kind}D^{{{latex(_order(model, x))}}} {latex(x)} &= {latex(right)}" for x, right in model.equations.items()
    ]
    return rows + [f"{latex(key)} &= {latex(term)}" for key, term in model.terms.items()]


def _typeset(model: Definition, expression: Any) -> str:
    if np.ndim(expression):
        return rf"\left({', '.join(_typeset(model, entry) for entry in expression)}\right)"
    indexing = model.indexing()
    return _latex(tree_of(_text(expression), "the model", indexing.is_indexed), list(indexing.declared))


def _order(model: Definition, key: str) -> Any:
    if not isinstance(model.order, Mapping):
        return model.order
    return model.order.get(key, general_entry(model.order, name_in(key)))


def _text(expression: Any) -> str:
    if np.ndim(expression):
        is_short = np.ndim(expression) == 1 and len(expression) <= _MOST_SHOWN
        return f"[{', '.join(map(_text, expression)) if is_short else described(np.shape(expression))}]"
    return " ".join(expression.split()) if isinstance(expression, str) else f"{expression:.12g}"


def symbol(name: str) -> str:
    """A name in LaTeX. beta_1, beta1 and β₁ all become β with a subscript; a word stays upright."""
    found = re.fullmatch(rf"({_GREEK_WORDS}|[A-Za-z])(?:_([A-Za-z0-9]+)|([0-9]*))", spelled_out(name))
    if found is None:
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    letter, subscript = found[1], found[2] or found[3]
    return ("\\" + letter if len(letter) > 1 else letter) + (f"_{{{subscript}}}" if subscript else "")


def _latex(node: SyntaxNode, declared: list[str]) -> str:
    def inner(part: SyntaxNode, *loose: str) -> str:
        text = _latex(part, declared)
        return rf"\left({text}\right)" if part.kind in loose else text

    if node.kind == "number":
        mantissa, _, exponent = node.word.lower().partition("e")
        return rf"{{{mantissa} \times 10^{{{int(exponent)}}}}}" if exponent else mantissa
    if node.kind == "label":
        return rf"\text{{{node.word.translate(_TEXT)}}}"
    if node.subscripts:
        name, _, own = symbol(node.word).partition("_{")
        written = ",".join([own[:-1]] * bool(own) + [inner(part) for part in node.subscripts])
        return f"{name}_{{{written}}}" + "".join(f"({inner(part)})" for part in node.parts)
    if node.kind == "name":
        return r"\infty" if node.word.lower() in INFINITY and match(node.word, declared) is None else symbol(node.word)
    if node.kind == "call" and node.word == "sum" and match("sum", declared) is None:
        return rf"\sum_{{{','.join(map(inner, node.parts[1:]))}}} \left({inner(node.parts[0])}\right)"
    if node.kind == "power":
        base = inner(node.parts[0], "sum", "product", "power", *["number"] * ("e" in node.parts[0].word.lower()))
        return f"{{{base}}}^{{{inner(node.parts[1])}}}"
    if node.kind == "call":
        return _call(node.word, [inner(part) for part in node.parts], match(node.word, declared) is not None)
    pairs = list(zip(node.operators, node.parts, strict=True))
    if node.kind == "product":
        above, below = ([part for operator, part in pairs if operator == sign] for sign in "*/")
        sides = []
        for side in (above, below):
            bare = len(side) == 1 and bool(below)
            texts = [inner(part) if bare else inner(part, "sum") for part in side]
            joined = (r" \cdot " if _NEEDS_A_DOT.match(text) else r"\," for text in texts[1:])
            sides.append("".join([*texts[:1], *(joint + text for joint, text in zip(joined, texts[1:], strict=True))]))
        return rf"\frac{{{sides[0]}}}{{{sides[1]}}}" if below else sides[0]
    if node.kind == "comparison":
        return inner(pairs[0][1]) + "".join(f" {_SYMBOLS[operator]} {inner(part)}" for operator, part in pairs[1:])
    texts = [
        f"{operator} {inner(part, *['sum'] * (operator == '-' or i > 0))}" for i, (operator, part) in enumerate(pairs)
    ]
    return " ".join(texts).removeprefix("+ ")


def _call(name: str, arguments: list[str], is_declared: bool) -> str:
    if is_declared or spelled_out(name) == "Gamma":
        return f"{symbol(name)}({arguments[0]})"
    match spelled_out(name):
        case "where":
            condition, yes, no = arguments
            return rf"\begin{{cases}} {yes} & {condition} \\ {no} & \text{{otherwise}} \end{{cases}}"
        case "integral":
            integrand, variable, low, high = arguments
            return rf"\int_{{{low}}}^{{{high}}} \left({integrand}\right) \mathrm{{d}}{{{variable}}}"
        case "gamma_delay":
            signal, mean, shape = arguments
            return rf"\left\langle {signal} \right\rangle_{{\Gamma({mean},\,{shape})}}"
        case "sqrt":
            return rf"\sqrt{{{arguments[0]}}}"
        case "abs":
            return rf"\left|{arguments[0]}\right|"
        case function:
            return _OPERATOR_NAMES.get(function, rf"\{function}") + rf"\left({', '.join(arguments)}\right)"
