"""The sizes that a search may choose, as the points of a unit box.

A battery is its power and its duration there. With neither power nor energy, each alone adds
nothing, so only a step at a fixed duration can leave that corner.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hppjax.core.errors import InputError, check_choice, check_type
from hppjax.core.parameters import ENERGY, POWER, Range, check_order, replace_unchecked
from hppjax.plant.assets import Plant, as_sized

DURATION = Range("a finite time in hours, zero or more", low=0)
_RANGES = {
    "power_mw": POWER,
    "energy_mwh": ENERGY,
    "duration_hours": DURATION,
    "wind_mw": POWER,
    "solar_mw": POWER,
    "export_mw": POWER,
}
SIZE_NAMES = tuple(_RANGES)
BATTERY_SIZES = {"power_mw", "energy_mwh", "duration_hours"}
_USUAL_DURATION_HOURS = (0.25, 24.0)
# Of the largest power. The slope of a smaller battery would drown in the solvers' rounding.
_LEAST_POWER_SHARE = 1e-3

Bounds = Mapping[str, Sequence[float]]


class Sizes(NamedTuple):
    power_mw: Any
    energy_mwh: Any
    wind_mw: Any
    solar_mw: Any
    export_mw: Any

    @classmethod
    def of(cls, plant: Plant) -> "Sizes":
        battery = plant.battery
        sizes = battery.power_mw, battery.energy_mwh, plant.wind_mw, plant.solar_mw, plant.export_mw
        return cls(*map(float, sizes))

    def in_plant(self, plant: Plant) -> Plant:
        """A copy that is not checked."""
        others = self._asdict()
        own = {name: others.pop(name) for name in ("power_mw", "energy_mwh")}
        battery = replace_unchecked(plant.battery, **own)
        return as_sized(replace_unchecked(plant, battery=battery, **others))

    @property
    def duration_hours(self) -> float:
        return self.energy_mwh / self.power_mw if self.power_mw else 0.0


@dataclasses.dataclass(frozen=True)
class Space:
    given: Sizes  # which stay where they have no bounds
    bounds: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, plant: Plant, bounds: Bounds) -> "Space":
        given, checked = Sizes.of(plant), checked_bounds(bounds)
        if {"power_mw", "energy_mwh"} <= checked.keys() and "duration_hours" not in checked:
            power_mw, energy_mwh = checked["power_mw"], checked["energy_mwh"]
            if power_mw[0] == energy_mwh[0] == 0:
                checked["duration_hours"] = _USUAL_DURATION_HOURS
        space = cls(given, checked)
        space._check_battery()
        if not space.axes:
            raise InputError(
                "The bounds leave nothing to choose. Give one size two different ends."
            )
        return space

    @property
    def axes(self) -> list[str]:
        """Those of the box. "energy_mwh" runs over what both it and the duration may be."""
        ends = self.bounds
        free = [name for name in Sizes._fields if name in ends and ends[name][0] < ends[name][1]]
        stores = [ends[name] for name in ("energy_mwh", "duration_hours") if name in ends]
        has_store = bool(stores) and all(low < high for low, high in stores)
        return [name for name in free if name != "energy_mwh"] + ["energy_mwh"] * has_store

    @property
    def lines(self) -> list[tuple[str, ...]]:
        """The sizes that scale together: each alone, but a battery's power at its duration."""
        follows = "energy_mwh" in self.axes or "duration_hours" in self.bounds
        return [
            (name, "energy_mwh") if name == "power_mw" and follows else (name,)
            for name in self.axes
        ]

    @property
    def is_battery_alone(self) -> bool:
        return set(self.axes) <= BATTERY_SIZES

    @property
    def may_have_no_battery(self) -> bool:
        """Whether the box has a face on which the battery vanishes, whatever its duration."""
        follows = "duration_hours" in self.bounds and self.bounds.get("energy_mwh", (0,))[0] == 0
        return follows and "power_mw" in self.axes and self.bounds["power_mw"][0] == 0

    def sizes_at(self, point: Any) -> Sizes:
        """Further axes of `point` are a batch."""
        shares = dict(zip(self.axes, point, strict=True))
        sizes = self.given._asdict()
        for name in Sizes._fields:
            low, high = self._range(name, sizes["power_mw"])
            sizes[name] = low + shares.get(name, 0.0) * (high - low)
        return Sizes(*np.broadcast_arrays(*(np.asarray(size, float) for size in sizes.values())))

    def gradient_at(self, point: np.ndarray, slopes: Sizes) -> np.ndarray:
        """Along the axes of the box, of what has these slopes in the sizes."""
        power_mw, by_size = float(self.sizes_at(point).power_mw), slopes._asdict()
        if "duration_hours" in self.bounds:  # the energy follows the power, up to its own bounds
            share = dict(zip(self.axes, point, strict=True)).get("energy_mwh", 0.0)
            least_mwh, most_mwh = self.bounds.get("energy_mwh", (0, np.inf))
            hours = np.array(self.bounds["duration_hours"])
            is_free = np.heaviside(power_mw * hours - least_mwh, 0.5)
            is_free *= np.heaviside(most_mwh - power_mw * hours, 0.5)
            by_size["power_mw"] += slopes.energy_mwh * (is_free * hours) @ [1 - share, share]
        ends = np.array([self._range(name, power_mw) for name in self.axes], float)
        return np.array([by_size[name] for name in self.axes]) * (ends[:, 1] - ends[:, 0])

    def point_of(self, sizes: Sizes) -> np.ndarray:
        """Where they would be, which may be outside the box."""
        ends = np.array([self._range(name, sizes.power_mw) for name in self.axes], float)
        offsets = np.array([getattr(sizes, name) for name in self.axes]) - ends[:, 0]
        return offsets / np.maximum(ends[:, 1] - ends[:, 0], np.finfo(np.float32).tiny)

    def active_bounds(self, sizes: Sizes) -> dict[str, str]:
        active = {}
        for name, (low, high) in self.bounds.items():
            is_of_none = name in BATTERY_SIZES and not any(sizes[:2])
            for side, end in (("lower", low), ("upper", high)):
                is_near = abs(getattr(sizes, name) - end) <= 1e-5 * (high - low)
                if low < high and is_near and not is_of_none:
                    active[name] = side
        return active

    def _range(self, name: str, power_mw: Any) -> tuple[Any, Any]:
        if name == "energy_mwh" and "duration_hours" in self.bounds:
            limits_mwh = self.bounds.get(name, (0, np.inf))
            shortest, longest = self.bounds["duration_hours"]
            return tuple(np.clip(power_mw * hours, *limits_mwh) for hours in (shortest, longest))
        low, high = self.bounds.get(name, (getattr(self.given, name),) * 2)
        if name == "power_mw" and self.may_have_no_battery:
            low = _LEAST_POWER_SHARE * high
        if name == "power_mw" and {"energy_mwh", "duration_hours"} <= self.bounds.keys():
            # Beyond these, no energy keeps both its own bounds and the duration's.
            (least_mwh, most_mwh), (shortest, longest) = map(
                self.bounds.__getitem__, ("energy_mwh", "duration_hours")
            )
            low = max(low, least_mwh / longest) if longest else low
            high = min(high, most_mwh / shortest) if shortest else high
        return low, high

    def _check_battery(self) -> None:
        low_mw, high_mw = self._range("power_mw", None)
        if low_mw > high_mw:
            raise InputError(
                "No battery has a power, an energy and a duration within these bounds. Widen them."
            )
        stores = self.bounds.keys() & {"energy_mwh", "duration_hours"}
        if stores and not high_mw:
            raise InputError(
                f"{min(stores)} has bounds, but the battery has no power. Give power_mw bounds too."
            )
        if "power_mw" in self.bounds and not stores and not self.given.energy_mwh:
            raise InputError(
                "power_mw has bounds, but the battery has no energy. Bound duration_hours too."
            )


def checked_bounds(bounds: Bounds) -> dict[str, tuple[float, float]]:
    check_type("bounds", bounds, Mapping, "a dictionary such as {'power_mw': (0, 50)}")
    checked = {}
    for name, given in bounds.items():
        check_choice("size", name, _RANGES)
        ends = _RANGES[name].read(name, given)
        if np.shape(ends) != (2,):
            raise InputError(f"The bounds of {name} must be two numbers: the least and the most.")
        low, high = map(float, ends)
        check_order(f"{name}'s lower bound", low, "its upper bound", high)
        checked[name] = low, high
    return checked
