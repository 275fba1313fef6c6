"""Find a number of a plant, a market or a strategy by its name, and change it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from hppjax.core.errors import check_choice
from hppjax.core.parameters import Parameters, Range, parts_in, replace_unchecked

_Tree = TypeVar("_Tree")


class Place(NamedTuple):
    """Where a number is in a named tuple of parameters. Static."""

    path: tuple[str | int, ...]  # an integer picks from a list
    allowed: Range
    prefix: str = ""  # of its name, if it is in a list
    is_dropped_at_zero: bool = False

    @property
    def name(self) -> str:
        return f"{self.prefix}{self.path[-1]}"

    def get(self, tree: Any) -> Any:
        for key in self.path:
            tree = _child(tree, key)
        return tree

    def set(self, tree: _Tree, value: Any) -> _Tree:
        """A copy that is not checked."""
        node: Any = tree
        key, *rest = self.path
        if rest:
            value = self._replace(path=tuple(rest)).set(_child(node, key), value)
        if isinstance(key, int):
            return type(node)((*node[:key], value, *node[key + 1 :]))
        if hasattr(node, "_replace"):
            return node._replace(**{key: value})
        return replace_unchecked(node, **{key: value})


def places_of(tree: Any) -> dict[str, Place]:
    """Every number of a named tuple of parameters, set or not. No two share a name.

    One in a list is named like `contract_price`, and from the second on like `contract_2_price`.
    """
    return {place.name: place for place in _places(tree._asdict(), ())}


def find(what: str, name: object, places: Mapping[str, Place]) -> Place:
    """`name` may also be a path, as in a study: "plant.battery.power_mw" or "battery.power_mw"."""
    for place in places.values():
        owners = place.path[: -3 if place.prefix else -1]
        if isinstance(name, str) and ".".join(map(str, ("", *owners, place.name))).endswith(
            f".{name}"
        ):
            return place
    check_choice(what, name, places)
    return places[str(name)]


def _child(node: Any, key: str | int) -> Any:
    return node[key] if isinstance(key, int) else getattr(node, key)


def _places(children: dict[str, Any], path: tuple[str | int, ...]) -> Iterator[Place]:
    for name, child in children.items():
        if isinstance(child, float | None):  # most are, and this is far quicker
            continue
        for index, node in enumerate(parts_in(child)):
            own, prefix = (*path, name), ""
            if not isinstance(child, Parameters):
                own = (*own, index)
                prefix = name.removesuffix("s") + (f"_{index + 1}_" if index else "_")
            for field in node.__dataclass_fields__.values():
                if (about := field.metadata) and "range" in about:
                    is_dropped = about["is_dropped_at_zero"]
                    yield Place((*own, field.name), about["range"], prefix, is_dropped)
            yield from _places(vars(node), own)
