"""Premium schedules, as times in years."""

import dataclasses
import datetime as dt
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.market import dates
from jaxcredit.market.calendars import DAY, WEEKENDS, Holidays, add_business_days, following

_BY_PERIOD = ("start", "end", "origin", "pay", "fraction")
_SINGLE = ("maturity", "slope", "rebate", "settlement")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Schedule:
    """Premium periods, which tile the time from 0, or `begin`, to `maturity`. Empty ones may pad the front.

    A period's `fraction` is paid at `pay` if nothing has defaulted by `end`. A default at t in
    (`start`, `end`] pays `slope`·(t − `origin`). The seller refunds `rebate` at `settlement`.
    With no periods, the premium is paid continuously.
    """

    maturity: Any
    start: Float[Any, "period"]
    end: Float[Any, "period"]
    origin: Float[Any, "period"]
    pay: Float[Any, "period"]
    fraction: Float[Any, "period"]
    slope: Any = 1.0
    rebate: Any = 0.0
    settlement: Any = 0.0
    begin: Any = None
    """Where protection starts, if not today."""

    @property
    def horizon(self) -> float:
        """The last time at which survival matters."""
        return self.maturity


def stacked(schedules: Sequence[Schedule], periods: int) -> Schedule:
    """A row a schedule, each padded to this many periods."""
    begins = np.array([each.begin or 0.0 for each in schedules])
    table = np.zeros((len(_BY_PERIOD), len(schedules), periods))
    table[:-1] = begins[:, None]
    for row, each in enumerate(schedules):
        table[:, row, periods - len(each.end) :] = [getattr(each, key) for key in _BY_PERIOD]
    numbers = {key: np.array([getattr(each, key) for each in schedules], float) for key in _SINGLE}
    by_period = dict(zip(_BY_PERIOD, table, strict=True))
    return Schedule(**numbers, **by_period, begin=begins if begins.any() else None)


def period_count(maturity: Any, frequency: Any) -> Any:
    return np.maximum(1, np.ceil(maturity * frequency - 1e-9)).astype(int)


@functools.lru_cache(maxsize=4096)
def regular_schedule(maturity: float, frequency: float | str) -> Schedule:
    """Equal periods counted back from `maturity`, so that any short period comes first."""
    if isinstance(frequency, str):
        none = np.zeros(0)
        return Schedule(maturity, none, none, none, none, none)
    end = maturity - np.arange(period_count(maturity, frequency))[::-1] / frequency
    start = np.append(0.0, end[:-1])
    return Schedule(maturity, start, end, start, end, end - start)


def before(maturity: Float[Array, ""], lags: Float[Any, "*shape"]) -> Float[Array, "*shape"]:
    """The times that lie `lags` before maturity, or 0.

    One that falls on 0 moves at half the maturity's pace, so a derivative is the mean of its two sides.
    """
    times = maturity - lags
    rounding = jax.lax.stop_gradient(jnp.where(jnp.abs(times) < 1e-9, times, 0.0))
    return jnp.maximum(times - rounding, 0.0)


def counted_back(
    maturity: Float[Array, ""], frequency: Array, slope: Array, periods: int, begin: Any = None
) -> Schedule:
    """`regular_schedule` for a traced maturity, padded to this many periods."""
    lags = np.arange(periods, -1.0, -1) / frequency
    bounds = before(maturity, lags) if begin is None else begin + before(maturity - begin, lags)
    start, end = bounds[:-1], bounds[1:]
    return Schedule(maturity, start, end, start, end, end - start, slope, begin=begin)


@functools.lru_cache(maxsize=256)
def _coupon_days(first_month: int, months: int, holidays: Holidays) -> np.ndarray:
    """The day numbers of adjusted 20ths for over a century, from a month that is counted from year 0."""
    count = min(math.ceil(1224 / months), (12 * 9999 - first_month) // months)
    twentieths = (dt.date(m // 12, m % 12 + 1, 20) for m in range(first_month, 12 * 9999, months)[:count])
    return np.array([following(day, holidays).toordinal() for day in twentieths])


@functools.lru_cache(maxsize=8192)
def standard_schedule(
    trade_date: dt.date, maturity: dt.date, months: int = 3, holidays: Holidays = WEEKENDS
) -> Schedule:
    """The standard contract: 20th-of-the-month dates moved off holidays, ACT/360, a full first coupon.

    Protection runs from the end of the trade date through the maturity date, so the last period has an
    extra day. Accrued premium up to step-in, a day after the trade, is refunded at cash settlement,
    three business days after it. As in the ISDA standard model, survival is observed a day before each
    payment but the last, which is observed at maturity, and a default accrues an extra half day.
    """
    dates.check_running(maturity, trade_date)
    anchor = dates.previous_roll(maturity) if months % 3 == 0 else maturity
    first_month = 12 * (trade_date.year - 2) + (anchor.month - 1) % months
    coupons = _coupon_days(first_month, months, holidays) - trade_date.toordinal()
    last = (maturity - trade_date).days
    stop = coupons.searchsorted(last)
    days = np.append(coupons[min(coupons.searchsorted(1, "right"), stop) - 1 : stop], last).astype(float)
    pay, end, accrual = days[1:].copy(), days[1:] - 1, days[1:] - days[:-1]
    pay[-1] = (following(maturity, holidays) - trade_date).days
    end[-1] = last
    accrual[-1] += 1
    return Schedule(
        maturity=last / 365,
        start=np.append(0.0, end[:-1]) / 365,
        end=end / 365,
        origin=(days[:-1] - 1.5) / 365,
        pay=pay / 365,
        fraction=accrual / 360,
        slope=365 / 360,
        rebate=float((1 - days[0]) / 360),
        settlement=dates.years_between(trade_date, add_business_days(trade_date, 3, holidays)),
    )


def delayed(schedule: Schedule, years: float) -> Schedule:
    """A contract that is entered so much later, on today's axis of time."""
    keys = ("maturity", "settlement", "start", "end", "origin", "pay")
    return dataclasses.replace(schedule, begin=years, **{key: getattr(schedule, key) + years for key in keys})


def forward_schedule(
    trade_date: dt.date, start: dt.date, maturity: dt.date, months: int = 3, holidays: Holidays = WEEKENDS
) -> Schedule:
    """Protection and premium from the morning of `start`, with a short first coupon and no rebate.

    A start that is not after step-in gives the standard contract.
    """
    spot = standard_schedule(trade_date, maturity, months, holidays)
    eve = start - DAY
    if eve <= trade_date:
        return spot
    later = delayed(standard_schedule(eve, maturity, months, holidays), dates.years_between(trade_date, eve))
    first = np.arange(len(later.end)) == 0
    return dataclasses.replace(
        later,
        origin=later.origin + first * later.rebate / later.slope,
        fraction=later.fraction - first * later.rebate,
        rebate=0.0,
        settlement=spot.settlement,
    )
