"""A small desk: eight curves, a skew, and a trade of every kind."""

import dataclasses
import datetime as dt

import numpy as np

import jaxcredit as jc

DAY = dt.date(2024, 5, 2)
IDS = list("ABCDEFGH")
TENORS = [1, 3, 5, 7]
SPREADS = np.outer(np.linspace(0.006, 0.03, 8), [0.5, 0.8, 1.0, 1.1])
DISCOUNT = jc.DiscountCurve.from_zero_rates([1, 3, 10], [0.045, 0.04, 0.037])
SKEW = jc.BaseCorrelation([0.1, 0.3], [0.25, 0.45])


def trades(*keys):
    on = {"valuation_date": DAY, "notional": 1e7}
    option = {"expiry": "2024-11-20", "coupon": 0.01, "strike": 0.02, **on}
    book = {
        "cds": jc.StandardCds("5Y", coupon=0.01, reference="A", **on),
        "forward": jc.StandardCds("5Y", coupon=0.01, reference="B", start="2025-06-20", **on),
        "own": jc.StandardCds("3Y", coupon=0.05, quoted_spread=0.03, **on),
        "index": jc.StandardIndex("5Y", coupon=0.01, factor=0.9, **on | {"notional": -2e7}),
        "quoted index": jc.StandardIndex("5Y", coupon=0.01, quoted_spread=0.015, factor=0.96, **on),
        "tranche": jc.StandardTranche("5Y", 0.05, 0.2, coupon=0.05, **on),
        "single option": jc.CdsOption(
            "5Y", "C", expiry="2024-11-20", type="payer", strike=0.015, volatility=0.6, knock_out=False, **on
        ),
        "pool option": jc.IndexOption("5Y", type="payer", volatility=0.5, **option),
        "own option": jc.IndexOption("5Y", type="receiver", volatility=0.5, quoted_spread=0.018, **option),
    }
    return {key: book[key] for key in keys or book}


def quotes(spreads=SPREADS, recovery=0.4):
    return jc.Curves(IDS, TENORS, spreads, recovery=recovery, dates=DAY)


def model(spreads=SPREADS, recovery=0.4, rate=0.0, correlation=0.0, defaulted=()):
    times = np.array(DISCOUNT.times)
    discount = jc.DiscountCurve(DISCOUNT.times, np.asarray(DISCOUNT.factors) * np.exp(-rate * times))
    names = (
        jc.bootstrap(quotes(spreads, recovery), discount, standard=True)
        .model()
        .replace(defaulted=defaulted)
        .names
    )
    skew = jc.BaseCorrelation(SKEW.detachments, np.asarray(SKEW.correlations) + correlation)
    return jc.GaussianCopula(names, base_correlation=skew, discount=discount)


def values(book, spread=0.0, recovery=0.0, volatility=0.0, **moves):
    """By stripping and pricing again, with nothing of the desk's own."""

    def moved(trade):
        changes = {"volatility": volatility, "quoted_spread": spread, "recovery": recovery}
        given = {
            key: x for key, x in changes.items() if getattr(trade, key, None) is not None and np.ndim(x) == 0
        }
        return dataclasses.replace(trade, **{key: getattr(trade, key) + x for key, x in given.items()})

    market = model(SPREADS + spread, 0.4 + recovery, **moves)
    results = jc.price(market, {key: moved(trade) for key, trade in book.items()})
    return np.array([getattr(result, "clean_upfront", None) or result.price for result in results.values()])
