"""CDS quote files, in any of the layouts that people save them in."""

import datetime as dt
import functools
import re
import unicodedata
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.errors import InputError, place
from jaxcredit.io import cells, columns
from jaxcredit.io.columns import Cell
from jaxcredit.io.sheet import DATE_HEADERS, NAME_HEADERS, Reading, Row, Sheet, name_of, read_sheet, words
from jaxcredit.market.dates import tenor_label
from jaxcredit.market.discount import Discount, DiscountCurve
from jaxcredit.market.quotes import Curves

TENOR_HEADERS = (
    "tenor",
    "tenor years",
    "tenors",
    "term",
    "maturity",
    "maturity years",
    "term years",
    "years",
    "t",
)
_ROLES = {
    "spread": ("spread", "par spread", "cds spread", "mid", "mid spread", "quote", "cds", "par", "value"),
    "bid": ("bid", "bid spread", "spread bid"),
    "ask": ("ask", "offer", "ask spread", "spread ask"),
    "upfront": ("upfront", "clean upfront", "upfront clean", "upfront mid", "puf"),
    "coupon": ("coupon", "running", "running coupon", "running spread", "fixed coupon"),
    "weight": ("weight",),
    "recovery": ("recovery", "recovery rate", "rr", "assumed recovery", "real recovery"),
    "zero_rate": ("zero rate", "discount rate", "risk free rate"),
}
_VARIANTS = ("tier", "seniority", "ccy", "currency", "doc clause")
_TENOR = re.compile(r"\d+(?:[.,]\d+)? ?(?:years?|yrs?|y|months?|mths?|mos?|m)(?: ?\d+ ?m)?(?![a-z])")
_FILLER = {
    "",
    "spread",
    "spreads",
    "par",
    "cds",
    "mid",
    "quote",
    "s",
    "x",
    "sp",
    "tenor",
    "parspread",
    "clean",
}


class _Quote(NamedTuple):
    name: str
    row: Row
    tenor: float
    cells: dict[str, Cell]


@functools.lru_cache(maxsize=4096)
def _tenor_header(header: Any) -> tuple[float, str] | None:
    """The tenor and role of a header such as `Spread5y`, `5 Yr bid` or `0.5`."""
    text = cells.without_unit(words(header))
    match = _TENOR.search(text)
    years = cells.tenor(match[0] if match else text)
    rest = set(_TENOR.sub(" ", text).split()) - _FILLER if match else set()
    role = "spread" if not rest else {"offer": "ask"}.get(min(rest), min(rest))
    return (
        (years, role)
        if years is not None and len(rest) < 2 and role in ("spread", "bid", "ask", "upfront")
        else None
    )


def _score(row: Collection[Any]) -> int:
    texts = [cells.without_unit(words(cell)) for cell in row]
    labelled = sum(
        text in (*NAME_HEADERS, *DATE_HEADERS, *TENOR_HEADERS, *_ROLES["spread"]) for text in texts
    )
    tenors = [cell for cell in row if _tenor_header(cell)]
    if not labelled or len([text for text in texts if text]) < 2:
        tenors = [cell for cell in tenors if not cells.looks_numeric(cell)]
        return len(tenors) if len(tenors) > 1 else 0
    return 100 * labelled + len(tenors)


def _name_column(sheet: Sheet, taken: Collection[int | None]) -> int | None:
    """By its header, or else the first unclaimed column of text.

    An `id` that only numbers rows comes last.
    """
    found = sheet.column(*NAME_HEADERS[1:], "id")
    if found is not None:
        return found
    for column in range(len(sheet.header.cells)):
        if column not in taken and all(
            row(column) != "" and not cells.looks_numeric(row(column)) for row in sheet.rows
        ):
            return column
    return None


def _names(sheet: Sheet, column: int | None, fallback: str) -> list[str]:
    """Each row's name, with its tier, currency or clause where one ticker comes in several."""
    names = [fallback if column is None else name_of(row(column)) for row in sheet.rows]
    if "" in names:
        raise InputError(f"row {sheet.rows[names.index('')].number}: has no name; give it one")
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        first = spellings.setdefault(
            re.sub(r"[\s.,]", "", unicodedata.normalize("NFKC", name).casefold()), name
        )
        if first != name:
            sheet.notes.append(f"has both {first!r} and {name!r}, which were read as different names")
    for variant in (found for header in _VARIANTS if (found := sheet.column(header)) is not None):
        kinds: dict[str, set] = {}
        for name, row in zip(names, sheet.rows, strict=True):
            kinds.setdefault(name, set()).add(row(variant))
        pairs = zip(names, sheet.rows, strict=True)
        names = [f"{name} {row(variant)}".strip() if len(kinds[name]) > 1 else name for name, row in pairs]
    return names


