"""A user's script. It must pass `mypy --strict`, where each `assert_type` shows that a name is not `Any`."""

import datetime as dt
from typing import assert_type

import jax

import jaxcredit as jc


def spread(model: jc.Model, pricer: jc.Pricer[jc.Result]) -> jax.Array:
    return pricer(model).spread


def main(curves: str) -> None:
    today, regimes = dt.date(2024, 5, 2), jc.Regimes([[-0.3, 0.3], [0.5, -0.5]], [1, 0])
    vasicek = jc.Vasicek(["A", "B"], intensity=0.1, mean_reversion=0.5, long_run=[0.1, 0.2], volatility=0.05)
    hazard = jc.Hazard(["A", "B"], hazard=jc.Piecewise([1, 5], [0.01, 0.02]), discount=jc.FlatRate(0.03))
    shocks = jc.CommonShock(
        125, shock_rates={"all": [0.01, 0.1]}, hit_probability={"all": 0.3}, regimes=regimes
    )
    copula = jc.GaussianCopula(jc.Names(125, hazard=0.01), base_correlation=jc.BaseCorrelation([0.03], [0.2]))
    jc.Vasicek(2, intensity=0.1)  # type: ignore[call-arg]
    jc.price(jc.Cds(5), vasicek)  # type: ignore[call-overload]

    cds = jc.StandardCds("5Y", coupon=0.01, reference="A", notional=1e7, valuation_date=today)
    option = jc.CdsOption(5, "A", expiry=0.5, type="payer", strike=0.01)
    assert_type(vasicek.replace(volatility=0.02), jc.Vasicek)
    assert_type(jc.price(shocks, jc.Tranche(5, 0.03, 0.07)), jc.Result)
    assert_type(jc.price(vasicek, [option, jc.NettingSet([cds], "B")]), jc.Results)
    assert_type(spread(copula, jc.Pricer(copula, jc.Index(5))), jax.Array)
    assert_type(jc.sensitivities(hazard, cds, "name.A.hazard"), jc.Sensitivities)
    assert_type(jc.sweep(hazard, cds, {"discount.rate": [0.0, 0.05]}), jc.Sweep)
    assert_type(jc.desk_risk(hazard, {"trade": cds}, curves), jc.DeskRisk)
    assert_type(jc.revalue(hazard, cds, jc.ScenarioSet(["up"], spread=0.001)).total, dict[str, float])
    fit = jc.calibrate("shot_noise", jc.read_curves(curves, date=today), regimes=2, discount=0.02)
    assert_type(fit.model, jc.Model)
    jc.save_deal("fitted.toml", fit.model, [cds])
    assert_type(jc.load_deal("fitted.toml"), jc.Deal)
