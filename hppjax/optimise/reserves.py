"""A reserve as the storage problem sees it."""

from typing import NamedTuple

from jax import Array

from hppjax.plant.headroom import Headroom


class Reserve(NamedTuple):
    """What each MW that is held takes and earns. To hold none is always allowed.

    Activation counts at its mean rate, beside the schedule: it moves the stored energy, and pays
    the battery's wear cost, but is no part of the schedule's charge, discharge or export.
    """

    needs: Headroom  # (lanes,), like the rates
    price: Array  # (lanes, steps), for each MW and hour, with what activated energy is paid
    opens_block: Array | None = None  # (lanes, steps); None if every step does
    most_mw: Array | None = None  # (lanes, steps)
    up_activation: Array | None = None  # MWh for each MW and hour, at the battery's terminals
    down_activation: Array | None = None
