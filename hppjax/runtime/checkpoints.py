"""What a gradient keeps of the forward pass, and what it works out again."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name

_Tree = TypeVar("_Tree")
_KEPT = "small and slow to find"


def worth_keeping(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _KEPT), tree)


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the body of a scan: keep only its inputs, and what is `worth_keeping` inside it."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(function, policy=policy, prevent_cse=False)
