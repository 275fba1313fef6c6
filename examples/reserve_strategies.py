"""Four ways to use a battery against forecast errors, on one day: Ding and others, Figs. 5 to 7.

Usage: python examples/reserve_strategies.py [HISTORY.csv] [--count N] [--day DATE]
                                             [--likely-energy]
       python examples/reserve_strategies.py [HISTORY.csv] --all-days
"""

import argparse
import dataclasses
import datetime as dt
import zoneinfo

import numpy as np

import hppjax as hpp
from hppjax.strategies import Filter, Integrated, Quantile, Reserve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("history", nargs="?", help="without one, the data is synthetic")
parser.add_argument("--count", type=int, default=1_000_000, help="the number of scenarios")
parser.add_argument(
    "--day", type=dt.date.fromisoformat, help="by default, the last of middling wind"
)
parser.add_argument(
    "--likely-energy", action="store_true", help="plans count what their reserves move on average"
)
parser.add_argument(
    "--all-days", action="store_true", help="backtest the whole history, with both ways to count"
)
arguments = parser.parse_args()

market = hpp.Market.preset("nordic-two-price")
data = hpp.scenarios.Synthetic()
if arguments.history:
    data = hpp.read_history(arguments.history, fill_gaps="previous-day", step_minutes=60)
history = hpp.scenarios.sample(data, market)


def row(label, cells, digits=2):
    print(
        f"{label:>12}", *(f"{c:>11}" if isinstance(c, str) else f"{c:11,.{digits}f}" for c in cells)
    )


def compare_on_all_days(scenarios, **options):
    plant = hpp.Plant(wind_mw=120, export_mw=100, battery=hpp.Battery(20, 60))
    alone = hpp.backtest(plant, market, Quantile(**options), scenarios)
    row("", ["counts", "expected", "earned"])
    planners = [
        (cls(**options, likely_energy=likely), "likely" if likely else "in full")
        for likely in (False, True)
        for cls in (Reserve, Integrated)
    ]
    for strategy, counts in [(Filter(**options), ""), *planners]:
        result, expected = hpp.backtest(plant, market, strategy, scenarios), ""
        if result.details:
            expected = np.mean(result.details["expected_profit"] - alone.details["expected_profit"])
        row(strategy.kind, [counts, expected, np.mean(result.profit - alone.profit)], digits=0)


print(*history.notices, sep="\n")
if arguments.all_days:
    print("Profit beyond that of `quantile`, fitted on the same days. With forecast prices:")
    compare_on_all_days(history)
    print("\nWith known prices:")
    compare_on_all_days(history, price_foresight=True)
    print("\nWith known prices, and the mean of 8 winds whose errors are independent:")
    compare_on_all_days(hpp.scenarios.Copula(history, 8, rho=0.0), price_foresight=True)
    raise SystemExit

zone = zoneinfo.ZoneInfo(market.timezone)
dates = np.array([t.replace(tzinfo=dt.UTC).astimezone(zone).date() for t in history.time.tolist()])
day = arguments.day or next(
    date for date in dates[::-1] if 0.35 < history.wind_forecast[dates == date].mean() < 0.65
)
if not dates[0] < day <= dates[-1]:
    parser.error(f"--day must be after {dates[0]}, and {dates[-1]} at the latest")
is_past, is_today = dates < day, dates == day

# The prices are taken as expected: the day's spot, and the mean spreads of the past.
price = history.spot_price[is_today]
today = hpp.History(
    start=dt.datetime.combine(day, dt.time(), zone),
    step_minutes=60,
    spot_price=price,
    spot_price_forecast=price,
    up_price=price + (history.up_price - history.spot_price)[is_past].mean(),
    down_price=price + (history.down_price - history.spot_price)[is_past].mean(),
    wind=history.wind[is_today],
    wind_forecast=history.wind_forecast[is_today],
)
wind = hpp.scenarios.WindUncertainty.fit(history.wind_forecast[is_past], history.wind[is_past])
battery = hpp.Battery(10, 10, soc_min=0.1, charge_efficiency=0.9, discharge_efficiency=0.9)
plant = hpp.Plant(wind_mw=100, export_mw=100, battery=battery)
options = {"distribution": wind, "price_foresight": True}
strategies = [Quantile(**options), Filter(**options)]
strategies += [
    cls(**options, likely_energy=arguments.likely_energy) for cls in (Reserve, Integrated)
]


def outcomes(strategy, scenarios):
    """Each scenario's profit, with the store's change at the mean price, its energy, the plan's."""
    result = hpp.backtest(plant, market, strategy, scenarios)
    gained_mwh = result.final_stored_mwh - battery.soc_initial * battery.energy_mwh
    profit = result.profit + gained_mwh * battery.discharge_efficiency * price.mean()
    planned = float(result.details["expected_profit"][0]) if result.details else ""
    return np.asarray(profit, float), np.asarray(result.generated_mwh, float), planned


print(f"{day}, fitted on the days before. {arguments.count:,} uncorrelated scenarios (Fig. 6):")
row("", ["planned", "profit", "unit profit", "5%", "median", "95%"])
scenarios = hpp.scenarios.Copula(today, arguments.count, rho=0.0, distribution=wind)
uncorrelated = []
for strategy in strategies:
    profit, energy_mwh, planned = outcomes(strategy, scenarios)
    uncorrelated.append(profit.sum() / energy_mwh.sum())
    spread = np.percentile(profit / energy_mwh, [5, 50, 95])
    row(strategy.kind, [planned, profit.mean(), uncorrelated[-1], *spread])

scenarios = dataclasses.replace(scenarios, count=max(arguments.count // 40, 2))
print(f"\nUnit profit over {scenarios.count:,} scenarios for each rho (Figs. 5 and 7):")
row("rho", [strategy.kind for strategy in strategies])
by_rho = []
for step, rho in enumerate(np.linspace(-1, 1, 41)):
    runs = (outcomes(s, dataclasses.replace(scenarios, rho=rho)) for s in strategies)
    by_rho.append([profit.sum() / energy_mwh.sum() for profit, energy_mwh, _ in runs])
    if step % 5 == 0:
        row(f"{rho:.2f}", by_rho[-1])

by_rho = np.array(by_rho)
swing = np.ptp(by_rho, axis=0) / np.abs(by_rho.mean(axis=0))
findings = {
    "Every strategy with a battery beats the wind alone": min(uncorrelated[1:]) > uncorrelated[0],
    "`integrated` earns the most": np.argmax(uncorrelated) == 3,
    "`integrated` earns the most at every rho": np.all(by_rho.argmax(axis=1) == 3),
    "`integrated` varies by under 1% with rho": swing[3] < 0.01,
    "`filter` loses as rho grows": by_rho[-1, 1] < by_rho[20, 1] < by_rho[0, 1],
    "`reserve` depends on rho less than `filter`": swing[2] < swing[1],
}
print("\nThe paper's findings, which rest on a Danish wind farm and DK1 on 2014-01-01:")
for finding, holds in findings.items():
    print(f"  {finding}: {'holds' if holds else 'does not hold'}")
if not arguments.likely_energy:
    print(
        "A plan counts on its reserves being used in full. Where they are not, the store runs dry."
    )
