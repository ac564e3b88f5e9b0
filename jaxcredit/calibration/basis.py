"""How raw quotes become the ones that are fitted: the index basis, and the curve of a pool of equal names."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcredit.calibration.curve_legs import CurveLegs, CurveQuotes
from jaxcredit.calibration.objective import Market
from jaxcredit.market.piecewise import overlaps
from jaxcredit.models.laws import Runoff, default_rate
from jaxcredit.numerics.roots import newton

Adjusted = tuple[Market, Float[Array, "tenor"]]
"""The quotes to fit, and the factor applied at each tenor."""


class AsQuoted(eqx.Module):
    def __call__(self, market: Market) -> Adjusted:
        return market, jnp.ones(market.curves.coupon.shape[1])


class EqualNames(eqx.Module):
    """Each name's curve is the index's. With no index quote, the tranches' sum gives the starting scale."""

    shares: Float[Any, "tenor quote"]

    def __call__(self, market: Market) -> Adjusted:
        coupon, upfront = (self.shares @ market.running)[None], (self.shares @ market.upfront)[None]
        return AsQuoted()(market._replace(curves=market.curves._replace(coupon=coupon, upfront=upfront)))


class Basis(eqx.Module):
    """Scales every constituent quote so that the names' own curves add up to each quoted index.

    There is a factor for each index tenor, linear between those and flat outside.
    """

    legs: CurveLegs
    index_legs: CurveLegs
    knots: Float[Any, "tenor"]
    indices: Int[Any, "index"]
    spread_out: Float[Any, "index tenor"]

    def __call__(self, market: Market) -> Adjusted:
        quotes, grid = market.curves, self.legs.grid

        def scaled(factors: Float[Array, "index"]) -> CurveQuotes:
            return quotes.scaled(factors @ self.spread_out)

        def misfit(factors: Float[Array, "index"]) -> Array:
            sure = Runoff(jnp.ones((len(quotes.recovery), grid.size)), None, None)
            rates = self.legs.hazards(self.knots, sure, quotes.recovery, scaled(factors))
            alive = Runoff(jnp.exp(-rates @ overlaps(self.knots[:-1], grid.times)), None, None)
            protection, annuity = (
                x.mean(0) for x in self.index_legs.legs(default_rate(grid, alive), quotes.recovery)
            )
            return (protection - market.upfront[self.indices]) / annuity - market.running[self.indices]

        factors = newton(misfit, jnp.ones(len(self.indices)))
        return market._replace(curves=scaled(factors)), factors @ self.spread_out
