"""Whole storage problems in numba: the twin of `lowering` and `solver`.

Handing arrays between JAX and `numba_paths` would cost more than the sweep, so this also builds
the chain from the problem's payoff and limits, and prices its path. The tests hold the two to the
same schedules. `on_host.problem_solver` describes the arguments.
"""

import math
from typing import Any

import numpy as np

from hppjax.optimise.chain.numba_paths import Path, new_chain, new_path, solve_chain
from hppjax.optimise.chain.numba_sweeps import (
    CEILING,
    END_HIGH,
    END_LOW,
    END_VALUE,
    INITIAL,
    Chain,
    Sweep,
    sweep_all,
    sweep_list,
)
from hppjax.runtime.numba_lanes import load, next_lanes, save
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array
from hppjax.runtime.simd import (
    Pack,
    Packs,
    any_less,
    if_less,
    larger,
    new_packs,
    size_of,
    slots,
    smaller,
    width_of,
    zero_packs,
)

# The problem's numbers and series, in the order of `on_host.tables_of`. Each knee's three follow.
_FLOOR, _CEILING, _CHARGE_EFFICIENCY, _DISCHARGE_EFFICIENCY, _DECAY, _WEAR = range(6)
_INITIAL, _END_VALUE, _END_LOW, _END_HIGH, _NUMBERS = range(6, 11)
_HOURS, _PRICE, _PREMIUM, _GENERATION, _MUST_RUN, _OUTPUT, _INTAKE = range(7)
_AUXILIARY, _CHARGE, _DISCHARGE, _KNEES = range(7, 11)


@kernel_part
def in_packs(arena: Arena, options: Any, given: Any, found: Any, first: int, stop: int) -> None:
    _solve(arena, zero_packs(options[0]), sweep_all, options, given, found, first, stop)


@kernel_part
def singly(arena: Arena, options: Any, given: Any, found: Any, first: int, stop: int) -> None:
    _solve(arena, options[0], sweep_list, options, given, found, first, stop)


@kernel_part
def _solve(
    arena: Arena,
    zeros: tuple[Pack, ...],
    sweep: Sweep,
    options: Any,
    given: Any,
    found: Any,
    lane: int,
    stop: int,
) -> None:
    tables, outputs, steps = given[2:], found[1:], found[0].shape[1]
    chain, lanes = new_chain(arena, zeros, steps), new_array(arena, (width_of(zeros[0]),), np.int64)
    path, is_first = new_path(arena, chain), True
    numbers = new_packs(arena, _NUMBERS + 2 * len(zeros) + (len(tables) + 4) * steps + 2, zeros[0])
    merit = numbers + _NUMBERS
    series = merit + 2 * len(zeros)
    flows = series + len(tables) * steps
    totals = flows + 4 * steps
    while True:
        used, lane = next_lanes(given[0], lane, stop, lanes)
        if not used:
            return
        load(given[1], lanes, _NUMBERS, numbers)
        for s in range(len(tables)):
            if is_first or len(tables[s]) > 1:
                load(tables[s], lanes, steps, series + s * steps)
        is_first = False
        _build_chain(numbers, series, merit, chain, flows)
        _limit_chain(numbers, series, chain)
        totals[1] = solve_chain(arena, sweep, chain, used, options[1], options[2], path)
        totals[0] = _price(numbers, series, chain, path, flows)
        save(path.loss, lanes, used, found[0])
        save(totals, lanes, used, outputs[0])
        for s in range(4):
            save(flows + s * steps, lanes, used, outputs[1 + s])
        save(path.stored, lanes, used, outputs[5])


@kernel_part
def _build_chain(numbers: Packs, series: Packs, merit: Packs, chain: Chain, wanted: Packs) -> None:
    """`lowering.stairs_of`, and the output beyond which it pays to curtail."""
    count, steps, wear = len(chain.zeros), chain.steps, numbers[_WEAR]
    charge_efficiency, efficiency = numbers[_CHARGE_EFFICIENCY], numbers[_DISCHARGE_EFFICIENCY]
    charge_loss, discharge_loss = 1.0 / charge_efficiency, 1.0 / efficiency
    prices, ends = merit, merit + count
    for t in range(steps):
        now, edges, cost = series + t, chain.edges + t * (count + 1), chain.cost + t * count
        _export_stairs(now, steps, count - 3, prices, ends)
        generation, must_run = now[_GENERATION * steps], now[_MUST_RUN * steps]
        curtailing, start = -now[_PREMIUM * steps], -now[_INTAKE * steps]
        most_in = smaller(now[_CHARGE * steps], generation - start)
        most_out = smaller(now[_DISCHARGE * steps], now[_OUTPUT * steps] - must_run)
        into, out = now[_HOURS * steps] * charge_efficiency, now[_HOURS * steps] * discharge_loss
        dearer, before, output = larger(prices[0], curtailing), -most_in, start
        edges[count], cost[count - 1] = most_in * into, (dearer + wear) * charge_loss
        for k in range(count - 2):
            price, end = prices[k], ends[k]
            cheaper = smaller(larger(curtailing, prices[k + 1]), price)
            stair_end = if_less(price, curtailing, start - must_run, end - generation)
            output = if_less(price, curtailing, output, end)
            within = smaller(larger(stair_end, -most_in), most_out)
            edge = smaller(larger(before, 0.0), within)
            edges[count - 1 - k] = -edge * if_less(0.0, edge, out, into)
            cost[count - 2 - k] = if_less(
                0.0, stair_end, (dearer - wear) * efficiency, (cheaper + wear) * charge_loss
            )
            dearer, before, start = cheaper, within, end
        edges[1], edges[0] = -larger(before, 0.0) * out, -most_out * out
        cost[0], wanted[t] = (dearer - wear) * efficiency, output


