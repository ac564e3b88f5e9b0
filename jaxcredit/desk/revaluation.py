"""A book valued in full under scenarios, whose curves are stripped and whose CDSs are priced in batches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit.desk.book import (
    Desk,
    Holdings,
    OwnQuotes,
    is_named,
    living_names,
    open_desk,
    schedules_of,
    with_terms,
)
from jaxcredit.desk.defaults import values_after
from jaxcredit.desk.gains import Revaluation
from jaxcredit.desk.market import DeskMarket
from jaxcredit.desk.moves import Moves, check_targets, moves_of, whole_market
from jaxcredit.engines.kernels import Step, over_rows
from jaxcredit.engines.resolve import Resolved
from jaxcredit.engines.results import STATUS, Code
from jaxcredit.engines.standard import Discounted, price_standard
from jaxcredit.engines.strip import Rows, strip, strip_status
from jaxcredit.errors import InputError, place
from jaxcredit.io.frames import Source
from jaxcredit.io.inputs import as_scenarios
from jaxcredit.market.discount import DiscountCurve
from jaxcredit.market.quotes import Curves
from jaxcredit.market.scenarios import ScenarioSet
from jaxcredit.models.base import Model
from jaxcredit.models.gaussian_copula import GaussianCopula
from jaxcredit.numerics.arrays import altered
from jaxcredit.numerics.batching import chunk_rows
from jaxcredit.products.book import Products
from jaxcredit.products.standard import StandardCds

MAX_VALUES = 2 * 10**8
_AT_ONCE = 2**20
"""Pairs of a scenario and a curve or holding."""


class _Moved(NamedTuple):
    """The market's curves under some scenarios, and in a last row as they are."""

    hazard: Float[np.ndarray, "scenario name piece"]
    recovery: Float[np.ndarray, "scenario name"]
    fallen: Bool[np.ndarray, "scenario name"]
    shift: Float[np.ndarray, "scenario"]
    code: Int[np.ndarray, "scenario name tenor"]

    def fault(self, market: DeskMarket, row: int, names: Any) -> str | None:
        for name in np.asarray(names)[self.code[row, names].any(1)][:1]:
            return f"{market.names.ids[name]}: {strip_status(self.code[row, name], market.tenors)}"
        return None


def _recoveries(base: np.ndarray, moves: Moves, living: Any, scenarios: Sequence[str]) -> np.ndarray:
    moved = base + moves.recovery * living
    for row in np.flatnonzero((((moved < -1e-12) | (moved > 0.9999)) & (moved != base)).any(1))[:1]:
        raise InputError(
            f"scenario {scenarios[row]}: it takes a recovery outside 0 to 100%; make the move smaller"
        )
    return moved.clip(0.0)


def _moved(market: DeskMarket, scenarios: ScenarioSet, chosen: range) -> _Moved:
    curves, living = market.curves, ~np.isin(market.names.ids, market.names.defaulted)
    moves = moves_of(scenarios, chosen, market.names.ids, market.tenors[None])
    recovery = _recoveries(curves.recovery, moves, living, scenarios.ids[chosen.start :])
    shift, fallen = whole_market(scenarios, "rate")[chosen], moves.fallen & living
    spreads = np.nan_to_num(moves.spreads(curves.spread), nan=0.01).reshape(-1, len(market.tenors))
    quoted, count = np.tile(curves.quoted, (len(chosen), 1)), len(living)
    rows = Rows(
        spreads,
        np.zeros(spreads.shape),
        recovery.ravel(),
        quoted,
        np.zeros(len(spreads), np.int32),
        shift.repeat(count),
    )
    stripped = strip([market.day], rows)
    hazard, code = (x.reshape(len(chosen), count, -1) for x in (stripped.hazard, stripped.code))
    today = _Moved(curves.hazard, curves.recovery, np.zeros(count, bool), np.zeros(()), 0 * code[0])
    moved = _Moved(hazard, recovery, fallen, shift, code * ~fallen[..., None])
    return _Moved(*(np.concatenate([x, y[None]]) for x, y in zip(moved, today, strict=True)))


def _legs(contracts: Discounted, rows: tuple[Array, Array, Array]) -> Float[Array, "row 2"]:
    hazard, which, shift = rows
    return jnp.stack(contracts.legs(hazard.T, which, False, shift), axis=1)


