"""Stripping piecewise-constant hazard rates from quotes: all curves at once, a tenor at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit.engines import isda
from jaxcredit.engines.results import Code
from jaxcredit.errors import InputError
from jaxcredit.market.contracts import Day
from jaxcredit.market.dates import tenor_label
from jaxcredit.market.discount import CirRate, Discount
from jaxcredit.numerics.batching import chunk_rows, in_chunks, over_devices


class Rows(NamedTuple):
    coupon: Float[Any, "curve tenor"]
    upfront: Float[Any, "curve tenor"]
    recovery: Float[Any, "curve"]
    quoted: Bool[Any, "curve tenor"]
    which: Int[Any, "curve"]


class Stripped(NamedTuple):
    hazard: Float[Any, "curve tenor"]
    """The rate up to each knot. A gap takes the rate of the next quote; a failed curve is NaN."""
    spread: Float[Any, "curve tenor"]
    """The par spread of each quoted contract."""
    annuity: Float[Any, "curve tenor"]
    code: Int[Any, "curve tenor"]


class Ladder(NamedTuple):
    """For each tenor and day: the segments whose hazard is `known` by then, and those still `open`."""

    known: isda.Terms
    open: isda.Terms
    settled: Float[Array, "tenor day"]
    rebate: Float[Array, "tenor day"]


class Cuts(eqx.Module):
    """A `Ladder` before discounting, with a column for each tenor of each day."""

    known: isda.Segments
    open: isda.Segments
    settlement: Float[Any, "tenor day"]
    rebate: Float[Any, "tenor day"]

    def __init__(self, days: Sequence[Day], quoted: np.ndarray) -> None:
        for day in days:
            if isinstance(day.discount, CirRate) or day.discount.regime_rates is not None:
                raise InputError("the ISDA standard model needs a flat rate or a curve; give one of those")
        count = quoted.shape[1]
        after = np.maximum.accumulate(np.where(quoted, np.arange(1, count + 1), 0), axis=1)
        firsts = np.where(quoted, np.pad(after, ((0, 0), (1, 0)))[:, :-1], np.arange(count)).min(0)
        parts: tuple[list, list] = ([], [])
        for tenor, first in enumerate(firsts):
            for day in days:
                segments = isda.cut(day.schedules[tenor], day.discount.knots, day.knots[:-1].tolist())
                for part, chosen in zip(
                    parts, (segments.piece < first, segments.piece >= first), strict=True
                ):
                    part.append(isda.Segments(*(field[chosen] for field in segments)))
        self.known, self.open = (isda.side_by_side(part, 4) for part in parts)
        self.settlement, self.rebate = (
            np.array([[getattr(schedule, key) for schedule in day.schedules] for day in days]).T
            for key in ("settlement", "rebate")
        )

    def ladder(self, discount: Discount) -> Ladder:
        shape = self.rebate.shape
        known, open_ = (
            jax.tree.map(lambda x: x.reshape(-1, *shape).swapaxes(0, 1), isda.discounted(part, discount))
            for part in (self.known, self.open)
        )
        return Ladder(known, open_, discount.factor(self.settlement.ravel()).reshape(shape), self.rebate)

    def of_day(self, day: int) -> "Cuts":
        return jax.tree.map(lambda x: x[:, day :: self.rebate.shape[1]], self)


def strip(ladder: Ladder, rows: Rows, devices: tuple) -> Stripped:
    """Differentiable, implicitly, in the quotes, the recoveries and the discounting."""

    def some(ladder: Ladder, rows: Rows) -> Stripped:
        return in_chunks(lambda part: _strip(ladder, part), rows, chunk_rows(256))

    return over_devices(some, ladder, rows, devices)


def _strip(ladder: Ladder, rows: Rows) -> Stripped:
    count, fraction = rows.coupon.shape[1], 1 - rows.recovery
    which = rows.which if ladder.rebate.shape[1] > 1 else None
    pieces = jnp.arange(count, dtype=jnp.int32)

    def next_tenor(state: tuple[Array, Array], tenor: tuple) -> tuple[tuple[Array, Array], tuple]:
        (hazard, first), (rung, piece, coupon, upfront, quoted) = state, tenor
        factor, rebate = (x[0] if which is None else x[which] for x in (rung.settled, rung.rebate))
        coupon, upfront = jnp.where(quoted, coupon, 0.01), jnp.where(quoted, upfront, 0.0)
        before = isda.advance(isda.today(fraction), rung.known, hazard, which, padded=True)

        def extended(rate: Float[Array, "curve"]) -> Float[Array, "piece curve"]:
            return jnp.where(pieces[:, None] >= first[None], rate[None], hazard)

        def legs(rate: Float[Array, "curve"]) -> tuple[Array, Array]:
            found = isda.advance(before, rung.open, extended(rate), which, padded=True)
            return fraction * found.protection / factor, found.annuity / factor - rebate

        def value(rate: Float[Array, "curve"]) -> Float[Array, "curve"]:
            protection, annuity = legs(rate)
            return jnp.where(quoted, protection - coupon * annuity - upfront, 0.0)

        rate, code = isda.implied_hazard(value, (coupon + upfront / 4) / fraction)
        protection, annuity = legs(rate)
        state = jnp.where(quoted[None], extended(rate), hazard), jnp.where(quoted, piece + 1, first)
        return state, (protection / annuity, annuity, code)

    start = jnp.zeros(rows.coupon.shape[::-1]), jnp.zeros(len(fraction), jnp.int32)
    tenors = (ladder, pieces, rows.coupon.T, rows.upfront.T, rows.quoted.T)
    (hazard, _), (spread, annuity, code) = jax.lax.scan(next_tenor, start, tenors)
    poison = jnp.where((code == 0).all(0) & rows.quoted.any(1), 1.0, jnp.nan)[:, None]
    return Stripped(hazard.T * poison, spread.T * poison, annuity.T * poison, code.T)


def strip_status(codes: np.ndarray, tenors: np.ndarray) -> str:
    """What one curve's codes mean."""
    for column in np.flatnonzero(codes)[:1]:
        quote = f"the {tenor_label(tenors[column])} quote"
        if codes[column] == Code.NEGATIVE_HAZARD:
            return f"{quote} implies a negative hazard rate: it is too low beside the shorter tenors"
        return f"{quote} is too high for any hazard rate, given the recovery and the shorter tenors"
    return "ok"
