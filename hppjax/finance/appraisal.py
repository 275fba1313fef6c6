"""A plant as an investment, in which every year goes as the backtest did."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.errors import check_type
from hppjax.core.lanes import nan_unless, working_precision
from hppjax.core.parameters import batch_shape, in_range, named_shapes, pytree, recheck
from hppjax.engine.result import HOURS_PER_YEAR, Result
from hppjax.finance import measures
from hppjax.finance.costs import Costs, battery_cost, capital_cost, replacements, running_cost
from hppjax.plant.assets import Plant


@pytree
class Appraisal:
    """Arrays are `(*batch, scenarios)`.

    Attributes:
        npv: The net present value.
        irr: The internal rate of return; NaN if there is none.
        levelised_cost: All of `Costs`, discounted, for each discounted MWh that is delivered.
        payback_years: Not discounted; infinity if the project ends first.
        capital_cost: What is paid at the start.
        battery_lifetime_years: After which it is replaced.
    """

    npv: Array
    irr: Array
    levelised_cost: Array
    payback_years: Array
    capital_cost: Array
    battery_lifetime_years: Array


MEASURES = tuple(field.name for field in dataclasses.fields(Appraisal))


class _Year(NamedTuple):
    """What a backtest says of one."""

    income: Array
    delivered_mwh: Array
    cycles: Array
    lifetime_years: Array | None


def appraise(plant: Plant, costs: Costs, result: Result) -> Appraisal:
    """Appraise the plant that was backtested. `costs` may add batch axes of its own."""
    return _appraise(*_inputs(plant, costs, result))


def cash_flows(plant: Plant, costs: Costs, result: Result) -> Array:
    """`(*batch, scenarios, years + 1)`: at the start, and at each year's end."""
    return _cash_flows(*_inputs(plant, costs, result))


def _inputs(plant: Plant, costs: Costs, result: Result) -> tuple[Plant, Costs, _Year]:
    check_type("plant", plant, Plant, "an hppjax.Plant")
    check_costs(costs)
    check_type("result", result, Result, "the Result of a backtest")
    plant, costs = working_precision((recheck(plant), recheck(costs)))
    shapes = named_shapes(plant, "plant") | named_shapes(costs, "costs")
    batch = batch_shape(shapes | {"result": result.profit.shape[:-1]})
    # Replacements pay for ageing, so the backtest's own charge for it must not count too.
    income = result.profit + result.details.get("ageing_cost", 0)
    income += result.stock_value_change  # the first charge is free only once
    scale, lifetime_years = HOURS_PER_YEAR / result.hours, result.details.get("lifetime_years")
    year = _Year(
        income * scale, result.delivered_mwh * scale, result.cycles * scale, lifetime_years
    )
    shape = (*batch, income.shape[-1])
    plant, costs = jax.tree.map(lambda leaf: leaf[..., None], (plant, costs))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), (plant, costs, year))


def check_costs(costs: object) -> None:
    check_type("costs", costs, Costs, "an hppjax.finance.Costs")


@jax.jit
def _cash_flows(plant: Plant, costs: Costs, year: _Year) -> Array:
    flows = _each_year(year.income, costs) - _outlays(plant, costs, year)
    return nan_unless(in_range(plant, costs), flows)


@jax.jit
def _appraise(plant: Plant, costs: Costs, year: _Year) -> Appraisal:
    def present(flows: Array) -> Array:
        return measures.present_values(flows, costs.discount_rate).sum(axis=-1)

    flows = _cash_flows(plant, costs, year)
    cost, mwh = (
        present(_outlays(plant, costs, year)),
        present(_each_year(year.delivered_mwh, costs)),
    )
    appraisal = Appraisal(
        npv=present(flows),
        irr=measures.rate_of_return(flows),
        levelised_cost=measures.cost_per_mwh(cost, mwh),
        payback_years=measures.years_to_pay_back(flows),
        capital_cost=capital_cost(costs, plant),
        battery_lifetime_years=_lifetime_years(costs, year),
    )
    return nan_unless(in_range(plant, costs), appraisal)


def _lifetime_years(costs: Costs, year: _Year) -> Array:
    if year.lifetime_years is not None:
        return jnp.minimum(year.lifetime_years, costs.battery_life_years)
    return 1 / jnp.maximum(year.cycles / costs.battery_life_cycles, 1 / costs.battery_life_years)


def _outlays(plant: Plant, costs: Costs, year: _Year) -> Array:
    renewals = replacements(_lifetime_years(costs, year), costs.years)
    outlays = battery_cost(costs, plant)[..., None] * renewals
    outlays += _each_year(running_cost(costs, plant), costs)
    return outlays.at[..., 0].add(capital_cost(costs, plant))


def _each_year(amount: Array, costs: Costs) -> Array:
    later = jnp.repeat(amount[..., None], costs.years, axis=-1)
    return jnp.concatenate([jnp.zeros_like(later[..., :1]), later], axis=-1)
