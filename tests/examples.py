"""One small model of each kind, and one product of each kind, for tests that run over all of them."""

import datetime as dt

import numpy as np

import jaxcredit as jc

IDS = ["A", "B", "C", "D"]
KINDS = ["vasicek", "cev", "shot_noise", "thinning", "common_shock", "hazard", "gaussian_copula"]
REGIMES = jc.Regimes([[-0.4, 0.4], [0.7, -0.7]], [0.8, 0.2])
TODAY = dt.date(2024, 5, 2)
PRODUCTS = {
    "cds": jc.Cds(3, "A", seller="D"),
    "first": jc.Basket(3, rank=1),
    "second": jc.Basket(3, rank=2),
    "index": jc.Index(3),
    "equity": jc.Tranche(3, 0.0, 0.2),
    "senior": jc.Tranche(3, 0.2, 1.0),
    "bond": jc.Bond(3, "B", coupon=0.05, frequency=2),
    "survival": jc.Survival([1, 3, 3, 1]),
    "count": jc.DefaultCount(3),
    "pair": jc.Dependence(3, ["A", "C"]),
    "standard": jc.StandardCds(dt.date(2027, 3, 20), coupon=0.01, reference="C", valuation_date=TODAY),
}


def example(kind, seed=0, order=(0, 1, 2, 3), regimes=None, stress=2.0):
    """Random unequal names, listed in `order`.

    With `regimes`, one parameter is `stress` times higher in the second.
    """
    rng, order = np.random.default_rng(seed), list(order)

    def each(low, high):
        return rng.uniform(low, high, 4)[order]

    def rate(value):
        return [value, stress * value] if regimes else value

    hazard = each(0.04, 0.12) if kind in ("hazard", "gaussian_copula") else each(0.0, 0.01)
    names = jc.Names([IDS[i] for i in order], each(0.2, 0.6), hazard=hazard)
    shared = {"discount": 0.03, "regimes": regimes}
    reverting = {"intensity": each(0.05, 0.1), "mean_reversion": each(0.3, 1.5), "long_run": each(0.05, 0.1)}
    reverting |= {"jump_size": each(0.02, 0.2), "jump_rate": rate(0.3)}
    if kind == "vasicek":
        return jc.Vasicek(names, volatility=each(0.01, 0.02), correlation=0.4, **reverting, **shared)
    if kind == "cev":
        return jc.Cev(names, volatility=each(0.1, 0.2), elasticity=0.5, **reverting, **shared)
    if kind == "shot_noise":
        own = {
            "intensity": each(0.02, 0.1),
            "decay": each(0.5, 3),
            "shock_rate": each(0.2, 1),
            "jump_mean": each(0.05, 0.2),
        }
        return jc.ShotNoise(names, common_shock_rate=rate(0.5), fgm_theta=0.3, **own, **shared)
    if kind == "thinning":
        events = {"intensity": 0.5, "mean_reversion": 1.0, "long_run": rate(0.5), "volatility": 0.05}
        return jc.Thinning(
            names, hit_probability=each(0.05, 0.3), jump_rate=0.2, jump_mean=0.8, **events, **shared
        )
    if kind == "common_shock":
        shocks = {"shock_rates": {"all": rate(0.15)}, "hit_probability": {"all": each(0.2, 0.7)}}
        return jc.CommonShock(names, intensity=each(0.01, 0.04), **shocks, **shared)
    return (
        jc.Hazard(names, **shared)
        if kind == "hazard"
        else jc.GaussianCopula(names, correlation=0.35, **shared)
    )


def flat(results, table="figures"):
    """Every figure of every product, in one vector."""
    return np.concatenate(
        [np.ravel(x) for result in results.values() for x in getattr(result, table) if x is not None]
    )
