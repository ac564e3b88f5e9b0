"""Base correlations, traded tranches and options as quotes, and CVA's hedges."""

import dataclasses
import datetime as dt

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

DAY = dt.date(2024, 5, 2)
SLOW = pytest.mark.slow
LAYERS = [(0.0, 0.1), (0.1, 0.3), (0.3, 1.0)]
SKEW = jc.BaseCorrelation([0.1, 0.3], [0.2, 0.35])


def quotes_of(model, layers=LAYERS):
    results = jc.price(
        model, [jc.StandardTranche("5Y", a, d, coupon=0.01, valuation_date=DAY) for a, d in layers]
    )
    upfronts = [1 - float(result.price) / 100 for result in results.values()]
    return [jc.TrancheQuote(5, a, d, 0.01, x, date=DAY) for (a, d), x in zip(layers, upfronts, strict=True)]


def test_stripping_recovers_the_skew_behind_traded_quotes_after_a_default():
    names = jc.Names(10, hazard=0.03, defaulted=["N3"])
    quotes = quotes_of(jc.GaussianCopula(names, base_correlation=SKEW, discount=0.03))
    stripped = jc.strip_base_correlation(jc.Hazard(names, discount=0.03), quotes, traded=True)
    np.testing.assert_allclose(stripped.base_correlation.correlations, SKEW.correlations, atol=1e-7)
    with pytest.raises(jc.InputError, match="no quote ends where 5Y 10-30% begins"):
        jc.strip_base_correlation(jc.Hazard(names), quotes[1:2], traded=True)


@pytest.mark.filterwarnings("ignore:the base correlations")
def test_stripping_steps_back_from_a_negative_expected_loss():
    names, layers = jc.Names(10, hazard=0.03, defaulted=["N3"]), [(0.0, 0.2), (0.2, 0.21)]
    skew = jc.BaseCorrelation([0.2, 0.21], [0.3, 0.305])
    quotes = quotes_of(jc.GaussianCopula(names, base_correlation=skew, discount=0.03), layers)
    stripped = jc.strip_base_correlation(jc.Hazard(names, discount=0.03), quotes, traded=True)
    np.testing.assert_allclose(stripped.base_correlation.correlations, skew.correlations, atol=1e-7)
    cheap = [quotes[0], dataclasses.replace(quotes[1], upfront=-0.2)]
    with pytest.raises(jc.InputError, match="20-21% would need a negative expected loss"):
        jc.strip_base_correlation(jc.Hazard(names, discount=0.03), cheap, traded=True)


@SLOW
def test_a_skew_at_zero_has_the_slope_of_one_correlation():
    names, tranche = jc.Names(10, hazard=0.03), jc.Tranche(5, 0.05, 0.2)
    flat = jc.sensitivities(jc.GaussianCopula(names), tranche, "model.correlation")["tranche"]
    skewed = jc.GaussianCopula(names, base_correlation=jc.BaseCorrelation([0.1], [0.0]))
    slopes = jc.sensitivities(skewed, tranche, "model.base_correlation")["tranche"]
    assert slopes["model.base_correlation"].sum() == pytest.approx(flat["model.correlation"], rel=1e-4)


@SLOW
def test_a_whole_structure_scales_the_names_and_the_saved_deal_reprices_it(tmp_path):
    curves = jc.Curves(
        [f"N{i}" for i in range(10)], [3, 5], np.outer(np.linspace(0.01, 0.03, 10), [0.8, 1]), dates=DAY
    )
    wider = jc.Curves(curves.names, curves.tenors, 1.05 * curves.spreads, dates=DAY)
    names = jc.bootstrap(wider, 0.03, standard=True).model().names
    quotes = quotes_of(jc.GaussianCopula(names, base_correlation=SKEW, discount=0.03))
    fit = jc.calibrate("gaussian_copula", curves, quotes, discount=0.03, traded=True, base_correlation=True)
    assert fit.ok and fit.days[0]["basis"]["factors"] == pytest.approx([1.05, 1.05], abs=1e-6)
    jc.save_deal(tmp_path / "skew.toml", fit.model, valuation_date=DAY)
    again = quotes_of(jc.load_deal(tmp_path / "skew.toml").model)
    assert [x.upfront for x in again] == pytest.approx([x.upfront for x in quotes], abs=1e-7)


@SLOW
def test_a_super_senior_quote_needs_a_stochastic_recovery():
    quotes = [jc.TrancheQuote(5, running=0.018), jc.TrancheQuote(5, 0.6, 1.0, running=0.002)]
    terms = {"names": 25, "discount": 0.03, "base_correlation": True}
    assert "stochastic-recovery" in jc.calibrate("gaussian_copula", None, quotes, **terms).days[0]["status"]
    fit = jc.calibrate("gaussian_copula", None, quotes, stochastic_recovery=True, **terms)
    spreads = [float(jc.price(fit.model, x).spread) for x in (jc.Index(5), jc.Tranche(5, 0.6, 1.0))]
    assert spreads == pytest.approx([0.018, 0.002], rel=1e-6)


