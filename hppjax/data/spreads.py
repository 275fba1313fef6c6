"""How far the up and down prices have lately been from spot, as far as gate closure knows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hppjax.core.lanes import ratio
from hppjax.core.parameters import Numbers
from hppjax.market.product import Series


class Spreads(NamedTuple):
    """Fading sums, `(3, lanes)`: of the two spreads times hours, and of the hours."""

    at_midnight: Array
    at_gate: Array

    @classmethod
    def unknown(cls, lanes: int) -> "Spreads":
        return cls(jnp.zeros((3, lanes)), jnp.zeros((3, lanes)))

    def after(
        self, day: Series, step_hours: Array, is_before_gate: Array, memory_days: Numbers
    ) -> "Spreads":
        up, down = day["up_price"] - day["spot_price"], day["spot_price"] - day["down_price"]
        terms = jnp.stack([jnp.maximum(up, 0), jnp.maximum(down, 0), jnp.ones_like(up)])
        terms *= step_hours[None]
        faded = self.at_midnight * jnp.exp(-1 / memory_days)[None]
        known = jnp.where(is_before_gate[None, None], terms, 0)
        return Spreads(faded + terms.sum(axis=-1), faded + known.sum(axis=-1))

    @property
    def means(self) -> tuple[Array, Array]:
        """Up and down, `(lanes, 1)`. Zero while nothing is known."""
        up, down, hours = self.at_gate[..., None]
        return ratio(up, hours), ratio(down, hours)
