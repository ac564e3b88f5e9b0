"""A CSV, TSV or xlsx file as numbered rows of cells. Every table that jaxcredit reads comes through here."""

import collections
import contextlib
import csv
import datetime as dt
import functools
import io
import math
import re
import unicodedata
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxcredit.errors import InputError, place, unknown
from jaxcredit.io import cells
from jaxcredit.io.files import MAX_BYTES, decode, read_bytes

MAX_ROWS = 1_000_000
NAME_HEADERS = (
    "id", "name", "ticker", "company", "company name", "entity", "reference entity", "entity name", "issuer",
    "issuer name", "obligor", "reference", "symbol", "short name", "long name", "credit", "firm",
    "curve", "counterparty",
)  # fmt: skip
DATE_HEADERS = (
    "date",
    "trade date",
    "quote date",
    "valuation date",
    "as of",
    "as of date",
    "asof",
    "asof date",
    "day",
)
_FOOTER = re.compile(
    r"#|(sources?|notes?|total|totals|average|mean|generated|exported|disclaimer|copyright)\s*($|:)|©", re.I
)


@dataclass(frozen=True)
class Reading:
    """What a file may leave ambiguous. Each field has a command-line flag of the same name."""

    unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        choices = {"unit": cells.UNITS, "date_order": ("dmy", "mdy", "ymd"), "decimal": (".", ",")}
        for key, allowed in choices.items():
            if getattr(self, key) not in (None, *allowed):
                raise unknown(key, getattr(self, key), allowed)


class Row(NamedTuple):
    number: int
    cells: list[Any]

    def __call__(self, column: int | None) -> Any:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@functools.lru_cache(maxsize=4096)
def words(header: Any) -> str:
    """A header in lower-case words: `ShortName` and `short_name` both give "short name"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(header)).lower().replace("%", " pct ")
    return " ".join(re.sub(r"[^\w.,]+|_|(?<!\d)[.,]|[.,](?!\d)", " ", text).split())


@dataclass
class Sheet:
    """A header and the rows below it."""

    header: Row
    rows: list[Row]
    reading: Reading
    delimiter: str
    notes: list[str] = field(default_factory=list)

    def column(self, *names: str, units: bool = False) -> int | None:
        """The column with the first of these headers. With `units`, a unit may follow or precede it."""
        headers = [cells.without_unit(words(cell)) if units else words(cell) for cell in self.header.cells]
        for name in names:
            found = [
                i for i, header in enumerate(headers) if header.replace(" ", "") == name.replace(" ", "")
            ]
            if len(found) > 1:
                raise InputError(f"row {self.header.number}: two columns are called {name!r}; keep one")
            if found:
                return found[0]
        return None

    def at(self, row: Row, column: int | None) -> Any:
        """A context that names a cell in any error."""
        return place(f"row {row.number}, column {str(self.header(column)) or column!r}")

    @functools.cached_property
    def _decimal(self) -> str | None:
        """The decimal mark, as the flag or the file's unambiguous numbers show it."""
        marks = {
            cells.decimal_mark(cell) for row in self.rows for cell in row.cells if isinstance(cell, str)
        } - {None}
        return self.reading.decimal or (
            marks.pop() if len(marks) == 1 else "." if self.delimiter == "," else None
        )

    def number(self, row: Row, column: int | None) -> cells.Number | None:
        try:
            return cells.number(row(column), lambda: self._decimal, self.delimiter)
        except InputError:
            with self.at(row, column):
                raise

    def unit(self, column: int | None) -> str | None:
        return cells.unit_in(words(self.header(column)))

    def dates(self, column: int) -> list[dt.date]:
        """Every row's date. Whether the day or the month comes first is settled for the column as a whole."""
        order = self.reading.date_order or cells.date_order({row(column) for row in self.rows})
        found: dict[Any, dt.date] = {}
        for row in self.rows:
            if row(column) not in found:
                with self.at(row, column):
                    found[row(column)] = cells.date(row(column), order)
        return [found[row(column)] for row in self.rows]


