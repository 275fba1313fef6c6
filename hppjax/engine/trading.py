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
from hppjax.market.intervals import interval_mean
from hppjax.market.intraday import SESSIONS, Session, sessions_of
from hppjax.plant.dynamics import Flows, Storage, step_battery
from hppjax.runtime.checkpoints import recomputed
from hppjax.strategies.stages import Bid, Book, Guide, Nearer, Plan


class Traded(NamedTuple):
    """Series are `(lanes, steps)`."""

    last: State
    flows: Flows
    trades_mw: dict[str, Array]  # sold, by market
    bid: Bid  # with the worst status and gap of the day's solves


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
    continuous, morning, trades_mw = _continuous(aged), None, {}
    # To foresight, a day's continuous prices are one more auction.
    peeks = aged.parts.forecaster.peeks_at_prices
    for session in (s for s in sessions_of(aged.market.intraday) if peeks or not s.is_continuous):
        morning = book if session.first_hour else morning
        before, (book, own) = book, exchange.clear(book, session)
        trades_mw[session.name] = book.plan.export_mw - before.plan.export_mw
        status, gap = jnp.maximum(bid.status, own.status), jnp.maximum(bid.gap, own.gap)
        bid = bid._replace(status=status, gap=gap)

    nearer = Nearer(
        exchange.seen(Known.AN_HOUR_AHEAD), exchange.seen(Known.A_STEP_AHEAD), steps.conditions
    )
    guide = _guide(exchange, book, continuous, nearer)
    if morning is not None:  # the last auction's result is known only for its own hours
        is_late = exchange.clock_hour >= SESSIONS["ida3"].first_hour
        guide = _switched(is_late, _guide(exchange, morning, continuous, nearer), guide)
    rows = steps._replace(bid=transposed(book.plan)), None, guide.by_step
    state = State.at_midnight(carried)
    if continuous is None:
        last, (flows, _) = lax.scan(recomputed(_Stepper(aged).run_step), state, rows)
    else:
        market = series[continuous.price], exchange.most_mw(continuous)
        per_interval = aged.structure.intervals.steps_per_settlement
        means = jax.tree.map(lambda v: interval_mean(v, per_interval).T, market)
        trades = _Continuous(guide.by_interval, *means)
        last, (flows, position_mw) = _Stepper(aged).run_intervals(state, rows, trades)
        trades_mw[continuous.name] = position_mw.T - book.plan.export_mw
    return Traded(last, transposed(flows), trades_mw, bid)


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


class _Stepper(NamedTuple):
    """A row is a step with the last auction's plan, any newer plan, and the step's guidance.

    Gate closure knows only the first, so the next day's bid starts from where that would end.
    """

    aged: Participant

    def run_step(
        self, state: State, row: tuple[Step, Plan | None, Any]
    ) -> tuple[State, tuple[Flows, Array]]:
        (step, newer, guidance), aged = row, self.aged
        plan = step.bid if newer is None else newer
        operator = Operator(
            aged.parts.controller, aged.plant, aged.storage, aged.structure.intervals
        )
        state, flows = operator.run_step(state, step, plan, plan.export_mw, guidance)
        carried = _foreseen(state.carried, aged.storage, plan, step.hours)
        return state._replace(carried=carried), (flows, plan.export_mw)

    def run_intervals(self, state: State, rows: Any, trades: _Continuous) -> tuple[State, Any]:
        storage, trading = self.aged.storage, self.aged.parts.trading

        def run_interval(carry: tuple[State, Array], inputs: tuple) -> tuple[Any, Any]:
            (state, planned_mwh), ((steps, _, guidance), own) = carry, inputs
            assert trading is not None and state.carried.foreseen_mwh is not None
            foreseen = state.carried.foreseen_mwh[-1], planned_mwh
            order = trading.order(own.quote, self.aged.plant, storage, foreseen)
            wanted = jax.tree.map(lambda v: v[None], (order(own.index_price), own.most_mw))
            plan = within_cap(steps.bid, *wanted)
            planned_mwh += jnp.abs(storage.move_mwh(plan.battery_mw[0], steps.hours.sum()))
            state, done = scan_rows(self.run_step, state, (steps, plan, guidance))
            return (state, planned_mwh), done

        rows = jax.tree.map(lambda v: v.reshape(len(trades.index_price), -1, *v.shape[1:]), rows)
        first = state, state.throughput_mwh
        (last, _), done = lax.scan(recomputed(run_interval), first, (rows, trades))
        return last, jax.tree.map(lambda v: v.reshape(-1, v.shape[-1]), done)


def _foreseen(carried: Carried, storage: Storage, plan: Plan, hours: Array) -> Carried:
    """Each older view of the stored energy moves on by what was planned."""
    if carried.foreseen_mwh is None:
        return carried
    storage, planned_mw = jax.tree.map(lambda leaf: leaf[None], (storage, plan.battery_mw))
    moved_mwh = step_battery(storage, carried.foreseen_mwh[:-1], planned_mw, hours)[1]
    newer_mwh = jnp.concatenate([carried.stored_mwh[None], moved_mwh])
    return carried._replace(foreseen_mwh=jnp.where(hours > 0, newer_mwh, carried.foreseen_mwh))
