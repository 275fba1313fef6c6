"""The trader with three FCR products, on the days of DK2 from February 2024."""

import jax
import numpy as np
import pytest

import hppjax as hpp
from benchmarks.peers import peak_megabytes
from benchmarks.reserve_peers import whole_days
from hppjax.strategies import Trader
from tests.reserve_problems import dk2_days
from tests.reserves import FCR, dk2_history, hybrid_plant

MARKET = hpp.Market.preset("dk2", reserves=FCR)


def years_of(count):
    return hpp.scenarios.Bootstrap(dk2_history(), count)


@pytest.mark.parametrize("years", [1, 256])
def test_the_trader_with_reserves(against_stacked_highs, years):
    days, scenarios = whole_days(dk2_days(is_hybrid=True)), years_of(years)

    def run():
        return hpp.backtest(hybrid_plant(), MARKET, Trader(), scenarios)

    against_stacked_highs(run, days, years, rounds=3)


def test_memory_of_a_thousand_years_of_trading_reserves(report):
    dk2_history()  # skips without the data
    code = (
        "import jax; jax.config.update('jax_enable_x64', True); "
        "from benchmarks.test_reserve_trader import *; "
        "assert not hpp.backtest(hybrid_plant(), MARKET, Trader(), years_of(1000)).status.any()"
    )
    report(f"{peak_megabytes('-c', code):,.0f} MB")


def test_slopes_with_reserves_against_two_percent(report):
    def profit(numbers):
        market = hpp.Market.preset("dk2", reserves=FCR, reserve_price_factor=numbers[2])
        result = hpp.backtest(hybrid_plant(*numbers[:2]), market, Trader(), years_of(16))
        return result.profit_per_year.mean(axis=-1)

    slope_at = jax.jit(jax.grad(profit))
    for numbers in np.array([[20.0, 40, 1], [10, 15, 1], [40, 80, 0.5], [50, 150, 0.5]]):
        moves = 0.02 * np.diag(numbers)
        up, down = profit(np.moveaxis(numbers + np.stack([moves, -moves]), -1, 0))
        pairs = zip(np.asarray(slope_at(numbers)), (up - down) / (0.04 * numbers), strict=True)
        errors = ", ".join(f"{s:,.0f} ({s / d - 1:+.1%})" for s, d in pairs)
        report(
            f"at {numbers[0]:g} MW, {numbers[1]:g} MWh and prices times {numbers[2]:g}: {errors}"
        )
