"""Discount curve files: factors, zero rates, or deposit, swap and OIS quotes."""

import datetime as dt
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit.errors import InputError, place
from jaxcredit.io import cells, columns
from jaxcredit.io.quotes import TENOR_HEADERS, tenor_of
from jaxcredit.io.sheet import DATE_HEADERS, Reading, Sheet, read_sheet, words
from jaxcredit.market.discount import DiscountCurve, curve_times
from jaxcredit.market.rate_quotes import RateQuote, discount_from_quotes

_FACTORS = ("factor", "factors", "discount factor", "df")
_RATES = ("zero rate", "zero rates", "zero", "rate")
_ONLY_DATE = "needs a valuation date; give valuation_date, a date column in the quotes, or --date"


def _score(row: Collection[Any]) -> int:
    return int(len(row) > 1 and any(cells.without_unit(words(cell)) in (*_FACTORS, *_RATES) for cell in row))


def _filled(sheet: Sheet, values: np.ndarray) -> np.ndarray:
    for gap in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(
            f"row {sheet.rows[gap].number}: has no factor or rate; fill it in, or remove the row"
        )
    return values


def _rates(sheet: Sheet) -> np.ndarray:
    column = columns.column_cells(sheet, sheet.column(*_RATES, units=True))
    return _filled(sheet, columns.marked(sheet, column, "rate", sure_below=0.2))


def _from_quotes(sheet: Sheet, kind: int, date: dt.date | None) -> DiscountCurve:
    dated = sheet.column(*DATE_HEADERS)
    if dated is not None:
        days = sheet.dates(dated)
        date = date or (days[0] if len(set(days)) == 1 else None)
        sheet.rows = [row for row, day in zip(sheet.rows, days, strict=True) if day == date]
    if date is None or not sheet.rows:
        raise InputError(_ONLY_DATE if date is None else f"has no rates of {date}; add them")
    tenor, basis, every = (
        sheet.column(*TENOR_HEADERS),
        sheet.column("day count"),
        sheet.column("fixed frequency"),
    )
    quotes = [
        RateQuote(
            str(row(kind)).lower(),
            f"{round(12 * tenor_of(sheet, row, tenor))}M",
            rate,
            row(basis) or None,
            row(every) or None,
        )
        for row, rate in zip(sheet.rows, _rates(sheet).tolist(), strict=True)
    ]
    return discount_from_quotes(date, quotes)


def read_discount(
    path: str | PathLike, valuation_date: dt.date | None = None, **reading: Any
) -> DiscountCurve:
    """A curve from a table of `date` or `tenor` with `factor` or `zero_rate` (continuously compounded), or of
    `type` (deposit, swap or ois), `tenor` and `rate`. A first factor of 1 gives the valuation date."""
    with place(path):
        sheet = read_sheet(Path(path), Reading(**reading), _score, "date or tenor, and factor or zero_rate")
        kind, factor = sheet.column("type", "kind", "instrument"), sheet.column(*_FACTORS)
        if kind is not None and factor is None:
            return _from_quotes(sheet, kind, valuation_date)
        if factor is None and sheet.column("day count", "fixed frequency") is not None:
            raise InputError("has swap conventions but no type column; add one of deposit, swap or ois")
        values = _rates(sheet) if factor is None else _filled(sheet, columns.plain_numbers(sheet, factor))
        tenor, dated = sheet.column(*TENOR_HEADERS, "time", "times"), sheet.column(*DATE_HEADERS, "dates")
        if tenor is not None:
            times = np.array([tenor_of(sheet, row, tenor) for row in sheet.rows])
            order = np.argsort(times)
            at = times[order].tolist()
        elif dated is None:
            raise InputError(f"row {sheet.header.number}: has no date or tenor column; add one")
        else:
            days = sheet.dates(dated)
            order = np.argsort(np.array(days))
            today = min(days) if factor is not None and values[order[0]] == 1 else None
            if today and valuation_date not in (None, today):
                raise InputError(f"is the curve of {today}, not of {valuation_date}; give that day's")
            if (start := valuation_date or today) is None:
                raise InputError(_ONLY_DATE)
            at = curve_times(start, sorted(days))
        return (
            DiscountCurve.from_zero_rates(at, values[order])
            if factor is None
            else DiscountCurve(at, values[order])
        )
