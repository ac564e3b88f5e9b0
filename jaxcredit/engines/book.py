"""Books of standard contracts: dates are resolved once, and all trades are priced in one batch."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.engines import isda
from jaxcredit.engines.results import Result, sealed
from jaxcredit.errors import InputError
from jaxcredit.market.discount import Discount, as_discount
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.market.schedule import Schedule
from jaxcredit.models.base import Model
from jaxcredit.numerics.arrays import known, numbers
from jaxcredit.numerics.batching import all_devices, chunk_rows, in_chunks, over_devices
from jaxcredit.products.standard import StandardCds, standard_figures


class Resolved(eqx.Module):
    """The distinct schedules of a book, and which one each trade has."""

    segments: isda.Segments
    rebate: Float[Array, "schedule"]
    settlement: Float[Array, "schedule"]
    which: Int[Array, "trade"]

    def __init__(
        self, schedules: Sequence[Schedule], which: Any, rate_knots: Sequence[float], knots: Sequence[float]
    ) -> None:
        self.segments = jax.tree.map(
            jnp.asarray, isda.side_by_side([isda.cut(s, rate_knots, knots) for s in schedules])
        )
        self.rebate = jnp.asarray(np.array([schedule.rebate for schedule in schedules]))
        self.settlement = jnp.asarray(np.array([schedule.settlement for schedule in schedules]))
        self.which = jnp.asarray(np.asarray(which, np.int32))


def resolve(
    schedules: Sequence[Schedule], rate_knots: Sequence[float], knots: Sequence[float] = ()
) -> Resolved:
    distinct = {schedule: i for i, schedule in enumerate(dict.fromkeys(schedules))}
    return Resolved(list(distinct), [distinct[schedule] for schedule in schedules], rate_knots, knots)


def price_resolved(book: Resolved, discount: Discount, trades: dict[str, Any], devices: tuple) -> Result:
    """Price trades given by `coupon`, `notional`, `recovery`, and either `hazard` [trade, piece] or the
    `quoted_coupon` and `quoted_upfront` that a flat hazard rate must reprice."""
    count = len(book.which)

    def some(shared: tuple, rows: dict[str, Array]) -> Result:
        terms, settled, rebates, fixed = shared
        rows = {
            key: jnp.broadcast_to(x, (len(rows["which"]), *x.shape[1:])) for key, x in fixed.items()
        } | rows
        which = rows["which"] if len(rebates) > 1 else None
        factor, rebate = (x[0] if which is None else x[which] for x in (settled, rebates))
        fraction = 1 - rows["recovery"]

        def legs(hazard: Float[Array, "piece trade"]) -> tuple[Array, Array]:
            found = isda.advance(isda.today(fraction), terms, hazard, which)
            return fraction * found.protection / factor, found.annuity / factor - rebate

        def value(hazard: Float[Array, "trade"]) -> Array:
            protection, annuity = legs(hazard[None])
            return protection - rows["quoted_coupon"] * annuity - rows["quoted_upfront"]

        if "hazard" in rows:
            hazard, code = rows["hazard"].T, jnp.zeros(fraction.shape, jnp.int32)
        else:
            flat, code = isda.implied_hazard(
                value, (rows["quoted_coupon"] + rows["quoted_upfront"] / 4) / fraction
            )
            hazard = flat[None]
        return Result(
            *sealed(standard_figures(*legs(hazard), rows["coupon"], rows["notional"], rebate), code)
        )

    arrays = {key: jnp.atleast_1d(jnp.asarray(x)) for key, x in trades.items()}
    fixed = {key: x for key, x in arrays.items() if len(x) < count}
    rows = {key: x for key, x in arrays.items() if key not in fixed} | {"which": book.which}
    shared = (isda.discounted(book.segments, discount), discount.factor(book.settlement), book.rebate, fixed)
    return over_devices(
        lambda shared, rows: in_chunks(lambda part: some(shared, part), rows, chunk_rows(128)),
        shared,
        rows,
        devices,
    )


def _quote(spread: Any, upfront: Any, coupon: Any) -> dict[str, Any]:
    """A quoted spread is a coupon with no upfront."""
    return {"quoted_coupon": coupon if spread is None else spread, "quoted_upfront": upfront or 0.0}


def trade_terms(trades: Sequence[StandardCds]) -> dict[str, np.ndarray]:
    """The terms of trades as arrays, with their quotes if they are quoted."""
    rows: list[dict[str, Any]] = [{"coupon": t.coupon, "notional": t.notional} for t in trades]
    if trades[0].reference is None:
        quotes = (_quote(t.quoted_spread, t.upfront, t.coupon) | {"recovery": t.recovery} for t in trades)
        rows = [row | quote for row, quote in zip(rows, quotes, strict=True)]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def price_trades(model: Model, trades: Sequence[StandardCds]) -> Result:
    """A batch of trades that are all quoted, or all on names of a model of hazard curves."""
    terms: dict[str, Any] = trade_terms(trades)
    knots: tuple[float, ...] = ()
    if trades[0].reference is not None:
        rows, curve = (
            np.array([model.names.index(str(trade.reference)) for trade in trades]),
            model.names.curve,
        )
        assert curve is not None
        terms, knots = (
            terms | {"hazard": curve.rates[rows], "recovery": model.names.recovery[rows]},
            curve.knots,
        )
    book = resolve([trade.schedule for trade in trades], model.discount.knots, knots)
    return price_resolved(book, model.discount, terms, all_devices()[:1])


_compiled = jax.jit(price_resolved, static_argnames="devices")


class StandardBook:
    """Standard contracts of one valuation date, as arrays. Any mix of maturities is one compiled batch.

    `maturities` holds a date or tenor for each trade. `coupon`, `notional` and the arguments of `price`
    take a number, or one for each trade.

    >>> book = StandardBook(dt.date(2024, 5, 2), ["1Y", "5Y"], coupon=0.01, notional=1e7)
    >>> upfront = book.price(0.04, quoted_spread=0.02).clean_upfront
    >>> np.round(book.price(0.04, upfront=upfront / 1e7).spread, 12).tolist()
    [0.02, 0.02]
    """

    def __init__(
        self, valuation_date: dt.date, maturities: Sequence[dt.date | str], coupon: Any, notional: Any = 1.0
    ) -> None:
        if isinstance(maturities, str) or not len(maturities):
            raise InputError("maturities is not a list with a date or tenor for each trade; give one")
        distinct = {maturity: i for i, maturity in enumerate(dict.fromkeys(maturities))}
        trades = (StandardCds(m, coupon=0, quoted_spread=0, valuation_date=valuation_date) for m in distinct)
        self.valuation_date, self.schedules = valuation_date, [trade.schedule for trade in trades]
        self.which = np.array([distinct[maturity] for maturity in maturities])
        self.coupon, self.notional = (
            self.column("coupon", coupon, 0.0, 1.0),
            self.column("notional", notional),
        )
        self._resolved: dict[tuple, Resolved] = {}

    def __len__(self) -> int:
        return len(self.which)

    def column(self, key: str, value: Any, low: float = -np.inf, high: float = np.inf) -> Array:
        array = numbers(key, value, low, high)
        if array.shape not in ((), (1,), (len(self),)):
            raise InputError(
                f"{key} has shape {array.shape}; give a number, or one for each of {len(self)} trades"
            )
        return jnp.asarray(array)

    def resolved(self, discount: Discount, knots: tuple[float, ...]) -> Resolved:
        if discount.regime_rates is not None:
            raise InputError("the ISDA standard model needs one rate for all regimes; give a rate or a curve")
        if (discount.knots, knots) not in self._resolved:
            with jax.ensure_compile_time_eval():
                self._resolved[discount.knots, knots] = Resolved(
                    self.schedules, self.which, discount.knots, knots
                )
        return self._resolved[discount.knots, knots]

    def price(
        self,
        discount: Any,
        *,
        hazard: Any = None,
        quoted_spread: Any = None,
        upfront: Any = None,
        recovery: Any = 0.4,
    ) -> Result:
        """Price from one of: `hazard` (flat rates, or a `Piecewise` with a row a trade), `quoted_spread`, or
        the clean `upfront` as a fraction of the notional."""
        if sum(given is not None for given in (hazard, quoted_spread, upfront)) != 1:
            raise InputError("give exactly one of hazard, quoted_spread and upfront")
        discount = as_discount(discount)
        knots: tuple[float, ...] = ()
        trades = {"coupon": self.coupon, "notional": self.notional}
        trades["recovery"] = self.column("recovery", recovery, 0.0, 0.9999)
        if isinstance(hazard, Piecewise):
            seen = known(hazard.rates)
            if len(hazard.rates) not in (1, len(self)) or (seen is not None and seen.min() < 0):
                raise InputError(
                    f"hazard needs 1 or {len(self)} rows of rates, none negative; check the curves"
                )
            trades["hazard"], knots = hazard.rates, hazard.knots
        elif hazard is not None:
            trades["hazard"] = self.column("hazard", hazard, 0.0).reshape(-1, 1)
        elif upfront is not None:
            trades |= {
                "quoted_coupon": self.coupon,
                "quoted_upfront": self.column("upfront", upfront, -1.0, 1.0),
            }
        else:
            spread = self.column("quoted_spread", quoted_spread, 0.0, 20.0)
            trades |= {"quoted_coupon": spread, "quoted_upfront": self.column("upfront", 0.0)}
        return _compiled(self.resolved(discount, knots), discount, trades, all_devices())
