import numpy as np
import pytest

import jaxcredit as jc
from benchmarks.peers import quantlib
from benchmarks.rows.standard import TENORS, TODAY, markets, spread_curves

IDS = [f"N{i}" for i in range(12)]
SPREADS = spread_curves(12)
TRADES = [
    jc.StandardCds(f"{6 + 9 * i}M", id=name, coupon=0.01, notional=1e7, reference=name, valuation_date=TODAY)
    for i, name in enumerate(IDS)
]


def risk(spreads=SPREADS, recovery=0.4, shift=0.0):
    curve = markets()[0]
    discount = jc.DiscountCurve(
        curve.times, np.asarray(curve.factors) * np.exp(-shift * np.array(curve.times))
    )
    return jc.desk_risk(
        jc.Hazard([], discount=discount), TRADES, jc.Curves(IDS, TENORS, spreads, recovery=recovery)
    ).to_frame()


def test_bucketed_cs01_matches_quantlibs_bump_and_strip():
    market, found = markets()[1], risk()
    stripper = quantlib.Stripper(market, TENORS)
    for trade, spreads in zip(TRADES, SPREADS, strict=True):
        theirs = market.trade(jc.standard_maturity(TODAY, trade.maturity), 0.01, 1e7, stripper.curve)
        wanted = stripper.bucketed_cs01(theirs, spreads)
        # a one-sided bump errs by under 0.1%; QuantLib's later knots move up to 1% between neighbouring
        # buckets
        assert found.loc[trade.id, "cs01"] == pytest.approx(wanted.sum(), rel=1e-3)
        np.testing.assert_allclose(found.filter(like="cs01 ").loc[trade.id], wanted, atol=0.01 * wanted.sum())


def test_every_figure_matches_bump_and_strip_here():
    found, step = risk(), 1e-6
    bumps = {
        "ir01": ("shift", 0.0, 1.0, 1e-4),
        "recovery01": ("recovery", 0.4, 1.0, 0.01),
        "cs01 3Y": ("spreads", SPREADS, TENORS == 3, 1e-4),
    }
    for column, (key, base, direction, unit) in bumps.items():
        up, down = (risk(**{key: base + sign * direction})["clean_upfront"] for sign in (step, -step))
        np.testing.assert_allclose(found[column], (up - down) / (2 * step) * unit, atol=1e-3)
    np.testing.assert_allclose(found["jump_to_default"], 6e6 - found["clean_upfront"])


def test_a_stripped_model_gives_the_risk_of_its_quotes():
    model = jc.bootstrap(jc.Curves(IDS, TENORS, SPREADS, dates=TODAY), markets()[0], standard=True).model()
    np.testing.assert_allclose(jc.desk_risk(model, TRADES).to_frame()["cs01"], risk()["cs01"], rtol=1e-8)


def test_a_bad_curve_fails_only_its_own_trade():
    spreads = SPREADS.copy()
    spreads[3, 0] = 0.9
    statuses = risk(spreads)["status"]
    assert "negative hazard" in statuses["N3"]
    assert (statuses.drop("N3") == "ok").all()


def test_other_products_are_refused():
    with pytest.raises(jc.InputError, match="standard_cds"):
        jc.desk_risk(jc.Hazard(jc.Names(1, hazard=0.01)), jc.Cds(5))