def tenor_of(sheet: Sheet, row: Row, column: int | None) -> float:
    years = cells.tenor(row(column))
    if years is None:
        with sheet.at(row, column):
            raise InputError(f"{row(column)!r} is not a tenor; write it like 6M or 5Y, or as years")
    return years


def _layout(sheet: Sheet, date: int | None, fallback: str) -> list[_Quote]:
    roles = {
        role: found
        for role, names in _ROLES.items()
        if (found := sheet.column(*names, units=True)) is not None
    }
    across = {i: pair for i, cell in enumerate(sheet.header.cells) if (pair := _tenor_header(cell))}
    down = sheet.column(*TENOR_HEADERS)
    for header in sheet.header.cells:
        if "dirty" in words(header) or words(header).startswith(("quoted spread", "conventional spread")):
            raise InputError(
                f"column {header!r}: a curve takes par spreads, or clean upfronts with a coupon; give those"
            )
    if down is not None and roles.keys() & {"spread", "upfront", "bid"}:
        names = _names(sheet, _name_column(sheet, [down, date]), fallback)
        return [
            _Quote(name, row, tenor_of(sheet, row, down), {role: (row, i) for role, i in roles.items()})
            for name, row in zip(names, sheet.rows, strict=True)
        ]
    if across:
        if len(set(across.values())) < len(across):
            raise InputError(f"row {sheet.header.number}: two columns have the same tenor; keep one")
        by_tenor: dict[float, dict[str, int]] = {}
        for i, (years, role) in across.items():
            by_tenor.setdefault(years, {k: roles[k] for k in ("recovery", "coupon", "weight") if k in roles})[
                role
            ] = i
        names = _names(sheet, _name_column(sheet, [date, *across]), fallback)
        return [
            _Quote(name, row, years, {role: (row, i) for role, i in own.items()})
            for name, row in zip(names, sheet.rows, strict=True)
            for years, own in by_tenor.items()
        ]
    if down is None:
        raise InputError(
            f"row {sheet.header.number}: has no tenors; head columns like 5Y, or add tenor and spread columns"
        )
    recovery = next(
        (row for row in sheet.rows if cells.without_unit(words(row(down))) in _ROLES["recovery"]), None
    )
    sheet.rows = [row for row in sheet.rows if row is not recovery]
    shared = {role: roles[role] for role in ("zero_rate", "recovery") if role in roles}
    return [
        _Quote(
            name_of(header),
            row,
            tenor_of(sheet, row, down),
            {"spread": (row, i)}
            | {k: (row, j) for k, j in shared.items()}
            | ({"recovery": (recovery, i)} if recovery else {}),
        )
        for i, header in enumerate(sheet.header.cells)
        if i not in (down, date, *roles.values()) and words(header).split(" ")[0] not in ("", "unnamed")
        if any(cells.looks_numeric(row(i)) for row in sheet.rows)
        for row in sheet.rows
    ]


