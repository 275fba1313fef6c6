"""How the descent's numbers are laid out for its kernel."""

from typing import Any, NamedTuple

BACK_TRACKING = 0.5
MOST_HALVINGS = 30


class Step(NamedTuple):
    """The fields of a `Prospect`, then what the descent derives from it and from the `Room`."""

    wind_mw: Any
    certain_mw: Any
    price: Any
    up_price: Any
    down_price: Any
    hours: Any
    export_mw: Any
    wear_cost: Any
    is_joint: Any
    premium: Any
    auxiliary_mw: Any
    low_mw: Any
    high_mw: Any
    first_bid_mw: Any
    charge_mw: Any
    discharge_mw: Any
    retention: Any
    charge_distortion: Any
    discharge_distortion: Any


class Lane(NamedTuple):
    floor_mwh: Any
    ceiling_mwh: Any
    charge_efficiency: Any
    discharge_efficiency: Any
    initial_mwh: Any
    price_size: Any


class Switches(NamedTuple):
    """Given at run time, so that one compiled kernel serves all."""

    exact: Any
    moves_bids: Any
    is_conventional: Any
    is_logistic: Any
