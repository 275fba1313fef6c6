"""`backtest` inside an optimiser of your own. It needs optax, which hppjax does not install.

Usage: python examples/own_optimiser.py [--count N] [--days N]
"""

import argparse
import datetime as dt

import jax
import jax.numpy as jnp
import optax

import hppjax as hpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=16, help="the number of synthetic scenarios")
parser.add_argument("--days", type=int, default=365, help="their length")
arguments = parser.parse_args()

end = dt.date(2025, 1, 1) + dt.timedelta(days=arguments.days - 1)
scenarios = hpp.scenarios.Synthetic(arguments.count, end=end)
market = hpp.Market.preset("nordic-two-price")
costs = hpp.finance.Costs(battery_per_mw=60_000, battery_per_mwh=70_000)


def loss(logarithms):
    """Less the mean NPV of the worst quarter. Logarithms keep the sizes above zero."""
    power_mw, duration_hours = jnp.exp(logarithms)
    plant = hpp.Plant(120, 100, hpp.Battery(power_mw, power_mw * duration_hours))
    result = hpp.backtest(plant, market, hpp.strategies.DayAhead(), scenarios)
    return -hpp.finance.cvar(hpp.finance.appraise(plant, costs, result).npv, level=0.25)


optimiser = optax.adam(optax.linear_schedule(0.2, 0.01, 30))
logarithms = jnp.log(jnp.array([20.0, 3.0]))
state, value_and_grad = optimiser.init(logarithms), jax.jit(jax.value_and_grad(loss))
for step in range(31):
    value, gradient = value_and_grad(logarithms)
    if step % 5 == 0:
        power_mw, duration_hours = jnp.exp(logarithms)
        print(f"{step:2}: {power_mw:5.1f} MW for {duration_hours:4.2f} h is worth {-value:,.0f}")
    updates, state = optimiser.update(gradient, state)
    logarithms = optax.apply_updates(logarithms, updates)
