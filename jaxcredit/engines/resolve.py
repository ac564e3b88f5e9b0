"""From a book's columns to its dates and queries. Each distinct combination of terms is worked out once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit.engines.results import Code, Priced, failed
from jaxcredit.errors import InputError, place
from jaxcredit.market.dates import MaturedError
from jaxcredit.market.schedule import Schedule
from jaxcredit.models.names import Roster
from jaxcredit.numerics.labels import Labels
from jaxcredit.products.base import Product, Regular
from jaxcredit.products.book import Book, Trades
from jaxcredit.products.queries import Query


class Dates(NamedTuple):
    example: Product
    payments: dict[str, Schedule | Regular]


@dataclass(frozen=True)
class Resolved:
    """Trades of one style that are still running."""

    trades: Trades
    years: Float[np.ndarray, "trade"]
    dates: Labels
    """Of `Dates`."""
    queries: Labels
    """Of tuples of queries."""

    @property
    def given(self) -> tuple[str, ...]:
        reals = (key for key, x in self.trades.reals.items() if key == "maturity" or not np.isnan(x[0]))
        return *reals, *self.trades.kind.flags

    @property
    def begins(self) -> Float[np.ndarray, "time"]:
        """The times at which those that do not start today do."""
        dated = [getattr(each.payments.get("schedule"), "begin", None) or 0.0 for each in self.dates.values]
        times = np.concatenate([dated, *(self.trades.reals.get(key, []) for key in ("start", "expiry"))])
        return times[times > 0]

    def take(self, rows: Int[np.ndarray, "row"] | Bool[np.ndarray, "trade"]) -> "Resolved":
        dates, queries = self.dates.take(rows).used(), self.queries.take(rows).used()
        return Resolved(self.trades.take(rows), self.years[rows], dates, queries)


def _dates(product: Product) -> Dates | None:
    try:
        product.years  # noqa: B018
    except MaturedError:
        return None
    return Dates(product, product.payments)


def _queries(book: Book, trades: Trades, roles: Sequence[str] | None, names: Roster) -> Labels:
    firsts, which = trades.distinct(roles)
    asked: list[tuple[Query, ...]] = []
    try:
        for product in trades.examples(firsts, roles):
            asked.append(product.queries(names))
    except InputError:
        with place(f"product {book.ids[trades.positions[firsts[len(asked)]]]}"):
            raise
    return Labels(asked, which)


def _fault(book: Book, queries: Sequence[Query], names: Roster) -> tuple[Code, str] | None:
    """Why a trade on these names cannot be priced, if it cannot."""
    for query in queries:
        for name in (names.ids[i] for i in query.names[: len(query.names) - getattr(query, "settled", 0)]):
            if name in names.defaulted:
                return Code.DEFAULTED, f"{name} has defaulted; only the traded pool products take such names"
            if name in book.unusable:
                return Code.NO_CURVE, f"{name}: {book.unusable[name]}"
    return None


def resolve(book: Book, names: Roster) -> tuple[list[Resolved], list[Priced]]:
    """The trades that can be priced, and the results of those that have matured or have no curve."""
    running, unpriced = [], []
    for trades in (part for table in book.tables for part in table.by_style()):
        figures: Any = trades.kind._figures
        firsts, which = trades.distinct(trades.kind.date_terms)
        dates = Labels([_dates(trades.product(row)) for row in firsts.tolist()], which)
        matured = dates.where(lambda each: each is None)
        if matured.any():
            unpriced.append(failed(trades.positions[matured], figures, Code.MATURED))
            trades, dates = trades.take(~matured), dates.take(~matured).used()
        if not len(trades):
            continue
        stated = trades.reals["maturity"]
        years = np.where(
            np.isnan(stated), np.array([x.example.years for x in dates.values])[dates.codes], stated
        )
        part = Resolved(
            trades, years, dates, _queries(book, trades, dates.values[0].example.role_terms, names)
        )
        if book.unusable or names.defaulted:
            faults = part.queries.map(lambda queries: _fault(book, queries, names))
            for code, fault in enumerate(faults.values):
                if fault:
                    unpriced.append(failed(trades.positions[faults.codes == code], figures, *fault))
            part = part.take(faults.where(lambda fault: not fault))
        running += [part] if len(part.trades) else []
    return running, unpriced
