"""Standard contracts in QuantLib's ISDA engine."""

import collections
import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import QuantLib as ql

_CALENDAR, _YEAR = ql.WeekendsOnly(), ql.Actual365Fixed()


def _date(date: dt.date) -> ql.Date:
    return ql.Date(date.day, date.month, date.year)


class Market:
    """A day and its discount curve. Making one sets QuantLib's global date."""

    def __init__(self, today: dt.date, dates: Sequence[dt.date], factors: Sequence[float]) -> None:
        self.today = ql.Settings.instance().evaluationDate = _date(today)
        self.rule = ql.DateGeneration.CDS2015 if today >= dt.date(2015, 12, 20) else ql.DateGeneration.CDS
        self.curve = ql.DiscountCurve([_date(date) for date in dates], list(map(float, factors)), _YEAR)
        self.curve.enableExtrapolation()
        self.discount = ql.YieldTermStructureHandle(self.curve)
        self.settled = self.curve.discount(_CALENDAR.advance(self.today, 3, ql.Days))

    def maturity(self, years: float) -> dt.date:
        return ql.cdsMaturity(self.today, ql.Period(round(12 * years), ql.Months), self.rule).to_date()

    def trade(
        self, maturity: dt.date, coupon: float, notional: float, curve: Any = None, recovery: float = 0.4
    ) -> ql.CreditDefaultSwap:
        conventions = (ql.Period(ql.Quarterly), _CALENDAR, ql.Following, ql.Unadjusted, self.rule, False)
        schedule = ql.Schedule(self.today, _date(maturity), *conventions)
        accrual = (
            ql.Following,
            ql.Actual360(),
            True,
            True,
            self.today,
            ql.FaceValueClaim(),
            ql.Actual360(True),
            True,
        )
        trade = ql.CreditDefaultSwap(ql.Protection.Buyer, notional, coupon, schedule, *accrual, self.today)
        if curve is not None:
            curve.enableExtrapolation()
            trade.setPricingEngine(
                ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(curve), recovery, self.discount)
            )
        return trade

    def clean_upfront(self, trade: ql.CreditDefaultSwap) -> float:
        return trade.NPV() / self.settled

    def flat_hazard(self, rate: float) -> tuple[ql.SimpleQuote, ql.FlatHazardRate]:
        quote = ql.SimpleQuote(rate)
        return quote, ql.FlatHazardRate(self.today, ql.QuoteHandle(quote), _YEAR)

    def implied_hazard(self, maturity: dt.date, spread: float, recovery: float) -> float:
        par = self.trade(maturity, spread, 1.0)
        return par.impliedHazardRate(0.0, self.discount, _YEAR, recovery, 1e-14, ql.CreditDefaultSwap.ISDA)

    def hazard_curve(self, times: Sequence[float], rates: Sequence[float]) -> ql.HazardRateCurve:
        dates = [self.today + round(365 * time) for time in (0.0, *times)]
        return ql.HazardRateCurve(dates, [float(rate) for rate in (rates[0], *rates)], _YEAR)


class Stripper:
    """One bootstrapped curve, whose objects are reused for any quotes."""

    def __init__(self, market: Market, tenors: Sequence[float], recovery: float = 0.4) -> None:
        self.market, self.quotes = market, [ql.SimpleQuote(0.01) for _ in tenors]
        terms = (
            0,
            _CALENDAR,
            ql.Quarterly,
            ql.Following,
            market.rule,
            ql.Actual360(),
            recovery,
            market.discount,
        )
        isda = (True, True, ql.Date(), ql.Actual360(True), True, ql.CreditDefaultSwap.ISDA)
        helpers = [
            ql.SpreadCdsHelper(ql.QuoteHandle(quote), ql.Period(round(12 * tenor), ql.Months), *terms, *isda)
            for quote, tenor in zip(self.quotes, tenors, strict=True)
        ]
        self.curve = ql.PiecewiseFlatHazardRate(market.today, helpers, _YEAR)

    def set(self, spreads: Sequence[float]) -> None:
        for quote, spread in zip(self.quotes, spreads, strict=True):
            quote.setValue(spread)

    def hazards(self, spreads: Sequence[float]) -> list[float]:
        self.set(spreads)
        return [rate for _, rate in self.curve.nodes()[1:]]

    def bucketed_cs01(
        self, trade: ql.CreditDefaultSwap, spreads: Sequence[float], bump: float = 1e-4
    ) -> np.ndarray:
        """By raising each quote in turn and stripping again."""
        self.set(spreads)
        base, changes = self.market.clean_upfront(trade), []
        for quote, spread in zip(self.quotes, spreads, strict=True):
            quote.setValue(spread + bump)
            changes.append(self.market.clean_upfront(trade) - base)
            quote.setValue(spread)
        return np.array(changes) * 1e-4 / bump


def book_values(
    today: dt.date,
    rate: float,
    tenors: Sequence[float],
    spreads: np.ndarray,
    trades: Sequence[tuple[int, dt.date]],
) -> np.ndarray:
    """Of 10 million at a coupon of 100 bp, for each name and maturity. Trades that agree are priced once."""
    market = Market(today, [today, today + dt.timedelta(36_500)], [1.0, np.exp(-100 * rate)])
    stripper, by_name, values = Stripper(market, tenors), collections.defaultdict(set), {}
    contracts = {date: market.trade(date, 0.01, 1e7, stripper.curve) for date in {date for _, date in trades}}
    for name, date in trades:
        by_name[name].add(date)
    for name, dates in by_name.items():
        stripper.set(spreads[name].tolist())
        values |= {(name, date): market.clean_upfront(contracts[date]) for date in dates}
    return np.array([values[trade] for trade in trades])
