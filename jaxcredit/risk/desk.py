"""Desk risk of a book of standard contracts, in currency, by autodiff through the bootstrap."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.engines.book import Resolved, price_resolved, price_trades, resolve, trade_terms
from jaxcredit.engines.pricer import Products, named
from jaxcredit.engines.strip import Cuts, Rows, strip, strip_status
from jaxcredit.errors import InputError, place, unknown
from jaxcredit.market import dates
from jaxcredit.market.contracts import Contracts, Day
from jaxcredit.market.discount import CirRate, Discount, Times
from jaxcredit.market.quotes import Curves
from jaxcredit.models.base import Model
from jaxcredit.models.hazard import CurveModel
from jaxcredit.numerics.batching import all_devices
from jaxcredit.products.standard import StandardCds

if TYPE_CHECKING:
    import pandas as pd

BP = 1e-4
FIGURES = ("clean_upfront", "cs01", "ir01", "recovery01", "jump_to_default")


class _Shifted(Discount):
    base: Discount
    shift: Float[Array, ""]

    def log_factor(self, times: Times) -> Float[Array, "time"]:
        return self.base.log_factor(times) - self.shift * times

    def forward(self, times: Times) -> Float[Array, "time"]:
        return self.base.forward(times) + self.shift


class CurveBook(eqx.Module):
    """Trades on quoted curves of one day, resolved."""

    cuts: Cuts
    rows: Rows
    book: Resolved
    curve_of: Int[Any, "trade"]
    terms: dict[str, Any]


def curve_book(day: Day, rows: Rows, trades: Sequence[StandardCds], curve_of: Sequence[int]) -> CurveBook:
    book = resolve([trade.schedule for trade in trades], day.discount.knots, day.knots[:-1].tolist())
    return CurveBook(
        Cuts([day], np.asarray(rows.quoted)), rows, book, np.array(curve_of), trade_terms(trades)
    )


def _with_slopes(value: Any, size: int) -> tuple[Array, Array, Any]:
    def twice(change: Array) -> tuple[Array, tuple]:
        found, extra = value(change)
        return found, (found, extra)

    slopes, (found, extra) = jax.jacfwd(twice, has_aux=True)(jnp.zeros(size))
    return found, slopes, extra


@functools.partial(jax.jit, static_argnames="devices")
def on_curves(book: CurveBook, discount: Discount, devices: tuple) -> tuple[Array, Array, Any]:
    """Clean upfronts; their slopes in each tenor's par spread, the rate and the recovery; and the codes.

    Curves are independent, so one tangent moves a tenor on all of them.
    """

    def value(change: Float[Array, "tenor+2"]) -> tuple[Array, Array]:
        moved = _Shifted(discount, change[-2])
        rows = book.rows._replace(
            coupon=book.rows.coupon + change[None, :-2], recovery=book.rows.recovery + change[-1]
        )
        found = strip(book.cuts.ladder(moved), rows, devices)
        terms = book.terms | {"hazard": found.hazard[book.curve_of], "recovery": rows.recovery[book.curve_of]}
        return price_resolved(book.book, moved, terms, devices).clean_upfront, found.code

    return _with_slopes(value, book.rows.coupon.shape[1] + 2)


@jax.jit
def _on_own_quotes(book: Resolved, discount: Discount, terms: dict[str, Any]) -> tuple[Array, Array, Any]:
    devices = all_devices()[:1]
    quoted = price_resolved(book, discount, terms, devices)

    def value(change: Float[Array, "3"]) -> tuple[Array, Any]:
        moved = {"quoted_coupon": quoted.spread + change[0], "recovery": terms["recovery"] + change[2]}
        moved["quoted_upfront"] = jnp.zeros_like(quoted.spread)
        return price_resolved(
            book, _Shifted(discount, change[1]), terms | moved, devices
        ).clean_upfront, quoted

    return _with_slopes(value, 3)


@dataclass(frozen=True)
class DeskRisk:
    """By trade id, in currency, to the holder (a positive notional buys protection).

    `cs01` is the gain from 1 bp more on every quote, and `bucketed_cs01` splits it by tenor. `ir01` is
    from 1 bp more on all zero rates, and `recovery01` from 1% more recovery, both with the quotes held.
    `jump_to_default` is the gain from a default now.
    """

    trades: dict[str, dict[str, Any]]

    def __getitem__(self, trade: str) -> dict[str, Any]:
        return self.trades[trade]

    def to_dict(self) -> dict[str, dict[str, Any]]:
        return self.trades

    def to_frame(self) -> "pd.DataFrame":
        """A row a trade, with a column `cs01 TENOR` for each bucket."""
        import pandas as pd

        rows = {
            key: {name: trade.get(name) for name in (*FIGURES, "status")}
            | {f"cs01 {tenor}": x for tenor, x in trade.get("bucketed_cs01", {}).items()}
            for key, trade in self.trades.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("id")

    def __repr__(self) -> str:
        return repr(self.to_frame())


def _line(
    trade: StandardCds, value: float, slopes: list[float], buckets: dict[str, int], recovery: float
) -> dict:
    return {
        "clean_upfront": value,
        "cs01": sum(slopes[:-2]) * BP,
        "bucketed_cs01": {label: slopes[column] * BP + 0.0 for label, column in buckets.items()},
        "ir01": slopes[-2] * BP,
        "recovery01": slopes[-1] * 0.01,
        "jump_to_default": trade.notional * (1 - recovery) - value,
        "status": "ok",
    }


def _implied_quotes(model: Model, ids: list[str], date: dt.date) -> tuple[Curves, Day]:
    """Par spreads of the standard contracts that end at the knots of the model's hazard curves."""
    curve = model.names.curve
    if not isinstance(model, CurveModel) or curve is None:
        raise InputError(f"desk risk on a {model.kind} model needs the names' quotes; give --quotes")

    def contract(knot: float) -> StandardCds:
        end = date + dates.DAY * max(1, int(knot * 365 + 1e-6))
        if end.weekday() == 6 and end - dates.DAY == dates.previous_roll(end):
            end -= dates.DAY  # the knot of a contract that matures on a Saturday is the Sunday
        return StandardCds(end, coupon=0, reference=ids[0], valuation_date=date)

    flat = StandardCds("5Y", coupon=0, reference=ids[0], valuation_date=date)
    contracts = [contract(knot) for knot in curve.times] if curve.knots else [flat]
    trades = [dataclasses.replace(each, reference=name) for name in ids for each in contracts]
    spreads = np.asarray(jax.jit(lambda m: price_trades(m, trades).spread)(model)).reshape(len(ids), -1)
    recovery = np.asarray(model.names.recovery)[[model.names.index(name) for name in ids]]
    schedules = tuple(each.schedule for each in contracts)
    day = Day(date, model.discount, schedules, np.maximum(curve.times, [each.horizon for each in schedules]))
    return Curves(ids, [each.schedule.maturity for each in contracts], spreads, recovery=recovery), day


