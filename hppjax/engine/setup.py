"""Check a backtest's arguments, and make its scenarios, strategy and solver ready."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.core.errors import InputError
from hppjax.core.lanes import working_precision
from hppjax.core.parameters import (
    batch_shape,
    in_range,
    is_default,
    is_known_positive,
    named_shapes,
    recheck,
)
from hppjax.data.history import History
from hppjax.engine.calls import common_bid
from hppjax.engine.day_loop import Job, horizon_days_of
from hppjax.engine.design import Design, Structure, check_types
from hppjax.engine.smoothing import checked_windows
from hppjax.market.settlement import Intervals
from hppjax.optimise.solvers import Solver
from hppjax.plant.assets import Plant
from hppjax.scenarios.drawing import prepare
from hppjax.scenarios.intraday import at_finer_steps, intraday_notices
from hppjax.scenarios.source import Prepared, ScenarioModel, dates_of
from hppjax.strategies.base import Ready, Setting

_LONGEST_DAY_HOURS = 25.0


class Setup(NamedTuple):
    """A backtest that is checked and ready to run."""

    job: Job
    structure: Structure
    batch: tuple[int, ...]
    prepared: Prepared
    ready: Ready
    is_valid: Array

    @property
    def notices(self) -> tuple[str, ...]:
        return (*self.prepared.notices, *self.ready.notices, *_design_notices(self.job.design))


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
    _check_solar(design.plant, prepared.has_solar)
    calendar = prepared.calendar
    intervals = Intervals.of(design.market, calendar.step_minutes)
    ready = design.strategy._ready(Setting(design.plant, design.market, scenarios, calendar))
    strategy = ready.strategy
    days = horizon_days_of(strategy, calendar.days)
    horizon = _LONGEST_DAY_HOURS * days, days * calendar.is_real.shape[1] // intervals.steps_per_bid
    if strategy._plans_once:
        horizon = calendar.hours, calendar.is_real.size
    # A year cannot stop at the first lull that is too sudden, so its plans may break the ramp.
    chosen = Solver.choose(solver, exact, design.plant, *horizon)._replace(may_bend_ramp=True)
    chosen = chosen.specialised_to(design.plant) if specialises else chosen
    structure = Structure(intervals, chosen, smoothed=tuple(windows))

    design, widths = working_precision((design._replace(strategy=strategy), [*windows.values()]))
    job = Job(design, prepared.source, dates_of(calendar), ready.knowledge, None, tuple(widths))
    is_common = prepared.shares_forecasts and not strategy._plans_by_scenario and not windows
    if is_common and calendar.days == 1 and prepared.scenario_count > 1:
        job = job._replace(common_bid=common_bid(job, structure=structure, batch=batch))
    is_valid = _is_valid(job.design, prepared.is_valid, prepared.has_solar, chosen, horizon)
    return Setup(job, structure, batch, prepared, ready, is_valid)


def _checked(design: Design) -> tuple[Design, tuple[int, ...]]:
    check_types(design)
    design, batch = Design(*map(recheck, design)), batch_shape(named_shapes(design))
    return design if design.strategy._has_battery else design._replace(degradation=None), batch


def _prepared(scenarios: History | ScenarioModel, design: Design) -> Prepared:
    stages, market = design.strategy._stages, design.market
    if stages is None:
        return prepare(scenarios, market)
    prepared = prepare(scenarios, market, intraday=stages.plans_again)
    if stages.plans_again and not design.strategy.foresight:
        prepared = prepared._replace(notices=prepared.notices + intraday_notices(prepared, market))
    if stages.dispatch_minutes and stages.dispatch_minutes < prepared.calendar.step_minutes:
        return at_finer_steps(prepared, market, stages.dispatch_minutes)
    return prepared


def _design_notices(design: Design) -> Iterator[str]:
    ageing, market = design.degradation, design.market
    if ageing is not None and design.strategy._plans_once:
        yield "Its one plan is for the new battery, so with degradation it is no strict bound."
    in_euros: list[tuple[Any, str]] = [(ageing, f"capital_cost_per_{u}") for u in ("mwh", "mw")]
    in_euros += [(market, "dead_band_premium")] * (market.dead_band_mw is not None)
    for owner, name in in_euros if market.currency not in ("", "EUR") else ():
        if owner is not None and is_default(owner, name):
            yield f"{name} has its default, which is in EUR. Give it in {market.currency}."


def _check_solar(plant: Plant, has_solar: bool) -> None:
    if not has_solar and is_known_positive(plant.solar_mw):
        raise InputError(
            "The plant has solar_mw, but the history has no solar column, or the scenario model "
            "drops it, as Markov does. Add one, or change the model."
        )


@jax.jit(static_argnames=("has_solar", "solver", "horizon"))
def _is_valid(
    design: Design,
    data_is_valid: Array,
    has_solar: bool,
    solver: Solver,
    horizon: tuple[float, int],
) -> Array:
    """For each design: the traced twin of the checks above."""
    batch = batch_shape(named_shapes(design))
    design = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch), design)
    is_valid = in_range(*design) & solver.supports(design.plant, *horizon)
    return is_valid & data_is_valid & (has_solar | (design.plant.solar_mw == 0))
