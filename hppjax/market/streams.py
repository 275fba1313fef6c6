"""The streams of money that make up a profit. Results, reports and plots all follow this table."""

from collections.abc import Mapping
from typing import NamedTuple

from jax import Array


class Stream(NamedTuple):
    label: str
    sign: int  # -1 for a cost


STREAMS = {
    "spot_revenue": Stream("Spot sales", 1),
    "intraday_revenue": Stream("Intraday", 1),
    "reserve_revenue": Stream("Reserves", 1),
    "regulation_revenue": Stream("Regulation", 1),
    "imbalance_revenue": Stream("Imbalance", 1),
    "contract_revenue": Stream("Contracts", 1),
    "grid_cost": Stream("Grid fees", -1),
    "penalty_cost": Stream("Penalties", -1),
    "degradation_cost": Stream("Battery wear", -1),
}


def profit_of(totals: Mapping[str, Array]) -> Array:
    first, *others = (STREAMS[name].sign * totals[name] for name in STREAMS if name in totals)
    return sum(others, first)
