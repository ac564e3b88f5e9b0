"""Numbers, units, tenors and dates as people write them."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from dateutil import parser

from jaxcredit.errors import InputError
from jaxcredit.market.dates import tenor_years

UNITS = {"bp": 1e4, "percent": 100.0, "decimal": 1.0}
"""How many of each unit make 1."""
_UNIT_WORDS = {
    "bp": "bp", "bps": "bp", "basis": "bp", "pct": "percent", "percent": "percent", "points": "percent",
    "pts": "percent", "decimal": "decimal", "decimals": "decimal", "dec": "decimal", "fraction": "decimal",
}  # fmt: skip
_GAPS = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "#n/a n/a", "#na", "nan", "null", "none", "."}
_NUMBER = re.compile(r"([-+]?)([\d.,]*\d[.,]?)(e[-+]?\d+)?(%|bps?)?")
_DROPPED = str.maketrans(
    {"\u2212": "-", " ": None, "\u00a0": None, "\u202f": None, "\u2009": None, "'": None, "’": None}
)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)")


class Number(NamedTuple):
    value: float
    unit: str | None = None

    def decimal(self, otherwise: str) -> float:
        return self.value / UNITS[self.unit or otherwise]


def unit_in(header: str) -> str | None:
    return next((_UNIT_WORDS[word] for word in header.split() if word in _UNIT_WORDS), None)


def without_unit(header: str) -> str:
    return " ".join(word for word in header.split() if word not in _UNIT_WORDS and word != "in")


def _match(text: str) -> re.Match | None:
    text = unicodedata.normalize("NFKC", text).translate(_DROPPED).lower()
    return _NUMBER.fullmatch("-" + text[1:-1] if text[:1] + text[-1:] == "()" else text)


def looks_numeric(cell: Any) -> bool:
    return isinstance(cell, int | float | Number) or (isinstance(cell, str) and _match(cell) is not None)


def _readings(digits: str) -> dict[str, str]:
    """The value of the digits under each decimal mark that they allow."""
    found = {}
    for mark, group in (".,", ",."):
        if re.fullmatch(rf"(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?", digits):
            found[mark] = digits.replace(group, "").replace(mark, ".")
    return found


def decimal_mark(text: str) -> str | None:
    """The decimal mark that this cell proves, if any."""
    match = _match(text) if "." in text or "," in text else None
    readings = {} if match is None else _readings(match[2])
    return next(iter(readings)) if len(readings) == 1 else None


def number(cell: Any, file_mark: Callable[[], str | None], delimiter: str) -> Number | None:
    """The cell's number and the unit written with it, or None for a gap."""
    if isinstance(cell, Number):
        return cell
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Number(float(cell))
    text = str(cell)
    if text.lower() in _GAPS:
        return None
    match = _match(text)
    readings = {} if match is None else _readings(match[2])
    if match is None or not readings:
        raise InputError(f"{text!r} is not a number; correct it, or leave the cell empty")
    digits = next(iter(readings.values()))
    if len(set(readings.values())) > 1:
        mark = file_mark() or ("." if "." in text and delimiter != ";" else None)
        if mark is None:
            raise InputError(
                f"{text!r} may have a decimal mark or a thousands separator; give --decimal . or --decimal ,"
            )
        digits = readings[mark]
    value = float(match[1] + digits + (match[3] or ""))
    if not math.isfinite(value):
        raise InputError(f"{text!r} is too large; correct it")
    return Number(value, {"%": "percent", None: None}.get(match[4], "bp"))


def tenor(cell: Any) -> float | None:
    """Years, from `5Y`, `6 Mo`, `5-year`, `Y5` or a plain count of years."""
    text = re.sub(r"(?<=\d)-(?=[a-z])", "", str(cell).strip().lower().replace(",", ".")).rstrip(".")
    if re.fullmatch(r"\d*\.?\d+", text):
        return float(text) if float(text) <= 100 else None
    return tenor_years(re.sub(r"^([ym]) ?(\d+)$", r"\2\1", text))


def date_order(cells: Collection[Any]) -> str | None:
    """Whether day or month comes first, if these dates show it."""
    found = [match for cell in cells if isinstance(cell, str) and (match := _NUMERIC_DATE.match(cell))]
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return "dmy"
    return "mdy" if any(int(match[3]) > 12 for match in found) else None


def date(cell: Any, order: str | None) -> dt.date:
    if isinstance(cell, dt.date):
        return cell.date() if isinstance(cell, dt.datetime) else cell
    text = str(cell).strip().lstrip("'")
    if re.fullmatch(r"[2-7]\d{4}([.,]\d*)?", text):  # a spreadsheet's day number
        return dt.date(1899, 12, 30) + dt.timedelta(int(text[:5]))
    match = _NUMERIC_DATE.match(text)
    try:
        if match is None:
            text = re.sub(r"^(\d{8})\.0$", r"\1", text)
            found = {
                parser.parse(text, default=dt.datetime(y, y - 1999, y - 1999), ignoretz=True).date()
                for y in (2000, 2001)
            }
            (only,) = found  # two defaults give two dates if the text left a part out
            return only
        if order is None and int(match[1]) != int(match[3]):
            raise InputError(
                f"{text!r} may have the day or the month first; give --date-order dmy or --date-order mdy"
            )
        parts = dict(zip(order or "dmy", (int(match[i]) for i in (1, 3, 4)), strict=True))
        return dt.date(
            parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 70 else 1900), parts["m"], parts["d"]
        )
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{text!r} is not a date; write it like 2014-02-13") from None
