"""The index desk: options against ORE, tranche deltas against FinancePy, and scenarios against QuantLib."""

import datetime as dt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcredit as jc
from benchmarks.harness import Pair
from benchmarks.peers import quantlib
from benchmarks.peers.financepy_tranches import delta_pricer
from benchmarks.rows import tranches
from benchmarks.rows.standard import TENORS, TODAY, spread_curves
from jaxcredit.products.book import Book

_RATE, _SPREAD, _VOLATILITY = 0.04, 0.006, 0.5
_EXPIRIES = [
    dt.date(2024, month, day) for month, day in ((6, 19), (7, 17), (8, 21), (9, 18), (11, 20), (12, 18))
]
_CORRELATIONS = [0.25, 0.35, 0.42, 0.5, 0.65]
_TRADES, _NAMES = 10_000, 500


def index_options(count: int) -> Pair:
    """A surface of six expiries. ORE is timed on 240 options. The gap is in bp of premium."""
    from benchmarks.peers.ore import option_pricer

    strikes, maturity = np.random.default_rng(6).uniform(0.004, 0.012, count).tolist(), dt.date(2029, 6, 20)
    terms = [
        (_EXPIRIES[i % 6], strike, ("payer", "receiver")[i // 6 % 2]) for i, strike in enumerate(strikes)
    ]
    market = {"coupon": 0.01, "quoted_spread": _SPREAD, "volatility": _VOLATILITY, "valuation_date": TODAY}
    book = Book.of(
        [jc.IndexOption(maturity, expiry=x, strike=k, type=side, **market) for x, k, side in terms]
    )
    model = jc.Hazard([], discount=_RATE)
    pricer, sample = jc.Pricer(model, book), terms[:240]
    peer = option_pricer(TODAY, maturity, (_RATE, _SPREAD, _VOLATILITY), sample)

    def gap(ours: np.ndarray, theirs: np.ndarray) -> float:
        return 1e4 * float(np.abs(ours[: len(theirs)] - theirs).max())

    @jax.jit
    def prices(model: jc.Model) -> jax.Array:
        return pricer(model)._parts[0].result.price

    return Pair(lambda: np.asarray(prices(model)), peer, gap, 1.0, len(sample) / count)


def tranche_deltas(count: int) -> Pair:
    """Five tranches of each pool, each in its 125 hazard rates. FinancePy is timed on five names' bumps."""
    rates, layers = tranches.hazards(count), tranches.LAYERS[:5]
    skew = jc.BaseCorrelation([high for _, high in layers], _CORRELATIONS)
    model = jc.GaussianCopula(jc.Names(125, hazard=rates[0]), base_correlation=skew, discount=tranches.RATE)
    book = [
        jc.Tranche(tranches.MATURITY, *ends, coupon=0.01, valuation_date=tranches.TODAY) for ends in layers
    ]
    pricers = [jc.Pricer(model, tranche) for tranche in book]

    def deltas(hazard: jax.Array) -> jax.Array:
        slopes = (
            jax.grad(lambda x, pricer=pricer: pricer(model.replace(hazard=x)).value) for pricer in pricers
        )
        return jnp.stack([slope(hazard) for slope in slopes])

    def gap(ours: Any, theirs: np.ndarray) -> float:
        return float(np.abs(np.asarray(ours)[0, :, :5] / theirs - 1).max())

    ours = jc.batched(deltas, 1)
    peer = delta_pricer(tranches.TODAY, tranches.MATURITY, tranches.RATE, rates[0], layers, _CORRELATIONS, 5)
    return Pair(lambda: ours(rates), peer, gap, 0.03, 6 / 126 / count)


def scenarios(count: int) -> Pair:
    """Each moves every one of 500 curves by its own factor, and the rate. QuantLib is timed on two."""
    rng, ids, spreads = np.random.default_rng(7), [f"N{i}" for i in range(_NAMES)], spread_curves(_NAMES)
    factors, rates = np.exp(0.1 * rng.normal(size=(count, _NAMES))), 0.002 * rng.normal(size=count)
    rows = {"name": [*ids, None] * count, "spread_factor": np.column_stack([factors, np.ones(count)]).ravel()}
    rows["rate"] = np.column_stack([0 * factors, rates]).ravel()
    moves = jc.ScenarioSet(np.repeat([f"S{i}" for i in range(count)], _NAMES + 1).tolist(), **rows)
    maturities = [
        jc.standard_maturity(TODAY, quarters / 4) for quarters in rng.integers(2, 41, _TRADES).tolist()
    ]
    terms = list(zip(rng.integers(_NAMES, size=_TRADES).tolist(), maturities, strict=True))
    usual = {"coupon": 0.01, "notional": 1e7, "valuation_date": TODAY}
    book = Book.of([jc.StandardCds(maturity, reference=ids[name], **usual) for name, maturity in terms])
    model, curves = jc.Hazard([], discount=_RATE), jc.Curves(ids, TENORS, spreads, dates=TODAY)
    sample = min(count, 2)

    def values(rate: float, scale: np.ndarray) -> np.ndarray:
        return quantlib.book_values(TODAY, rate, TENORS, spreads * scale[:, None], terms)

    today = values(_RATE, np.ones(_NAMES))

    def peer() -> np.ndarray:
        return np.array([values(_RATE + rates[i], factors[i]) - today for i in range(sample)]).T

    def gap(ours: Any, theirs: np.ndarray) -> float:
        return float(np.abs(ours.gains[:, :sample] - theirs).max() / 1e7)

    return Pair(lambda: jc.revalue(model, book, moves, curves), peer, gap, 2e-4, sample / count)
