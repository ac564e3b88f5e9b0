"""Tranches and options valued in full after some names default now, with the cash that this pays."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit.desk.book import book_of, is_named, living_names, schedules_of
from jaxcredit.engines.pricer import price_quietly
from jaxcredit.engines.resolve import Resolved
from jaxcredit.models.base import Model
from jaxcredit.models.names import Names
from jaxcredit.numerics.arrays import altered
from jaxcredit.products.book import Book, Trades
from jaxcredit.products.options import CdsOption, IndexOption, Option


def _pool_shares(
    part: Resolved, amounts: Float[np.ndarray, "name"], names: Names
) -> Float[np.ndarray, "trade"]:
    """For each trade, the amounts in its original pool, as a fraction of that pool's notional."""
    pools = [list(queries[-1].names) for queries in part.queries.values]
    return np.array([amounts[pool].sum() / names.notional[pool].sum() for pool in pools])[part.queries.codes]


def _priced(model: Model, book: Book, trades: Trades) -> tuple[Float[np.ndarray, "trade"], np.ndarray]:
    columns = price_quietly(model, book_of(book, trades))._columns()
    return columns[value_figure(trades.kind)], columns["status"]


def value_figure(kind: Any) -> str:
    return "price" if issubclass(kind, Option) else "clean_upfront"


def _paid_to_tranches(
    part: Resolved, names: Names, fallen: Bool[np.ndarray, "name"]
) -> Float[np.ndarray, "trade"]:
    terms, settled = part.trades.reals, np.isin(names.ids, names.defaulted)
    before, after = (
        _pool_shares(part, np.asarray(names.loss) * gone, names) for gone in (settled, settled | fallen)
    )
    low, high = terms["attachment"], terms["detachment"]
    started = np.array([not schedule.begin for schedule in schedules_of(part)])[part.dates.codes]
    return started * terms["notional"] * (after.clip(low, high) - before.clip(low, high)) / (high - low)


def _with_new_losses(part: Resolved, names: Names, fallen: Bool[np.ndarray, "name"]) -> Trades:
    """Index options, whose exercise now settles these defaults too."""
    terms = dict(part.trades.reals)
    for key, amounts in (("defaults_since", names.notional), ("loss_since", names.loss)):
        terms[key] = np.nan_to_num(terms[key]) + terms["factor"] * _pool_shares(
            part, np.asarray(amounts) * fallen, names
        )
    return dataclasses.replace(part.trades, reals=terms)


def _knocked_out(
    part: Resolved, model: Model, reference: Int[np.ndarray, "trade"]
) -> Float[np.ndarray, "trade"]:
    """Single-name options on a name that has defaulted: only a payer that survives it is worth the loss."""
    trades, paid = part.trades, np.zeros((2, len(part.trades)))
    for row, dates in enumerate(part.dates.tolist()):
        forward, spot = dates.payments["schedule"], dates.payments["spot"]
        paid[:, row] = (
            getattr(forward, "settlement", trades.reals["expiry"][row]),
            getattr(spot, "settlement", 0.0),
        )
    lives = trades.labels["type"].where(lambda side: side == "payer") & trades.labels["knock_out"].where(
        lambda out: not out
    )
    discount = np.asarray(model.discount.factor(paid[0]) / model.discount.factor(paid[1]))
    return lives * trades.reals["notional"] * (1 - np.asarray(model.names.recovery)[reference]) * discount


def values_after(
    model: Model, book: Book, part: Resolved, fallen: Bool[np.ndarray, "name"]
) -> tuple[Float[np.ndarray, "trade"], np.ndarray]:
    """With each trade's status."""
    names, kind = model.names, part.trades.kind
    if not fallen.any() or not is_named(part):
        return _priced(model, book, part.trades)
    if kind is CdsOption:
        reference = np.array([queries[0].names[0] for queries in part.queries.values])[part.queries.codes]
        values, status = _priced(model, book, part.trades)
        hit = fallen[reference]
        return np.where(hit, _knocked_out(part, model, reference), values), np.where(hit, "ok", status)
    if any(fallen[list(living_names(queries))].all() for queries in part.queries.values):
        return np.full(len(part.trades), np.nan), np.full(
            len(part.trades), "a whole pool would default", object
        )
    defaulted = tuple(
        name for name, gone in zip(names.ids, fallen, strict=True) if gone or name in names.defaulted
    )
    after = altered(model, names=altered(names, defaulted=defaulted))
    if kind is IndexOption:
        return _priced(after, book, _with_new_losses(part, names, fallen))
    values, status = _priced(after, book, part.trades)
    return values + _paid_to_tranches(part, names, fallen), status
