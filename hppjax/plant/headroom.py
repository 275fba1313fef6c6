"""What reserves keep free in a plant."""

from typing import NamedTuple

from jax import Array


class Headroom(NamedTuple):
    """Up is more export. Energy is at the battery's terminals, and needed at both ends of a step."""

    up_mw: Array  # in the battery and in the connection, like the next
    down_mw: Array
    up_mwh: Array
    down_mwh: Array
