"""`backtest`: check the arguments, run the day loop, gather a result."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.battery.degradation import Degradation
from hppjax.dispatch.solvers import Solver
from hppjax.engine.calls import common_bid
from hppjax.engine.chunks import run_chunks
from hppjax.engine.day_loop import Job, horizon_days_of
from hppjax.engine.design import Design, Structure, check_types
from hppjax.engine.result import TOTALS, Result, Trace, profit_of
from hppjax.engine.running import Running
from hppjax.engine.smoothing import checked_windows
from hppjax.errors import InputError, check_type, whole_number
from hppjax.history import History
from hppjax.lanes import nan_unless, working_precision
from hppjax.market.rules import Market
from hppjax.market.settlement import Intervals
from hppjax.parameters import (
    batch_shape,
    in_range,
    is_default,
    is_known_positive,
    named_shapes,
    recheck,
)
from hppjax.plant import Plant
from hppjax.scenarios.drawing import prepare
from hppjax.scenarios.intraday import at_finer_steps, intraday_notices
from hppjax.scenarios.source import Prepared, ScenarioModel, dates_of
from hppjax.status import Status
from hppjax.strategies.base import Ready, Setting, Strategy

_LONGEST_DAY_HOURS = 25.0


def backtest(
    plant: Plant,
    market: Market,
    strategy: Strategy,
    scenarios: History | ScenarioModel,
    *,
    solver: str = "auto",
    exact: bool = True,
    chunk_size: int | None = None,
    trace: Iterable[int] = (),
    degradation: Degradation | None = None,
    smoothing: Mapping[str, float] | None = None,
    memory_gb: float | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Result:
    """Find what a plant earns under a strategy, in each scenario.

    The numbers of `plant`, `market`, `strategy` and `degradation` may have batch axes, which
    broadcast. Every design in the batch meets the same scenarios. Works under `jax.jit`, `jax.vmap`
    and `jax.grad`.

    Args:
        plant: The plant.
        market: Its rules and its local day.
        strategy: One of `hppjax.strategies`.
        scenarios: One of `hppjax.scenarios`, or a history, which is one scenario.
        solver: As in `solve_dispatch`.
        exact: As in `solve_dispatch`.
        chunk_size: The most runs (designs times scenarios) in memory at once. It changes speed
            and memory, not results.
        trace: The numbers of the scenarios whose every step is kept, in `Result.trace`.
        degradation: How the battery ages. By default it does not.
        smoothing: Half-widths by parameter name, such as `{"end_value": 2.0}`. The derivative in
            each is then that of the mean over such a window, which counts jumps. No value changes.
        memory_gb: The most that the run's arrays may take; by default, 80% of the machine's
            memory. Chunks shrink to fit, and a run that cannot is refused. Not heeded under `jit`.
        devices: Those to share the scenarios. By default all of this process's, or under `jit`,
            `vmap` and `grad` one. `jax.devices()` spans the processes of `jax.distributed`.

    Raises:
        InputError: If a concrete input is wrong. A traced one sets the status instead.
    """
    design = Design(plant, market, strategy, degradation)
    options: dict[str, Any] = {"solver": solver, "exact": exact, "smoothing": smoothing}
    running = Running.checked(chunk_size, memory_gb, devices)
    return run_backtest(design, scenarios, running, trace=trace, **options)


class Setup(NamedTuple):
    """A backtest that is checked and ready to run."""

    job: Job
    structure: Structure
    batch: tuple[int, ...]
    prepared: Prepared
    ready: Ready
    is_valid: Array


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


def run_backtest(
    design: Design,
    scenarios: History | ScenarioModel,
    running: Running,
    *,
    trace: Iterable[int] = (),
    **options: Any,
) -> Result:
    """`backtest`. `options` are those of `set_up`."""
    with running.on_first_device():
        return _run(set_up(design, scenarios, **options), running, trace)


def _run(setup: Setup, running: Running, trace: Iterable[int]) -> Result:
    job, structure, batch, prepared, ready, is_valid = setup
    calendar, count = prepared.calendar, prepared.scenario_count
    check_type("trace", trace, Iterable, "a list of scenario numbers, such as [0]")
    traced = tuple(whole_number("A scenario in trace", i, 0, count - 1) for i in trace)
    designs = math.prod(batch)
    running = running.holding(designs * count, designs * len(traced) * calendar.is_real.size)
    every = np.arange(count, dtype=np.int32)
    with_steps, is_all_traced = structure._replace(keeps_steps=True), np.array_equal(traced, every)
    main = with_steps if is_all_traced else structure
    totals, daily = run_chunks(job, main, batch, every, running)
    kept, sums = None, totals
    if traced and not is_all_traced:
        sums, daily = run_chunks(job, with_steps, batch, np.array(traced), running.unwatched())
    if traced:
        steps = _finish_steps(daily, np.flatnonzero(calendar.is_real), sums["status"], is_valid)
        kept = Trace(
            **steps,
            scenarios=traced,
            start=calendar.start,
            step_minutes=calendar.step_minutes,
            timezone=job.design.market.timezone,
        )
    result = result_of(totals, is_valid, calendar.hours)
    if prepared.probability is not None:
        result.details["probability"] = jnp.broadcast_to(prepared.probability, result.profit.shape)
    return dataclasses.replace(
        result,
        trace=kept,
        foresight=ready.strategy._sees_ahead or bool(ready.training and ready.training.is_later),
        notices=prepared.notices + ready.notices + tuple(_own_notices(job.design)),
        in_sample=bool(ready.training and ready.training.overlaps),
        currency=job.design.market.currency,
    )


def result_of(totals: dict[str, Array], is_valid: Array, hours: float) -> Result:
    """Without a trace or labels."""
    details = _finish_totals(totals, is_valid)
    fields = {name: details.pop(name) for name in TOTALS}
    return Result(**fields, trace=None, hours=hours, foresight=False, notices=(), details=details)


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


def _own_notices(design: Design) -> Iterator[str]:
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


@jax.jit
def _finish_totals(totals: dict[str, Array], is_valid: Array) -> dict[str, Any]:
    profit, status = profit_of(totals), totals["status"]
    is_explained = jnp.isfinite(profit) | (status >= Status.UNSOLVED.value)
    status = jnp.where(is_explained, status, Status.NOT_FINITE.value)
    status = jnp.where(is_valid[..., None], status, Status.INVALID_INPUT.value)
    return nan_unless(status < Status.UNSOLVED.value, totals | {"profit": profit, "status": status})


@jax.jit
def _finish_steps(
    days: dict[str, Array], real_cells: Array, status: Array, is_valid: Array
) -> dict[str, Any]:
    steps = {
        name: v if name.startswith("daily") else v.reshape(*v.shape[:-2], -1)[..., real_cells]
        for name, v in days.items()
    }
    return nan_unless(is_valid[..., None] & (status < Status.UNSOLVED.value), steps)
