"""A model's subscripts: the dimension that each index and axis runs over, and the entries that a key stands for.

A table may define one name by several cases: a key such as S[i] for all entries, and keys such as S[0] for exceptions.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fdejax._core.errors import FdejaxError, suggest
from fdejax._core.results import Dimension
from fdejax._model.language.array_steps import Place, as_slices
from fdejax._model.language.names import match, plain
from fdejax._model.language.syntax import SyntaxNode, parse_key, tree_of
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


class Case(NamedTuple):
    place: Place
    indices: tuple[str, ...]  # the names of the indices on the axes where `place` is None
    tree: SyntaxNode

    def covers(self, position: tuple[int, ...]) -> bool:
        return all(own in (None, wanted) for own, wanted in zip(self.place, position, strict=True))


class Cases(NamedTuple):
    dimensions: tuple[Dimension, ...]
    cases: tuple[Case, ...]  # those that cover more come first, and a later one overrides an earlier

    @staticmethod
    def plain(tree: SyntaxNode) -> "Cases":
        return Cases((), (Case((), (), tree),))

    @property
    def is_complete(self) -> bool:
        covered = np.zeros([len(dimension.labels) for dimension in self.dimensions], bool)
        for case in self.cases:
            covered[as_slices(case.place)] = True
        return bool(covered.all())


def cases_in(table: Mapping[str, Any], indexing: Indexing, what: str) -> dict[str, Cases]:
    """Each name's cases. `what` names the place in errors, with {} for the key. A list gives a case per entry."""
    found: dict[str, dict[Place, list[Case]]] = {}
    for key, value in table.items():
        name, where = name_in(key), what.format(key)
        own, (place, indices) = found.setdefault(name, {}), place_of(key, name, indexing)
        if place in own:
            raise FdejaxError(f"{where[0].upper()}{where[1:]} is given twice.")
        if isinstance(value, list) and name in indexing.shapes:
            entries = np.ndenumerate(np.array(value, object))
            own[place] = [Case(at, (), tree_of(entry, where, indexing.is_indexed)) for at, entry in entries]
        else:
            own[place] = [Case(place, indices, tree_of(value, where, indexing.is_indexed))]

    def wider_first(own: dict[Place, list[Case]]) -> tuple[Case, ...]:
        return tuple(case for place in sorted(own, key=lambda place: -place.count(None)) for case in own[place])

    return {name: Cases(indexing.dimensions_of(name), wider_first(own)) for name, own in found.items()}


def place_of(key: str, name: str, indexing: Indexing) -> tuple[Place, tuple[str, ...]]:
    """The entries of `name` that a key stands for, and the indices that it names."""
    if not has_subscripts(key):
        return (None,) * len(indexing.shapes.get(name, ())), ()
    node = parse_key(key)
    if name not in indexing.shapes:
        node.fail(f"{name} has no index. Write {name} alone.")
    indexing.check_count(name, node)
    indices = [part.word for part in node.subscripts if part.kind == "name"]
    for axis, part in enumerate(node.subscripts):
        if part.kind == "name":
            if indices.count(part.word) > 1:
                part.fail("each axis needs an index of its own.")
            indexing.lay_along(name, axis, indexing.dimension_of(part), part)
    place = [
        None if part.kind == "name" else indexing.position(name, k, part) for k, part in enumerate(node.subscripts)
    ]
    return tuple(place), tuple(indices)


def pattern_of(key: Any) -> tuple[Any, ...]:
    """A value that is equal for keys that stand for the same entries, such as S, S[i] and S[j]."""
    parts = parse_key(key).subscripts if has_subscripts(key) else ()
    return name_in(key), *((axis, part.text) for axis, part in enumerate(parts) if part.kind != "name")


def merged(old: Mapping[Any, Any], new: Mapping[Any, Any]) -> dict[Any, Any]:
    """`old` updated by `new`. A key replaces those for the same entries, and a bare name all keys of that name."""
    patterns = [pattern_of(key) for key in new]
    is_kept = {key: key in new or not (pattern_of(key) in patterns or name_in(key) in new) for key in old}
    return {key: value for key, value in old.items() if is_kept[key]} | dict(new)


def general_entry(table: Mapping[str, Any], name: str) -> Any:
    """A table's expression for all the entries of a name, or else the first of those with fewest fixed subscripts."""
    own = sorted((key for key in table if name_in(key) == name), key=lambda key: len(pattern_of(key)))
    return table[own[0]]
