"""What a battery adds to a wind plant: Das and others, Tables II and III and Figs. 3 and 5 to 8.

Usage: python examples/battery_value.py [HISTORY.csv] [--count N] [--days N]
"""

import argparse
import datetime as dt

import jax
import numpy as np

import hppjax as hpp
from hppjax.strategies import BalanceOnly, DayAhead

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("history", nargs="?", help="without one, the data is synthetic")
parser.add_argument("--count", type=int, default=10, help="the number of synthetic scenarios")
parser.add_argument("--days", type=int, default=365, help="their length")
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
market = hpp.Market.preset("nordic-two-price")
end = dt.date(2025, 1, 1) + dt.timedelta(days=arguments.days - 1)
scenarios = hpp.scenarios.Synthetic(arguments.count, end=end)
if arguments.history:
    scenarios = hpp.read_history(arguments.history, fill_gaps="previous-day")
plant = hpp.Plant(51, 51, hpp.Battery(34, 245), import_mw=51, curtailment=False)
powers_mw, energies_mwh = [0, 10, 20, 30, 34], [30, 60, 120, 180, 240, 245]


def swept(strategy, **grid):
    """Yearly means by name, with the grid's axes."""
    found = hpp.sweep(plant, market, strategy, scenarios, grid, costs=hpp.finance.Costs())
    names = ("sold_mwh", "surplus_mwh", "shortage_mwh", "spot_revenue", "imbalance_revenue")
    means = {name: getattr(found.result, name) for name in (*names, "profit", "cycles")}
    means = {name: np.mean(v, -1) * 8760 / found.result.hours for name, v in means.items()}
    return means | {"lifetime": np.mean(found.appraisal.battery_lifetime_years, -1)}


def row(label, cells, form="z,.0f"):
    print(f"{label:<22}", *(f"{c if isinstance(c, str) else format(c, form):>11}" for c in cells))


# With no power, the battery is the paper's case without one.
sizes = {"power_mw": powers_mw, "energy_mwh": energies_mwh}
runs = {
    (foresight, cls): swept(cls(foresight=foresight), **sizes)
    for foresight in (True, False)
    for cls in (DayAhead, BalanceOnly)
}
base = runs[False, BalanceOnly]["profit"][0, 0]
print("Yearly figures. The paper's rest on one site's simulated wind and DK1's prices in 2016.")

papers = {True: (5.338e6, 4.594e6, 4.577e6), False: (4.891e6, 4.462e6, 4.404e6)}
for foresight, title in ((True, "Table II: with foresight"), (False, "Table III: on forecasts")):
    print(f"\n{title}, and Fig. 3")
    row("", ["optimised", "balancing", "no battery"])
    cases = [(DayAhead, -1), (BalanceOnly, -1), (BalanceOnly, 0)]
    for name in list(runs[foresight, DayAhead])[:-1]:
        row(name, [runs[foresight, cls][name][power, -1] for cls, power in cases])
    row("profit, paper", papers[foresight])
    row("gain", [runs[foresight, cls]["profit"][i, -1] / base - 1 for cls, i in cases], "+.1%")
    row("gain, paper", np.array(papers[foresight]) / papers[False][-1] - 1, "+.1%")

prices = hpp.scenarios.sample(scenarios, market).spot_price
endings = {
    "end_soc": np.linspace(0, 1, 6),
    "end_value": np.quantile(prices, [0, 0.1, 0.25, 0.5, 0.75, 0.9]).round(1),
}
print("\nFig. 5: a goal for the day's last level, or a value on it")
for name, values in endings.items():
    found = swept(DayAhead(), **{name: values})
    row(name, values, ".1f")
    row("  gain", found["profit"] - base)
    row("  cycles", found["cycles"])

optimised = swept(DayAhead(end_value=endings["end_value"][1]), **sizes)
tables = {
    "Fig. 6: the gain, with the second of those values": (optimised["profit"] - base, ",.0f"),
    "Fig. 7: the battery's lifetime in years": (optimised["lifetime"], ".1f"),
}
for title, (values, form) in tables.items():
    print(f"\n{title}")
    row("energy_mwh", energies_mwh)
    for power_mw, cells in zip(powers_mw[1:], values[1:], strict=True):
        row(f"{power_mw} MW", cells, form)

print("\nFig. 8: the gain at 30 MW")
row("energy_mwh", energies_mwh)
row("optimised", optimised["profit"][3] / base - 1, "+.1%")
row("balancing", runs[False, BalanceOnly]["profit"][3] / base - 1, "+.1%")
