"""One delivery day of a strategy that plans again as it goes: the one place where data reaches it.

Offer intervals hold settlement intervals, which hold steps. Each has its loop here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.parameters import replace_unchecked
from hppjax.engine.bidding import generation_mw
from hppjax.engine.design import Design
from hppjax.engine.operation import Levels, Operated, Operator, State, Step, Traded
from hppjax.market.settlement import Intervals, interval_mean, single_imbalance_price
from hppjax.optimise.chain.rolling import Stretch, most_gap
from hppjax.plant.dynamics import Flows, Store, daily_throughput_mwh
from hppjax.scenarios.source import Series
from hppjax.strategies import replanning
from hppjax.strategies.bidders import Plan
from hppjax.strategies.replanning import Forecasts, Offer, Prospect, Stages, Terms


class _Seen(NamedTuple):
    """What a step's start adds to the forecasts."""

    premium: Array  # its sign is the activation signal
    next_step_mw: Array  # persistence


class _Day(NamedTuple):
    operator: Operator
    stages: Stages
    terms: Terms
    prospect: Prospect

    def run_offer_interval(self, carry: tuple[State, Offer], inputs: tuple) -> tuple[Any, Any]:
        (state, offer), (number, steps, seen) = carry, inputs
        schedule, next_offer, levels_mwh = replanning.plan_offer_interval(
            self._within_cap(state, steps.hours.sum()),
            self.prospect,
            number,
            state.levels.stored_mwh,
            offer.activated_mw(seen.premium[0, 0]),
            balancing=self.stages.balancing,
        )
        bound = self.prospect.at(number).bound

        def run_settlement_interval(state: State, inputs: tuple) -> tuple[State, Any]:
            interval, schedule, steps, seen = inputs
            regulation_mw = offer.activated_mw(seen.premium[0])
            own_mwh = replanning.plan_rest(self.terms, bound, interval, regulation_mw, levels_mwh)
            expected = jax.tree.map(lambda series: series[interval][None], bound)
            return self._run_steps(state, offer, schedule, expected, own_mwh, steps, seen)

        inputs = jnp.arange(len(levels_mwh)), schedule, steps, seen
        state, outputs = lax.scan(run_settlement_interval, state, inputs)
        return (state, next_offer), outputs

    def _within_cap(self, state: State, hours: Array) -> Terms:
        """No more power than today's cycles still allow, so that the schedule can be kept."""
        plant, store = self.terms[:2]
        if plant.battery.max_cycles_per_day is None:
            return self.terms
        left_mwh = jnp.maximum(daily_throughput_mwh(plant.battery) - state.throughput_mwh[None], 0)
        most_mw = store.battery_mw(-left_mwh, jnp.broadcast_to(hours, left_mwh.shape))
        battery = replace_unchecked(plant.battery, power_mw=jnp.minimum(store.power_mw, most_mw))
        return self.terms._replace(plant=replace_unchecked(plant, battery=battery))

    def _run_steps(
        self,
        state: State,
        offer: Offer,
        schedule: Flows,
        expected: Stretch,
        levels_mwh: Array,
        steps: Step,
        seen: _Seen,
    ) -> tuple[State, tuple[Flows, Traded]]:
        count, minutes = len(steps.hours), self.operator.intervals.step_minutes
        per_dispatch = (self.stages.dispatch_minutes or minutes) // minutes

        def run_step(carry: tuple[State, Flows, Array], inputs: tuple) -> tuple[Any, Any]:
            (state, schedule, imbalance_mwh), (number, step, seen) = carry, inputs
            regulation_mw = offer.activated_mw(seen.premium)
            position_mw = step.plan.bid_mw + regulation_mw
            if self.stages.redispatch:
                rest = expected._replace(
                    generation_mw=seen.next_step_mw[None],
                    position_mw=position_mw[None],
                    hours=expected.hours * (1 - number.astype(float) / count),
                )
                stored_mwh = state.levels.stored_mwh
                terms = self._within_cap(state, rest.hours[0])
                new = replanning.redispatch(terms, rest, levels_mwh, stored_mwh, imbalance_mwh)
                is_due = number % per_dispatch == 0
                schedule = jax.tree.map(lambda a, b: jnp.where(is_due, a, b), new, schedule)
            plan = Plan(schedule.export_mw, schedule.battery_mw, schedule.curtailed_mw)
            state, flows = self.operator.run_step(state, step, plan)
            imbalance_mwh += (flows.export_mw - position_mw) * step.hours
            traded = Traded(*schedule[:3], *offer, regulation_mw)
            return (state, schedule, imbalance_mwh), (flows, traded)

        first = state, schedule, jnp.zeros_like(offer.up_mw)
        last, outputs = lax.scan(run_step, first, (jnp.arange(count), steps, seen))
        return last[0], outputs


