"""Index and tranche quote files: a row a quote."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit.errors import InputError, place
from jaxcredit.io import cells, columns
from jaxcredit.io.quotes import TENOR_HEADERS, tenor_of
from jaxcredit.io.sheet import DATE_HEADERS, Reading, read_sheet, words
from jaxcredit.market.quotes import TrancheQuote

_HEADERS = {
    "attachment": ("attachment", "attach", "attachment point", "lower"),
    "detachment": ("detachment", "detach", "detachment point", "upper"),
    "upfront": ("upfront",),
    "running": ("running", "running spread", "spread", "coupon"),
    "bid": ("bid",),
    "ask": ("ask", "offer"),
    "weight": ("weight",),
}


class TrancheQuotes(list[TrancheQuote]):
    """A list of quotes, with `notes` on what was assumed in reading them."""

    notes: tuple[str, ...] = ()


def _score(row: Collection[Any]) -> int:
    texts = {cells.without_unit(words(cell)) for cell in row}
    return int(all(texts & set(_HEADERS[key]) for key in ("attachment", "detachment")))


def read_tranches(path: str | PathLike, **reading: Any) -> TrancheQuotes:
    """Quotes from a table of `tenor`, `attachment`, `detachment`, `upfront_pct` and `running_bp`.

    The word `index` as attachment marks the index. `date`, `weight`, `bid` and `ask` are optional; a bid
    and an ask are on the upfront where there is one, and else on the spread. Options are as in `read_curves`.
    """
    with place(path):
        sheet = read_sheet(
            Path(path), Reading(**reading), _score, "tenor, attachment, detachment and running_bp"
        )
        found = {key: sheet.column(*names, units=True) for key, names in _HEADERS.items()}
        tenor, dated = sheet.column(*TENOR_HEADERS), sheet.column(*DATE_HEADERS)
        if tenor is None or (found["running"], found["upfront"]) == (None, None):
            raise InputError(
                f"row {sheet.header.number}: needs tenor, and running_bp or upfront_pct; add them"
            )
        of = {key: columns.column_cells(sheet, column) for key, column in found.items()}
        layers = [i for i, row in enumerate(sheet.rows) if str(row(found["attachment"])).lower() != "index"]
        ends = columns.marked(
            sheet, [of[key][i] for i in layers for key in ("attachment", "detachment")], "tranche", 1.01
        )
        points = dict(zip(layers, ends.reshape(-1, 2).tolist(), strict=True))
        running = np.nan_to_num(columns.spreads(sheet, of["running"]))
        upfront = columns.marked(sheet, of["upfront"], "upfront")
        if found["upfront"] is not None and np.isnan(upfront).any():
            sheet.notes.append(f"gives {np.isnan(upfront).sum()} quote(s) no upfront, so it is 0")
        upfront = np.nan_to_num(upfront)
        widths = columns.plain_numbers(sheet, found["ask"]) - columns.plain_numbers(sheet, found["bid"])
        mids = columns.plain_numbers(sheet, found["bid"]) + widths / 2
        # an upfront is only part of what the buyer pays: the running coupon adds about its sum to maturity
        years = np.array([tenor_of(sheet, row, tenor) for row in sheet.rows])
        mids *= np.where(upfront != 0, 1 + running * years / np.where(upfront != 0, upfront, 1), 1)
        weights = columns.weights(sheet, of["weight"], mids, widths)
        dates = [None] * len(sheet.rows) if dated is None else sheet.dates(dated)
        quotes, seen = TrancheQuotes(), dict[tuple, Any]()
        for i, row in enumerate(sheet.rows):
            with place(f"row {row.number}"):
                low, high = points.get(i, (None, None))
                spread, fee, weight = (float(x[i]) for x in (running, upfront, weights))
                quotes.append(TrancheQuote(years[i], low, high, spread, fee, weight, dates[i]))
                if seen.setdefault((dates[i], quotes[-1].label), row) is not row:
                    raise InputError(f"quotes {quotes[-1].label} again; keep one, or add a date column")
    quotes.notes = tuple(f"{path}: {note}" for note in sheet.notes)
    return quotes
