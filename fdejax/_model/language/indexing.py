"""A model's dimensions: which one each index runs over, and which one each axis of an indexed name lies along."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError, suggest
from fdejax._core.results import Dimension
from fdejax._model.language.names import match, plain
from fdejax._model.language.syntax import SyntaxNode, parse_key
from fdejax._numerics.blocks import Shape


def name_in(key: Any) -> Any:
    """The name in a key: S, for the key S or S[i]."""
    return key.partition("[")[0].strip() if has_subscripts(key) else key


def has_subscripts(key: Any) -> bool:
    return isinstance(key, str) and "[" in key


def names_in(keys: Iterable[Any]) -> tuple[Any, ...]:
    """The names that the keys declare. An indexed name is listed once, though it may have several keys."""
    return tuple({(name_in(key), has_subscripts(key)): name_in(key) for key in keys}.values())


class Indexing:
    """The dimension of each index and axis. `keys` are those of the equations and terms.

    An array's axis takes the dimension of the first index that is used on it.
    """

    def __init__(
        self, dimensions: Mapping[str, Any], indices: Mapping[str, str], parameters: Mapping[str, Any], keys: Collection
    ) -> None:
        self.dimensions = {
            name: Dimension(name, tuple(range(labels) if isinstance(labels, int) else labels))
            for name, labels in dimensions.items()
        }
        self.declared = dict.fromkeys([*parameters, *names_in(keys)])
        self._indices = indices
        self.shapes: dict[str, Shape] = {name: np.shape(x) for name, x in parameters.items() if np.ndim(x)}
        self._axes: dict[tuple[str, int], Dimension] = {}
        written = [parse_key(key) for key in keys if has_subscripts(key)]
        for key in written:
            if key.word not in self.shapes and all(part.kind == "name" for part in key.subscripts):
                own = [self.dimension_of(index) for index in key.subscripts]
                self.shapes[key.word] = tuple(len(dimension.labels) for dimension in own)
                self._axes |= {(key.word, axis): dimension for axis, dimension in enumerate(own)}
        for key in written:
            if key.word not in self.shapes:
                key.fail(f"this sets some entries of {key.word}. Give {key.word}[i] too, for the others.")

    def is_indexed(self, word: str) -> bool:
        return match(word, self.declared) in self.shapes if self.shapes else False

    def dimensions_of(self, name: str) -> tuple[Dimension, ...]:
        """The dimension of each axis of `name`. An axis that no index has been used on gets an unnamed one."""
        lengths = enumerate(self.shapes.get(name, ()))
        return tuple(self._axes.get((name, axis), Dimension("", tuple(range(length)))) for axis, length in lengths)

    def dimension_of(self, index: SyntaxNode) -> Dimension:
        """The dimension that a newly named index runs over."""
        word = index.word
        if plain(word) == "t" or match(word, self.declared):
            index.fail(f"{word} already has a meaning, so it cannot be an index. Choose another letter.")
        if word not in self._indices and any(word in each.labels for each in self.dimensions.values()):
            index.fail(f"a label needs quotes: {word!r}. If it is meant as an index, list it in indices.")
        if not self.dimensions:
            index.fail("an index needs a dimension to run over. Give the model one, as in dimensions={'age': 3}.")
        name = self._indices.get(word, word if len(self.dimensions) > 1 else next(iter(self.dimensions)))
        if name not in self.dimensions:
            example = f"indices={{{word!r}: {next(iter(self.dimensions))!r}}}"
            index.fail(f"the model has several dimensions. Say which {word} runs over, as in {example}.")
        return self.dimensions[name]

    def check_count(self, name: str, node: SyntaxNode) -> None:
        """Refuse too many subscripts, or too few."""
        shape, given = self.shapes[name], len(node.subscripts)
        if given != len(shape):
            example = f"{node.word}[{', '.join('ijklmn'[: len(shape)])}]"
            total = f", or sum({example}, i) for the total" * (len(shape) == 1 and not given)
            hint = f" An order for each group is given by state: order={{'S[i]': '{example}'}}."
            node.fail(
                f"{name} has {described(shape)}. Write {example}{total}.{hint * (node.source.where == 'the order')}"
            )

    def lay_along(self, name: str, axis: int, dimension: Dimension, index: SyntaxNode) -> None:
        """Record that this axis lies along `dimension`. Refuse if it has another dimension or another length."""
        length, own = self.shapes[name][axis], self._axes.get((name, axis), dimension)
        runs = f"{index.text} runs over {dimension.name}"
        if own != dimension:
            index.fail(f"{runs}, but this axis of {name} lies along {own.name}.")
        if length != len(dimension.labels):
            index.fail(
                f"{runs}, which has {len(dimension.labels)} groups, but {name} has {described(self.shapes[name])}."
            )
        self._axes[name, axis] = dimension

    def position(self, name: str, axis: int, node: SyntaxNode) -> int:
        """Where a subscript with no index points: a whole number from 0, one from the end, or a label in quotes."""
        length = self.shapes[name][axis]
        known = self._axes.get((name, axis))
        candidates = [known] if known else [each for each in self.dimensions.values() if len(each.labels) == length]
        labels = {str(label): (each, k) for each in candidates for k, label in enumerate(each.labels)}
        if node.kind == "label":
            if node.word not in labels:
                node.fail(f"{name} has no group {node.word!r}. {suggest(node.word, labels)}")
            self.lay_along(name, axis, labels[node.word][0], node)
            return labels[node.word][1]
        number = node.parts[0] if node.operators == ("-",) else node
        if number.kind != "number" or not float(number.word).is_integer():
            if node.text in labels:
                node.fail(f"a label needs quotes: {name}[{node.text!r}].")
            node.fail("a subscript is a whole number, a label in quotes, or an index plus or minus a whole number.")
        position = int(float(number.word)) * (1 if number is node else -1)
        if not -length <= position < length:
            node.fail(f"the entries of {name} are numbered from 0 to {length - 1} here.")
        return position % length

    def check_size(self, dimensions: Iterable[Dimension], most: int, what: str) -> None:
        if (size := math.prod(len(dimension.labels) for dimension in dimensions)) > most:
            raise FdejaxError(f"{what} has {size:,} entries; the limit is {most:,}.")


def described(shape: Shape) -> str:
    return f"{' by '.join(map(str, shape))} entries" if shape else "one entry"