def operate_in_stages(
    operator: Operator, design: Design, levels: Levels, steps: Step, series: Series, day: Array
) -> Operated:
    """As `Operator.run_day`, with a new plan at each stage."""
    design = design._replace(plant=operator.plant)
    strategy, intervals = design.strategy, operator.intervals
    stages, has_auction = strategy._stages, design.market.bid_minutes is not None
    assert stages is not None
    per_settlement = intervals.steps_per_settlement
    per_offer = max(stages.offer_minutes // intervals.step_minutes // per_settlement, 1)
    forecasts, seen = _knowledge(design, intervals, levels, steps, series, day)
    terms = terms_of(design)
    prospect = Prospect.of(
        terms,
        forecasts,
        per_offer,
        is_two_price=design.market.imbalance_pricing == "two-price",
        offers=stages.balancing and has_auction,
    )

    nested = jax.tree.map(
        lambda leaf: leaf.reshape(-1, per_offer, per_settlement, *leaf.shape[1:]), (steps, seen)
    )
    nothing = jnp.zeros_like(levels.stored_mwh)
    # The day's last plan ends at midnight, so it leaves no offer for the first interval.
    first = State.at_midnight(levels), Offer(nothing, nothing)
    run = jax.checkpoint(_Day(operator, stages, terms, prospect).run_offer_interval)
    numbers = jnp.arange(len(prospect.premium) - 1)
    (last, _), outputs = lax.scan(run, first, (numbers, *nested))
    flows, traded = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]).T, outputs)

    # Das (9), with the plan that is running at gate closure in place of the bid's.
    is_ahead = ~steps.is_before_gate.reshape(-1, per_settlement)[:, -1]
    ends_mwh = flows.stored_mwh[:, per_settlement - 1 :: per_settlement]
    gate_mwh = jnp.concatenate([levels.stored_mwh[:, None], ends_mwh], 1)[:, (~is_ahead).sum()]
    estimated_mwh = replanning.level_at_midnight(terms, prospect, gate_mwh, is_ahead)
    last_mw = steps.generation_mw[jnp.count_nonzero(steps.hours) - 1]
    whole_day = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), prospect.bound)
    return Operated(
        last.levels._replace(estimated_mwh=estimated_mwh, last_generation_mw=last_mw),
        flows,
        last.ramp_excess_mwh,
        traded,
        most_gap(terms.plant, terms.store, whole_day),
    )


def terms_of(design: Design) -> Terms:
    plant, market, strategy, _ = design
    end_value, end_soc = strategy._ending
    goal_mwh = None if end_soc is None else end_soc * plant.battery.energy_mwh
    fee = market.imbalance_fee * float(market.bid_minutes is not None)
    terms = Terms(plant, Store.of(plant.battery), fee, end_value, goal_mwh)
    return jax.tree.map(lambda leaf: leaf[None], terms)


def _knowledge(
    design: Design, intervals: Intervals, levels: Levels, steps: Step, series: Series, day: Array
) -> tuple[Forecasts, _Seen]:
    plant, market, strategy, _ = design
    spot, expected = series.spot_price, series.regulation_price_forecast
    assert expected is not None
    assert series.wind_hour_ahead is not None
    regulation_price = single_imbalance_price(spot, series.up_price, series.down_price)
    day_ahead_mw = generation_mw(plant, series.wind_forecast, series.solar_forecast)
    hour_ahead_mw = generation_mw(plant, series.wind_hour_ahead, series.solar_forecast)
    before_mw = jnp.where(day > 0, levels.last_generation_mw, hour_ahead_mw[:, 0])
    next_step_mw = jnp.concatenate([before_mw[None], steps.generation_mw[:-1]])
    if strategy.foresight:
        is_two_price = market.imbalance_pricing == "two-price"
        expected = regulation_price if is_two_price else series.imbalance_price
        next_step_mw = steps.generation_mw
        day_ahead_mw = hour_ahead_mw = next_step_mw.T
    known_spot, premium = spot, expected - spot
    if market.bid_minutes is None:  # nothing has published the day's prices
        known_spot = spot if strategy.foresight else series.spot_price_forecast
        premium = jnp.zeros_like(spot)

    per_settlement = intervals.steps_per_settlement
    hours = jnp.broadcast_to(steps.hours * per_settlement, spot.shape)
    by_step = steps.plan.bid_mw.T, known_spot, premium, day_ahead_mw, hour_ahead_mw, hours
    forecasts = Forecasts(*(interval_mean(values, per_settlement).T for values in by_step))
    return forecasts, _Seen((regulation_price - spot).T, next_step_mw)