def _referenced(model: Model, trades: list[StandardCds], quotes: Curves | None) -> list[dict]:
    date, ids = trades[0].valuation_date, list(dict.fromkeys(str(trade.reference) for trade in trades))
    assert date is not None
    if quotes is None:
        (curves, day), faults = _implied_quotes(model, ids, date), {}
        quoted, labels = curves.quoted, [str(date + dates.DAY * round(t * 365)) for t in curves.tenors]
    else:
        pairs = enumerate(zip(quotes.names, quotes.dates, strict=True))
        rows_by_name = {name: row for row, (name, on) in pairs if on in (None, date)}
        for name in set(ids) - rows_by_name.keys():
            with place(f"quotes of {date}"):
                raise unknown("name", name, rows_by_name)
        curves = quotes.select([rows_by_name[name] for name in ids])
        curves.dates = (date,) * len(ids)
        contracts = Contracts(curves, model.discount, standard=True)
        day, quoted, faults = contracts.days[0], contracts.quoted, contracts.faults
        labels = [dates.tenor_label(tenor) for tenor in curves.tenors]
    rows = Rows(curves.spreads, curves.upfronts, curves.recovery, quoted, np.zeros(len(ids), np.int32))
    position = {name: row for row, name in enumerate(ids)}
    book = curve_book(day, rows, trades, [position[str(trade.reference)] for trade in trades])
    first_codes = np.zeros(1, int)
    if np.any(np.where(quoted, curves.upfronts, 0.0)):  # CS01 moves par spreads, so restate upfronts as those
        found = jax.jit(strip, static_argnums=2)(book.cuts.ladder(model.discount), rows, all_devices())
        par = rows._replace(coupon=found.spread, upfront=jnp.zeros_like(found.spread))
        book, first_codes = dataclasses.replace(book, rows=par), np.asarray(found.code)
    values, slopes, codes = map(np.asarray, on_curves(book, model.discount, all_devices()))
    codes = np.where(np.any(first_codes, axis=-1, keepdims=True), first_codes, codes)
    faults = {
        int(row): strip_status(codes[row], curves.tenors) for row in np.flatnonzero(codes.any(1))
    } | faults
    buckets = [{labels[k]: k for k, used in enumerate(row) if used} for row in quoted.tolist()]
    return [
        _line(trade, value, slope, buckets[row], float(curves.recovery[row]))
        if row not in faults
        else {"status": faults[row]}
        for trade, value, slope, row in zip(
            trades, values.tolist(), slopes.tolist(), book.curve_of.tolist(), strict=True
        )
    ]


