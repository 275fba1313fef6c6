"""What the engine asks of a strategy."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from hppjax.core.parameters import Numbers, Parameters, pytree, static
from hppjax.data.history import History
from hppjax.market.calendar import Calendar
from hppjax.market.rules import Market
from hppjax.optimise.solvers import Solver, couplings
from hppjax.plant.assets import Plant
from hppjax.scenarios.source import ScenarioModel
from hppjax.scenarios.training import Training
from hppjax.strategies.bidders import Bid, Outlook
from hppjax.strategies.controllers import Moment, Request
from hppjax.strategies.details import Delivery
from hppjax.strategies.replanning import Stages


class Setting(NamedTuple):
    """The backtest that a strategy is made ready for."""

    plant: Plant
    market: Market
    scenarios: History | ScenarioModel
    calendar: Calendar


class Ready(NamedTuple):
    strategy: "Strategy"  # without the options that would compile anew for nothing
    knowledge: Any = None  # arrays that all lanes share, handed to the bidder
    notices: tuple[str, ...] = ()
    training: Training | None = None


@pytree
class Strategy(Parameters, abc.ABC):
    kind: ClassVar[str]
    # One plan for the whole period, at the data's step, in place of one bid a day.
    _plans_once: ClassVar[bool] = False
    # The bid is on the forecast even so, but the battery's plan knows the generation.
    _has_hindsight: ClassVar[bool] = False
    _draws_lots: ClassVar[bool] = False
    _has_battery: ClassVar[bool] = True  # False if it stands for a plant without one
    foresight: bool = static(default=False)

    @abc.abstractmethod
    def _bid(self, outlook: Outlook, solver: Solver) -> Bid: ...

    @abc.abstractmethod
    def _control(self, moment: Moment) -> Request: ...

    def _ready(self, setting: Setting) -> Ready:
        return Ready(self)

    def _details(self, day: Delivery) -> dict[str, Array]:
        """A day's figures for `Result.details`, beside those of its bid."""
        return {}

    @property
    def _horizon_days(self) -> int:
        return 1

    @property
    def _stages(self) -> Stages | None:
        """What it does between its bid and delivery."""
        return None

    @property
    def _ending(self) -> tuple[Numbers, Numbers | None]:
        """The `end_value` and `end_soc` of the plans of its stages."""
        raise NotImplementedError

    @property
    def _spread_memory_days(self) -> Numbers | None:
        """For how long it remembers imbalance prices, if it needs them."""
        return None

    @property
    def _knows_prices(self) -> bool:
        return self.foresight

    @property
    def _knows_generation(self) -> bool:
        return self.foresight and not self._has_hindsight

    @property
    def _plans_by_scenario(self) -> bool:
        """Whether its plans differ even where the prices, forecasts and levels do not."""
        return self.foresight or self._draws_lots

    @property
    def _sees_ahead(self) -> bool:
        """Whether it uses anything that gate closure does not know."""
        return self.foresight or self._knows_prices or self._horizon_days > 1


def unplanned_notices(plant: Plant) -> tuple[str, ...]:
    """For the strategies whose plans have no place for what couples the steps."""
    names = " and ".join(couplings(plant))
    return (f"Its plans ignore {names}, which only its operation heeds.",) if names else ()
