"""The day loop's derivative in a few of a design's numbers, found forwards even under `grad`.

Lanes do not touch, so one pass with a tangent for each number gives every lane's slopes. That
keeps nothing for a way back, and is quicker than one both to compile and to run.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.core.ties import TangentRule, Varied, plain_tangent
from hppjax.engine.design import Design
from hppjax.runtime.fingerprints import holds_foreign_code
from hppjax.runtime.fusing import only_forwards

_MOST_FORWARD_NUMBERS = 6
_DESIGN = "0.design."  # in a function of a job


def tangent_rule(design: Design) -> TangentRule:
    """A user's own function may have a `custom_vjp`, which goes only backwards."""
    return plain_tangent if holds_foreign_code(design) else _by_slopes


def _by_slopes(run: Callable[[Varied], Any], point: Varied, change: Varied) -> Any:
    if len(point) > _MOST_FORWARD_NUMBERS or not all(name.startswith(_DESIGN) for name in point):
        return plain_tangent(run, point, change)

    def slope(direction: Array) -> Any:
        along = zip(point.items(), direction, strict=True)
        return plain_tangent(run, point, {k: jnp.full_like(v, own) for (k, v), own in along})

    with only_forwards(True):
        if len(point) == 1:  # an axis of one would hinder XLA
            slopes = jax.tree.map(lambda own: own[None], slope(jnp.ones(1)))
        else:
            slopes = jax.vmap(slope)(jnp.eye(len(point)))

    def total(slopes: Array) -> Any:
        if slopes.dtype == jax.dtypes.float0:
            return np.zeros(slopes.shape[1:], slopes.dtype)
        changes = jnp.expand_dims(jnp.stack([*change.values()]), range(2, slopes.ndim))
        return (slopes * changes).sum(axis=0)

    return jax.tree.map(total, slopes)
