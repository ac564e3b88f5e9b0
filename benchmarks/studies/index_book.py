"""Desk risk and scenarios of a book with tranches and options, as whole commands."""

import datetime as dt
from pathlib import Path
from typing import Any

from benchmarks import books
from benchmarks.jobs import DAY, YESTERDAY, command, scratch

_RECOVERIES = {"equal": [0.4], "mixed": [0.25, 0.4]}


def _arguments(folder: Path, date: dt.date, scenarios: int, recoveries: list[float]) -> list[object]:
    skew, trades, curves, moves = books.index_files(folder, date, scenarios, recoveries)
    market = ["--quotes", curves, "--rate", books.RATE, "--date", date, "--scenarios", moves]
    tables = ["--table", folder / "risk.csv", "--scenario-table", folder / "gains.csv"]
    return ["risk", skew, trades, "--desk", *market, *tables]


def index_book() -> list[dict[str, Any]]:
    """Yesterday's run fills the cache. `compiled` counts what a run adds to it."""
    lines = []
    for label, recoveries in _RECOVERIES.items():
        with scratch() as folder:
            cache = folder / "cache"
            for date, scenarios in ((YESTERDAY, 10), (DAY, 10), (DAY, 1000)):
                before = len(list(cache.glob("*")))
                seconds, memory = command(cache, *_arguments(folder, date, scenarios, recoveries))()
                line = {"recoveries": label, "cache": "yesterday's" if before else "empty"}
                figures = {"scenarios": scenarios, "seconds": seconds, "peak MB": memory}
                lines.append(line | figures | {"compiled": len(list(cache.glob("*"))) - before})
    return lines
