"""The tables of deal files: reading, merging, and checking their keys."""

import datetime as dt
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxcredit.errors import InputError, place, unknown
from jaxcredit.io.files import decode, read_bytes
from jaxcredit.models.description import FORMAT

_TOP = ("format", "valuation_date", "regimes", "discount", "model", "name", "product")


class Table(dict[str, Any]):
    """A table that knows which file it came from."""

    def __init__(self, items: Mapping[str, Any], source: Path | None) -> None:
        super().__init__(items)
        self.source = source

    def at(self, where: str) -> Any:
        return place(where if self.source is None else f"{self.source}: {where}")


def check_keys(table: Any, allowed: Collection[str], required: Iterable[str] = ()) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"is {table!r}; give a table with the keys {', '.join(allowed)}")
    for key in table:
        if key not in allowed:
            raise unknown("key", key, allowed)
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing; add it")


def as_date(key: str, value: Any) -> dt.date:
    if isinstance(value, dt.date):
        return value.date() if isinstance(value, dt.datetime) else value
    try:
        return dt.date.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(f"{key} has {value!r}; give a date such as 2014-02-13") from None


def _parse(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(read_bytes(path))[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}; correct that line") from None


def merge(earlier: Table, later: Mapping[str, Any], where: str) -> None:
    for key, value in later.items():
        if earlier.setdefault(key, value) != value and value == value:
            raise InputError(f"{where}{key} is also set, differently, in {earlier.source}; keep one")


def read_tables(sources: Iterable[Any]) -> dict[str, Any]:
    """The top level of files or dictionaries, merged: `name` and `product` are lists, the rest tables."""
    merged: dict[str, Any] = {"name": [], "product": []}
    for source in sources:
        path = None if isinstance(source, Mapping) else Path(source)
        with place(path or "the deal"):
            data = source if path is None else _parse(path)
            check_keys(data, _TOP)
            if data.get("format", FORMAT) != FORMAT:
                raise InputError(
                    f"format is {data['format']!r}, but this release reads {FORMAT}; upgrade jaxcredit"
                )
            if "valuation_date" in data:
                date = {"valuation_date": as_date("valuation_date", data["valuation_date"])}
                merge(merged.setdefault("top", Table({}, path)), date, "")
            for key in ("regimes", "discount", "model"):
                if key in data:
                    if not isinstance(data[key], Mapping):
                        raise InputError(f"{key} is not a table; write [{key}] above its keys")
                    merge(merged.setdefault(key, Table({}, path)), data[key], f"{key}.")
            for key in ("name", "product"):
                tables = data.get(key, [])
                if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
                    raise InputError(
                        f"{key} is not a list of tables; write [[{key}]], with double brackets, above each"
                    )
                merged[key] += [Table(table, path) for table in tables]
    return merged
