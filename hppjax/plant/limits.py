"""What a plant can do in a step, as limits that know nothing of how the plant is wired."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.parameters import Numbers, pytree, static
from hppjax.plant.assets import Plant, charge_power_mw

LIMITS_BY_TIME = {"export_mw": "export_limit_mw", "import_mw": "import_limit_mw"}


class Conditions(NamedTuple):
    """What changes from step to step, as it is or as it is expected. None sets no limit."""

    generation_mw: Array
    solar_mw: Array | None = None  # its part of that, which only an inverter needs to know
    export_limit_mw: Array | None = None
    import_limit_mw: Array | None = None
    battery_availability: Array | None = None


# Those that a history, or `solve_dispatch`, gives under the same names.
LIMIT_SERIES = Conditions._fields[2:]


@pytree
class Limits:
    """*Output* is the generation used plus the battery's net discharge. Export is that less the
    auxiliary load. All arrays broadcast against each other.

    A solver takes its shortcuts from what is None here, never from what it knows of a plant.
    """

    generation_mw: Array
    must_run_mw: Array | None  # the part that may not be curtailed, if there can be one
    output_mw: Array  # the most
    intake_mw: Array | None  # the most by which output may be negative, if it ever may
    auxiliary_mw: Array
    charge_mw: Array
    discharge_mw: Array
    is_fixed: bool = static(default=False)  # all generation must run
    may_force_moves: bool = static(default=False)  # the battery's limits may be negative

    def with_fixed_generation(self) -> "Limits":
        """Only the generation that fits the output, and none of it to curtail."""
        fitting_mw = jnp.minimum(self.generation_mw, self.output_mw)
        return dataclasses.replace(
            self, generation_mw=fitting_mw, must_run_mw=fitting_mw, is_fixed=True
        )

    def with_battery_within(self, most_mw: Array) -> "Limits":
        charge_mw, discharge_mw = (
            jnp.minimum(mw, most_mw) for mw in (self.charge_mw, self.discharge_mw)
        )
        return dataclasses.replace(self, charge_mw=charge_mw, discharge_mw=discharge_mw)

    @property
    def least_used_mw(self) -> Numbers:
        return 0.0 if self.must_run_mw is None else self.must_run_mw

    @property
    def least_output_mw(self) -> Array:
        return jnp.zeros_like(self.output_mw) if self.intake_mw is None else -self.intake_mw

    @property
    def export_range_mw(self) -> tuple[Array, Array]:
        return self.least_output_mw - self.auxiliary_mw, self.output_mw - self.auxiliary_mw

    @property
    def idle_export_mw(self) -> Array:
        """The most, if the battery does nothing."""
        return jnp.minimum(self.generation_mw, self.output_mw) - self.auxiliary_mw

    @property
    def most_battery_mw(self) -> tuple[Array, Array]:
        """The most that it can charge, and discharge, beside the rest of the plant."""
        return (
            jnp.minimum(self.charge_mw, self.generation_mw - self.least_output_mw),
            jnp.minimum(self.discharge_mw, self.output_mw - self.least_used_mw),
        )

    def curtailed_mw(self, battery_mw: Array, export_mw: Array) -> Array:
        unused_mw = self.generation_mw + battery_mw - (export_mw + self.auxiliary_mw)
        return jnp.where(unused_mw < 0, 0, unused_mw)  # negative only by rounding

    def reachable_export_mw(self, wanted_mw: Array, battery_mw: Array) -> Array:
        """The nearest that curtailing more or less can give."""
        own_mw = battery_mw - self.auxiliary_mw
        return jnp.clip(wanted_mw, self.least_used_mw + own_mw, self.generation_mw + own_mw)


def limits_of(plant: Plant, conditions: Conditions) -> Limits:
    """The plant's numbers must broadcast against the conditions. Its `import_mw` may be None.

    An inverter holds solar s and net discharge b to |s + b| <= I. Since either source can be
    curtailed first, that is the same as -I <= output <= wind + I and -I - solar <= b <= I.
    """
    battery, generation_mw = plant.battery, conditions.generation_mw
    export_mw = _lower(plant.export_mw, conditions.export_limit_mw)
    intake_mw = plant.import_mw
    charge_mw, discharge_mw = charge_power_mw(battery), battery.power_mw
    if (availability := conditions.battery_availability) is not None:
        charge_mw, discharge_mw = charge_mw * availability, discharge_mw * availability
    passing_mw = None
    if (inverter_mw := plant.inverter_mw) is not None:
        solar_mw = 0.0 if conditions.solar_mw is None else conditions.solar_mw
        passing_mw = jnp.maximum(generation_mw - solar_mw, 0) + inverter_mw
        charge_mw = jnp.minimum(charge_mw, inverter_mw + solar_mw)
        discharge_mw = jnp.minimum(discharge_mw, inverter_mw)
    if intake_mw is not None:
        intake_mw = _lower(intake_mw, conditions.import_limit_mw, inverter_mw)
    return Limits(
        generation_mw=generation_mw,
        must_run_mw=None if plant.curtailment else _lower(generation_mw, export_mw, passing_mw),
        output_mw=_lower(export_mw + battery.auxiliary_mw, passing_mw),
        intake_mw=intake_mw,
        auxiliary_mw=battery.auxiliary_mw,
        charge_mw=charge_mw,
        discharge_mw=discharge_mw,
    )


def _lower(limit_mw: Array, *others_mw: Array | None) -> Array:
    for other_mw in others_mw:
        limit_mw = limit_mw if other_mw is None else jnp.minimum(limit_mw, other_mw)
    return limit_mw
