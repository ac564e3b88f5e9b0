"""Whole columns whose unit must be settled: spreads, and fractions such as recoveries."""

import statistics
from collections.abc import Sequence

import numpy as np

from jaxcredit.errors import InputError
from jaxcredit.io.cells import Number
from jaxcredit.io.sheet import Row, Sheet

Cell = tuple[Row, int | None]


def _numbers(sheet: Sheet, cells: Sequence[Cell]) -> list[Number | None]:
    """Each cell's number, with its own unit or else its header's."""
    units = {column: sheet.unit(column) for column in {column for _, column in cells}}
    found = (sheet.number(row, column) for row, column in cells)
    return [
        x if x is None or x.unit else Number(x.value, units[c])
        for x, (_, c) in zip(found, cells, strict=True)
    ]


def spreads(sheet: Sheet, cells: Sequence[Cell], what: str = "spreads") -> np.ndarray:
    """Decimals, with NaN for gaps. Numbers with no unit are basis points if they are of that size."""
    numbers, unit = _numbers(sheet, cells), sheet.reading.unit
    plain = {i: abs(x.value) for i, x in enumerate(numbers) if x is not None and x.unit is None and x.value}
    if plain and unit is None:
        if statistics.median(plain.values()) < 5 or max(plain.values()) < 10:
            first = next(iter(plain))
            with sheet.at(*cells[first]):
                cause = f"{what} such as {plain[first]:g} have no unit, and look small for basis points"
                raise InputError(f"{cause}; give --unit bp, --unit percent or --unit decimal")
        sheet.notes.append(f"gives {what} no unit, so they were read as basis points; --unit changes that")
    return np.array([np.nan if x is None else x.decimal(unit or "bp") for x in numbers])


def fractions(
    sheet: Sheet, cells: Sequence[Cell], what: str, low: float = 0.0, high: float = 1.0
) -> np.ndarray:
    """Decimals within bounds, with NaN for gaps. Plain numbers are percentages if most are above 1."""
    numbers = _numbers(sheet, cells)
    plain = [abs(x.value) for x in numbers if x is not None and x.unit is None and x.value]
    unit = "percent" if plain and statistics.median_low(plain) > 1 else "decimal"
    values = np.array([np.nan if x is None else x.decimal(unit) for x in numbers])
    for bad in np.flatnonzero((values < low) | (values > high))[:1]:
        with sheet.at(*cells[bad]):
            found = cells[bad][0](cells[bad][1])
            raise InputError(
                f"the {what} {getattr(found, 'value', found)} is impossible; write it like 0.4 or 40%"
            )
    if unit == "percent":
        sheet.notes.append(f"gives the {what} as numbers above 1, so they were read as percentages")
    return values


def marked(sheet: Sheet, cells: Sequence[Cell], what: str, sure_below: float = 0.0) -> np.ndarray:
    """Decimals for amounts, such as upfronts, whose unit the size seldom shows. NaN for gaps.

    Numbers with no unit are decimals if all are below `sure_below`, and percentages if one is above 1.
    """
    numbers = _numbers(sheet, cells)
    plain = {i: abs(x.value) for i, x in enumerate(numbers) if x is not None and x.unit is None and x.value}
    largest = max(plain.values(), default=0.0)
    unit = "percent" if 1 < largest <= 100 else "decimal"
    if plain and unit == "decimal" and largest >= sure_below and sheet.reading.unit != "decimal":
        with sheet.at(*cells[next(iter(plain))]):
            raise InputError(
                f"the {what} has no unit; end its header with _pct or _decimal, or give --unit decimal"
            )
    if unit == "percent":
        sheet.notes.append(f"gives the {what} no unit, so it was read in percent")
    return np.array([np.nan if x is None else x.decimal(unit) for x in numbers])


def column_cells(sheet: Sheet, column: int | None) -> list[Cell]:
    return [(row, column) for row in sheet.rows]


def plain_numbers(sheet: Sheet, column: int | None) -> np.ndarray:
    """Numbers as written, or as decimals where a unit is given. NaN for gaps."""
    return np.array(
        [np.nan if x is None else x.decimal("decimal") for x in _numbers(sheet, column_cells(sheet, column))]
    )


def weights(sheet: Sheet, cells: Sequence[Cell], mids: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Weights on squared relative errors: as given, or else (mid / bid–ask width)², scaled to a
    median of 1."""
    given = np.array([np.nan if x is None else x.value for x in _numbers(sheet, cells)])
    for bad in np.flatnonzero((given < 0) | (widths < 0))[:1]:
        raise InputError(
            f"row {cells[bad][0].number}: has a negative weight, or a bid above its ask; correct it"
        )
    wide = (widths > 0) & (mids != 0) & ~np.isnan(mids)
    implied = np.ones(len(cells))
    if wide.any():
        tightness = (mids[wide] / widths[wide]) ** 2
        implied[wide] = tightness / np.median(tightness)
    return np.where(np.isnan(given), implied, given)
