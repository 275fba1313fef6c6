"""A study's search for the best sizes, and what its battery is then worth."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np

from hppjax.core.errors import InputError, located
from hppjax.data.history import History
from hppjax.engine.design import Design
from hppjax.engine.running import Running
from hppjax.finance.midlife import Midlife
from hppjax.plant.assets import Plant, as_sized
from hppjax.runtime.effort import compiling_for
from hppjax.scenarios.drawing import count_of, steps_of
from hppjax.scenarios.source import ScenarioModel
from hppjax.sizing.size import Sizing, fresh_for, run_sizing
from hppjax.sizing.space import SIZE_NAMES, Bounds, Sizes
from hppjax.sizing.sweep import Sweep, run_sweep
from hppjax.study.investment import BatteryValue, required_costs
from hppjax.study.running import SizeRequest, Study

_SURFACE_POINTS = 9


class Sized(NamedTuple):
    study: Study
    request: SizeRequest
    sizing: Sizing
    battery: tuple[BatteryValue, BatteryValue]  # on the search's scenarios, and on fresh ones
    surface: Sweep | None  # around the answer
    seconds: float


def size_study(study: Study, running: Running, *, in_detail: bool = False) -> Sized:
    if study.size is None:
        raise InputError("There is no [size] table. Add one, with lines like power_mw = [0, 50].")
    started, request, costs = time.perf_counter(), study.size, required_costs(study)
    study = study.with_at_most(request.scenario_count)
    strategy, surface = study.strategies[request.strategy], None
    arguments = study.design(strategy), study.scenarios, costs, request.bounds, request.options
    grid_points = _SURFACE_POINTS**2 * in_detail
    running = running.holding(grid_points * count_of(study.scenarios))
    with located("[size]"):
        searching = running.part(0, 1 + 0.5 * in_detail)
        sizing, flows = run_sizing(*arguments, searching, **study.solving)
    best = dataclasses.replace(study, plant=sizing.plant)
    places = best.swept(strategy).places

    fresh = fresh_for(study.scenarios, study.market, None)[0]
    bare = [
        _bare_flows(best.design(strategy), own, best, running) for own in (study.scenarios, fresh)
    ]
    # Together, so that one program serves both.
    with_it, without = np.concatenate([*flows]), np.concatenate(bare)
    value, count = BatteryValue.of(with_it, without, costs), count_of(study.scenarios)
    own_value = BatteryValue._make(measure[:count] for measure in value)
    fresh_value = BatteryValue._make(measure[count:] for measure in value)
    if in_detail:
        axes = {places[name]: v for name, v in _surface_grid(request.bounds, sizing.plant).items()}
        swept = best.swept(strategy)
        surface = run_sweep(swept, study.scenarios, axes, running.part(2, 3), **study.solving)
    seconds = time.perf_counter() - started
    return Sized(study, request, sizing, (own_value, fresh_value), surface, seconds)


def _bare_flows(
    design: Design,
    scenarios: History | ScenarioModel,
    study: Study,
    running: Running,
) -> np.ndarray:
    """The cash flows without the battery."""
    assert study.costs is not None
    none = dataclasses.replace(design.plant.battery, power_mw=0, energy_mwh=0)
    bare = design._replace(plant=as_sized(dataclasses.replace(design.plant, battery=none)))
    midlife = Midlife.of(bare, scenarios, study.costs, **study.solving)
    with compiling_for(steps_of(scenarios, study.market)):
        return np.asarray(midlife.appraise(midlife.run(running.unwatched()))[1])


def _surface_grid(bounds: Bounds, best: Plant) -> dict[str, np.ndarray]:
    """Over the first two sizes that are free. The others stay at their best."""
    free = [name for name in SIZE_NAMES if name in bounds and bounds[name][0] < bounds[name][1]]
    if "duration_hours" in free and "energy_mwh" in free:
        free.remove("energy_mwh")
    grid = {
        name: np.linspace(bounds[name][0], bounds[name][1], _SURFACE_POINTS) for name in free[:2]
    }
    if "duration_hours" in bounds and not grid.keys() & {"duration_hours", "energy_mwh"}:
        grid["duration_hours"] = np.array(
            [Sizes.of(best).duration_hours or bounds["duration_hours"][0]]
        )
    return grid
