"""The method of `interior_point` for one programme, in numba: the bound in branch-and-bound."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.convex.accuracy import DOUBLE, ROUNDINGS, STEP_FRACTION
from hppjax.runtime.host import compiled

_BARRIER, _RESIDUAL, _SLACK, _, _LEAST_STIFFNESS, _LEAST_PIVOT, _DAMPING = DOUBLE
_ROUNDING = ROUNDINGS * float(np.finfo(np.float64).eps)
_MOST_ITERATIONS = 100


class HostProgramme(NamedTuple):
    """A `Programme` of one lane, flat, its matrix by columns with rising rows."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    target: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    low: np.ndarray
    high: np.ndarray


@compiled
def solve_on_host(lp: HostProgramme, high: np.ndarray, cutoff: float, start_power: float) -> tuple:
    """Solve with other upper bounds. Returns `x`, its value, and a proven lower bound.

    The value is infinite if no solution was found, or the bound reached `cutoff` first.
    """
    count, width = len(high), high - lp.low
    slope = width * (lp.cost + lp.curvature * (lp.low + width / 2))
    barrier = (1 + np.abs(slope).max()) ** start_power
    near = 2 * barrier / (2 * barrier + np.abs(slope) + np.sqrt(slope**2 + 4 * barrier**2))
    # Row 0 is each variable's distance from its lower bound, as a share; row 1 from its upper.
    share = np.stack((np.where(slope > 0, near, 1 - near), np.where(slope > 0, 1 - near, near)))
    price, duals = barrier / share, np.zeros(len(lp.target))
    x, dual, give, bound = np.empty(count), np.empty(count), np.empty(count), -np.inf
    move, price_move, aim = np.empty(count), np.empty((2, count)), np.empty((2, count))
    best_x, least_error = x.copy(), np.inf

    for _ in range(_MOST_ITERATIONS):
        reduced, lagrangian = lp.cost - _transposed_times(lp, duals), (lp.target * duals).sum()
        for j in range(count):
            x[j] = lp.low[j] + width[j] * share[0, j]
            dual[j] = width[j] * (reduced[j] + lp.curvature[j] * x[j]) - price[0, j] + price[1, j]
            size = price[0, j] + price[1, j]
            for k in range(lp.starts[j], lp.starts[j + 1]):
                size += width[j] * abs(lp.values[k] * duals[lp.rows[k]])
            dual[j] *= abs(dual[j]) > _ROUNDING * size
            stiffness = price[0, j] / share[0, j] + price[1, j] / share[1, j]
            give[j] = 1 / (stiffness + lp.curvature[j] * width[j] ** 2 + _LEAST_STIFFNESS)
            # Any duals give a bound, since each variable alone can be minimised over its box.
            free = -reduced[j] / max(lp.curvature[j], 1e-300)
            least = min(max(free, lp.low[j]), high[j])
            lagrangian += (reduced[j] + lp.curvature[j] * least / 2) * least
        primal, barrier = lp.target - _times(lp, x), (share * price).mean()
        error = max(barrier / _BARRIER, max(np.abs(primal).max(), np.abs(dual).max()) / _RESIDUAL)
        if lagrangian > bound:
            bound = lagrangian
        if error < least_error:
            best_x[:], least_error = x, error
        if bound >= cutoff:
            return best_x, np.inf, bound
        if not error > 1:
            break

        band = _factorised(lp, width**2 * give)
        aim[:] = 0
        for is_corrector in (False, True):
            pull = aim / share - price
            push = dual - pull[0] + pull[1]
            duals_move = _solved(band, primal + _times(lp, width * give * push))
            move[:] = give * (width * _transposed_times(lp, duals_move) - push)
            primal_rate, dual_rate = 0.0, 0.0
            for side, sign in enumerate((1.0, -1.0)):
                for j in range(count):
                    rate = sign * move[j] / share[side, j]
                    price_move[side, j] = pull[side, j] - price[side, j] * rate
                    primal_rate = max(primal_rate, -rate)
                    dual_rate = max(dual_rate, -price_move[side, j] / price[side, j])
            if lp.curvature.max() > 0:
                primal_rate = dual_rate = max(primal_rate, dual_rate)
            fraction = STEP_FRACTION if is_corrector else 1.0
            moves = np.stack((move, -move))
            next_share = share + fraction / max(primal_rate, fraction) * moves
            next_price = price + fraction / max(dual_rate, fraction) * price_move
            centring = ((next_share * next_price).mean() / barrier) ** 3
            aim[:] = max(barrier * centring, _BARRIER / 10) - moves * price_move
        share, price = next_share, next_price
        duals += fraction / max(dual_rate, fraction) * duals_move

    value = ((lp.cost + lp.curvature * best_x / 2) * best_x).sum()
    return best_x, value if least_error < _SLACK else np.inf, bound


@compiled
def _times(lp: HostProgramme, x: np.ndarray) -> np.ndarray:
    product = np.zeros(len(lp.target))
    for j in range(len(x)):
        for k in range(lp.starts[j], lp.starts[j + 1]):
            product[lp.rows[k]] += lp.values[k] * x[j]
    return product


@compiled
def _transposed_times(lp: HostProgramme, y: np.ndarray) -> np.ndarray:
    product = np.zeros(len(lp.cost))
    for j in range(len(product)):
        for k in range(lp.starts[j], lp.starts[j + 1]):
            product[j] += lp.values[k] * y[lp.rows[k]]
    return product


@compiled
def _factorised(lp: HostProgramme, weights: np.ndarray) -> np.ndarray:
    """LDLᵀ of the normal equations, by rotations. `band[i, d]` is `L[i + d, i]`, or `D[i]`."""
    used = np.flatnonzero(lp.starts[:-1] < lp.starts[1:])
    last_row, reach = 0, 0
    for j in used:
        last_row = max(last_row, lp.rows[lp.starts[j + 1] - 1])
        reach = max(reach, last_row - lp.rows[lp.starts[j]])
    band, column = np.zeros((len(lp.target) + reach, reach + 1)), np.zeros(len(lp.target))
    band[:, 0], last_row = _LEAST_PIVOT, 0
    for j in used:
        for k in range(lp.starts[j], lp.starts[j + 1]):
            band[lp.rows[k], 0] += _DAMPING * weights[j] * lp.values[k] ** 2
    for j in used:
        for k in range(lp.starts[j], lp.starts[j + 1]):
            column[lp.rows[k]], last_row = lp.values[k], max(last_row, lp.rows[k])
        weight = weights[j]
        for i in range(lp.rows[lp.starts[j]], last_row + 1):
            value, column[i] = column[i], 0
            if value != 0:
                pivot = band[i, 0] + weight * value * value
                kept, taken, band[i, 0] = band[i, 0] / pivot, weight * value / pivot, pivot
                for d in range(1, last_row - i + 1):
                    entry, old = column[i + d], band[i, d]
                    column[i + d], band[i, d] = entry - value * old, kept * old + taken * entry
                weight *= kept
    return band


@compiled
def _solved(band: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    y = np.zeros(len(band))
    y[: len(right_side)] = right_side
    for i in range(len(right_side)):
        for d in range(1, band.shape[1]):
            y[i + d] -= band[i, d] * y[i]
    for i in range(len(right_side) - 1, -1, -1):
        y[i] /= band[i, 0]
        for d in range(1, band.shape[1]):
            y[i] -= band[i, d] * y[i + d]
    return y[: len(right_side)]
