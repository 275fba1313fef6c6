"""A day of a strategy that trades on after its bid: clear each market, and operate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import transposed
from hppjax.data.series import Known
from hppjax.engine.bidding import Participant
from hppjax.engine.clearing import Exchange, within_cap
from hppjax.engine.operation import Carried, Operator, State, Step
from hppjax.engine.periods import scan_rows
from hppjax.engine.reserve_control import bound
from hppjax.engine.reserve_operation import Calls, Obligation, answer_call
from hppjax.market.intervals import interval_mean
from hppjax.market.intraday import SESSIONS, Session, sessions_of
from hppjax.market.product import Served
from hppjax.market.reserves import Gate
from hppjax.plant.dynamics import Flows, Storage, step_battery
from hppjax.runtime.checkpoints import recomputed
from hppjax.strategies.stages import Bid, Book, Guide, Nearer, Plan


class Traded(NamedTuple):
    """Series are `(lanes, steps)`."""

    last: State
    flows: Flows
    trades_mw: dict[str, Array]  # sold, by market
    bid: Bid  # with the worst status and gap of the day's solves
    reserves: Served | None


class _Continuous(NamedTuple):
    """By settlement interval."""

    quote: Any  # the strategy's
    index_price: Array
    most_mw: Array | None


def lead_steps(participant: Participant) -> int | None:
    """How old the stored energy is that a continuous order knows, if any is placed."""
    session, intervals = _continuous(participant), participant.structure.intervals
    return None if session is None else session.index_hours * 60 // intervals.step_minutes


def trade_and_operate(exchange: Exchange, carried: Carried, bid: Bid, steps: Step) -> Traded:
    aged, series = exchange.participant, exchange.series
    book = Book(bid.plan, exchange.seen(Known.AT_MIDNIGHT).expected["spot_price"], bid.memo)
    continuous, morning = _continuous(aged), None
    trades_mw: dict[str, Array] = {}
    # To foresight, a day's continuous prices are one more auction.
    peeks = aged.parts.forecaster.peeks_at_prices
    auctions = [s for s in sessions_of(aged.market.intraday) if peeks or not s.is_continuous]
    gates = [gate for gate in aged.structure.reserve_gates if gate.is_after_auction]
    markets: list[Gate | Session] = [*gates, *auctions]
    for market in sorted(markets, key=lambda market: market.closing_hour):
        if isinstance(market, Gate):
            exchange, own = exchange.after_gate(book, market, is_traded=bool(trades_mw))
        else:
            morning = book if market.first_hour else morning
            before, (book, own) = book, exchange.clear(book, market)
            trades_mw[market.name] = book.plan.export_mw - before.plan.export_mw
        bid = bid.after(own)

    nearer = Nearer(
        exchange.seen(Known.AN_HOUR_AHEAD), exchange.seen(Known.A_STEP_AHEAD), steps.conditions
    )
    guide = _guide(exchange, book, continuous, nearer)
    if morning is not None:  # the last auction's result is known only for its own hours
        is_late = exchange.clock_hour >= SESSIONS["ida3"].first_hour
        guide = _switched(is_late, _guide(exchange, morning, continuous, nearer), guide)
    held = exchange.at_gate_closure.holdings
    calls = obligations = None
    if held is not None:
        calls, hours = Calls.of(aged.market, held, series), exchange.at_gate_closure.step_hours
        obligations = calls.obligations(aged.storage, hours, None if continuous else book.plan)
        if peeks and any(session.is_continuous for session in auctions):
            # Foresight places no later orders, so imbalance stands in for those that restore.
            obligations = obligations._replace(may_restore=jnp.ones_like(obligations.may_restore))
    rows = _Row(steps._replace(bid=transposed(book.plan)), None, guide.by_step, obligations)
    state, stepper = State.at_midnight(carried), _Stepper(aged)
    if continuous is None:
        last, done = lax.scan(recomputed(stepper.run_step), state, rows)
    else:
        terms = series[continuous.price], exchange.most_mw(continuous)
        per_interval = aged.structure.intervals.steps_per_settlement
        means = jax.tree.map(lambda v: interval_mean(v, per_interval).T, terms)
        last, done = stepper.run_intervals(state, rows, _Continuous(guide.by_interval, *means))
        trades_mw[continuous.name] = done.position_mw.T - book.plan.export_mw
    if held is None or calls is None or last.carried.promise is None:
        return Traded(last, transposed(done.flows), trades_mw, bid, None)
    promise = last.carried.promise._replace(handover=held.handover)
    last = last._replace(carried=last.carried._replace(promise=promise))
    return Traded(last, transposed(done.flows), trades_mw, bid, calls.served(done.outcome))


def _continuous(participant: Participant) -> Session | None:
    """In which orders are placed interval by interval. That takes a guide."""
    trading, sessions = participant.parts.trading, sessions_of(participant.market.intraday)
    return next((s for s in sessions if s.is_continuous and trading and trading.guide), None)


def _guide(exchange: Exchange, book: Book, continuous: Session | None, nearer: Nearer) -> Guide:
    if exchange.trading.guide is None:
        return Guide()
    book = book._replace(most_mw=None if continuous is None else exchange.most_mw(continuous))
    return exchange.trading.guide(exchange.seen(Known.AT_MIDNIGHT), book, continuous, nearer)


def _switched(is_late: Array, early: Guide, late: Guide) -> Guide:
    def pick(late: Array, early: Array) -> Array:
        rows = is_late[:: len(is_late) // len(late)]
        return jnp.where(jnp.expand_dims(rows, range(1, late.ndim)), late, early)

    return jax.tree.map(pick, late, early)


class _Row(NamedTuple):
    """Gate closure knows only the step's own plan, so the next day's bid starts from its end."""

    step: Step  # with the last auction's plan
    newer: Plan | None
    guidance: Any
    obligation: Obligation | None


class _Done(NamedTuple):
    flows: Flows
    position_mw: Array
    outcome: Any  # an `Outcome`, if reserves are sold


class _Stepper(NamedTuple):
    aged: Participant

    def run_step(self, before: State, row: _Row) -> tuple[State, _Done]:
        (step, newer, guidance, obligation), aged = row, self.aged
        plan, control = step.bid if newer is None else newer, aged.parts.controller
        control = control if obligation is None else bound(control, obligation)
        operator = Operator(control, aged.plant, aged.storage, aged.structure.intervals)
        state, flows = operator.run_step(before, step, plan, plan.export_mw, guidance)
        carried, outcome, drift_mwh = state.carried, None, None
        if obligation is not None:
            state, flows, outcome = answer_call(operator, before, state, step, flows, obligation)
            drift_mwh = obligation.duty.drift_mw * step.hours
            carried = self._estimated(state.carried, step, obligation, drift_mwh)
        carried = _foreseen(carried, aged.storage, plan, step.hours, drift_mwh)
        return state._replace(carried=carried), _Done(flows, plan.export_mw, outcome)

    def _estimated(
        self, carried: Carried, step: Step, obligation: Obligation, drift_mwh: Array
    ) -> Carried:
        """Gate closure expects the mean calls, and a charge that is restored wherever it may be."""
        duty, planned_mwh = obligation.duty, carried.estimated_mwh + drift_mwh
        restores = obligation.may_restore | (_continuous(self.aged) is not None)
        restored_mwh = jnp.clip(planned_mwh, duty.least_mwh, duty.most_mwh)
        planned_mwh = jnp.where(restores, restored_mwh, planned_mwh)
        planned_mwh = jnp.clip(planned_mwh, 0, self.aged.storage.ceiling_mwh)
        estimated_mwh = jnp.where(step.is_before_gate, carried.stored_mwh, planned_mwh)
        return carried._replace(estimated_mwh=estimated_mwh)

    def run_intervals(self, state: State, rows: _Row, trades: _Continuous) -> tuple[State, _Done]:
        storage, trading = self.aged.storage, self.aged.parts.trading

        def run_interval(carry: tuple[State, Array], inputs: tuple) -> tuple[Any, Any]:
            (state, planned_mwh), (rows, own) = carry, inputs
            assert trading is not None and state.carried.foreseen_mwh is not None
            foreseen = state.carried.foreseen_mwh[-1], planned_mwh
            order = trading.order(own.quote, self.aged.plant, storage, foreseen)
            wanted = jax.tree.map(lambda v: v[None], (order(own.index_price), own.most_mw))
            plan = within_cap(rows.step.bid, *wanted)
            planned_mwh += jnp.abs(storage.move_mwh(plan.battery_mw[0], rows.step.hours.sum()))
            state, done = scan_rows(self.run_step, state, rows._replace(newer=plan))
            return (state, planned_mwh), done

        rows = jax.tree.map(lambda v: v.reshape(len(trades.index_price), -1, *v.shape[1:]), rows)
        first = state, state.throughput_mwh
        (last, _), done = lax.scan(recomputed(run_interval), first, (rows, trades))
        return last, jax.tree.map(lambda v: v.reshape(-1, v.shape[-1]), done)


def _foreseen(
    carried: Carried, storage: Storage, plan: Plan, hours: Array, drift_mwh: Array | None
) -> Carried:
    """Each older view of the stored energy moves on by what was planned."""
    if carried.foreseen_mwh is None:
        return carried
    storage, planned_mw = jax.tree.map(lambda leaf: leaf[None], (storage, plan.battery_mw))
    moved_mwh = step_battery(storage, carried.foreseen_mwh[:-1], planned_mw, hours)[1]
    moved_mwh = moved_mwh if drift_mwh is None else moved_mwh + drift_mwh[None]
    newer_mwh = jnp.concatenate([carried.stored_mwh[None], moved_mwh])
    return carried._replace(foreseen_mwh=jnp.where(hours > 0, newer_mwh, carried.foreseen_mwh))