class _Linear:
    """CDSs and indices on the market's names. Holdings with one name and schedule share their legs."""

    def __init__(self, part: Resolved, market: DeskMarket) -> None:
        self.part, self.market, self.held = part, market, Holdings.of(part, market)
        self.contracts, count = market.contracts(schedules_of(part)), len(market.names)
        by_length = np.argsort(np.count_nonzero(self.contracts.terms.width, axis=0))  # so chunks end together
        pairs, self.pair = np.unique(
            np.argsort(by_length)[self.held.schedule] * count + self.held.name, return_inverse=True
        )
        self.schedule, self.name = by_length[pairs // count].astype(np.int32), pairs % count

    def enter(self, revaluation: Revaluation, chosen: range, moved: _Moved) -> None:
        held, count = self.held, len(moved.shift)
        by_name = np.ascontiguousarray(moved.hazard.swapaxes(0, 1)).reshape(-1, moved.hazard.shape[2])

        def gather(hazard: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
            pair, scenario = np.divmod(rows, count)
            return (
                hazard.take(self.name[pair] * count + scenario, 0),
                self.schedule[pair],
                moved.shift[scenario],
            )

        step = Step(_legs, chunk=chunk_rows(128), rounds=32, each=False)
        legs = over_rows(step, self.contracts, by_name, len(self.name) * count, gather)
        protection, annuity = legs.reshape(-1, count, 2).T
        protection = protection * (1 - moved.recovery[:, self.name])
        values = held.notional * (protection[:, self.pair] - held.coupon * annuity[:, self.pair])
        if moved.fallen.any():
            values = np.where(moved.fallen[:, held.name], held.on_default(self.part, moved.recovery), values)
        values = held.by_trade(values)

        def why(row: int, trade: int) -> str:
            return moved.fault(self.market, row, held.name[held.trade == trade]) or STATUS[Code.UNDEFINED]

        revaluation._enter(chosen, self.part, values[:-1] - values[-1], why)


def _own_moves(desk: Desk, part: Resolved, scenarios: ScenarioSet, chosen: range) -> tuple[Moves, np.ndarray]:
    """Of trades on their own quotes, with their recoveries."""
    ids = [desk.book.ids[position] for position in part.trades.positions.tolist()]
    moves = moves_of(scenarios, chosen, ids, part.years[:, None])
    for row, trade in np.argwhere(moves.fallen & (part.trades.kind is not StandardCds))[:1]:
        raise InputError(
            f"scenario {scenarios.ids[chosen[row]]}: {ids[trade]} has no names to default; give it references"
        )
    return moves, _recoveries(part.trades.reals["recovery"], moves, 1.0, scenarios.ids[chosen.start :])


def _on_own_quotes(
    revaluation: Revaluation, desk: Desk, part: Resolved, scenarios: ScenarioSet, chosen: range
) -> None:
    own, (moves, recovery) = (
        OwnQuotes.of(part, desk.model.discount),
        _own_moves(desk, part, scenarios, chosen),
    )
    terms = {key: np.tile(x, len(chosen)) for key, x in own.terms.items()}
    terms["quoted_coupon"] = np.nan_to_num(moves.spreads(own.result.spread[:, None])).ravel()
    terms |= {"quoted_upfront": np.zeros(1), "recovery": recovery.ravel()}
    terms["shift"] = whole_market(scenarios, "rate")[chosen].repeat(len(part.trades))
    result, rows = price_standard(own.contracts, terms)[0], np.arange(len(part.trades))
    paid = Holdings(rows, rows, own.terms["notional"], own.terms["coupon"], rows).on_default(part, recovery)
    values = np.where(moves.fallen, paid, result.clean_upfront.reshape(paid.shape))
    codes = result.code.reshape(paid.shape)
    revaluation._enter(
        chosen, part, values - own.result.clean_upfront, lambda row, trade: STATUS[codes[row, trade]]
    )


def _shifted(model: Any, rate: float, correlation: float) -> Any:
    discount = model.discount
    if isinstance(discount, DiscountCurve):
        discount = altered(discount, factors=discount.factors * np.exp(-rate * np.array(discount.times)))
    else:
        discount = altered(discount, rate=np.asarray(discount.rate + rate))
    model, skew = altered(model, discount=discount), getattr(model, "base_correlation", None)
    if not correlation or not isinstance(model, GaussianCopula):
        return model
    moved = np.asarray((model.correlation if skew is None else skew.correlations) + correlation)
    if moved.min() < 0 or moved.max() > 0.9999:
        raise InputError("it takes a correlation outside 0 to 100%; make the move smaller")
    return (
        altered(model, correlation=moved)
        if skew is None
        else altered(model, base_correlation=altered(skew, correlations=moved))
    )


def _others(
    revaluation: Revaluation,
    desk: Desk,
    part: Resolved,
    scenarios: ScenarioSet,
    chosen: range,
    moved: _Moved | None,
) -> None:
    """Tranches and options, each scenario through the same compiled functions."""
    nobody, named = np.zeros(len(desk.model.names), bool), is_named(part)
    today, gains, faults = values_after(desk.model, desk.book, part, nobody)[0], [], []
    rate, correlation, volatility = (
        whole_market(scenarios, key) for key in ("rate", "correlation", "volatility")
    )
    moves, recovery = (None, None) if named else _own_moves(desk, part, scenarios, chosen)
    spreads = None if moves is None else moves.spreads(part.trades.reals["quoted_spread"][:, None])[..., 0]
    for row, scenario in enumerate(chosen):
        terms = {
            key: x + volatility[scenario]
            for key, x in part.trades.reals.items()
            if key.endswith("volatility")
        }
        model, fallen, unstripped = desk.model, nobody, np.full(len(today), None)
        if spreads is not None and recovery is not None:
            terms |= {"quoted_spread": spreads[row], "recovery": recovery[row]}
        elif moved is not None and desk.market is not None:
            model, fallen = desk.market.model(moved.hazard[row], moved.recovery[row]), moved.fallen[row]
            by_pool = [moved.fault(desk.market, row, list(living_names(x))) for x in part.queries.values]
            unstripped = np.array(by_pool, object)[part.queries.codes]
        with place(f"scenario {scenarios.ids[scenario]}"):
            model = _shifted(model, rate[scenario], correlation[scenario])
        values, status = values_after(model, desk.book, with_terms(part, **terms), fallen)
        gains.append(np.where(unstripped.astype(bool), np.nan, values - today))
        faults.append(np.where(unstripped.astype(bool), unstripped, status))
    revaluation._enter(chosen, part, np.array(gains), lambda row, trade: faults[row][trade])


def revaluation_of(desk: Desk, scenarios: ScenarioSet) -> Revaluation:
    if len(scenarios) * len(desk.book) > MAX_VALUES:
        raise InputError(
            f"that is over {MAX_VALUES:,} values of a trade under a scenario; split the scenarios"
        )
    market, priced = desk.market, desk.status == "ok"
    own = [part for part in (*desk.linear, *desk.others) if not is_named(part)]
    known = dict.fromkeys(
        [*desk.model.names.ids, *(desk.book.ids[i] for part in own for i in part.trades.positions)]
    )
    check_targets(
        scenarios, known, np.concatenate([[] if market is None else market.tenors, *(x.years for x in own)])
    )
    for part in desk.linear:
        if not is_named(part):
            priced[part.trades.positions] = OwnQuotes.of(part, desk.model.discount).result.ok
    for part in desk.others:
        priced[part.trades.positions] = (
            values_after(desk.model, desk.book, part, np.zeros(1, bool))[1] == "ok"
        )
    revaluation = Revaluation(desk.book.ids, scenarios.ids, priced)
    linear = [_Linear(part, market) for part in desk.linear if market is not None and is_named(part)]
    widest = max([len(desk.model.names), len(desk.book), *(len(each.pair) for each in linear)])
    size = max(1, _AT_ONCE // widest)
    for chosen in (
        range(first, min(first + size, len(scenarios))) for first in range(0, len(scenarios), size)
    ):
        moved = None if market is None else _moved(market, scenarios, chosen)
        for each in linear:
            assert moved is not None
            each.enter(revaluation, chosen, moved)
        for part in (part for part in desk.linear if not is_named(part)):
            _on_own_quotes(revaluation, desk, part, scenarios, chosen)
        for part in desk.others:
            _others(revaluation, desk, part, scenarios, chosen, moved)
    return revaluation


def revalue(
    model: Model, trades: Products, scenarios: "ScenarioSet | Source", quotes: "Curves | Source | None" = None
) -> Revaluation:
    """Each trade's gain under each scenario, from stripping the moved quotes and pricing again.

    Args:
        model: As in `desk_risk`.
        trades: As in `desk_risk`. An index with both a quote and names moves with its names.
        scenarios: A `ScenarioSet`, or a file or table for `read_scenarios`.
        quotes: As in `desk_risk`.

    Examples:
        >>> import datetime as dt, jaxcredit as jc
        >>> trade = jc.StandardCds("5Y", coupon=0.01, reference="A", notional=1e7,
        ...                        valuation_date=dt.date(2024, 5, 2))
        >>> gone = jc.ScenarioSet(["gone"], name="A", default=True)
        >>> round(revalue(jc.Hazard([]), trade, gone, jc.Curves(["A"], [5], 0.01)).total["gone"])
        6000000
    """
    moves = as_scenarios(scenarios)
    return revaluation_of(open_desk(model, trades, quotes), moves)
