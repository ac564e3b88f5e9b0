"""A pool of names from a table: a row a name, and a column for each parameter."""

import difflib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit.errors import InputError, place, unknown
from jaxcredit.io import columns
from jaxcredit.io.cells import without_unit
from jaxcredit.io.sheet import NAME_HEADERS, Reading, name_of, read_sheet, words


def read_pool(path: Path, keys: Collection[str], reading: Reading) -> tuple[list[dict[str, Any]], list[str]]:
    """`[[name]]` tables, and notes. A header is a key, `key[regime]`, or `hit_probability.group`."""
    spelled = {words(key): key for key in keys} | {"recovery rate": "recovery", "hazard rate": "hazard"}

    def key_of(header: Any) -> tuple[str, int | None] | None:
        match = re.fullmatch(r"(.*?)(?:\[(\d+)\])?", str(header))
        key = match and spelled.get(without_unit(words(match[1])))
        return (key, int(match[2]) if match[2] else None) if match and key else None

    with place(path):
        sheet = read_sheet(
            path,
            reading,
            lambda row: (
                any(words(cell) in NAME_HEADERS for cell in row) * (1 + sum(bool(key_of(x)) for x in row))
            ),
            "a name or id column",
        )
        names = sheet.column(*NAME_HEADERS)
        tables: list[dict[str, Any]] = []
        for row in sheet.rows:
            if row(names) == "":
                raise InputError(f"row {row.number}: has no name; give it one")
            tables.append({"id": name_of(row(names))})
        found = {i: pair for i, cell in enumerate(sheet.header.cells) if (pair := key_of(cell))}
        if len(set(found.values())) < len(found):
            raise InputError(f"row {sheet.header.number}: two columns hold the same parameter; keep one")
        stray = [
            str(cell)
            for i, cell in enumerate(sheet.header.cells)
            if i not in found and i != names and cell != ""
        ]
        for header in stray:
            if difflib.get_close_matches(words(header), spelled, cutoff=0.8):
                with place(f"row {sheet.header.number}"):
                    raise unknown("column", header, keys)
        for column, (key, regime) in sorted(found.items(), key=lambda item: item[1][1] or 0):
            if key == "recovery":
                values = columns.fractions(sheet, columns.column_cells(sheet, column), key)
            else:
                values = columns.plain_numbers(sheet, column)
            for table, row, value in zip(tables, sheet.rows, values.tolist(), strict=True):
                if not np.isnan(value):
                    with sheet.at(row, column):
                        _put(table, key, regime, value)
        notes = sheet.notes + ([f"has columns that were not used: {', '.join(stray)}"] if stray else [])
    return tables, [f"{path}: {note}" for note in notes]


def _put(table: dict[str, Any], key: str, regime: int | None, value: float) -> None:
    outer, _, group = key.partition(".")
    if group:
        table, key = table.setdefault(outer, {}), group
    if regime is None and key not in table:
        table[key] = value
    elif isinstance(table.setdefault(key, []), list) and regime == len(table[key]):
        table[key].append(value)
    else:
        raise InputError(
            "a per-regime parameter needs a value for every regime, counting from [0]; fill them in"
        )
