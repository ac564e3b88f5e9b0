"""How far a fit's hedges move between starts, and for a 1% move in one quote."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import jaxcredit as jc

_BESPOKE = jc.Tranche(5, 0.04, 0.08, coupon=0.03)


def _deltas(quotes: list[jc.TrancheQuote], **search: Any) -> np.ndarray:
    """The bespoke's gain from 1% more on each quote."""
    fit = jc.calibrate("common_shock", None, quotes, names=125, regimes=2, discount=0.035, **search)
    slopes = fit.hedges(_BESPOKE)["tranche"]["tranches"]
    return 0.01 * np.array(
        [
            slopes[x.label]["upfront"] * x.upfront if x.upfront else slopes[x.label]["running"] * x.running
            for x in quotes
        ]
    )


def hedge_stability() -> list[dict[str, Any]]:
    """Of a 4–8% tranche on iTraxx 2008: the largest change in any delta, as a share of the largest delta."""
    quotes = list(jc.read_tranches(Path(__file__).parents[2] / "calibration" / "itraxx.csv"))
    usual = _deltas(quotes)
    cases = {
        f"{starts} starts, seed {seed}": _deltas(quotes, starts=starts, seed=seed)
        for starts, seed in ((1, 0), (8, 1), (8, 2))
    }
    for row, quote in enumerate(quotes):
        key = "upfront" if quote.upfront else "running"
        moved = dataclasses.replace(quote, **{key: 1.01 * getattr(quote, key)})
        cases[f"{quote.label} up 1%"] = _deltas([*quotes[:row], moved, *quotes[row + 1 :]])
    return [
        {"case": case, "move %": 100 * np.abs(x - usual).max() / np.abs(usual).max()}
        for case, x in cases.items()
    ]
