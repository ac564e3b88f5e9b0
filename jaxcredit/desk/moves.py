"""What some of a set's scenarios do to some curves, as arrays."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcredit.errors import InputError, place, unknown
from jaxcredit.market.dates import tenor_label
from jaxcredit.market.scenarios import ScenarioSet

_NEAR = 0.5
"""Years within which a quote counts as being of a tenor."""
_HIGHEST = 0.9999
"""Of a recovery or a correlation."""
_ROUNDING = 1e-12


class Moves(NamedTuple):
    factor: Float[np.ndarray, "scenario curve tenor"]
    spread: Float[np.ndarray, "scenario curve tenor"]
    recovery: Float[np.ndarray, "scenario curve"]
    fallen: Bool[np.ndarray, "scenario curve"]

    def spreads(self, par: Float[np.ndarray, "curve tenor"]) -> Float[np.ndarray, "scenario curve tenor"]:
        return par * self.factor + self.spread


def whole_market(scenarios: ScenarioSet, key: str) -> Float[np.ndarray, "scenario"]:
    """The move of the rate, the correlation or the volatility."""
    return np.bincount(scenarios._scenario, scenarios._moves[key])


def check_targets(scenarios: ScenarioSet, known: Collection[str], tenors: Float[np.ndarray, "tenor"]) -> None:
    """Refuse a row that would move nothing."""
    names, asked = scenarios._names, scenarios._moves["tenor"]
    for code, name in enumerate(names.values):
        if name is not None and name not in known:
            with place(f"scenario {scenarios.ids[scenarios._scenario[names.first_row(code)]]}"):
                raise unknown("name", name, known)
    for tenor in np.unique(asked[~np.isnan(asked)]):
        if not (np.abs(tenors - tenor) <= _NEAR).any():
            scenario = scenarios.ids[scenarios._scenario[np.argmax(asked == tenor)]]
            raise InputError(
                f"scenario {scenario}: nothing is quoted near {tenor_label(tenor)}; give a quoted tenor"
            )


def check_correlations(scenarios: ScenarioSet, today: Float[np.ndarray, "*point"]) -> None:
    moves = whole_market(scenarios, "correlation")
    outside = (today.min() + moves < -_ROUNDING) | (today.max() + moves > _HIGHEST + _ROUNDING)
    for row in np.flatnonzero(outside)[:1]:
        raise InputError(
            f"scenario {scenarios.ids[row]}: it takes a correlation outside 0 to 100%; make the move smaller"
        )


def moved_recoveries(
    today: Float[np.ndarray, "curve"], moves: Float[np.ndarray, "scenario curve"], scenarios: Sequence[str]
) -> Float[np.ndarray, "scenario curve"]:
    moved = today + moves
    outside = (moved < -_ROUNDING) | (moved > _HIGHEST)
    for row in np.flatnonzero((outside & (moved != today)).any(1))[:1]:
        raise InputError(
            f"scenario {scenarios[row]}: it takes a recovery outside 0 to 100%; make the move smaller"
        )
    return moved.clip(0.0)


def moves_of(
    scenarios: ScenarioSet, chosen: range, ids: Sequence[str], tenors: Float[np.ndarray, "#curve tenor"]
) -> Moves:
    rows = np.flatnonzero((scenarios._scenario >= chosen.start) & (scenarios._scenario < chosen.stop))
    scenario, own = (
        scenarios._scenario[rows] - chosen.start,
        {key: x[rows] for key, x in scenarios._moves.items()},
    )
    places = dict(zip(ids, range(len(ids)), strict=True)) | {None: len(ids)}
    curve = np.array([places.get(name, len(ids) + 1) for name in scenarios._names.values])[
        scenarios._names.codes[rows]
    ]

    def gathered(
        combine: np.ufunc, key: str, wanted: Any = slice(None)
    ) -> Float[np.ndarray, "scenario curve"]:
        """The two last columns take what moves all curves, and what moves none of these."""
        table = np.full((len(chosen), len(ids) + 2), float(combine.identity))
        combine.at(table, (scenario[wanted], curve[wanted]), own[key][wanted].astype(float))
        return combine(table[:, :-2], table[:, -2:-1])

    shape, level = (len(chosen), len(ids), tenors.shape[1]), np.isnan(own["tenor"])
    factor = np.broadcast_to(gathered(np.multiply, "spread_factor", level)[..., None], shape)
    spread = np.broadcast_to(gathered(np.add, "spread", level)[..., None], shape)
    for tenor in np.unique(own["tenor"][~level]):
        gaps, wanted = np.abs(tenors - tenor), own["tenor"] == tenor
        hit = (gaps <= _NEAR) & (gaps == gaps.min(1, keepdims=True))
        factor = factor * np.where(hit, gathered(np.multiply, "spread_factor", wanted)[..., None], 1.0)
        spread = spread + hit * gathered(np.add, "spread", wanted)[..., None]
    return Moves(factor, spread, gathered(np.add, "recovery"), gathered(np.add, "default") > 0)
