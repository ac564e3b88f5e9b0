"""Scenarios: moves of the day's market, a row a move."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.display import Tabular
from jaxcredit.errors import InputError
from jaxcredit.numerics.arrays import numbers
from jaxcredit.numerics.labels import Labels

MAX_SCENARIOS = 100_000
_WHOLE_MARKET = ("rate", "correlation", "volatility")


class ScenarioSet(Tabular):
    """Moves of the market. The rows of one `scenario` happen together, and their moves add up.

    Every argument takes one value for all rows, or one each. All moves are decimals, so 0.0001 is 1 bp.

    Args:
        scenario: Each row's scenario.
        name: The name that a row moves, or the id of a trade on its own quote. None moves them all.
        tenor: In years, the one quote that a row moves: the nearest, within half a year. None moves all.
        spread: Added to the par spreads.
        spread_factor: Multiplies them first.
        rate: Added to all zero rates.
        recovery: Added to the recovery, with the par spreads held.
        correlation: Added to all correlations.
        volatility: Added to all options' volatilities.
        default: Whether the name defaults now.

    Examples:
        >>> ScenarioSet(["wider", "crash", "crash"], name=[None, None, "A"], spread=[0.001, 0.01, 0.0],
        ...             default=[False, False, True]).ids
        ('wider', 'crash')
    """

    def __init__(
        self,
        scenario: Sequence[str],
        *,
        name: str | Sequence[str | None] | None = None,
        tenor: float | Sequence[float | None] | None = None,
        spread: Any = 0.0,
        spread_factor: Any = 1.0,
        rate: Any = 0.0,
        recovery: Any = 0.0,
        correlation: Any = 0.0,
        volatility: Any = 0.0,
        default: Any = False,
    ) -> None:
        if isinstance(scenario, str) or not len(scenario):
            raise InputError("scenario is not a list with each row's scenario; give one")
        scenarios = Labels.of(list(map(str, scenario)))
        self.ids, self.notes, self._scenario = tuple(scenarios.values), tuple[str, ...](), scenarios.codes
        if len(self.ids) > MAX_SCENARIOS:
            raise InputError(f"there are {len(self.ids):,} scenarios, past the limit of {MAX_SCENARIOS:,}")
        checked = {
            "spread": numbers("spread", spread, -20.0, 20.0),
            "spread_factor": numbers("spread_factor", spread_factor, 0.0, 1000.0),
            "rate": numbers("rate", rate, -0.5, 0.5),
            "recovery": numbers("recovery", recovery, -1.0, 1.0),
            "correlation": numbers("correlation", correlation, -1.0, 1.0),
            "volatility": numbers("volatility", volatility, -5.0, 5.0),
            "default": np.asarray(default, bool),
            "tenor": np.asarray(tenor, float),
        }
        self._moves = {key: self._column(key, values) for key, values in checked.items()}
        self._names = Labels.of(self._column("name", np.asarray(name, object)).tolist())
        self._check_rows()

    def _column(self, key: str, values: Any) -> np.ndarray:
        if values.shape not in ((), self._scenario.shape):
            raise InputError(
                f"{key} has {values.size} values; give one, or one for each of {len(self._scenario)} rows"
            )
        return np.broadcast_to(values, self._scenario.shape)

    def _check_rows(self) -> None:
        moves, named = self._moves, self._names.where(lambda name: name is not None)
        whole = np.any([moves[key] != 0 for key in _WHOLE_MARKET], axis=0)
        faults = {
            "has a default with no name; name it": moves["default"] & ~named,
            "moves a rate, correlation or volatility for one name; give that a row with no name": whole
            & named,
            "has a tenor beside a move that is no spread's; give that its own row": ~np.isnan(moves["tenor"])
            & (whole | moves["default"] | (moves["recovery"] != 0)),
        }
        for message, rows in faults.items():
            for row in np.flatnonzero(rows)[:1]:
                raise InputError(f"scenario {self.ids[self._scenario[row]]}: {message}")

    def __len__(self) -> int:
        return len(self.ids)

    def to_frame(self) -> Any:
        """A row a move."""
        import pandas as pd

        return pd.DataFrame(
            {"scenario": np.array(self.ids)[self._scenario], "name": self._names.tolist()} | self._moves
        )
