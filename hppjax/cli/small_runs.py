"""Send a study that is too small for an accelerator to the CPU, before JAX claims the other."""

import dataclasses
import math
from typing import Any

from hppjax.cli.options import Machine
from hppjax.runtime.devices import FEWEST_ACCELERATOR_LANES, is_device_chosen
from hppjax.study.tables import Table


def suited_to(machine: Machine, command: str, tables: Table | None) -> Machine:
    """As with `--device cpu`, unless the user has a say. The built-in study has no `tables`."""
    if machine.device or machine.joins_others or is_device_chosen() or tables is None:
        return machine
    is_small = _lanes(command, tables) < FEWEST_ACCELERATOR_LANES
    return dataclasses.replace(machine, device="cpu") if is_small else machine


def _lanes(command: str, tables: Table) -> float:
    """The tables are not yet checked. A count that is wrong, or left at its default, is large."""
    own, scenarios = (_table(tables.get(name)) for name in (command, "scenarios"))
    count = scenarios.get("count") if "scenarios" in tables else 1
    count = _number(own.pop("scenario_count", count))
    return count * _points(own) if command == "sweep" else count


def _points(axes: Any) -> float:
    """Of a grid, whose axes are lists, ranges, or tables of those."""
    if isinstance(axes, list):
        return len(axes)
    if not isinstance(axes, dict):
        return 1
    return _number(axes["count"]) if "count" in axes else math.prod(map(_points, axes.values()))


def _table(given: object) -> Table:
    return dict(given) if isinstance(given, dict) else {}


def _number(given: object) -> float:
    return given if isinstance(given, int) else math.inf
