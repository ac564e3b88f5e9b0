"""Tranches by FinancePy's recursion. FinancePy is GPL, and is installed for the benchmarks alone."""

import contextlib
import datetime as dt
import io
from collections.abc import Callable, Sequence

import numpy as np


def tranche_pricer(
    today: dt.date,
    maturity: dt.date,
    rate: float,
    hazards: np.ndarray,
    layers: Sequence[tuple[float, float]],
    correlation: float,
) -> Callable[[], np.ndarray]:
    """A function for the protection legs [pool, tranche] of `hazards` [pool, name].

    Objects are built once.
    """
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner, and a line for each curve
        from financepy.market.curves.cds_curve import CDSCurve
        from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
        from financepy.products.credit.cds_tranche import CDSTranche
        from financepy.utils.date import Date

        start, end = (Date(date.day, date.month, date.year) for date in (today, maturity))
        discount, times = FlatDiscountCurve(start, rate), np.array([0.0, 10.0])

        def curve(hazard: float) -> CDSCurve:
            found = CDSCurve(start, [], discount, 0.4)
            found.set_times(times)
            found.set_qs(np.exp(-hazard * times))
            return found

        pools = [[curve(hazard) for hazard in pool] for pool in hazards]
        tranches = [CDSTranche(start, end, low, high, notional=1.0) for low, high in layers]

    def protection_legs() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            return np.array(
                [
                    [t.value_bc(start, pool, 0.0, 0.01, correlation, correlation)[2] for t in tranches]
                    for pool in pools
                ]
            )

    return protection_legs
