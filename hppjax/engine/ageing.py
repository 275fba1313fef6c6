"""The battery's age, carried from day to day, and what it does to the plant."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import along_steps, ratio, transposed
from hppjax.core.parameters import replace_unchecked
from hppjax.core.status import Status
from hppjax.engine.result import HOURS_PER_YEAR
from hppjax.plant.assets import Battery, Plant
from hppjax.plant.degradation import (
    Degradation,
    Life,
    ageing_cost,
    calendar_stress,
    capacity_loss,
    cycle_stress,
    temperature_factor,
)
from hppjax.plant.dynamics import Flows
from hppjax.plant.rainflow import Cycle, Residue, open_cycles, weigh_closed_cycles


class Condition(NamedTuple):
    capacity_loss: Array
    wear_price: Array  # what plans count for each MWh charged or discharged

    def of_plant(self, plant: Plant) -> Plant:
        """Zhu (2) and (12). The floor stays where it is, unless the ceiling comes down on it."""
        battery = plant.battery
        soc_max = battery.soc_max * (1 - self.capacity_loss)
        battery = replace_unchecked(
            battery,
            soc_max=soc_max,
            soc_min=jnp.where(soc_max < battery.soc_min, soc_max, battery.soc_min),
            wear_cost=battery.wear_cost + self.wear_price,
        )
        return replace_unchecked(plant, battery=battery)


class Age(NamedTuple):
    """Sums since the start, `(lanes,)`. A state of charge is of the new battery's capacity."""

    residue: Residue
    closed_stress: Array  # at the reference temperature
    soc_hours: Array
    hours: Array
    throughput_mwh: Array
    priced_mwh: Array  # the throughput when the wear price was last renewed
    # Today's bids closed before yesterday ended, so what yesterday did counts only from tomorrow.
    today: Condition
    tomorrow: Condition


@dataclasses.dataclass(frozen=True)
class Ageing:
    model: Degradation
    life: Life
    battery: Battery  # when new

    @classmethod
    def of(cls, model: Degradation, battery: Battery) -> "Ageing":
        return cls(model, Life.of(model), battery)

    def at_start(self) -> Age:
        battery, nothing = self.battery, jnp.zeros_like(self.life.end)
        cycle_turnover = 1 / battery.charge_efficiency + battery.discharge_efficiency
        new = Condition(nothing, self._marginal_cost * self.life.full_cycle / cycle_turnover)
        residue = Residue.starting_at(battery.soc_initial, self.model.residue_capacity)
        return Age(residue, nothing, nothing, nothing, nothing, nothing, new, new)

    def after(self, age: Age, flows: Flows, step_hours: Array, day: Array) -> Age:
        soc = ratio(flows.stored_mwh, along_steps(self.battery.energy_mwh))
        residue, stress = weigh_closed_cycles(cycle_stress, self.model, age.residue, soc.T)
        age = age._replace(
            residue=residue,
            closed_stress=age.closed_stress + stress,
            soc_hours=age.soc_hours + jnp.sum(soc * step_hours, axis=-1),
            hours=age.hours + step_hours.sum(axis=-1),
            throughput_mwh=age.throughput_mwh + jnp.sum(abs(flows.battery_mw) * step_hours, -1),
        )
        is_due = (day + 1) % self.model.update_days == 0
        price = lax.cond(is_due, self._wear_price, lambda age: age.tomorrow.wear_price, age)
        return age._replace(
            priced_mwh=jnp.where(is_due, age.throughput_mwh, age.priced_mwh),
            today=age.tomorrow,
            tomorrow=Condition(self._loss(age, age.closed_stress), price),
        )

    def totals(self, age: Age) -> dict[str, Array]:
        """At the end, where the cycles that are still open count as halves."""
        stress = self._stress(age, self._cycling_stress(age))
        lifetime_years = ratio(self.life.end * age.hours / HOURS_PER_YEAR, stress)
        is_full = age.residue.has_overflowed
        cost = ageing_cost(self.model, self.life, self.battery, stress)
        return {
            "degradation_cost": cost,
            "ageing_cost": cost,
            "status": jnp.where(is_full, Status.RESIDUE_FULL.value, 0).astype(jnp.int32),
            "capacity_loss": capacity_loss(self.model, self.life, stress),
            "equivalent_full_cycles": stress / self.life.full_cycle,
            "lifetime_years": jnp.where(stress > 0, lifetime_years, jnp.inf),
            "wear_price": age.tomorrow.wear_price,
        }

    @property
    def _marginal_cost(self) -> Array:
        cost = self.model.marginal_cost_per_mwh
        return self.model.capital_cost_per_mwh if cost is None else cost

    def _wear_price(self, age: Age) -> Array:
        """Zhu (9), times the factors of (12). It stays as it was if nothing has moved."""
        cycling = self._cycling_stress(age)
        loss = cycling * temperature_factor(self.model)
        if self.model.slope == "total":
            loss = self._loss(age, cycling)
        price = self._marginal_cost * ratio(loss * self.battery.energy_mwh, age.throughput_mwh)
        moved_mwh = age.throughput_mwh - age.priced_mwh
        has_moved = moved_mwh > self.battery.energy_mwh * self.model.least_depth
        return jnp.where(has_moved & (loss > 0), price, age.tomorrow.wear_price)

    def _cycling_stress(self, age: Age) -> Array:
        halves: Cycle = transposed(open_cycles(age.residue))
        return age.closed_stress + cycle_stress(along_steps(self.model), halves).sum(axis=-1)

    def _stress(self, age: Age, cycling: Array) -> Array:
        """Zhu (3) and (4)."""
        calendar = calendar_stress(self.model, age.hours, ratio(age.soc_hours, age.hours))
        return (cycling + calendar) * temperature_factor(self.model)

    def _loss(self, age: Age, cycling: Array) -> Array:
        return capacity_loss(self.model, self.life, self._stress(age, cycling))
