"""What a backtest is run for."""

from typing import Any, NamedTuple

from hppjax.core.errors import InputError, check_type
from hppjax.core.naming import Place
from hppjax.core.parameters import named_shapes, replace_unchecked
from hppjax.engine.trends import Course
from hppjax.market.intervals import Intervals
from hppjax.market.reserves import Gate
from hppjax.market.rules import Market
from hppjax.optimise.solvers import Solver
from hppjax.plant.assets import Battery, Plant
from hppjax.plant.degradation import Degradation
from hppjax.strategies.base import Strategy, parts_of


class Design(NamedTuple):
    """What a user may batch. In the loop, every leaf is `(lanes,)`."""

    plant: Plant
    market: Market
    strategy: Strategy
    degradation: Degradation | None = None
    course: Course | None = None  # added by `on_course`, once the others are checked

    @property
    def plant_as_built(self) -> Plant:
        """Without the battery, if the strategy stands for a plant that has none."""
        if parts_of(self.strategy).uses_battery:
            return self.plant
        return replace_unchecked(self.plant, battery=Battery(0, 0))


class Span(NamedTuple):
    years: int
    draws_anew: bool  # False if there are no scenarios beyond the count


class Structure(NamedTuple):
    """What a compiled loop is specialised to."""

    intervals: Intervals
    solver: Solver
    keeps_steps: bool = False
    smoothed: tuple[Place, ...] = ()
    dropped: tuple[Place, ...] = ()  # numbers that are known to be zero, and that it leaves out
    sells_as_delivered: bool = False  # in place of its bid
    reserve_gates: tuple[Gate, ...] = ()
    life: Span | None = None  # to run a project's years in turn
    extrapolates_value: bool = False  # from the run for its derivative, in place of one of its own


def check_types(design: Design) -> None:
    check_type("plant", design.plant, Plant, "an hppjax.Plant")
    check_type("market", design.market, Market, "an hppjax.Market, as from Market.preset(name)")
    check_type("strategy", design.strategy, Strategy, "a strategy, such as strategies.DayAhead()")
    check_type("degradation", design.degradation, Degradation | None, "an hppjax.Degradation")


def check_single(design: Design, costs: Any, fix: str) -> None:
    check_types(design)
    for name, shape in (named_shapes(design) | named_shapes(costs, "costs")).items():
        if shape:
            raise InputError(f"{name} has the batch shape {shape}, but must be one number. {fix}")
