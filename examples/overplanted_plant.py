"""A battery beside 1.3 GW of wind behind one connection: Ledro and others, Tables 2 to 5.

Usage: python examples/overplanted_plant.py [HISTORY.csv] [--count N]
"""

import argparse
import dataclasses
import datetime as dt
import zoneinfo

import jax
import numpy as np

import hppjax as hpp
from hppjax.strategies import MinImbalance, Separate, Stochastic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("history", nargs="?", help="without one, the data is synthetic")
parser.add_argument("--count", type=int, default=3, help="the winds that `stochastic` plans for")
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
market = hpp.Market.preset("nordic-single-price", timezone="Etc/GMT-1")  # days of 24 hours
data = hpp.scenarios.Synthetic()
if arguments.history:
    data = hpp.read_history(arguments.history, fill_gaps="previous-day", step_minutes=60)
history = hpp.scenarios.sample(data, market)
if len(history) < 24 * 30:
    parser.error("the history must cover 30 days")
battery = hpp.Battery(300, 600, charge_efficiency=0.9225, discharge_efficiency=0.9225)
plant = hpp.Plant(wind_mw=1300, export_mw=1300, battery=battery, import_mw=300)

# The paper's days are near full load, so start at the windiest three that a month follows.
daily = history.wind_forecast.reshape(-1, 24).mean(axis=1)
first = 24 * int(np.convolve(daily, np.ones(3), "valid")[: len(daily) - 29].argmax())
start = history.start + dt.timedelta(hours=first)


def run(cls, days, plant, **options):
    """One plan for all the days."""
    names = ("spot_price", "imbalance_price", "wind", "wind_forecast")
    series = {name: getattr(history, name)[first : first + 24 * days] for name in names}
    period = hpp.History(start=start, step_minutes=60, **series)
    result = hpp.backtest(plant, market, cls(horizon_days=days, **options), period)
    imbalance_mwh = result.surplus_mwh + result.shortage_mwh
    totals = {"profit": result.profit, "imbalance_mwh": imbalance_mwh, **result.details}
    totals["delivered_mwh"] = result.delivered_mwh
    return {name: np.asarray(values)[..., 0] for name, values in totals.items()}


def row(label, *cells):
    print(f"{label:<28}", *(f"{c:>11}" if isinstance(c, str) else f"{c:11,.0f}" for c in cells))


print(*history.notices, sep="\n")
print(
    f"From {start.astimezone(zoneinfo.ZoneInfo(market.timezone)):%Y-%m-%d}, with price foresight."
)
print("The paper's figures rest on an offshore wind farm and British prices in March 2021.")

print("\nTable 3: the battery trades, or it covers the wind's errors")
row("", *(head for head in ("trades", "covers", "change", "paper") for _ in range(2)))
row("", *["profit", "imbalance"] * 4)
wide = dataclasses.replace(plant, export_mw=1600)
papers = {3: ("-2.4%", "-35.6%"), 7: ("-7.2%", "-26.5%"), 30: ("-5.9%", "-28.3%")}
for days, paper in papers.items():
    trades, covers = run(Separate, days, wide, price_foresight=True), run(MinImbalance, days, wide)
    names = ("profit", "imbalance_mwh")
    changes = (f"{covers[name] / trades[name] - 1:+.1%}" for name in names)
    row(f"{days} days", *(r[name] for r in (trades, covers) for name in names), *changes, *paper)

print("\nTable 2: the wind's imbalance over those 30 days")
row("", "of the time", "mean MW", "paper")
cases = {"long_in_long": 15, "long_in_short": 18, "short_in_long": 36, "short_in_short": 30}
for case, paper in cases.items():
    hours, mwh = (trades[f"{case}_system_{unit}"] for unit in ("hours", "mwh"))
    row(f"{case}_system", f"{hours / (24 * 30):.0%}", mwh / max(hours, 1), f"{paper}%")

exports_mw = np.arange(1300, 1601, 50)
chances = (0.32, 0.4, 0.28) if arguments.count == 3 else "random"
options = {"price_foresight": True, "scenario_count": arguments.count, "probabilities": chances}
stochastic = run(Stochastic, 3, dataclasses.replace(plant, export_mw=exports_mw), **options)
deterministic = run(Separate, 3, plant, price_foresight=True)

print("\nTable 4: three days behind 1,300 MW")
row("", "separate", "stochastic", "change", "paper")
papers = {
    "delivered_mwh": "-0.4%",
    "overproduction_hours": "-16.7%",
    "overproduction_mwh": "-34.3%",
    "battery_profit": "-6.5%",
}
for name, paper in papers.items():
    before, after = deterministic[name], stochastic[name][0]
    row(name, before, after, f"{after / before - 1:+.1%}" if before else "", paper)

print("\nTable 5: `stochastic` behind a wider connection")
row("export_mw", *exports_mw)
for name in (*papers, "value_of_stochastic_solution", "plans_without_recourse"):
    row(name, *stochastic[name])
gains = stochastic["battery_profit"] / stochastic["battery_profit"][0] - 1
row("battery_profit, change", *(f"{gain:+.1%}" for gain in gains))
row("paper", *(f"{gain:+.1f}%" for gain in (0, 8.2, 12.7, 14.2, 14.4, 14.4, 14.4)))
