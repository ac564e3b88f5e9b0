"""Tranches by FinancePy's recursion. FinancePy is GPL, and is installed for the benchmarks alone."""

import contextlib
import datetime as dt
import io
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Layers = Sequence[tuple[float, float]]
_BUMP = 1e-5


def _objects(
    today: dt.date, maturity: dt.date, rate: float, layers: Layers
) -> tuple[Any, list[Any], Callable[[float], Any]]:
    """The day, the tranches, and a maker of flat curves."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner, and a line for each curve
        from financepy.market.curves.cds_curve import CDSCurve
        from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
        from financepy.products.credit.cds_tranche import CDSTranche
        from financepy.utils.date import Date

    start, end = (Date(date.day, date.month, date.year) for date in (today, maturity))
    discount, times = FlatDiscountCurve(start, rate), np.array([0.0, 10.0])

    def curve(hazard: float) -> CDSCurve:
        with contextlib.redirect_stdout(io.StringIO()):
            flat = CDSCurve(start, [], discount, 0.4)
        flat.set_times(times)
        flat.set_qs(np.exp(-hazard * times))
        return flat

    return start, [CDSTranche(start, end, low, high, notional=1.0) for low, high in layers], curve


def tranche_pricer(
    today: dt.date, maturity: dt.date, rate: float, hazards: np.ndarray, layers: Layers, correlation: float
) -> Callable[[], np.ndarray]:
    """A function for the protection legs [pool, tranche] of `hazards` [pool, name], on objects made once."""
    start, tranches, curve = _objects(today, maturity, rate, layers)
    pools = [[curve(hazard) for hazard in pool] for pool in hazards]

    def protection_legs() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            return np.array(
                [
                    [t.value_bc(start, pool, 0.0, 0.01, correlation, correlation)[2] for t in tranches]
                    for pool in pools
                ]
            )

    return protection_legs


def delta_pricer(
    today: dt.date,
    maturity: dt.date,
    rate: float,
    hazards: np.ndarray,
    layers: Layers,
    correlations: Sequence[float],
    names: int,
) -> Callable[[], np.ndarray]:
    """A function for the deltas [tranche, name] in the first few names' hazard rates, by bump and reprice."""
    start, tranches, curve = _objects(today, maturity, rate, layers)
    pool, ends = (
        [curve(hazard) for hazard in hazards],
        list(itertools.pairwise([correlations[0], *correlations])),
    )
    pools = [pool, *([*pool[:i], curve(hazards[i] + _BUMP), *pool[i + 1 :]] for i in range(names))]

    def deltas() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            values = np.array(
                [
                    [t.value_bc(start, each, 0.0, 0.01, *pair)[0] for each in pools]
                    for t, pair in zip(tranches, ends, strict=True)
                ]
            )
        return (values[:, 1:] - values[:, :1]) / _BUMP

    return deltas
