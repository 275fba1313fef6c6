"""Check a backtest's arguments, and make its scenarios, strategy and solver ready."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.errors import InputError
from hppjax.core.lanes import working_precision
from hppjax.core.naming import Place, places_of
from hppjax.core.parameters import (
    batch_shape,
    in_range,
    is_known_positive,
    is_known_zero,
    named_shapes,
    recheck,
)
from hppjax.data.history import GENERATORS, History
from hppjax.engine.calls import common_bid
from hppjax.engine.day_loop import Job, horizon_days_of
from hppjax.engine.design import Design, Structure, check_types
from hppjax.engine.notices import design_notices, input_notices
from hppjax.engine.smoothing import checked_windows
from hppjax.market.rules import intervals_of
from hppjax.optimise.solvers import Solver
from hppjax.plant.assets import Plant
from hppjax.scenarios.drawing import prepare
from hppjax.scenarios.intraday import at_finer_steps, intraday_notices
from hppjax.scenarios.source import Prepared, ScenarioModel, dates_of
from hppjax.strategies.base import Ready, Setting, made_ready, parts_of

_LONGEST_DAY_HOURS = 25.0


class Setup(NamedTuple):
    """A backtest that is checked and ready to run."""

    job: Job
    structure: Structure
    batch: tuple[int, ...]
    prepared: Prepared
    ready: Ready
    is_valid: Array
    design_notices: tuple[str, ...]

    @property
    def notices(self) -> tuple[str, ...]:
        return (*self.prepared.notices, *self.ready.notices, *self.design_notices)


def set_up(
    design: Design,
    scenarios: History | ScenarioModel,
    *,
    solver: str = "auto",
    exact: bool = True,
    smoothing: Mapping[str, float] | None = None,
    specialises: bool = False,
) -> Setup:
    """If it `specialises`, another `import_mw` may compile anew."""
    design, batch = _checked(design)
    windows = checked_windows(smoothing, design)
    prepared = _prepared(scenarios, design)
    calendar, absent = prepared.calendar, tuple(filter(prepared.lacks.__contains__, GENERATORS))
    _check_generation(design.plant, absent)
    intervals = intervals_of(design.market, calendar.step_minutes)
    ready = made_ready(design.strategy, Setting(design.plant, design.market, scenarios, calendar))
    strategy, parts = ready.strategy, parts_of(ready.strategy)
    days, plans_once = (
        horizon_days_of(strategy, calendar.days),
        parts.day_ahead.horizon_days is None,
    )
    horizon = _LONGEST_DAY_HOURS * days, days * calendar.is_real.shape[1] // intervals.steps_per_bid
    if plans_once:
        horizon = calendar.hours, calendar.is_real.size
    # A year cannot stop at the first lull that is too sudden, so its plans may break the ramp.
    chosen = Solver.choose(solver, exact, design.plant, *horizon)._replace(may_bend_ramp=True)
    structure = Structure(
        intervals,
        chosen,
        smoothed=tuple(windows),
        dropped=_dropped(design, specialises),
        # One plan cannot know how the battery will fade.
        sells_as_delivered=plans_once and design.degradation is not None,
    )
    notices = (*input_notices(design, scenarios), *design_notices(design, structure))

    design, widths = working_precision((design._replace(strategy=strategy), [*windows.values()]))
    job = Job(design, prepared.sampler, dates_of(calendar), ready.knowledge, None, tuple(widths))
    is_common = prepared.shares_forecasts and not parts.bids_by_scenario and not windows
    if is_common and calendar.days == 1 and prepared.scenario_count > 1:
        job = job._replace(common_bid=common_bid(job, structure=structure, batch=batch))
    is_valid = _is_valid(job.design, prepared.is_valid, absent, chosen, horizon)
    return Setup(job, structure, batch, prepared, ready, is_valid, notices)


def _checked(design: Design) -> tuple[Design, tuple[int, ...]]:
    check_types(design)
    design, batch = Design(*map(recheck, design)), batch_shape(named_shapes(design))
    ages = parts_of(design.strategy).uses_battery
    return design if ages else design._replace(degradation=None), batch


def _dropped(design: Design, specialises: bool) -> tuple[Place, ...]:
    return tuple(
        place
        for name, place in places_of(design).items()
        if place.is_dropped_at_zero or (specialises and name == "import_mw")
        if place.get(design) is not None and is_known_zero(place.get(design))
    )


def _prepared(scenarios: History | ScenarioModel, design: Design) -> Prepared:
    parts, market = parts_of(design.strategy), design.market
    forecaster, step_minutes = parts.forecaster, parts.intraday and parts.intraday.step_minutes
    prepared = prepare(scenarios, market, intraday=forecaster.looks_during_the_day)
    if forecaster.looks_during_the_day and not forecaster.peeks_at_generation:
        prepared = prepared._replace(notices=prepared.notices + intraday_notices(prepared, market))
    if step_minutes and step_minutes < prepared.calendar.step_minutes:
        return at_finer_steps(prepared, market, step_minutes)
    return prepared


def _check_generation(plant: Plant, absent: tuple[str, ...]) -> None:
    for name in absent:
        if is_known_positive(getattr(plant, f"{name}_mw")):
            dropped = ", or the scenario model drops it, as Markov does" * (name == "solar")
            raise InputError(
                f"The plant has {name}_mw, but the history has no {name} column{dropped}. Add one, "
                f"give {name} a source of its own as [data.{name}] does in a study, or set "
                f"{name}_mw to 0."
            )


@jax.jit(static_argnames=("absent", "solver", "horizon"))
def _is_valid(
    design: Design,
    data_is_valid: Array,
    absent: tuple[str, ...],
    solver: Solver,
    horizon: tuple[float, int],
) -> Array:
    """For each design: the traced twin of the checks above."""
    batch = batch_shape(named_shapes(design))
    design = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch), design)
    is_valid = in_range(*design) & solver.supports(design.plant, *horizon)
    for name in absent:
        is_valid &= getattr(design.plant, f"{name}_mw") == 0
    return is_valid & data_is_valid
