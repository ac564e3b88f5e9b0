import datetime as dt

import numpy as np
import pytest

import jaxcredit as jc
from benchmarks.peers.quantlib import Market

YEARS = np.array([0, 0.1, 0.5, 1, 2, 3.5, 5, 7, 12])
DAYS = [
    dt.date(2013, 8, 7),
    dt.date(2020, 3, 19),
    dt.date(2020, 3, 20),
    dt.date(2020, 6, 19),
    dt.date(2021, 9, 21),
    dt.date(2024, 12, 2),
]


def markets(today, rng):
    dates = [today + dt.timedelta(round(365 * years)) for years in YEARS]
    factors = np.exp(-np.cumsum(np.diff(YEARS, prepend=0) * rng.uniform(-0.01, 0.06, len(YEARS))))
    return jc.DiscountCurve.from_dates(today, dates, factors), Market(today, dates, factors)


@pytest.mark.parametrize("today", DAYS, ids=str)
def test_random_trades_match_quantlib_to_the_cent(today):
    rng, count = np.random.default_rng(today.toordinal()), 60
    discount, market = markets(today, rng)
    maturities = [jc.standard_maturity(today, quarters / 4) for quarters in rng.integers(2, 41, count)]
    coupons, recoveries = rng.choice([0.01, 0.05], count), rng.uniform(0.1, 0.6, count)
    times, hazards = np.array([200, 500, 1100, 1900, 4000]) / 365, np.exp(rng.uniform(-6, -0.5, (count, 5)))
    book = jc.StandardBook(today, maturities, coupons, 1e7)
    found = book.price(discount, hazard=jc.Piecewise(times, hazards), recovery=recoveries)
    trades = [
        market.trade(m, c, 1e7, market.hazard_curve(times, h), r)
        for m, c, h, r in zip(maturities, coupons, hazards, recoveries, strict=True)
    ]
    np.testing.assert_allclose(
        found.clean_upfront, [market.clean_upfront(trade) for trade in trades], rtol=0, atol=0.01
    )
    np.testing.assert_allclose(
        found.accrued, [trade.accrualRebate().amount() for trade in trades], rtol=0, atol=0.01
    )


def test_quoted_spreads_match_quantlib_and_convert_back():
    rng, today = np.random.default_rng(0), DAYS[-1]
    (discount, market), spreads = markets(today, rng), np.geomspace(0.001, 0.3, 40)
    maturities = [jc.standard_maturity(today, years) for years in rng.integers(1, 11, 40)]
    book = jc.StandardBook(today, maturities, 0.05, 1e7)
    found = book.price(discount, quoted_spread=spreads)
    curves = [
        market.flat_hazard(market.implied_hazard(m, s, 0.4))[1]
        for m, s in zip(maturities, spreads, strict=True)
    ]
    wanted = [
        market.clean_upfront(market.trade(m, 0.05, 1e7, curve))
        for m, curve in zip(maturities, curves, strict=True)
    ]
    np.testing.assert_allclose(found.clean_upfront, wanted, rtol=0, atol=0.01)
    np.testing.assert_allclose(found.dirty_upfront, found.clean_upfront - found.accrued)
    assert (np.sign(found.clean_upfront) == np.sign(spreads - 0.05)).all()
    np.testing.assert_allclose(
        book.price(discount, upfront=found.clean_upfront / 1e7).spread, spreads, rtol=1e-10
    )


def test_a_dated_swap_on_the_general_engine_matches_the_isda_engine():
    discount, _ = markets(DAYS[3], np.random.default_rng(1))
    model, terms = (
        jc.Hazard(jc.Names(["A"], hazard=jc.Piecewise([1, 3], [0.02, 0.3])), discount=discount),
        {"valuation_date": DAYS[3]},
    )
    found = jc.price(
        model,
        [
            jc.StandardCds("5Y", coupon=0.01, reference="A", **terms),
            jc.Index("5Y", **terms),
            jc.Basket("5Y", **terms),
        ],
    )
    assert [float(result.spread) for result in found.values()] == pytest.approx(
        [float(found["standard_cds"].spread)] * 3, rel=1e-9
    )


def test_an_impossible_upfront_gets_a_status():
    found = jc.StandardBook(DAYS[0], ["5Y"] * 3, 0.01).price(0.02, upfront=[0.1, 0.9, -0.5])
    assert [text.split()[:3] for text in found.status] == [
        ["ok"],
        ["no", "hazard", "rate"],
        ["the", "quote", "implies"],
    ]
    assert np.isnan(found.spread[1:]).all()
