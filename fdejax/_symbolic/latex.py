"""Formulas as LaTeX: a document that compiles as it stands, or Markdown for a notebook."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Matrix
from sympy.printing.latex import LatexPrinter

from fdejax._model import display
from fdejax._model.language.names import GREEK
from fdejax._model.model import Model
from fdejax._symbolic.equations import SympyModel
from fdejax._symbolic.equilibria import Solved
from fdejax._symbolic.forms import size
from fdejax._symbolic.linear import Characteristic

_LINE = 36  # symbols, roughly, that fit across a page
_LONG_SOURCE = 200  # characters of LaTeX that may not fit on one line
_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\usepackage[margin=2.5cm]{geometry}
\providecommand{\lt}{<}
\providecommand{\gt}{>}
% One formula, broken at its signs if it is longer than a line.
\newcommand{\formula}[1]{{\par\medskip\raggedright\noindent\hangindent=3em\lineskip=4pt$\displaystyle #1$\par}}
\begin{document}"""
_SPECIAL = {letter: "\\" + letter for letter in "#$%&_{}"} | {letter: f"${letter}$" for letter in "<>|"}
_SPECIAL |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"} | {x: rf"$\{word}$" for x, word in GREEK.items()}


class Section(NamedTuple):
    title: str
    formulas: list[str]
    remark: str = ""


class _FormulaPrinter(LatexPrinter):
    """Prints names as the model's own equations do, and a long fraction in a form that can break across lines."""

    def __init__(self, names: Mapping[Expr, str]) -> None:
        super().__init__({"mat_str": "pmatrix", "mat_delim": ""})
        self.names = names

    def _print_Symbol(self, symbol: Expr, style: str = "plain") -> str:
        text = self.names.get(symbol) or display.symbol(symbol.name)
        return rf"{{\,{text}\,}}" if r"\mathrm" in text else text  # or two words would run together

    def _print_Mul(self, product: Expr) -> str:
        above, below = sympy.fraction(product, exact=True)
        if below == 1 or max(size(above), size(below)) <= _LINE:
            return super()._print_Mul(product)
        return rf"\bigl[{self._print(above)}\bigr] \Big/ \allowbreak \bigl[{self._print(below)}\bigr]"

    def _print_Pow(self, power: Expr) -> str:
        if size(power.base) <= _LINE:
            return super()._print_Pow(power)
        return rf"\bigl[{self._print(power.base)}\bigr]^{{{self._print(power.exp)}}}"

    def _print_Piecewise(self, cases: Expr) -> str:
        return rf"\left({super()._print_Piecewise(cases)}\right)"


