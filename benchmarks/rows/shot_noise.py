"""The shot-noise model against NumPy and SciPy: calibration, the contagion CDS, and simulation."""

from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from benchmarks.harness import Pair, relative_gap
from benchmarks.peers import shot_noise as peer
from benchmarks.rows.standard import TENORS, spread_curves

DONG = {
    "generator": np.array([[-0.3, 0.3], [0.3, -0.3]]),
    "rate": np.array([0.05, 0.02]),
    "intensity": np.array([0.01, 0.05]),
    "shock_rate": np.array([2.0, 6.0]),
    "common_shock_rate": np.array([1.0, 3.0]),
    "jump_mean": np.array([0.005, 0.02]),
    "contagion": np.array([0.005, 0.015]),
    "decay": 10.0,
    "recovery": 0.4,
}
KAPPA = jc.Cds(5, "N2", frequency="continuous")


def calibration(count: int) -> Pair:
    """We take our default four starts, and SciPy the two that it needs to match the median fit.

    The gap is how much worse our median fit is, as a fraction.
    """
    spreads, pricer = spread_curves(count, noise=0.03), peer.CurvePricer(TENORS, 0.02, 0.4)
    curves = jc.Curves([f"N{i}" for i in range(count)], TENORS, spreads)
    offsets = np.random.default_rng(0).normal(size=(2, 7)) * (np.arange(2) > 0)[:, None]

    def gap(fit: Any, theirs: list[float]) -> float:
        return (
            float(np.median([line["relative_rmse"] for line in fit.curves]) / np.median(theirs) - 1)
            if fit.ok
            else np.inf
        )

    return Pair(
        lambda: jc.calibrate("shot_noise", curves, regimes=2, discount=0.02, each=True),
        lambda: [pricer.rmse(pricer.fit(row, offsets), row) for row in spreads],
        gap,
        0.005,
    )


def contagion_model(decay: Any) -> jc.ShotNoise:
    own = {key: DONG[key][None] for key in ("intensity", "shock_rate", "jump_mean", "contagion")}
    regimes = jc.Regimes(DONG["generator"], [1, 0])
    return jc.ShotNoise(
        2,
        decay=decay,
        common_shock_rate=DONG["common_shock_rate"],
        regimes=regimes,
        discount=DONG["rate"],
        **own,
    )


def contagion_cds(count: int) -> Pair:
    decays, pricer = np.linspace(10.0, 5.0, count), jc.Pricer(contagion_model(10.0), KAPPA)
    spreads, rows = jc.batched(lambda decay: pricer(contagion_model(decay)).spread, 1), jax.device_put(decays)
    return Pair(
        lambda: spreads(rows),
        lambda: [peer.contagion_cds(DONG | {"decay": x}, 5.0) for x in decays],
        relative_gap,
        1e-7,
    )


def simulation(paths: int) -> Pair:
    """A third-to-default swap on 10 names.

    NumPy's time is scaled to the paths that match our standard error.
    """
    values = {"intensity": 0.02, "decay": 1.0, "shock_rate": 0.4, "common_shock_rate": 0.3, "jump_mean": 0.04}
    model = jc.ShotNoise(10, discount=0.03, **values)
    pricer = jc.Pricer(model, jc.Basket(5, rank=3, frequency="continuous"), method="simulation", paths=paths)

    def theirs() -> tuple[float, float]:
        return peer.simulate_basket(values | {"rate": 0.03, "recovery": 0.4}, 10, 3, 5.0, paths)

    def gap(ours: jc.Result, other: tuple[float, float]) -> float:
        return abs(float(ours.spread) - other[0]) / float(np.hypot(ours.standard_error.spread, other[1]))

    return Pair(
        lambda: pricer(model), theirs, gap, 4.0, float(pricer(model).standard_error.spread / theirs()[1]) ** 2
    )
