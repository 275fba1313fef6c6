"""A short seeded case for every strategy, and what the first release earned in it.

`python -m tests.released` records the figures anew. Do that only to correct a wrong result.
"""

import json
from pathlib import Path

import jax
import numpy as np

import hppjax as hpp
from hppjax import strategies
from tests.histories import random_history

RECORD = Path(__file__).parent / "stored" / "released_results.json"
_EARLIER = random_history("2024-09-01", days=12, seed=7)
STRATEGIES = {
    strategy.kind: strategy
    for strategy in (
        strategies.NoBattery(),
        strategies.BalanceOnly(),
        strategies.DayAhead(end_value=20),
        strategies.Sequential(),
        strategies.Prescient(),
        strategies.Quantile(training=_EARLIER),
        strategies.Filter(training=_EARLIER),
        strategies.Reserve(training=_EARLIER, iterations=5),
        strategies.Integrated(training=_EARLIER, iterations=5),
        strategies.Separate(),
        strategies.MinImbalance(),
        strategies.Stochastic(scenario_count=2),
        strategies.Threshold(training=_EARLIER),
    )
}


def figures_of(kind, ages):
    """For a plant that cannot import and one that can, over negative prices and a 25-hour day."""
    usual = random_history("2024-10-26", days=3, step_minutes=15, seed=3)
    expected = usual.spot_price + np.random.default_rng(4).normal(0, 10, len(usual))
    history = random_history("2024-10-26", 3, 15, seed=3, regulation_price_forecast=expected)
    battery = hpp.Battery(
        20, 60, soc_min=0.1, charge_efficiency=0.93, leakage_per_hour=0.001, wear_cost=0.5
    )
    result = hpp.backtest(
        hpp.Plant(120, 100, battery, solar_mw=30, import_mw=np.array([0, 15])),
        hpp.Market.preset("nordic-two-price", imbalance_fee=0.5, dead_band_mw=10),
        STRATEGIES[kind],
        history,
        degradation=hpp.Degradation(update_days=1) if ages else None,
    )
    table = result.to_polars().drop("batch_0", "scenario")
    return table.to_dict(as_series=False)


def name_of(kind, ages):
    return kind + " with degradation" * ages


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = [
        f"{json.dumps(name_of(kind, ages))}: {json.dumps(figures_of(kind, ages))}"
        for kind in STRATEGIES
        for ages in (False, True)
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