def _values(sheet: Sheet, quotes: list[_Quote]) -> dict[str, np.ndarray]:
    """Each role's number for every quote, with mids and weights from bids and asks."""

    def of(role: str) -> list[Cell]:
        return [quote.cells.get(role, (quote.row, None)) for quote in quotes]

    present = {role for quote in quotes for role in quote.cells}
    spreads = [role for role in ("spread", "bid", "ask", "coupon") if role in present]
    found = dict.fromkeys(_ROLES, np.full(len(quotes), np.nan))
    read = columns.spreads(sheet, [cell for role in spreads for cell in of(role)])
    found |= dict(zip(spreads, read.reshape(-1, len(quotes)), strict=True))
    if "upfront" in present:
        found["upfront"] = columns.marked(sheet, of("upfront"), "upfront")
        sheet.notes.append("has upfronts, which were read as clean, and positive when the buyer pays")
    if "recovery" in present:
        found["recovery"] = columns.fractions(sheet, of("recovery"), "recovery", high=0.9999)
    if "zero_rate" in present:
        found["zero_rate"] = columns.marked(sheet, of("zero_rate"), "zero rate", sure_below=0.2)
    mid = np.where(np.isnan(found["spread"]), (found["bid"] + found["ask"]) / 2, found["spread"])
    coupon = np.where(np.isnan(found["coupon"]), mid, found["coupon"])
    found["spread"] = np.where(np.isnan(found["upfront"]), mid, coupon)
    for i in np.flatnonzero(~np.isnan(found["upfront"]) & np.isnan(coupon))[:1]:
        raise InputError(f"row {quotes[i].row.number}: has an upfront but no coupon; add a coupon column")
    found["weight"] = columns.weights(sheet, of("weight"), mid, found["ask"] - found["bid"])
    return found


def read_curves(
    path: str | PathLike, *, recovery: float | None = None, date: dt.date | None = None, **reading: Any
) -> Curves:
    """CDS curves from a CSV, TSV or xlsx file. `recovery` (0.4) and `date` serve where the file has none.

    `unit`, `date_order`, `decimal`, `encoding` and `sheet` settle what a file leaves ambiguous.
    What was assumed is in the result's `notes`.
    """
    with place(path):
        sheet = read_sheet(Path(path), Reading(**reading), _score, "a name column and tenors such as 5Y")
        dated = sheet.column(*DATE_HEADERS)
        quotes = _layout(sheet, dated, Path(path).stem)
        if not quotes:
            raise InputError("has no column of quotes; head one with each name")
        days = (
            {}
            if dated is None
            else dict(zip((row.number for row in sheet.rows), sheet.dates(dated), strict=True))
        )
        found, tenors = _values(sheet, quotes), sorted({quote.tenor for quote in quotes})
        curves: dict[tuple, int] = {}
        places: dict[tuple[int, int], _Quote] = {}
        for quote in quotes:
            row = curves.setdefault((quote.name, days.get(quote.row.number, date)), len(curves))
            first = places.setdefault((row, tenors.index(quote.tenor)), quote)
            if first is not quote:
                cause = (
                    f"quotes {quote.name!r} at {tenor_label(quote.tenor)} again, after row {first.row.number}"
                )
                raise InputError(f"row {quote.row.number}: {cause}; keep one, or add a date or tier column")
        tables = {role: np.full((len(curves), len(tenors)), np.nan) for role in found}
        for role, table in tables.items():
            table[tuple(np.array(list(places)).T)] = found[role]
        highest, lowest = np.fmax.reduce(tables["recovery"], 1), np.fmin.reduce(tables["recovery"], 1)
        for row in np.flatnonzero(highest > lowest)[:1]:
            odd = places[row, int(np.nanargmax(tables["recovery"][row]))]
            raise InputError(f"row {odd.row.number}: {odd.name!r} has more than one recovery; give it one")
        if np.isnan(highest).any() and recovery is None:
            sheet.notes.append(
                f"gives {np.isnan(highest).sum()} curve(s) no recovery, so it is 40%; --recovery changes that"
            )
        return Curves(
            [name for name, _ in curves],
            tenors,
            tables["spread"],
            recovery=np.where(np.isnan(highest), 0.4 if recovery is None else recovery, highest),
            upfronts=np.nan_to_num(tables["upfront"]),
            weights=np.nan_to_num(tables["weight"], nan=1.0),
            dates=[day for _, day in curves],
            discounts=_discounts(np.array(tenors), tables["zero_rate"]),
            notes=[f"{path}: {note}" for note in dict.fromkeys(sheet.notes)],
        )


def _discounts(tenors: np.ndarray, zero_rates: np.ndarray) -> list[Discount | None]:
    """A curve from each row of zero rates. Equal rows share one."""

    @functools.cache
    def curve(row: bytes) -> Discount | None:
        rates = np.frombuffer(row)
        given = ~np.isnan(rates) & (tenors > 0)
        return DiscountCurve.from_zero_rates(tenors[given].tolist(), rates[given]) if given.any() else None

    return [curve(row.tobytes()) for row in zero_rates]
