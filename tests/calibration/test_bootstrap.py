import datetime as dt

import jax
import numpy as np
import pytest

import jaxcredit as jc
from benchmarks.peers.quantlib import Market

TENORS = ["5Y", "3M", "1Y", "9M", "0M", "10Y"]
QUOTES = {
    "plain": [120, 30, 50, 45, 28, 150],
    "distressed": [47_657] * 6,
    "inverted": [100, 3000, 2800, 2900, 3000, 100],
    "gaps": [np.nan, 30, 50, np.nan, np.nan, 150],
    "empty": [np.nan] * 6,
}


@pytest.mark.parametrize("day", [19, 20, 21])
def test_quantlib_reprices_the_quotes_on_our_curves_around_a_roll(day):
    today = dt.date(2020, 3, day)
    spreads = np.array(list(QUOTES.values())) / 1e4
    if day == 19:  # 3M matures at step-in, where QuantLib differs; only the distressed curve keeps it
        spreads[[0, 3], 1] = np.nan
    curves = jc.Curves(list(QUOTES), TENORS, spreads, dates=today)
    found = jc.bootstrap(curves, -0.005, standard=True)
    assert [status[:21] for status in found.status] == [
        "ok",
        "ok",
        "the 5Y quote implies ",
        "ok",
        "there is no quote",
    ]
    market = Market(today, [today, today + dt.timedelta(7300)], [1.0, np.exp(0.1)])
    for row in (0, 3):
        alive = found.times[row] > 0
        curve = market.hazard_curve(found.times[row][alive], np.asarray(found.hazard)[row][alive])
        for tenor, spread in zip(curves.tenors[1:], curves.spreads[row][1:], strict=True):
            if np.isfinite(spread):
                assert market.clean_upfront(
                    market.trade(market.maturity(tenor), spread, 1e7, curve)
                ) == pytest.approx(0, abs=0.01)


def test_a_distressed_curve_strips_whatever_stands_beside_it():
    hazards = jc.Piecewise([0.5, 1, 5], [8.0, 3.0, 1.5])
    found = jc.price(
        jc.Hazard(jc.Names(1, hazard=hazards), discount=0.02), [jc.Cds(tenor) for tenor in hazards.times]
    )
    spreads = [float(result.spread) for result in found.values()]
    stripped = jc.bootstrap(
        jc.Curves(["a", "b", "c"], hazards.times, [spreads, [0.3, 0.01, 0.01], spreads]), 0.02
    )
    np.testing.assert_allclose(stripped.hazard[0], [8.0, 3.0, 1.5], rtol=1e-6)
    np.testing.assert_array_equal(stripped.hazard[0], stripped.hazard[2])
    assert np.isnan(stripped.hazard[1]).all()


def test_upfronts_and_the_derivative_in_the_quotes():
    def last(upfront):
        return jc.bootstrap(jc.Curves(["A"], [1, 5], 0.01, upfronts=upfront), 0.03).hazard[0, 1]

    upfronts, step = np.array([-0.002, 0.06]), 1e-6 * np.eye(2)
    np.testing.assert_allclose(
        jax.grad(last)(upfronts), [(last(upfronts + h) - last(upfronts - h)) / 2e-6 for h in step], rtol=1e-6
    )
    model = jc.bootstrap(jc.Curves(["A"], [1, 5], 0.01, upfronts=upfronts), 0.03).model()
    assert jc.price(model, jc.Cds(5, coupon=0.01)).value == pytest.approx(0.06, abs=1e-10)