def _quoted(model: Model, trades: list[StandardCds]) -> list[dict]:
    book = resolve([trade.schedule for trade in trades], model.discount.knots)
    values, slopes, results = jax.tree.map(
        np.asarray, _on_own_quotes(book, model.discount, trade_terms(trades))
    )
    return [
        _line(trade, value, slope, {str(trade.maturity): 0}, trade.recovery or 0.0)
        if status == "ok"
        else {"status": status}
        for trade, value, slope, status in zip(
            trades, values.tolist(), slopes.tolist(), results.status, strict=True
        )
    ]


def desk_risk(model: Model, trades: Products, quotes: Curves | None = None) -> DeskRisk:
    """CS01, IR01, recovery risk and jump to default of standard contracts, on the model's discount curve.

    A trade with a `reference` takes that name's curve from `quotes`, as standard contracts. Without
    quotes, the model's hazard curve stands for the par spreads of contracts that end at its knots. A
    quoted trade has its own flat curve.

    >>> import jaxcredit as jc
    >>> trade = jc.StandardCds("5Y", coupon=0.01, quoted_spread=0.01, notional=1e7,
    ...                        valuation_date=dt.date(2024, 5, 2))
    >>> round(desk_risk(jc.Hazard([], discount=0.04), trade)["standard_cds"]["jump_to_default"])
    6000000
    """
    book: dict[str, Any] = named(trades)
    for key, trade in book.items():
        if not isinstance(trade, StandardCds):
            raise InputError(
                f"product {key}: desk risk is for standard_cds; use plain risk for a {trade.kind}"
            )
    if isinstance(model.discount, CirRate) or model.discount.regime_rates is not None:
        raise InputError("the ISDA standard model needs a flat rate or a curve; give one of those")
    if len({trade.valuation_date for trade in book.values()}) > 1:
        raise InputError("the trades have different valuation dates; give them one")
    lines: dict[str, dict] = {}
    for own in (True, False):
        part = {key: trade for key, trade in book.items() if (trade.reference is None) == own}
        if part:
            found = (
                _quoted(model, list(part.values()))
                if own
                else _referenced(model, list(part.values()), quotes)
            )
            lines |= dict(zip(part, found, strict=True))
    return DeskRisk({key: lines[key] for key in book})
