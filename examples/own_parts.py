"""A bidder, a controller, a settlement rule and a scenario model of your own, on synthetic data.

Each is a function of some facts and the usual answer, for one plant in one scenario.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import hppjax as hpp


def hold_back_wind(forecasts, usual, share):
    """Bid less of the forecast when prices are high, since a shortage then costs most."""
    mean_price = jnp.average(forecasts.spot_price, weights=forecasts.hours)
    held_mw = jnp.where(forecasts.spot_price > mean_price, share * forecasts.generation_mw, 0)
    return usual._replace(bid_mw=usual.bid_mw - held_mw)


def keep_a_reserve(present, usual):
    """Leave the last tenth of the store for prices above 100."""
    battery = present.plant.battery
    spare_mwh = jnp.maximum(present.stored_mwh - 0.1 * battery.energy_mwh, 0)
    most_mw = spare_mwh * battery.discharge_efficiency / present.hours
    careful_mw = jnp.minimum(usual.battery_mw, most_mw)
    battery_mw = jnp.where(present.spot_price > 100, usual.battery_mw, careful_mw)
    return usual._replace(battery_mw=battery_mw)


def contract_for_difference(metered, usual):
    """Top each delivered MWh up to a strike price of 70, except at negative prices."""
    premium = jnp.where(metered.spot_price >= 0, 70 - metered.spot_price, 0)
    return usual._replace(spot_revenue=usual.spot_revenue + premium * metered.delivered_mwh)


def wandering_prices(lot, usual):
    """Shift all of a day's prices by an amount that wanders from day to day."""
    shift = 0.98 * usual.state + 3 * jax.random.normal(lot.key)
    names = ("spot_price", "spot_price_forecast", "up_price", "down_price", "imbalance_price")
    return usual._replace(state=shift, **{name: getattr(usual, name) + shift for name in names})


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=100, help="scenarios")
count = parser.parse_args().count

plant = hpp.Plant(wind_mw=120, export_mw=100, battery=hpp.Battery(power_mw=20, energy_mwh=60))
market = hpp.Market.preset("nordic-two-price", settlement_rule=contract_for_difference)
history = hpp.scenarios.sample(hpp.scenarios.Synthetic(), market)
scenarios = hpp.scenarios.Custom(history, count, draw=wandering_prices)

# Numbers that a Partial binds are like any others: they may be batched and differentiated.
shares = np.array([0.0, 0.05, 0.1])
bidder = Partial(hold_back_wind, share=shares)
strategy = hpp.strategies.Custom(bidder=bidder, controller=keep_a_reserve)
profits = hpp.backtest(plant, market, strategy, scenarios).profit.mean(axis=-1)
for share, profit in zip(shares, profits, strict=True):
    print(f"Holding back {share:4.0%}: {profit:,.0f} EUR")

# Scenarios that you have made elsewhere are arrays of (scenarios, steps).
factors = np.linspace(0.8, 1, count)[:, None]
winds = {name: factors * getattr(history, name) for name in ("wind", "wind_forecast")}
calm = hpp.scenarios.Arrays(history, winds)
profits = hpp.backtest(plant, market, hpp.strategies.DayAhead(), calm).profit
print(f"From the calmest year to the windiest: {profits[0]:,.0f} to {profits[-1]:,.0f} EUR")
