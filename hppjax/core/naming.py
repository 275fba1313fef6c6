"""Find a number of a plant, a market or a strategy by its name, and change it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from hppjax.core.errors import check_choice
from hppjax.core.parameters import Parameters, Range, replace_unchecked

_Tree = TypeVar("_Tree")


class Place(NamedTuple):
    """Where a number is in a named tuple of parameters. Static."""

    path: tuple[str, ...]
    allowed: Range

    def get(self, tree: Any) -> Any:
        for name in self.path:
            tree = getattr(tree, name)
        return tree

    def set(self, tree: _Tree, value: Any) -> _Tree:
        """A copy that is not checked."""
        name, *rest = self.path
        if rest:
            value = self._replace(path=tuple(rest)).set(getattr(tree, name), value)
        if isinstance(tree, tuple):
            return tree._replace(**{name: value})  # type: ignore[attr-defined]
        return replace_unchecked(tree, **{name: value})


def places_of(tree: Any) -> dict[str, Place]:
    """Every number of a named tuple of parameters, set or not. No two share a name."""
    return {place.path[-1]: place for place in _places(tree._asdict(), ())}


def find(what: str, name: object, places: Mapping[str, Place]) -> Place:
    """`name` may also be a path, as in a study: "plant.battery.power_mw" or "battery.power_mw"."""
    for place in places.values():
        if isinstance(name, str) and f".{'.'.join(place.path)}".endswith(f".{name}"):
            return place
    check_choice(what, name, places)
    return places[str(name)]


def _places(children: dict[str, Any], path: tuple[str, ...]) -> Iterator[Place]:
    for name, node in children.items():
        if isinstance(node, Parameters):
            for field in dataclasses.fields(node):
                if "range" in field.metadata:
                    yield Place((*path, name, field.name), field.metadata["range"])
            yield from _places(vars(node), (*path, name))
