"""Sweeps as heat maps, and a search's path over one."""

from typing import Any

import numpy as np

from hppjax.core.errors import InputError, check_choice, check_type
from hppjax.core.labels import unit_of
from hppjax.finance.summary import mean_of, percentile_of
from hppjax.plots.canvas import BLUE, RED, Figure, canvas, legend_below, money_scale
from hppjax.sizing.size import Sizing
from hppjax.sizing.space import SIZE_NAMES, Sizes
from hppjax.sizing.sweep import Sweep

_MOST_WRITTEN_CELLS = 12  # along a side
_MOST_TICKS = 12
_START_MARKERS = "os^Dv"


def sweep(swept: Sweep, x: str | None = None, y: str | None = None) -> Figure:
    """The mean NPV, or without costs the mean profit, over two parameters: a line for one.

    Args:
        swept: From `hppjax.sweep`. Each point shows the best over the parameters not shown.
        x: A name of its grid; by default, the first with several values.
        y: Another; by default, the next.
    """
    check_type("swept", swept, Sweep, "what hppjax.sweep returns")
    chosen = [name for name in (x, y) if name is not None]
    for name in chosen:
        check_choice("parameter", name, swept.grid)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"x and y are both {x!r}. Name two different parameters.")
    rest = iter(name for name in varied_names(swept) if name not in chosen)
    names = [name for name in (x or next(rest, None), y or next(rest, None)) if name]
    names = names or list(swept.grid)[:1]
    grid, values = _reduced(swept, names)
    divisor, unit = money_scale(means := mean_of(values, swept.result), swept.result.currency)
    label = f"Mean {'profit' if swept.appraisal is None else 'NPV'} ({unit})"
    with canvas(3.6 if len(names) == 1 else 4.8) as figure:
        axes = figure.subplots()
        if len(names) == 1:
            _line(axes, grid[0], values / divisor, swept)
            axes.set_ylabel(label)
        else:
            figure.colorbar(_heat_map(axes, grid, means.T / divisor), label=label)
        _name_axes(axes, names, swept.result.currency)
        if hidden := [name for name in varied_names(swept) if name not in names]:
            axes.set_title(f"At the best {' and '.join(hidden)} for each point", loc="right")
    return figure


def varied_names(swept: Sweep) -> list[str]:
    return [name for name, values in swept.grid.items() if len(values) > 1]


def sizing(found: Sizing, surface: Sweep | None = None) -> Figure:
    """The sizes that a search tried, and how its objective rose.

    Args:
        found: From `hppjax.size`.
        surface: A sweep with costs over one or two of the sizes, to draw the path on.
    """
    check_type("found", found, Sizing, "what hppjax.size returns")
    check_type("surface", surface, Sweep | None, "what hppjax.sweep returns")
    path, currency = found.path, found.outcome.result.currency
    names = [name for name in Sizes._fields if np.ptp(path[name])][:2] or ["power_mw"]
    if surface is not None:
        names = varied_names(surface)
        if surface.appraisal is None or not 0 < len(names) < 3 or set(names) - set(SIZE_NAMES):
            raise InputError("surface must be a sweep with costs, over one or two of the sizes.")
    divisor, unit = money_scale(path["objective"], currency)
    points = [path[name] for name in names] + [path["objective"] / divisor] * (len(names) == 1)
    if surface is not None and "duration_hours" in names:  # no battery has no duration
        axis = names.index("duration_hours")
        points[axis] = np.maximum(points[axis], surface.grid["duration_hours"].min())
    best = int(np.argmax(path["objective"]))
    with canvas(6.8) as figure:
        axes, climb = figure.subplots(2, height_ratios=(5, 2))
        axes.set_ylabel(f"Objective ({unit})")
        if surface is not None:
            _surface(figure, axes, surface, names, divisor, unit)
        _name_axes(axes, names, currency)
        marks, labels = [], []
        for start in np.unique(path["start"]):
            own = np.flatnonzero(path["start"] == start)
            style = {"marker": _START_MARKERS[start % len(_START_MARKERS)], "markersize": 5}
            style |= {"color": "black", "markerfacecolor": "white", "linewidth": 0.8}
            style |= {"linewidth": 0} if len(names) == 1 else {}
            marks += axes.plot(*(v[own] for v in points), clip_on=False, **style)
            climb.plot(own + 1, path["objective"][own] / divisor, **style | {"linewidth": 0})
            labels.append(f"Start {start + 1}")
        star = {"color": RED, "markersize": 17, "markeredgecolor": "white", "clip_on": False}
        marks += axes.plot(*(v[best] for v in points), "*", zorder=4, **star)
        risen = np.maximum.accumulate(path["objective"]) / divisor
        marks += climb.step(np.arange(len(risen)) + 1, risen, where="post", color=BLUE, zorder=1)
        climb.set(xlabel="Evaluation (number)", ylabel=f"Objective\n({unit})")
        climb.locator_params("x", integer=True)
        shown = min(len(labels), len(_START_MARKERS))
        legend_below(figure, marks[:shown] + marks[-2:], [*labels[:shown], "Best", "Best so far"])
    return figure