@kernel_part
def _export_stairs(now: Packs, steps: int, knees: int, prices: Packs, ends: Packs) -> None:
    """Each falling price of export, and the output at which it ends. The last price is -inf."""
    price, own = now[_PRICE * steps], now + _KNEES * steps
    for k in range(knees):  # sorted as they come
        ends[k] = own[3 * k * steps]
        for j in range(k, 0, -1):
            ends[j], ends[j - 1] = larger(ends[j], ends[j - 1]), smaller(ends[j], ends[j - 1])
        price += own[(3 * k + 1) * steps]
    prices[0], prices[knees + 1], ends[knees] = price, -np.inf, now[_OUTPUT * steps]
    for rank in range(knees):
        price = now[_PRICE * steps]
        for k in range(knees):
            below, above = own[(3 * k + 1) * steps], own[(3 * k + 2) * steps]
            price += if_less(ends[rank], own[3 * k * steps], below, -above)
        end = larger(ends[rank] + now[_AUXILIARY * steps], -now[_INTAKE * steps])
        prices[rank + 1], ends[rank] = price, smaller(end, now[_OUTPUT * steps])


@kernel_part
def _limit_chain(numbers: Packs, series: Packs, chain: Chain) -> None:
    """`lowering.chain_for`."""
    zeros, steps, edges, _, retention, floor, ends = chain
    count, width, hours = len(zeros), width_of(zeros[0]), series + _HOURS * steps
    for t in range(steps):
        retention[t] = 1.0
    for slot in range(width if any_less(0.0, numbers[_DECAY]) else 0):
        kept, kept_for_hours = 1.0, 0.0
        for at in range(slot, steps * width, width):
            if slots(hours)[at] != kept_for_hours:
                kept_for_hours = slots(hours)[at]
                kept = math.exp(-slots(numbers + _DECAY)[slot] * kept_for_hours)
            slots(retention)[at] = kept
    highest, ceiling = numbers[_INITIAL], numbers[_CEILING]
    for t in range(steps):
        highest = smaller(highest * retention[t] + edges[t * (count + 1) + count], ceiling)
        floor[t] = smaller(highest, numbers[_FLOOR])
    ends[CEILING], ends[INITIAL], ends[END_VALUE] = ceiling, numbers[_INITIAL], numbers[_END_VALUE]
    ends[END_LOW] = smaller(larger(numbers[_END_LOW], floor[steps - 1]), ceiling)
    ends[END_HIGH] = smaller(larger(numbers[_END_HIGH], floor[steps - 1]), ceiling)


@kernel_part
def _price(numbers: Packs, series: Packs, chain: Chain, path: Path, flows: Packs) -> Pack:
    """`Problem.best_flows` and `schedule_of`. The wanted output gives way to the flows."""
    steps, charge_loss = chain.steps, 1.0 / numbers[_CHARGE_EFFICIENCY]
    money = numbers[_END_VALUE] * path.stored[steps - 1]
    for t in range(steps):
        now, move = series + t, path.move[t]
        hours = now[_HOURS * steps]
        per_mwh = if_less(move, 0.0, numbers[_DISCHARGE_EFFICIENCY], charge_loss)
        battery_mw = -move * per_mwh / if_less(0.0, hours, hours, 1.0)
        most_mw = now[_GENERATION * steps] + battery_mw
        output_mw = smaller(larger(flows[t], now[_MUST_RUN * steps] + battery_mw), most_mw)
        export_mw = output_mw - now[_AUXILIARY * steps]
        paid = now[_PRICE * steps] * export_mw + now[_PREMIUM * steps] * (output_mw - battery_mw)
        for k in range(len(chain.zeros) - 3):
            knee = now + (_KNEES + 3 * k) * steps
            above_mw = export_mw - knee[0]
            paid -= if_less(above_mw, 0.0, -knee[steps], knee[2 * steps]) * above_mw
        money += (paid - numbers[_WEAR] * size_of(battery_mw)) * hours
        flows[t], flows[steps + t] = larger(0.0, -battery_mw), larger(0.0, battery_mw)
        flows[2 * steps + t], flows[3 * steps + t] = export_mw, most_mw - output_mw
    return money
