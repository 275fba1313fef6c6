"""The reserves of `solve_dispatch`: their checks, and what the storage problem sees of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.core.errors import InputError, check_type
from hppjax.core.lanes import along_steps
from hppjax.core.parameters import (
    POWER,
    Numbers,
    Range,
    first_false,
    in_range,
    is_known_zero,
    is_traced,
    recheck,
    replace_unchecked,
)
from hppjax.market.reserve_product import ReserveProduct, needs_of
from hppjax.market.zone_reserves import checked_reserves
from hppjax.optimise.reserves import Reserve

# The arguments that hold a series for each product, by its name.
BY_PRODUCT = {
    "reserve_prices": Range("a finite price per MW and hour"),
    "reserve_market_mw": POWER,
}
BLOCK_OPENINGS = "opens_block"  # likewise, but worked out here: 1 or 0
_ROUNDING_HOURS = 0.01


class _Blocks(NamedTuple):
    opens: Numbers  # of each step, like the next
    fits: Numbers


def reserve_arguments(reserves: object, series: dict[str, Any]) -> dict[str, Any]:
    """The products as `reserves`, and each of the `series` of `BY_PRODUCT`. Nothing if none."""
    products = recheck(checked_reserves(reserves))
    names = [product.name for product in products]
    numbers: dict[str, Any] = {"reserves": tuple(map(_without_idle_rates, products))}
    for argument, allowed in BY_PRODUCT.items():
        given = {} if series[argument] is None else series[argument]
        check_type(argument, given, Mapping, "a dictionary of series, by each product's name")
        for name in (name for name in given if name not in names):
            raise InputError(
                f"{argument} has {name!r}, but reserves has no product of that name. Add an "
                "hppjax.ReserveProduct for it, or leave it out."
            )
        numbers[argument] = {k: allowed.read(f"{argument}[{k!r}]", v) for k, v in given.items()}
    for name in (name for name in names if name not in numbers["reserve_prices"]):
        raise InputError(
            f"The reserve {name!r} has no price. Give reserve_prices={{{name!r}: ...}}, in money "
            "per MW and hour."
        )
    return numbers if products else {}


def block_openings(
    products: tuple[ReserveProduct, ...], step_hours: Numbers, steps: int
) -> dict[str, Numbers]:
    """For the products whose blocks may be longer than a step."""
    xp = jnp if is_traced(step_hours) else np
    hours = lax.stop_gradient(step_hours) if xp is jnp else np.asarray(step_hours, float)
    hours = xp.broadcast_to(hours, (*hours.shape[:-1], steps))
    openings = {}
    for product in products:
        opens, fits = _blocks(product, hours, xp)
        if xp is np and (wrong := first_false(fits)) is not None:
            end = hours.cumsum(axis=-1)[wrong]
            raise InputError(
                f"Step {wrong[-1]} runs from hour {end - hours[wrong]:g} to hour {end:g}, across "
                f"the end of a block of {product.name!r}. Its blocks last {product.block_hours:g} "
                "hours from the first step: split that step, or change block_hours."
            )
        if xp is jnp or not np.all(opens | (hours == 0)):
            openings[product.name] = opens.astype(hours.dtype)
    return openings


def valid_reserves(numbers: dict[str, Any]) -> list[Array]:
    """The traced twin of the checks above. Lanes are the first axis of each mask."""
    products, hours = numbers["reserves"], numbers["step_hours"]
    masks = [in_range(*products), *(_blocks(product, hours, jnp).fits for product in products)]
    return masks + [
        allowed.holds(series) for k, allowed in BY_PRODUCT.items() for series in numbers[k].values()
    ]


def reserves_of(numbers: dict[str, Any]) -> dict[str, Reserve]:
    """For lanes."""
    return {product.name: _reserve_of(product, numbers) for product in numbers["reserves"]}


def _reserve_of(product: ReserveProduct, numbers: dict[str, Any]) -> Reserve:
    name, along = product.name, along_steps(product)
    price, most_mw = numbers["reserve_prices"][name], numbers["reserve_market_mw"].get(name)
    if product.activation_price != "none":
        for sign, rate in ((1, along.up_activation), (-1, along.down_activation)):
            price = price if rate is None else price + sign * rate * numbers["price"]
    if most_mw is not None and along.market_share is not None:
        most_mw = most_mw * along.market_share
    opens = numbers[BLOCK_OPENINGS].get(name)
    return Reserve(
        needs_of(product),
        price,
        None if opens is None else opens > 0,
        most_mw,
        product.up_activation,
        product.down_activation,
    )


def _without_idle_rates(product: ReserveProduct) -> ReserveProduct:
    """One number that is zero becomes None. An array may still give the batch its shape."""
    rates = {name: getattr(product, name) for name in ("up_activation", "down_activation")}
    idle = [name for name, rate in rates.items() if not np.ndim(rate) and is_known_zero(rate)]
    return replace_unchecked(product, **dict.fromkeys(idle))


def _blocks(product: ReserveProduct, hours: Numbers, xp: Any) -> _Blocks:
    """A step fits if it lies within one block, or holds whole ones."""
    length, ends = product.block_hours, xp.cumsum(hours, axis=-1)
    starts, rounding = ends - hours, xp.minimum(hours / 4, _ROUNDING_HOURS)
    opens, closes = (abs(at - length * xp.round(at / length)) < rounding for at in (starts, ends))
    is_within = (starts + rounding) // length == (ends - rounding) // length
    return _Blocks(opens, is_within | (opens & closes) | (hours == 0))