def _reduced(swept: Sweep, names: list[str]) -> tuple[list[np.ndarray], np.ndarray]:
    """The sorted values of `names`, and at each the scenarios of the best point."""
    if not names:
        raise InputError("The sweep has no parameter to show. Give its grid one.")
    values = np.asarray(swept.merit)
    values = np.moveaxis(values, [list(swept.grid).index(n) for n in names], range(len(names)))
    values = values.reshape(*values.shape[: len(names)], -1, values.shape[-1])
    best = np.nan_to_num(mean_of(values, swept.result), nan=-np.inf).argmax(axis=-1)
    values = np.take_along_axis(values, best[..., None, None], axis=-2)[..., 0, :]
    grid, firsts = zip(*(np.unique(swept.grid[n], return_index=True) for n in names), strict=True)
    return list(grid), values[np.ix_(*firsts)]


def _line(axes: Any, x: np.ndarray, values: np.ndarray, swept: Sweep) -> None:
    axes.plot(x, mean_of(values, swept.result), "o-", color=BLUE, markersize=4)
    if values.shape[-1] > 1:
        band = (percentile_of(values, percent, swept.result) for percent in (5, 95))
        axes.fill_between(x, *band, color=BLUE, alpha=0.15, linewidth=0)
        axes.set_title("Shaded: the 5th to the 95th percentile")


def _heat_map(axes: Any, grid: list[np.ndarray], means: np.ndarray) -> Any:
    image = axes.imshow(means, origin="lower", aspect="auto", interpolation="none")
    axes.grid(False)
    for axis, values in zip((axes.xaxis, axes.yaxis), grid, strict=True):
        shown = range(0, len(values), -(-len(values) // _MOST_TICKS))
        axis.set_ticks(shown, [f"{float(f'{values[i]:.4g}'):,.10g}" for i in shown])
    if not np.isfinite(means).any():
        return image
    # Enough decimals to tell the cells apart.
    spread = np.nanmax(means) - np.nanmin(means)
    decimals = int(np.clip(2 - np.floor(np.log10(spread or 1)), 0, 4))
    for (row, column), mean in np.ndenumerate(
        means if max(means.shape) <= _MOST_WRITTEN_CELLS else []
    ):
        shade = "white" if image.norm(mean) < 0.55 else "black"
        text = f"{mean:z,.{decimals}f}" if np.isfinite(mean) else "failed"
        axes.text(column, row, text, ha="center", va="center", color=shade, size="small")
    row, column = np.unravel_index(np.nanargmax(means), means.shape)
    corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2
    axes.plot(column + corners[0], row + corners[1], color=RED, linewidth=2.5, clip_on=False)
    axes.set_title("Framed: the best")
    return image


def _surface(
    figure: Figure, axes: Any, surface: Sweep, names: list[str], divisor: float, unit: str
) -> None:
    from matplotlib import colormaps

    grid, values = _reduced(surface, names)
    means = mean_of(values, surface.result) / divisor
    if len(names) == 1:
        axes.plot(grid[0], means, ".-", color=BLUE, linewidth=2, alpha=0.4)
        axes.set_title("Line: the mean NPV, straight between the points of a coarse grid")
    elif np.isfinite(means).any():
        # Levels crowd towards the top, which is where the answer is.
        low, high = np.nanmin(means), np.nanmax(means)
        levels = high - max(high - low, 1e-9) * np.linspace(1, 0, 13) ** 2
        colours = colormaps["viridis"](np.linspace(0.15, 1, 12))
        filled = axes.contourf(*grid, means.T, levels, colors=colours)
        decimals = int(np.clip(-np.floor(np.log10(levels[-1] - levels[-3])), 0, 6))
        figure.colorbar(filled, label=f"Mean NPV ({unit})", format=f"{{x:z,.{decimals}f}}")
        axes.grid(False)


def _name_axes(axes: Any, names: list[str], currency: str) -> None:
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=False):
        axis.set_label_text(f"{name} ({unit_of(name, currency) or 'no unit'})")
