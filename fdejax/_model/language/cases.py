"""What a table says of one name: an expression for all its entries, as for S[i], and others for some, as for S[0]."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._core.results import Dimension
from fdejax._model.language.array_steps import Place, as_slices
from fdejax._model.language.indexing import Indexing, has_subscripts, name_in
from fdejax._model.language.syntax import SyntaxNode, parse_key, tree_of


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