@SLOW
def test_a_dynamic_model_fits_traded_tranches():
    shocks = {"shock_rates": {"a": 0.05, "b": 0.01}, "hit_probability": {"a": 0.15, "b": 0.7}}
    quotes = quotes_of(jc.CommonShock(20, intensity=0.01, discount=0.03, **shocks))
    fit = jc.calibrate("common_shock", None, quotes, names=20, discount=0.03, traded=True)
    assert fit.ok and [x.upfront for x in quotes_of(fit.model)] == pytest.approx(
        [x.upfront for x in quotes], abs=3e-4
    )
    assert fit.hedges()["5Y 0-10%"]["tranches"]["5Y 0-10%"]["upfront"] == pytest.approx(1.0, abs=0.05)


def smile(model, kind, **terms):
    options = [kind(5, expiry=0.5, type="payer", strike=strike, **terms) for strike in (0.012, 0.016, 0.024)]
    results = jc.price(model, options).values()
    return [
        dataclasses.replace(x, volatility=float(y.implied_volatility))
        for x, y in zip(options, results, strict=True)
    ]


@SLOW
def test_index_options_identify_the_regimes():
    regimes = jc.Regimes([[-0.4, 0.4], [0.5, -0.5]], [1, 0])
    truth = jc.CommonShock(
        20, shock_rates={"g": 0.0}, intensity=[[0.005, 0.08]], regimes=regimes, discount=0.03
    )
    index = [jc.TrancheQuote(5, running=float(jc.price(truth, jc.Index(5)).spread))]
    options = [
        dataclasses.replace(x, volatility=None, premium=float(jc.price(truth, x).price))
        for x in smile(truth, jc.IndexOption)
    ]
    fit = jc.calibrate("common_shock", None, index, options=options, names=20, regimes=2, discount=0.03)
    assert fit.ok and max(abs(line["miss"]) for line in fit.options) < 1e-4
    assert abs(fit.tranches[0]["relative_error"]) < 1e-3


@SLOW
def test_volatilities_identify_a_single_names_jumps():
    truth = jc.ShotNoise(["A"], intensity=0.015, decay=0.5, shock_rate=0.5, jump_mean=0.03, discount=0.03)
    spreads = [float(jc.price(truth, jc.Cds(tenor)).spread) for tenor in (1, 3, 5)]
    options = smile(truth, jc.CdsOption, reference="A")
    fit = jc.calibrate("shot_noise", jc.Curves(["A"], [1, 3, 5], [spreads]), options=options, discount=0.03)
    assert fit.ok and max(abs(line["miss"]) for line in fit.options) < 1e-4
    assert [line["model_volatility"] for line in fit.options] == pytest.approx(
        [x.volatility for x in options], abs=0.01
    )


@SLOW
def test_cvas_hedges_against_bump_and_refit():
    def fitted(bump):
        curves = jc.Curves(["A", "C"], [1, 3], np.array([[0.01, 0.02], [0.008, 0.012]]) + bump)
        shocks = {"model.shock_rates.g1": 0.02, "name.*.hit_probability.g1": 0.3}
        return jc.calibrate("common_shock", curves, exact=True, discount=0.03, fix=shocks)

    netted = jc.NettingSet([jc.Cds(3, "A", coupon=0.01)], "C", id="set")
    hedges = fitted(0.0).hedges(netted)["set"]
    for row, name in enumerate("AC"):
        bump = 1e-5 * np.outer(np.eye(2)[row], [0, 1])
        up, down = (float(jc.price(fitted(x).model, netted).cva) for x in (bump, -bump))
        assert hedges["curves"][name][1] == pytest.approx((up - down) / 2e-5, rel=5e-3)


def test_an_option_file():
    table = pd.DataFrame(
        {"expiry": "2024-07-17", "side": ["Payer", "receiver"], "strike": [60, 50], "vol": [52.0, 41.5]}
    )
    payer, receiver = jc.read_options(table, date=DAY, coupon=0.01, tenor="5Y")
    assert (payer.type, payer.strike, receiver.volatility, payer.maturity) == ("payer", 0.006, 0.415, "5Y")
    for changed, terms, words in [
        (table, {"tenor": "5Y"}, "row 2: an index option needs the index's coupon"),
        (table, {"coupon": 0.01}, "--tenor"),
        (table.assign(side="call"), {"coupon": 0.01, "tenor": "5Y"}, "unknown type 'call'"),
        (table.assign(index=["IG", "HY"]), {"coupon": 0.01, "tenor": "5Y"}, "row 3.*second index"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            jc.read_options(changed, date=DAY, **terms)
