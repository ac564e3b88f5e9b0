"""The two legs of a swap, from an exposure on a grid."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.market.discount import Discount
from jaxcredit.market.schedule import Schedule
from jaxcredit.models.laws import Exposure
from jaxcredit.numerics.grid import Grid


class LegWeights(NamedTuple):
    """The legs as linear maps: of the payout, and of the outstanding and rated values plus a constant."""

    payout: Float[Any, "*swap time"]
    outstanding: Float[Any, "*swap time"]
    rated: Float[Any, "*swap time"]
    constant: Float[Any, "*swap"]

    def legs(self, exposure: Exposure) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """The protection leg and the annuity, with the exposure's axes before the swaps'."""
        assert exposure.payout is not None
        annuity = exposure.outstanding @ self.outstanding.T
        if exposure.rated is not None:
            annuity += exposure.rated @ self.rated.T
        return exposure.payout @ self.payout.T, annuity + jnp.broadcast_to(self.constant, annuity.shape)


@functools.lru_cache(maxsize=1024)
def _quadrature(grid: Grid, schedule: Schedule) -> tuple[np.ndarray, ...]:
    periods = (schedule.start, schedule.end)
    plain, accrual = grid.integration(*periods), grid.integration(*periods, schedule.origin)
    return grid.up_to(schedule.maturity), plain, accrual, grid.interpolation(schedule.end)


def leg_weights(grid: Grid, schedule: Schedule, discount: Discount, accrued: bool = True) -> LegWeights:
    """Premium accrued at default is integrated by parts, which cancels the coupons' point values:

    Σ ∫ accrual·E[D·(−dN)] = Σ [accrual·F] at the periods' ends + ∫ (slope·F − accrual·G) dt,
    where F = E[D·N] and G = E[D·r·N].
    """
    whole, plain, accrual, at_ends = _quadrature(grid, schedule)
    factor = discount.factor(grid.times)
    nothing: Any = np.zeros(grid.size)
    if not schedule.end.size:
        return LegWeights(factor * whole, factor * whole, nothing, np.zeros(()))
    outstanding, rated, constant, steps = nothing, nothing, np.zeros(()), np.zeros_like(schedule.end)
    if accrued:
        rated = -schedule.slope * factor * accrual
        outstanding = schedule.slope * factor * plain + discount.forward(grid.times) * rated
        opening = schedule.slope * (schedule.start - schedule.origin)
        steps = np.append(opening[1:], 0.0) - schedule.slope * (schedule.end - schedule.origin)
        constant = constant + opening[0]
    if np.abs(steps + schedule.fraction).max() > 1e-14 or (schedule.pay != schedule.end).any():
        coupons = schedule.fraction * discount.factor(schedule.pay)
        outstanding = outstanding + (coupons + steps * discount.factor(schedule.end)) @ at_ends
        # the regime's rate over the payment lag
        rated = rated - (coupons * (schedule.pay - schedule.end)) @ at_ends
    if schedule.rebate:
        constant = constant - schedule.rebate * discount.factor(np.array([schedule.settlement]))[0]
    return LegWeights(factor * whole, outstanding, rated, constant)
