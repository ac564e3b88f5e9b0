"""CDS quotes against a model's survival curves: errors, and the hazard rates that remove them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcredit.calibration.space import Levels
from jaxcredit.market.contracts import Contracts, Day
from jaxcredit.market.piecewise import overlaps
from jaxcredit.market.quotes import Curves
from jaxcredit.models.laws import Runoff, default_rate
from jaxcredit.numerics.arrays import on_host
from jaxcredit.numerics.grid import Grid, make_grid
from jaxcredit.numerics.roots import newton
from jaxcredit.numerics.special import decay_integral
from jaxcredit.products.legs import LegWeights, leg_weights


class CurveQuotes(NamedTuple):
    """Gaps hold harmless numbers."""

    coupon: Float[Any, "name tenor"]
    upfront: Float[Any, "name tenor"]
    recovery: Float[Any, "name"]
    quoted: Bool[Any, "name tenor"]
    years: Float[Any, "name tenor"]

    def scaled(self, factors: Float[Any, "tenor"]) -> "CurveQuotes":
        return self._replace(coupon=self.coupon * factors[None], upfront=self.upfront * factors[None])

    def rough_spreads(self) -> Float[Array, "name tenor"]:
        """The par spreads; where there is an upfront, near enough to serve as a scale."""

        def again(_: int, spread: Array) -> Array:
            annuity = decay_integral(spread / (1 - self.recovery[:, None]) + 0.02, self.years)
            return jnp.clip(self.coupon + self.upfront / annuity, 1e-8, 100.0)

        return jax.lax.fori_loop(0, 8, again, jnp.asarray(self.coupon))

    def levels(self, spreads: Float[Array, "name tenor"]) -> Levels:
        hazard = spreads / (1 - self.recovery[:, None])
        order = jnp.cumsum(self.quoted, axis=1)
        short, long = (
            jnp.sum(jnp.where(self.quoted & (order == k), hazard, 0.0), 1) for k in (1, order[:, -1:])
        )
        level = jnp.exp(jnp.mean(jnp.log(hazard), axis=1, where=self.quoted))
        return Levels(short, long, level, level.mean())


def curve_quotes(curves: Curves, contracts: Contracts, rows: Any, columns: Any = slice(None)) -> CurveQuotes:
    quoted = contracts.quoted[rows][:, columns]
    coupon, upfront = (
        np.where(quoted, x[rows][:, columns], y) for x, y in ((curves.spreads, 0.01), (curves.upfronts, 0))
    )
    years = np.broadcast_to(np.maximum(curves.tenors[columns], 0.1), quoted.shape)
    return CurveQuotes(coupon, upfront, curves.recovery[rows], quoted, years)


class CurveLegs(eqx.Module):
    """The legs of each tenor's contract, valued at settlement, as linear maps of a runoff on `grid`."""

    grid: Grid
    weights: LegWeights

    def legs(self, runoff: Runoff, recovery: Float[Array, "name"]) -> tuple[Array, Array]:
        protection, annuity = self.weights.legs(runoff)
        return (1 - recovery[:, None]) * protection, annuity

    def errors(
        self, runoff: Runoff, recovery: Array, quotes: CurveQuotes, spreads: Array
    ) -> Float[Array, "name tenor"]:
        """Model spread / market spread − 1, and 0 at gaps."""
        protection, annuity = self.legs(runoff, recovery)
        return jnp.where(
            quotes.quoted, ((protection - quotes.upfront) / annuity - quotes.coupon) / spreads, 0.0
        )

    def hazards(
        self, knots: Float[Any, "tenor"], runoff: Runoff, recovery: Array, quotes: CurveQuotes
    ) -> Float[Array, "name tenor"]:
        """The piecewise-constant rates which, added to each name's runoff, reprice its quotes.

        They may be negative.
        """
        spans = overlaps(knots[:-1], self.grid.times)

        def solve(runoff: Runoff, recovery: Array, quotes: CurveQuotes) -> Array:
            runoff, recovery, quotes = jax.tree.map(lambda x: x[None], (runoff, recovery, quotes))
            quoted = quotes.quoted[0]
            later = jnp.cumsum(quoted[::-1])[::-1] > 0

            def misfit(rates: Float[Array, "tenor"]) -> Array:
                both = jax.tree.map(lambda x: x * jnp.exp(-rates @ spans)[None], runoff)
                errors = self.errors(default_rate(self.grid, both), recovery, quotes, jnp.ones(()))[0]
                return jnp.where(
                    quoted, errors, rates - jnp.where(later, jnp.roll(rates, -1), jnp.roll(rates, 1))
                )

            return newton(misfit, jnp.zeros(len(knots)))

        return jax.vmap(solve)(runoff._replace(payout=None), recovery, quotes)


def curve_legs(grid: Grid, days: Sequence[Day], columns: Any = slice(None)) -> CurveLegs:
    """With a first axis for the days.

    Legs are integrated on a finer grid, which knows every knot and maturity.
    """

    def of_day(day: Day) -> LegWeights:
        schedules, discount = np.array(day.schedules)[columns], on_host(day.discount)
        breaks = [*grid.edges, *(knot for knot in discount.knots if knot < grid.horizon)]
        fine = make_grid([*breaks, *(time for each in schedules for time in (each.maturity, each.horizon))])
        lift, rows = grid.interpolation(fine.times), []
        for schedule in schedules:
            weights = leg_weights(fine, schedule, discount)
            settled = float(discount.factor(np.array([schedule.settlement]))[0])
            rows.append(
                [np.asarray(x) @ lift / settled for x in weights[:3]]
                + [np.asarray(weights.constant) / settled]
            )
        return LegWeights(*map(np.array, zip(*rows, strict=True)))

    return CurveLegs(grid, LegWeights(*map(np.array, zip(*map(of_day, days), strict=True))))


def horizon_of(days: Sequence[Day]) -> float:
    """In whole years, so that nearby dates share a compiled function."""
    return float(np.ceil(max(day.schedules[-1].horizon for day in days) - 1e-9))
