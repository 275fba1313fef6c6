"""What a backtest is run for."""

from typing import NamedTuple

from hppjax.battery.degradation import Degradation
from hppjax.dispatch.solvers import Solver
from hppjax.market.rules import Market
from hppjax.market.settlement import Intervals
from hppjax.plant import Plant
from hppjax.strategies.base import Strategy


class Design(NamedTuple):
    """What a user may batch. In the loop, every leaf is `(lanes,)`."""

    plant: Plant
    market: Market
    strategy: Strategy
    degradation: Degradation | None = None


class Structure(NamedTuple):
    """What a compiled loop is specialised to."""

    intervals: Intervals
    solver: Solver
    keeps_steps: bool = False
