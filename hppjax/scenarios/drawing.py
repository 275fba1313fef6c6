"""From whatever a user passes as scenarios to the day loop's sampler, or to one history."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.errors import check_type, whole_number
from hppjax.data.history import GENERATORS, SERIES, History
from hppjax.market.product import Series
from hppjax.market.rules import Market
from hppjax.scenarios.intraday import with_intraday_forecasts
from hppjax.scenarios.replay import prepare_replay
from hppjax.scenarios.source import Date, Prepared, Sampler, ScenarioModel, dates_of


def prepare(scenarios: History | ScenarioModel, market: Market, intraday: bool = False) -> Prepared:
    check_type("market", market, Market, "an hppjax.Market, as from Market.preset(name)")
    check_type("scenarios", scenarios, History | ScenarioModel, "a History or a scenario model")
    complete = functools.partial(with_intraday_forecasts, market=market)
    if isinstance(scenarios, History):
        replay = prepare_replay(scenarios, market)
        return complete(replay) if intraday else replay
    return scenarios._prepare_with(market, complete) if intraday else scenarios._prepare(market)


def count_of(scenarios: History | ScenarioModel) -> int:
    return scenarios.count if isinstance(scenarios, ScenarioModel) else 1


def sample(
    scenarios: History | ScenarioModel, market: Market, scenario: int = 0, *, intraday: bool = False
) -> History:
    """One scenario as a history: the very series that `backtest` runs on, made forecasts too.

    With `intraday`, those include the two that only `Sequential` reads.
    """
    check_type("intraday", intraday, bool, "True or False")
    prepared = prepare(scenarios, market, intraday)
    scenario = whole_number("scenario", scenario, 0, prepared.scenario_count - 1)
    calendar = prepared.calendar
    days = draw_all(prepared.sampler, dates_of(calendar), jnp.int32(scenario))
    columns = jax.tree.map(lambda table: table[calendar.is_real], jax.device_get(days))
    return History(
        start=calendar.start,
        step_minutes=calendar.step_minutes,
        notices=prepared.notices,
        **{k: v for k, v in columns.items() if prepared.lacks.isdisjoint(_sources_of(k))},
    )


def _sources_of(name: str) -> set[str]:
    """The generation that a series is of. Where there is none, the day loop reads zeros."""
    return {own for own in GENERATORS if own in (name, SERIES[name].follows)}


@jax.jit
def draw_all(sampler: Sampler, dates: Date, scenario: Array) -> Series:
    days = lax.scan(sampler.draw, sampler.start(scenario[None]), dates)[1]
    return jax.tree.map(lambda table: table[:, 0], days)
