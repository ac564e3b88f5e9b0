"""Premium schedules, resolved once on the host to times in years."""

import datetime as dt
import functools
import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxcredit.errors import InputError
from jaxcredit.market import dates
from jaxcredit.market.dates import DAY


@dataclass(frozen=True, eq=False)
class Schedule:
    """Premium periods, which tile the time from 0, and the end of protection.

    A period's `fraction` is paid at `pay` if nothing has defaulted by `end`. A default at t in
    (`start`, `end`] pays `slope`·(t − `origin`). The seller refunds `rebate` at `settlement`.
    With no periods, the premium is paid continuously.
    """

    maturity: float
    start: Float[np.ndarray, "period"]
    end: Float[np.ndarray, "period"]
    origin: Float[np.ndarray, "period"]
    pay: Float[np.ndarray, "period"]
    fraction: Float[np.ndarray, "period"]
    slope: float = 1.0
    rebate: float = 0.0
    settlement: float = 0.0

    @property
    def horizon(self) -> float:
        """The last time at which survival matters."""
        return max([self.maturity, *self.end[-1:]])


@functools.lru_cache(maxsize=4096)
def regular_schedule(maturity: float, frequency: float | str) -> Schedule:
    """Equal periods counted back from `maturity`, so that any short period comes first."""
    if isinstance(frequency, str):
        none = np.zeros(0)
        return Schedule(maturity, none, none, none, none, none)
    end = maturity - np.arange(max(1, int(np.ceil(maturity * frequency - 1e-9))))[::-1] / frequency
    start = np.append(0.0, end[:-1])
    return Schedule(maturity, start, end, start, end, end - start)


@functools.lru_cache(maxsize=4096)
def standard_schedule(trade_date: dt.date, maturity: dt.date, months: int = 3) -> Schedule:
    """The standard contract: 20th-of-the-month dates moved off weekends, ACT/360, a full first coupon.

    Protection runs from the end of the trade date through the maturity date, so the last period has an
    extra day. Accrued premium up to step-in, a day after the trade, is refunded at cash settlement,
    three business days after it. As in the ISDA standard model, survival is observed a day before each
    payment and a default accrues an extra half day.
    """
    if maturity <= trade_date:
        raise InputError(
            f"maturity {maturity} is not after the valuation date {trade_date}; give a later one"
        )
    step_in, bounds = trade_date + DAY, [maturity]
    anchor = dates.previous_roll(maturity) if months % 3 == 0 else maturity.replace(day=20)
    for back in itertools.count():
        bound = dates.following(dates.add_months(anchor, -back * months))
        if bound < maturity:
            bounds.insert(0, bound)
            if bound <= step_in:
                break
    days = np.array([(bound - trade_date).days for bound in bounds], dtype=float)
    pay = np.append(days[1:-1], (dates.following(maturity) - trade_date).days)
    end = pay - 1
    accrual = np.diff(days) + (np.arange(len(pay)) == len(pay) - 1)
    return Schedule(
        maturity=float(days[-1] / 365),
        start=np.append(0.0, end[:-1]) / 365,
        end=end / 365,
        origin=(days[:-1] - 1.5) / 365,
        pay=pay / 365,
        fraction=accrual / 360,
        slope=365 / 360,
        rebate=float((1 - days[0]) / 360),
        settlement=dates.years_between(trade_date, dates.add_business_days(trade_date, 3)),
    )
