"""Spare a function's work when it is called again with the same numbers."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from hppjax.core.parameters import in_a_trace
from hppjax.runtime.fingerprints import settings

_Out = TypeVar("_Out")
_MOST_BYTES = 2**23  # of the arguments, of which a copy stays in memory


def recalling_last(function: Callable[..., _Out]) -> Callable[..., _Out]:
    """For pytrees on the host, and a result that nobody changes.

    Arrays are known by their content, since their owner may write to them between two calls.
    """
    last: list[tuple[Any, _Out]] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> _Out:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [np.asarray(leaf) for leaf in leaves if isinstance(leaf, np.ndarray | float)]
        is_large = sum(array.nbytes for array in arrays) > _MOST_BYTES
        if len(arrays) < len(leaves) or is_large or in_a_trace(()):
            return function(*arguments)
        contents = [(array.shape, array.dtype, array.tobytes()) for array in arrays]
        key = structure, contents, settings(), jax.config.jax_default_device  # type: ignore[attr-defined]
        for known, result in last[:]:
            if known == key:
                return result
        result = function(*arguments)
        last[:] = [(key, result)]
        return result

    return call