def name_of(cell: Any) -> str:
    """A name as it was meant: without the apostrophe that keeps a spreadsheet from running it."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return text[1:] if re.match(r"'[=+\-@]", text) else text


def _clean(cell: str) -> str:
    cell = " ".join(
        (cell if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\u200b\ufeff")).split()
    )
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _delimited(text: str) -> tuple[list[Row], str]:
    hint = re.match(r'"?sep=(.)"?\n', text)

    def regularity(delimiter: str) -> tuple[int, int]:
        try:
            widths = [
                len(row) for row in csv.reader(io.StringIO(text[:65536]), delimiter=delimiter) if len(row) > 1
            ]
        except csv.Error:
            return 0, 0
        width, count = (collections.Counter(widths).most_common(1) or [(0, 0)])[0]
        return count, width

    delimiter = hint[1] if hint else max("\t;|,", key=regularity)
    reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), []
    try:
        for row in reader:
            if any("\n" in cell and cell.count(delimiter) > 2 for cell in row):
                raise csv.Error("a quotation mark is never closed")
            rows.append(Row(reader.line_num, [_clean(cell) for cell in row]))
            if len(rows) > MAX_ROWS:
                raise InputError(f"has more than the limit of {MAX_ROWS:,} rows; split it")
    except csv.Error as error:
        raise InputError(
            f"row {rows[-1].number + 1 if rows else 1}: {error}; check its quotation marks"
        ) from None
    return rows[bool(hint) :], delimiter


def _workbook(data: bytes, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl

    def value(cell: Any, written: Any) -> Any:
        if cell.value is None:
            return written.value if written.data_type == "f" else ""  # a formula never calculated stays text
        if isinstance(cell.value, int | float) and "%" in re.sub(r'".*?"', "", cell.number_format or ""):
            return cells.Number(float(cell.value), "decimal")
        return _clean(cell.value) if isinstance(cell.value, str) else cell.value

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 8 * MAX_BYTES:
            raise InputError(f"unpacks to more than the limit of {8 * MAX_BYTES >> 20} MiB; split it")
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        ]
        titles = [
            sheet.title
            for sheet in books[0].worksheets
            if sheet.sheet_state == "visible" or sheet.title == wanted
        ]
        if wanted is not None and wanted not in titles:
            raise unknown("sheet", wanted, titles)
        found = {}
        for title in [wanted] if wanted else titles:
            for book in books:
                book[title].reset_dimensions()
            pairs = zip(*(book[title].iter_rows() for book in books), strict=True)
            found[title] = [Row(n, list(map(value, *pair))) for n, pair in enumerate(pairs, 1)]
        return found
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged workbook
        raise InputError(f"is not a readable xlsx workbook ({error}); save it again as xlsx or CSV") from None


def read_sheet(
    path: Path, reading: Reading, is_header: Callable[[Collection[Any]], int], wanted: str
) -> Sheet:
    """The table below the header: the first of the top rows that `is_header` scores highest.

    Title rows, blank rows, repeated headers and footers are left out. `wanted` describes a header.
    """
    data, notes = read_bytes(path), []
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old-format or encrypted workbook; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        pages, delimiter = _workbook(data, reading.sheet), ""
    else:
        text, note = decode(data, reading.encoding)
        rows, delimiter = _delimited(text)
        pages, notes = {"": rows}, [note] if note else []
    tables = {}
    for title, rows in pages.items():
        rows = [row for row in rows if any(cell != "" for cell in row.cells)]
        scores = [is_header(row.cells) for row in rows[:40]]
        if any(scores):
            tables[title] = rows[scores.index(max(scores)) :]
    if not tables:
        raise InputError(f"has no header row; it needs one with {wanted}")
    if len(tables) > 1:
        notes.append(
            f"has tables on the sheets {', '.join(tables)}; the first was read, and --sheet picks another"
        )
    header, *rows = next(iter(tables.values()))
    if rows and _is_units(rows[0]):
        units = rows.pop(0)
        header = Row(header.number, [f"{cell} {units(i)}".strip() for i, cell in enumerate(header.cells)])
    body = [row for row in rows if row.cells != header.cells and not _is_footer(row)]
    if len(body) > 2 and _is_summary(body[-1], body[:-1]):
        body.pop()
    if len(body) < len(rows):
        notes.append(
            f"has {len(rows) - len(body)} row(s) of totals, remarks or repeated headers, which were left out"
        )
    for row in body if delimiter else ():
        extra = [cell for cell in row.cells[len(header.cells) :] if cell != ""]
        if extra and cells.looks_numeric(extra[0]):
            cause = f"has {len(row.cells)} cells under a header of {len(header.cells)}"
            raise InputError(
                f"row {row.number}: {cause}; put quotation marks round any cell that holds {delimiter!r}"
            )
    if not body:
        raise InputError(f"has no rows below its header in row {header.number}; add some")
    return Sheet(header, body, reading, delimiter, notes)


def _is_footer(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell != ""]
    if not isinstance(filled[0], str) or not _FOOTER.match(filled[0]):
        return False
    return not any(map(cells.looks_numeric, filled[1:])) or filled[0].startswith("# ")


def _is_units(row: Row) -> bool:
    texts = [words(cell) for cell in row.cells if cell != ""]
    return any(map(cells.unit_in, texts)) and not any(
        cells.looks_numeric(cell) or cells.tenor(cell) for cell in row.cells
    )


def _is_summary(row: Row, above: list[Row]) -> bool:
    """Total is also a company's name, so a row with that label counts only if it does sum a column."""
    label = words(next(cell for cell in row.cells if cell != ""))
    if label not in ("total", "totals", "sum", "grand total", "average", "mean"):
        return False
    for column in range(len(row.cells)):
        with contextlib.suppress(InputError):
            last, *others = (cells.number(each(column), lambda: ".", ",") for each in (row, *above))
            values = [x.value for x in others if x is not None]
            divisor = len(values) if label in ("average", "mean") else 1
            if (
                last
                and last.value
                and len(values) > 1
                and math.isclose(last.value, sum(values) / divisor, rel_tol=1e-3)
            ):
                return True
    return False
