"""The plant: wind, solar and a battery behind one grid connection."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from hppjax.core.errors import check_type
from hppjax.core.parameters import (
    COST,
    ENERGY,
    POWER,
    SHARE,
    Numbers,
    Parameters,
    Range,
    number,
    pytree,
    replace_unchecked,
    static,
)

_EFFICIENCY = Range("a share above 0 and at most 1 (write 95% as 0.95)", 0, 1, low_allowed=False)
_LEAKAGE = Range("a share per hour from 0 to below 1 (write 1% as 0.01)", 0, 1, high_allowed=False)
_LIMIT = Range("a finite limit, zero or more (leave it out for no limit)", low=0)


@pytree
class Battery(Parameters):
    """A battery. Any number may be an array of batch axes, or traced.

    Attributes:
        power_mw: The most it charges or discharges, measured on the plant's side.
        energy_mwh: Its capacity.
        soc_min: The floor, as a share of `energy_mwh`.
        soc_max: The ceiling, as a share of `energy_mwh`.
        soc_initial: The level at the start, as a share of `energy_mwh`.
        charge_efficiency: MWh stored per MWh charged.
        discharge_efficiency: MWh discharged per MWh taken from the store.
        leakage_per_hour: The share of the stored energy lost in an hour, compounded.
        wear_cost: Money per MWh charged or discharged.
        quadratic_wear_cost: Money per MW² and hour.
        max_cycles_per_day: A cap on equivalent full cycles, or None.
    """

    power_mw: Numbers = number(POWER, kw_only=False)
    energy_mwh: Numbers = number(ENERGY, kw_only=False)
    soc_min: Numbers = number(SHARE, default=0.0)
    soc_max: Numbers = number(SHARE, default=1.0)
    soc_initial: Numbers = number(SHARE, default=0.5)
    charge_efficiency: Numbers = number(_EFFICIENCY, default=0.95)
    discharge_efficiency: Numbers = number(_EFFICIENCY, default=0.95)
    leakage_per_hour: Numbers = number(_LEAKAGE, default=0.0)
    wear_cost: Numbers = number(COST, default=0.0)
    quadratic_wear_cost: Numbers = number(COST, default=0.0)
    max_cycles_per_day: Numbers | None = number(_LIMIT, default=None)

    _ORDERED = (("soc_min", "soc_max"), ("soc_min", "soc_initial"), ("soc_initial", "soc_max"))


@pytree
class Plant(Parameters):
    """Wind, solar and a battery that share one connection. Any number may be batched or traced.

    Attributes:
        wind_mw: Installed wind capacity.
        export_mw: The most the connection exports.
        battery: The battery; by default, none.
        solar_mw: Installed solar capacity.
        import_mw: The most the connection imports.
        curtailment: If False, the plant uses at least `min(generation, export_mw)`.
        ramp_mw_per_hour: A limit on how fast export changes, or None.
    """

    wind_mw: Numbers = number(POWER, kw_only=False)
    export_mw: Numbers = number(POWER, kw_only=False)
    battery: Battery = dataclasses.field(default_factory=lambda: Battery(0, 0))
    solar_mw: Numbers = number(POWER, default=0.0)
    import_mw: Numbers = number(POWER, default=0.0)
    curtailment: bool = static(default=True)
    ramp_mw_per_hour: Numbers | None = number(_LIMIT, default=None)

    def __post_init__(self) -> None:
        check_type("battery", self.battery, Battery, "an hppjax.Battery")
        super().__post_init__()


def flat_without_battery(plant: Plant) -> Plant:
    """The same plant, with no slope in power or energy where it has neither.

    Either alone is then worthless, which derivatives taken a hair off in both would not show.
    """
    sizes = {name: getattr(plant.battery, name) for name in ("power_mw", "energy_mwh")}
    is_none = (sizes["power_mw"] == 0) & (sizes["energy_mwh"] == 0)
    sizes = {name: jnp.where(is_none, lax.stop_gradient(v), v) for name, v in sizes.items()}
    return replace_unchecked(plant, battery=replace_unchecked(plant.battery, **sizes))
