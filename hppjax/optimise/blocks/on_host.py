"""From a block-angular programme to the kernel that searches it."""

import collections
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from hppjax.optimise.blocks.settings import Settings
from hppjax.optimise.convex import accuracy, block_angular
from hppjax.optimise.convex.programme import Point, Programme
from hppjax.optimise.search import on_device
from hppjax.runtime.native import Native

_KERNEL = "hppjax.optimise.blocks.numba_search:search_lanes"
_MOST_ITERATIONS = 200


def search_on_host(
    programme: Programme, stake: Array, leaning: Array, noise: float, exact: bool
) -> on_device.Found:
    """As `on_device.search`, for a linear programme whose shared columns pair up by step.

    An overlap is what both of a pair hold above `noise`, times its `stake`. The root is rounded to
    `leaning`, or where that is zero to the larger of the two. Both are `(lanes, steps)`.
    """
    matrix = cast(block_angular.BlockAngular, programme.matrix)
    (steps, _, lanes), dtype, entries = matrix.link.shape, stake.dtype, matrix.blocks.entries
    counts = collections.Counter(entry.column for entry in entries)
    order = sorted(range(len(entries)), key=lambda e: (counts[c := entries[e].column], c))
    values = jnp.stack([matrix.blocks.values[e].reshape(matrix.link.shape) for e in order])
    given = values, matrix.link, programme.target, programme.cost, programme.low, programme.high
    found = [
        ShapeDtypeStruct((3, lanes), dtype),
        ShapeDtypeStruct((steps, lanes), np.int8),
        ShapeDtypeStruct((4, *programme.cost.shape), dtype),
        ShapeDtypeStruct(programme.target.shape, dtype),
    ]
    settings = _settings(dtype, noise, exact)
    options = tuple(range(matrix.blocks.rows)), settings[:-2]
    tables = settings[-2:], [entries[e] for e in order]
    (value, gap, has_branched), modes, by_variable, duals = Native(_KERNEL, options, 1)(
        None, [*given, stake.T, leaning.T], found, [np.array(v, np.int32) for v in tables]
    )
    return on_device.Found(
        value, modes.T, Point._make([*by_variable, duals]), gap, has_branched > 0
    )


def _settings(dtype: np.dtype, noise: float, exact: bool) -> Settings:
    """It always works in doubles."""
    own, eps = accuracy.accuracy_in_doubles(dtype), float(np.finfo(np.float64).eps)
    return Settings(
        barrier=own.barrier,
        residual=own.residual,
        slack=own.slack,
        start_power=own.start_power,
        least_stiffness=own.least_stiffness,
        step_fraction=accuracy.STEP_FRACTION,
        rounding=accuracy.ROUNDINGS * eps,
        patient_iterations=accuracy.PATIENT_ITERATIONS,
        damping=block_angular.DOUBLE_DAMPING,
        ridge=block_angular.RIDGE_ROUNDINGS * eps,
        noise=noise,
        closeness=on_device.closeness_of(dtype),
        most_nodes=on_device.most_nodes(exact),
        most_iterations=_MOST_ITERATIONS,
    )
