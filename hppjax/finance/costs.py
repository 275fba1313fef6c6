"""What a plant costs to build, to run and to renew."""

import jax.numpy as jnp
from jax import Array

from hppjax.core.errors import whole_number
from hppjax.core.parameters import COST, Numbers, Parameters, Range, number, pytree, static
from hppjax.plant.assets import Plant, converter_mw

RATE = Range("a share a year, above -1 and below 1 (write 7% as 0.07)", -1, 1, False, False)
_LIFE = Range("a finite number above zero", low=0, low_allowed=False)


@pytree
class Costs(Parameters):
    """Costs in the prices' currency, all zero by default. Any number may be batched or traced.

    Attributes:
        wind_per_mw: To build, like the next five.
        solar_per_mw: For each MW of solar.
        battery_per_mw: With the next, also the price of each replacement.
        battery_per_mwh: For each MWh of the battery.
        connection_per_mw: For each MW of `export_mw`.
        fixed: Whatever the sizes.
        wind_running_per_mw: To run, each year, like the five that follow it.
        discount_rate: A share a year. Prices do not rise, so use a real rate.
        years: The project's length.
        battery_life_years: The longest that a battery lasts.
        battery_life_cycles: The cycles that end it sooner (Das). With degradation, its model does.
    """

    wind_per_mw: Numbers = number(COST, default=0.0)
    solar_per_mw: Numbers = number(COST, default=0.0)
    battery_per_mw: Numbers = number(COST, default=0.0)
    battery_per_mwh: Numbers = number(COST, default=0.0)
    connection_per_mw: Numbers = number(COST, default=0.0)
    fixed: Numbers = number(COST, default=0.0)
    wind_running_per_mw: Numbers = number(COST, default=0.0)
    solar_running_per_mw: Numbers = number(COST, default=0.0)
    battery_running_per_mw: Numbers = number(COST, default=0.0)
    battery_running_per_mwh: Numbers = number(COST, default=0.0)
    connection_running_per_mw: Numbers = number(COST, default=0.0)
    fixed_running: Numbers = number(COST, default=0.0)
    discount_rate: Numbers = number(RATE, default=0.07)
    years: int = static(default=25)
    battery_life_years: Numbers = number(_LIFE, default=25.0)
    battery_life_cycles: Numbers = number(_LIFE, default=5000.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["years"] = whole_number("years", self.years, 1, 200)


def battery_cost(costs: Costs, plant: Plant) -> Array:
    battery = plant.battery
    return costs.battery_per_mw * converter_mw(battery) + costs.battery_per_mwh * battery.energy_mwh


def capital_cost(costs: Costs, plant: Plant) -> Array:
    generation = costs.wind_per_mw * plant.wind_mw + costs.solar_per_mw * plant.solar_mw
    connection = costs.connection_per_mw * plant.export_mw
    return costs.fixed + generation + battery_cost(costs, plant) + connection


def running_cost(costs: Costs, plant: Plant) -> Array:
    """A year's."""
    return (
        costs.fixed_running
        + costs.wind_running_per_mw * plant.wind_mw
        + costs.solar_running_per_mw * plant.solar_mw
        + costs.battery_running_per_mw * converter_mw(plant.battery)
        + costs.battery_running_per_mwh * plant.battery.energy_mwh
        + costs.connection_running_per_mw * plant.export_mw
    )


def replacements(lifetime_years: Array, years: int) -> Array:
    """The batteries that are bought at each year's end after the first one, `(..., years + 1)`.

    A purchase is shared between the two nearest year ends, and the last battery's unused life is
    credited. So the cost does not jump when a lifetime passes a year's end, or the project's.
    """
    life = lifetime_years[..., None]
    year = jnp.expand_dims(jnp.arange(-1, years + 2).astype(float), range(life.ndim - 1))
    bought = jnp.ceil(years / life) - 1
    # Summed over the purchases so far, the time since each. Its second difference shares them out.
    count = jnp.clip(jnp.floor(year / life), 0, bought)
    ages = count * year - life * count * (count + 1) / 2
    unused = bought + 1 - years / life
    return jnp.diff(ages, 2) - jnp.where(year[..., 1:-1] == years, unused, 0)
