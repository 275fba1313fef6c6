"""One step of the battery, and of the plant around it (Das (2)-(10); Zhu (13)-(20))."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import ratio
from hppjax.plant.assets import Battery, Plant


class Store(NamedTuple):
    """A battery in the units that the kernels use, worked out once before the steps."""

    power_mw: Array
    floor_mwh: Array
    ceiling_mwh: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    decay_per_hour: Array

    @classmethod
    def of(cls, battery: Battery) -> "Store":
        return cls(
            power_mw=battery.power_mw,
            floor_mwh=battery.soc_min * battery.energy_mwh,
            ceiling_mwh=battery.soc_max * battery.energy_mwh,
            charge_efficiency=battery.charge_efficiency,
            discharge_efficiency=battery.discharge_efficiency,
            decay_per_hour=-jnp.log1p(-battery.leakage_per_hour),
        )

    def retention(self, step_hours: Array) -> Array:
        """The share of the stored energy that outlasts a step."""
        return jnp.exp(-self.decay_per_hour * step_hours)

    def move_mwh(self, battery_mw: Array, step_hours: Array) -> Array:
        """The energy put into store by a net discharge of `battery_mw`."""
        per_mwh = jnp.where(battery_mw > 0, 1 / self.discharge_efficiency, self.charge_efficiency)
        return -battery_mw * step_hours * per_mwh

    def battery_mw(self, move_mwh: Array, step_hours: Array) -> Array:
        """The net discharge that puts `move_mwh` into store: the inverse of `move_mwh`."""
        per_mwh = jnp.where(move_mwh < 0, self.discharge_efficiency, 1 / self.charge_efficiency)
        return ratio(-move_mwh * per_mwh, step_hours)


class LastExport(NamedTuple):
    """Where a ramp limit starts from."""

    mw: Array
    is_known: Array  # if False, the first step is free

    def then(self, export_mw: Array, step_hours: Array) -> "LastExport":
        lasts = step_hours > 0
        return LastExport(jnp.where(lasts, export_mw, self.mw), self.is_known | lasts)


class Flows(NamedTuple):
    """What a plant does in a step. Power is positive into the grid."""

    export_mw: Array
    battery_mw: Array
    curtailed_mw: Array
    stored_mwh: Array  # at the step's end

    @property
    def charge_mw(self) -> Array:
        return jnp.where(self.battery_mw < 0, -self.battery_mw, 0)

    @property
    def discharge_mw(self) -> Array:
        return jnp.where(self.battery_mw > 0, self.battery_mw, 0)


@jax.jit
def step_battery(
    store: Store, stored_mwh: Array, request_mw: Array, step_hours: Array
) -> tuple[Array, Array]:
    """Give as much of a requested net discharge as the limits allow.

    The store leaks first, then moves. Below its floor it does not discharge, and nothing lifts
    it back but charging.

    Returns:
        The net discharge in MW, and the MWh in store at the end of the step.
    """
    kept_mwh = stored_mwh * store.retention(step_hours)
    wanted_mwh = store.move_mwh(jnp.clip(request_mw, -store.power_mw, store.power_mw), step_hours)
    # Each direction meets only its own limit, so an idle battery at a limit has no tie to split.
    move_mwh = jnp.where(
        wanted_mwh < 0,
        jnp.maximum(wanted_mwh, jnp.minimum(store.floor_mwh - kept_mwh, 0)),
        jnp.minimum(wanted_mwh, jnp.maximum(store.ceiling_mwh - kept_mwh, 0)),
    )
    return store.battery_mw(move_mwh, step_hours), kept_mwh + move_mwh


def step_plant(
    plant: Plant,
    store: Store,
    stored_mwh: Array,
    generation_mw: Array,
    request_mw: Array,
    spill_mw: Array,
    step_hours: Array,
) -> Flows:
    """Carry out a request to discharge and to spill, whatever it asks, within every limit."""
    used_mw = jnp.clip(generation_mw - spill_mw, least_used_mw(plant, generation_mw), generation_mw)
    headroom_mw = jnp.maximum(plant.export_mw - used_mw, 0)
    request_mw = jnp.clip(request_mw, -plant.import_mw - used_mw, headroom_mw)
    battery_mw, stored_mwh = step_battery(store, stored_mwh, request_mw, step_hours)
    export_mw = jnp.minimum(used_mw + battery_mw, plant.export_mw)
    return Flows(
        export_mw, battery_mw, curtailed_mw(generation_mw, battery_mw, export_mw), stored_mwh
    )


def export_window_mw(plant: Plant, last: LastExport, step_hours: Array) -> tuple[Array, Array]:
    """The least and the most export that the connection and its ramp limit allow in a step."""
    limits_mw = -plant.import_mw, plant.export_mw
    if plant.ramp_mw_per_hour is None:
        return limits_mw
    ramp_mw = plant.ramp_mw_per_hour * step_hours
    return (
        jnp.where(last.is_known, jnp.maximum(last.mw - ramp_mw, limits_mw[0]), limits_mw[0]),
        jnp.where(last.is_known, jnp.minimum(last.mw + ramp_mw, limits_mw[1]), limits_mw[1]),
    )


def spilled_into(
    window_mw: tuple[Array, Array], flows: Flows, plant: Plant, generation_mw: Array
) -> Flows:
    """Spill more or less, as far as the plant may, to bring the export into a window."""
    export_mw = jnp.clip(
        jnp.clip(flows.export_mw, *window_mw),
        least_used_mw(plant, generation_mw) + flows.battery_mw,
        generation_mw + flows.battery_mw,
    )
    spilled_mw = curtailed_mw(generation_mw, flows.battery_mw, export_mw)
    return flows._replace(export_mw=export_mw, curtailed_mw=spilled_mw)


def least_used_mw(plant: Plant, generation_mw: Array) -> Array:
    """The generation that may not be spilled."""
    if plant.curtailment:
        return jnp.zeros_like(generation_mw)
    return jnp.minimum(generation_mw, plant.export_mw)


def most_battery_mw(plant: Plant, generation_mw: Array) -> tuple[Array, Array]:
    """The most that the battery and the connection allow it to charge, and to discharge."""
    power_mw = plant.battery.power_mw
    return (
        jnp.minimum(power_mw, plant.import_mw + generation_mw),
        jnp.minimum(power_mw, plant.export_mw - least_used_mw(plant, generation_mw)),
    )


def daily_throughput_mwh(battery: Battery) -> Array:
    """The cycle cap, as energy into and out of store: a full cycle is twice the capacity."""
    return 2 * battery.energy_mwh * battery.max_cycles_per_day


def curtailed_mw(generation_mw: Array, battery_mw: Array, export_mw: Array) -> Array:
    spilled_mw = generation_mw + battery_mw - export_mw
    return jnp.where(spilled_mw < 0, 0, spilled_mw)  # negative only by rounding


def wear_cost(battery: Battery, battery_mw: Array, step_hours: Array) -> Array:
    """The money that a step's use of the battery costs (Zhu (12), at a fixed price)."""
    per_hour = battery.wear_cost * jnp.abs(battery_mw) + battery.quadratic_wear_cost * battery_mw**2
    return per_hour * step_hours