class Writer:
    def __init__(self, equations: SympyModel) -> None:
        self.equations = equations

    def stated(self, left: Any, right: Any, mark: str = "*") -> str:
        """The LaTeX of "left = right", with `mark` on each state to show that it is an equilibrium value."""
        own = self.equations
        names = {state: f"{{{display.symbol(state.name)}^{{{mark}}}}}" for state in own.states}
        names |= {own.r0: r"\mathcal{R}_0", own.s: "s" if own.s.name == "s" else r"\hat{s}"}
        sides = (side if isinstance(side, str) else _FormulaPrinter(names).doprint(side) for side in (left, right))
        text = " = ".join(sides)
        # A \left( ... \right) pair cannot break across lines, so brackets of a fixed size replace it.
        if r"\begin" not in text and (r"\frac" not in text or len(text) > _LONG_SOURCE):
            text = text.replace(r"\left(", r"\bigl(").replace(r"\right)", r"\bigr)")
        return text

    def equilibrium(self, found: Solved, mark: str) -> list[str]:
        rows = [self.stated(state, x, mark) for state, x in found.relations.items() if state != found.unknown]
        if found.coefficients:
            names = self._named("c", len(found.coefficients))
            powers = [sympy.Pow(found.unknown, k) for k in reversed(range(len(names)))]
            rows.append(self.stated(self._series(dict(zip(powers, names, strict=True)), mark), "0"))
            rows += [self.stated(name, x, mark) for name, x in zip(names, found.coefficients, strict=True)]
        elif found.unknown is not None:
            rows.append(self.stated(found.equation, "0", mark))
        return rows

    def matrices(self, matrices: Mapping[str, Matrix]) -> list[str]:
        """The LaTeX of each matrix. A matrix too wide for the page is listed by its nonzero entries."""
        rows = []
        for name, matrix in matrices.items():
            if matrix.cols <= 10 and sum(2 + max(map(size, matrix[:, j])) for j in range(matrix.cols)) <= _LINE + 8:
                rows.append(self.stated(name, matrix))
            else:
                rows += [
                    self.stated(f"[{name}]_{{{i + 1},{j + 1}}}", x) for (i, j), x in sorted(matrix.todok().items())
                ]
        return rows

    def jacobians(self, matrices: Sequence[Matrix]) -> list[str]:
        own = self.equations
        names = [r"\mathbf{A}", *(rf"\mathbf{{B}}_{{{k}}}" for k in range(1, len(matrices)))]
        derivatives = [self._text(own.derivative(i)) for i in range(len(own.states))]
        diagonal = rf"\operatorname{{diag}}({', '.join(derivatives)})"
        first = rf"{derivatives[0]} \mathbf{{1}}" if len(set(derivatives)) == 1 else diagonal
        delayed = [f"{b} {self._text(own.transfer(x))}" for b, x in zip(names[1:], own.system.delay_kinds, strict=True)]
        return [
            rf"\Delta({self._text(own.s)}) = " + " - ".join([first, names[0], *delayed]),
            *self.matrices(dict(zip(names, matrices, strict=True))),
        ]

    def characteristic(self, found: Characteristic) -> list[str]:
        parts, rows = [], []
        for k, (transfer, terms) in enumerate(found.terms.items()):
            stated = {power: x for power, x in terms.items() if x != 1}
            names = dict(zip(stated, self._named("pq"[k] if k < 2 else f"q^{{({k})}}", len(stated), 1), strict=True))
            series = self._series({power: names.get(power, "") for power in terms})
            parts.append(series if transfer == 1 else rf"({series})\, {self._text(transfer)}")
            rows += [self.stated(names[power], x) for power, x in stated.items()]
        return [rf"\det \Delta({self._text(self.equations.s)}) = {' + '.join(parts)} = 0", *rows]

    def _text(self, formula: Expr, mark: str = "*") -> str:
        return self.stated("", formula, mark).removeprefix(" = ")

    def _series(self, names: Mapping[Expr, str], mark: str = "*") -> str:
        return " + ".join(f"{name} {'' if x == 1 and name else self._text(x, mark)}" for x, name in names.items())

    def _named(self, letter: str, count: int, first: int = 0) -> list[str]:
        """Names for `count` coefficients, with a hat if one of the model's names is that letter with a subscript."""
        taken = map(display.symbol, (*self.equations.parameters, *self.equations.system.states))
        letter = rf"\hat {letter}" if any(name.startswith(letter[0] + "_") for name in taken) else letter
        return [f"{letter}_{{{first + k}}}" for k in range(count)]


def markdown(sections: Sequence[Section]) -> str:
    blocks = [[f"**{each.title}**", *(f"$$ {x} $$" for x in each.formulas), each.remark] for each in sections]
    return "\n\n".join(line for block in blocks for line in block if line)


def document(model: Model, sections: Sequence[Section], params: Mapping[str, Any], results: Mapping[str, Any]) -> str:
    """The whole LaTeX document. `results` adds rows to its table: a label in mathematics, and a number or text."""
    rows = [row.replace("&=", "=", 1) for row in display.equation_rows(model._definition)]
    lines = [_PREAMBLE, rf"\section*{{{escaped(model.name or 'The model')}}}"]
    for section in [Section("Equations", rows), *sections]:
        lines += [rf"\subsection*{{{section.title}}}", escaped(section.remark)]
        lines += [rf"\formula{{{_in_ascii(formula)}}}" for formula in section.formulas]
    lines.append(r"\subsection*{Numbers}")
    for table in ({display.symbol(name): x for name, x in params.items()}, results):
        cells = [rf"${_in_ascii(label)}$ & {_cell(x)} \\" for label, x in table.items()]
        for start in range(0, len(cells), 30):  # a table cannot break across pages
            lines += [r"\begin{tabular}[t]{ll}", r"\hline", *cells[start : start + 30], r"\hline\end{tabular}\quad"]
    return "\n".join([*filter(None, lines), r"\end{document}", ""])


def escaped(text: str) -> str:
    """Escape text for plain LaTeX: Greek letters become mathematics, and other letters lose their accents."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(
        _SPECIAL.get(x, " " if x.isspace() else x if " " < x <= "~" else f"[U+{ord(x):04X}]") for x in letters
    )


def _in_ascii(mathematics: str) -> str:
    return re.sub(r"[^\x00-\x7f]+", lambda found: rf"\text{{{escaped(found[0])}}}", mathematics)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return escaped(value)
    mantissa, _, exponent = f"{value + 0.0:.8g}".replace("inf", r"\infty").partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"
