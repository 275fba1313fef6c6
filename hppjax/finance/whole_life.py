"""`lifetime`: all of a project's years, one after another."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.core.lanes import nan_unless, ratio, working_precision
from hppjax.core.parameters import (
    batch_shape,
    is_default,
    named_shapes,
    pytree,
    recheck,
    replace_unchecked,
    static,
)
from hppjax.core.status import Status
from hppjax.core.years import YEAR_DAYS
from hppjax.data.history import History
from hppjax.engine.backtest import final_status
from hppjax.engine.chunks import run_chunks
from hppjax.engine.day_loop import explained
from hppjax.engine.design import Design, Span, check_types
from hppjax.engine.running import Running
from hppjax.engine.setup import Setup, set_up
from hppjax.engine.trends import Course
from hppjax.finance.accounts import Operation, from_year_one
from hppjax.finance.appraisal import Appraisal, in_one_shape, valued
from hppjax.finance.costs import Costs, check_costs, priced, project_of, replaced_without_fade
from hppjax.finance.later_years import growth_of, has_trends, tables_of
from hppjax.market.product import Totals
from hppjax.market.rules import Market
from hppjax.market.streams import STREAMS, profit_of
from hppjax.plant.assets import Plant
from hppjax.plant.degradation import Degradation
from hppjax.runtime.programs import program
from hppjax.scenarios import Arrays
from hppjax.scenarios.source import ScenarioModel
from hppjax.strategies.base import Strategy

if TYPE_CHECKING:
    import polars as pl


@pytree
class Lifetime:
    """A project's whole life in each scenario, in today's money.

    Arrays by year are `(*batch, scenarios, years + 1)`. Year 0 is the start, when the plant is
    paid for.

    Attributes:
        appraisal: As from `finance.appraise`.
        cash_flow: The income, less the next four.
        income: The streams' revenues less their costs.
        investment: The capital cost, less grants.
        running_cost: As in `Costs`.
        renewal_cost: Replacements and top-ups. The last year is credited with unused life.
        tax: As if there were no debt.
        streams: The parts of the income, by their names in `Result`. Ageing is not among them.
        capacity_share: What is left of `energy_mwh` at the year's end, before any top-up.
        replacements: The batteries that were put in during the year.
        cycles: As in `Result`, like the next three.
        debt_service: Interest and repayment. Like the next two, it is None without debt.
        equity_cash_flow: After the loan, its service, and the tax that its interest saves.
        cover_ratio: NaN where no debt is served.
        status: The `hppjax.Status` of the worst solve, `(*batch, scenarios)`.
        probability: Of each scenario, or None if they are equally likely.
        foresight: As in `Result`, like the rest.
    """

    appraisal: Appraisal
    cash_flow: Array
    income: Array
    investment: Array
    running_cost: Array
    renewal_cost: Array
    tax: Array
    streams: dict[str, Array]
    capacity_share: Array
    replacements: Array
    cycles: Array
    generated_mwh: Array
    exported_mwh: Array
    purchase_cost: Array
    debt_service: Array | None
    equity_cash_flow: Array | None
    cover_ratio: Array | None
    status: Array
    probability: Array | None = None
    foresight: bool = static(default=False)
    in_sample: bool = static(default=False)
    currency: str = static(default="")
    notices: tuple[str, ...] = static(default=())

    def to_polars(self) -> "pl.DataFrame":
        """One row per scenario and year. Batch axes are numbered in `batch_0`, `batch_1`, ..."""
        import polars as pl

        shape = self.cash_flow.shape
        *batch, scenario, year = np.indices(shape)
        columns = {f"batch_{axis}": index for axis, index in enumerate(batch)}
        columns |= {"scenario": scenario, "year": year}
        columns |= {k: v for k, v in vars(self).items() if getattr(v, "shape", None) == shape}
        columns |= {name: self.streams[name] for name in STREAMS}
        return pl.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def lifetime(
    plant: Plant,
    market: Market,
    strategy: Strategy,
    scenarios: History | ScenarioModel,
    costs: Costs,
    degradation: Degradation | None = None,
    *,
    solver: str = "auto",
    exact: bool = True,
    chunk_size: int | None = None,
    smoothing: Mapping[str, float] | None = None,
    memory_gb: float | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Lifetime:
    """Run all of a project's years in turn, and appraise it.

    Each scenario is one life. It starts as in `backtest`, and whenever the calendar ends a fresh
    scenario follows; a history repeats. Prices and generation change as `costs` says, and plans
    follow them. With `degradation` the battery fades, and is topped up or replaced.

    The other arguments are as in `backtest`. The numbers of `costs` may have batch axes too. Works
    under `jax.jit`, `jax.vmap` and `jax.grad`.
    """
    design = Design(plant, market, strategy, degradation)
    options: dict[str, Any] = {"solver": solver, "exact": exact, "smoothing": smoothing}
    running = Running.checked(chunk_size, memory_gb, devices).suited_to(design, scenarios, costs)
    return run_lifetime(design, scenarios, costs, running, **options)


def run_lifetime(
    design: Design,
    scenarios: History | ScenarioModel,
    costs: Costs,
    running: Running,
    **options: Any,
) -> Lifetime:
    """`lifetime`. `options` are those of `set_up`."""
    check_types(design)
    check_costs(costs)
    costs = recheck(costs)
    batch = batch_shape(named_shapes(design) | named_shapes(costs, "costs"))
    if design.degradation is not None:
        ageing = replace_unchecked(priced(design.degradation, costs), project=project_of(costs))
        design = design._replace(degradation=ageing)
    with running.on_first_device():
        setup = set_up(design, scenarios, **options)
        if has_trends(costs):
            setup = setup.on_course(Course(growth=growth_of(costs)), tables_of(costs))
        count, span = setup.prepared.scenario_count, Span(costs.years, _draws_anew(scenarios))
        running = running.holding(math.prod(batch) * count * (costs.years + 1))
        job, structure = setup.job._replace(common_bid=None), setup.structure._replace(life=span)
        sums = run_chunks(job, structure, setup.batch, np.arange(count, dtype=np.int32), running)
        life = _finish(*working_precision((design.plant_as_built, costs)), *sums, setup.is_valid)
    labels = setup.labels | {"notices": (*setup.notices, *_notices(setup, scenarios, costs))}
    return dataclasses.replace(life, probability=setup.prepared.probability, **labels)


def _draws_anew(scenarios: History | ScenarioModel) -> bool:
    return not isinstance(scenarios, Arrays)


def _notices(setup: Setup, scenarios: History | ScenarioModel, costs: Costs) -> Iterator[str]:
    days = setup.prepared.calendar.days
    if isinstance(scenarios, History | Arrays) and days < costs.years * YEAR_DAYS:
        yield f"The same days repeat for the whole project: the data has {days:,}."
    elif days < YEAR_DAYS:
        yield f"Every year is made of {days:,}-day scenarios, and lacks the other seasons."
    if costs.debt_share is None and (costs.debt_years or not is_default(costs, "debt_rate")):
        yield "There is no debt_share, so no loan is taken, whatever its rate and years."
    if costs.top_up_years and setup.job.design.degradation is None:
        yield "Without degradation the battery does not fade, so top_up_years does nothing."


@program()
def _finish(plant: Plant, costs: Costs, whole: Totals, sums: Totals, is_valid: Array) -> Lifetime:
    status = final_status(explained(whole["status"], profit_of(sums).sum(axis=-1)), is_valid)
    (plant, costs), whole = in_one_shape((plant, costs), whole | {"status": status})
    sums = {k: jnp.broadcast_to(v, (*whole["status"].shape, costs.years)) for k, v in sums.items()}
    whole, sums = nan_unless(whole["status"] < Status.UNSOLVED.value, (whole, sums))
    if "replacements" in sums:
        replaced, life_years = _as_replaced(whole, sums, costs.years)
    else:
        life_years, replaced = replaced_without_fade(costs, sums["cycles"].mean(axis=-1))
        nothing = 0 * sums["cycles"]
        year = jnp.cumsum(nothing + 1, axis=-1)
        put_in = jnp.diff(from_year_one(jnp.ceil(year / life_years[..., None]) - 1))
        sums |= {"replacements": put_in, "capacity_share": nothing + 1, "topped_up": nothing}
    by_year = jax.tree.map(from_year_one, sums)
    operation = Operation(
        *(profit_of(sums), sums["exported_mwh"], sums["purchase_cost"]),
        *(replaced, by_year["topped_up"], life_years),
    )
    appraisal, accounts = valued(plant, costs, operation)
    energies = ("replacements", "cycles", "generated_mwh", "exported_mwh", "purchase_cost")
    return Lifetime(
        appraisal=appraisal,
        cash_flow=accounts.cash_flow,
        streams={name: by_year[name] for name in STREAMS},
        capacity_share=by_year["capacity_share"].at[..., 0].set(1),
        status=whole["status"],
        **accounts._asdict(),
        **{name: by_year[name] for name in energies},
    )


def _as_replaced(whole: Totals, sums: Totals, years: int) -> tuple[Array, Array]:
    """The purchases, shared out as `replacements` does; and the mean of the lives that ended."""
    count, late = sums["replacements"], sums["replacement_time"]
    replaced = from_year_one(late).at[..., :-1].add(count - late)
    age_years, life_years, ended = whole["last_age_years"], whole["last_life_years"], count.sum(-1)
    replaced = replaced.at[..., -1].add(jnp.minimum(age_years / life_years - 1, 0))
    return replaced, jnp.where(ended > 0, ratio(years - age_years, ended), life_years)
