"""Tranches of several maturities, the freedom that a fit takes, and quotes that no model can fit."""

import dataclasses

import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.calibration.conflicts import conflicts
from jaxcredit.market.discount import as_discount

LAYERS = [(0.0, 0.1), (0.1, 0.3), (0.3, 1.0), (None, None)]
TRUTH = jc.CommonShock(
    20,
    shock_rates={"some": jc.Piecewise([3, 7], [0.02, 0.09]), "all": jc.Piecewise([3, 7], [0.002, 0.006])},
    hit_probability={"some": 0.25, "all": 1.0},
    shock_recovery={"all": 0.15},
    intensity=0.006,
    discount=0.03,
)


def product(tenor, low, high):
    return jc.Index(tenor) if low is None else jc.Tranche(tenor, low, high)


def quotes_of(model):
    terms = [(tenor, *layer) for tenor in (3, 7) for layer in LAYERS]
    found = jc.price(model, [product(*each) for each in terms]).values()
    return [jc.TrancheQuote(*each, running=float(x.spread)) for each, x in zip(terms, found, strict=True)]


def scaled(quotes, row, factor):
    return [
        dataclasses.replace(x, running=x.running * factor) if i == row else x for i, x in enumerate(quotes)
    ]


@pytest.mark.slow
def test_a_term_structure_takes_steps_and_its_hedges_match_bump_and_refit():
    quotes, bespoke = quotes_of(TRUTH)[:3] + quotes_of(TRUTH)[4:7], jc.Tranche(5, 0.05, 0.2, coupon=0.02)

    def fit(quotes):
        return jc.calibrate("common_shock", tranches=quotes, names=20, discount=0.03)

    base = fit(quotes)
    assert base.ok
    assert "step" in base.days[0]["freedom"][0]
    repriced = quotes_of(base.model)
    np.testing.assert_allclose(
        [x.running for x in repriced[:3] + repriced[4:7]], [x.running for x in quotes], rtol=0.01
    )
    up, down = (
        float(jc.price(fit(scaled(quotes, 4, factor)).model, bespoke).value) for factor in (1.01, 0.99)
    )
    slope = base.hedges(bespoke)["tranche"]["tranches"][quotes[4].label]["running"]
    assert slope == pytest.approx((up - down) / (0.02 * quotes[4].running), rel=0.02)
    with pytest.raises(dataclasses.FrozenInstanceError):
        base.days = []


@pytest.mark.parametrize(
    ("row", "factor", "cause"),
    [(0, 1.0, None), (5, 0.05, "falls with time"), (1, 9.0, "not concave"), (3, 0.8, "do not add up")],
)
def test_conflicts_are_named(row, factor, cause):
    quotes = scaled(quotes_of(TRUTH.replace(shock_recovery=None)), row, factor)
    found = conflicts(quotes, [jc.Index(x.tenor).schedule for x in quotes], as_discount(0.03), 0.4)
    assert any(cause in each.text for each in found) if cause else not found


@pytest.mark.slow
def test_the_gap_to_the_index_is_taken_as_a_basis():
    quotes = scaled(quotes_of(TRUTH.replace(shock_recovery=None)), 3, 0.8)[:4]
    with pytest.warns(jc.ModelWarning, match="do not add up to the 3Y index"):
        fit = jc.calibrate("common_shock", tranches=quotes, names=20, discount=0.03, tranche_basis=True)
    assert max(abs(line["relative_error"]) for line in fit.tranches) < 0.01
    assert fit.tranches[3]["basis"] == pytest.approx(0.25, abs=0.01)
