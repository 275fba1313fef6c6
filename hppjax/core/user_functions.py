"""A user's own functions. Each gets some facts and the usual answer, and gives a changed answer."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from hppjax.core.errors import InputError, check_type
from hppjax.core.parameters import FINITE

_Answer = TypeVar("_Answer")
UserFunction = Callable[..., Any]


def checked_function(name: str, function: Any, *, is_batched: bool = True) -> Any:
    """As a pytree, so that the numbers bound by a `Partial` are leaves like any others."""
    if function is None:
        return None
    check_type(name, function, Callable, "a function of two arguments: facts and the usual answer")
    bound = function if isinstance(function, Partial) else Partial(function)
    return checked_numbers(f"A number of {name}", bound, keeps_integers=not is_batched)


def checked_numbers(name: str, tree: Any, *, keeps_integers: bool) -> Any:
    def checked(leaf: Any) -> Any:
        number = FINITE.read(name, leaf)
        is_whole = keeps_integers and jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
        return jnp.asarray(leaf, int) if is_whole else number

    return jax.tree.map(checked, tree)


def ask_each_lane(
    name: str, function: Any, facts: Any, usual: _Answer, *, has_lanes: bool = True
) -> _Answer:
    """The function sees one lane at a time. Its own numbers are lanes too, if it `has_lanes`."""

    def ask(function: Any, facts: Any, usual: Any) -> Any:
        answer = function(facts, usual)
        if type(answer) is not type(usual):
            raise InputError(
                f"{name} returned a {type(answer).__name__}, but must return its second argument, "
                f"changed as in usual._replace({usual._fields[0]}=...)."
            )
        fields = zip(usual._fields, answer, usual, strict=True)
        return usual._make(_like(f"{field} of {name}", new, old) for field, new, old in fields)

    return jax.vmap(ask, in_axes=(0 if has_lanes else None, 0, 0))(function, facts, usual)


def _like(name: str, new: Any, old: Any) -> Any:
    def fitted(old: jax.Array, new: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(new).astype(old.dtype), old.shape)

    if old is None and new is not None:
        raise InputError(f"{name} is set, but the history has no such column. Give it one.")
    try:
        return jax.tree.map(fitted, old, new)
    except (TypeError, ValueError):
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (new, old)]
        raise InputError(
            f"{name} has the shape {shapes[0]}, but must have that of the usual one: {shapes[1]}."
        ) from None
