"""Fitting one model to all of a day's quotes."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxcredit.calibration.curve_legs import CurveLegs, CurveQuotes, horizon_of
from jaxcredit.calibration.hedges import hedges
from jaxcredit.calibration.objective import Objective, curve_slopes, pool_slopes
from jaxcredit.calibration.optimiser import Outcome, Point, Search, minimise, poorly_identified
from jaxcredit.calibration.problem import Problem, day_legs
from jaxcredit.calibration.report import NO_VALID_START, NOT_CONVERGED, Fit, Line, curve_line, diagnosis
from jaxcredit.calibration.request import Request
from jaxcredit.engines.plan import make_plan
from jaxcredit.engines.pricer import price
from jaxcredit.engines.results import Result
from jaxcredit.market.quotes import TrancheQuote
from jaxcredit.models.base import Model
from jaxcredit.models.parameters import checked, slots
from jaxcredit.numerics.arrays import tolerance
from jaxcredit.numerics.grid import make_grid

_WALL = 1e-5
"""The search avoids points where the engine, as sized, misses more probability than this."""
_RARE_RATES = ("model.jump_rate", "model.common_shock_rate", "regimes.generator")
_NOT_EXACT = "no non-negative hazard reprices the curve beside the model's own risk; lower any fixed rate"


@jax.jit
def _model_at(objective: Objective, theta: Array, quotes: CurveQuotes) -> tuple[Model, Model, Array]:
    model, shrink = objective.names_model(theta, quotes)
    return model, objective.pool(model), shrink


@jax.jit
def _par_spreads(model: Model, legs: CurveLegs, quotes: CurveQuotes) -> tuple[Array, Array]:
    protection, annuity = legs.legs(model.marginals(legs.grid), model.names.recovery)
    return quotes.coupon + quotes.upfront / annuity, protection / annuity


class _Solver:
    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self.request, self.objective = problem, request, problem.objective
        self.size, self.missing = problem.objective.space.size, 0.0

    def models(self, theta: np.ndarray) -> tuple[Model, Model, np.ndarray]:
        """Of the quoted names and of the pool, and the names' shrink factors."""
        return jax.tree.map(np.asarray, _model_at(self.problem.objective, theta, self.problem.market.curves))

    def size_for(self, theta: np.ndarray, depth: int) -> None:
        """Choose the engine's sizes, and where it simulates, the rates that events are drawn at."""
        problem, request = self.problem, self.request
        model = self.models(theta + 1e-3 * np.sin(np.arange(self.size)))[
            1
        ]  # names that may differ must look it
        leaves, structure = jax.tree.flatten(model)
        for key, slot in slots(model).items():
            if key in _RARE_RATES:  # draw rare events often, and weigh them down
                leaves[slot.leaf] = np.maximum(leaves[slot.leaf], 0.15)
        plan = make_plan(model, [model], problem.products, paths=max(256, request.paths // 12), depth=depth)
        proposal = structure.unflatten(leaves) if plan.of("simulation") else None
        if proposal is not None:
            rates = np.asarray(proposal.regimes.generator) * (1 - np.eye(model.regimes.count))
            sized = proposal.replace(
                regimes=type(model.regimes)(rates - np.diag(rates.sum(1)), model.regimes.initial)
            )
            plan = make_plan(model, [jax.tree.map(np.asarray, sized)], problem.products, paths=plan.paths)
        slow = proposal is not None or (not problem.equal and not model.needs_hazard)
        plan = dataclasses.replace(plan, level=-1 if slow else 0)
        self.objective = dataclasses.replace(
            problem.objective, plan=plan, proposal=proposal, seed=np.uint32(request.seed)
        )

    def evaluate(self, _: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, space, parts = self.problem, self.objective.space, []
        if self.objective.fits_curves:
            found = [curve_slopes(problem.objective, theta, problem.market.curves) for theta in thetas]
            compact, errors = (np.array(x) for x in zip(*found, strict=True))
            rows, names, tenors = errors.shape
            own = np.zeros((rows, names, tenors, names, space.own))
            own[:, np.arange(names), :, np.arange(names)] = compact[..., space.shared :].swapaxes(0, 1)
            slopes = np.concatenate(
                [compact[..., : space.shared], own.reshape(rows, names, tenors, -1)], axis=-1
            )
            parts.append((errors.reshape(rows, -1), slopes.reshape(rows, names * tenors, -1)))
        if self.objective.plan is not None:
            forward = self.size <= 3 * len(problem.quotes)
            found = [pool_slopes(self.objective, theta, problem.market, forward) for theta in thetas]
            slopes, (errors, missing) = jax.tree.map(lambda *each: np.array(each), *found)
            self.missing = float(missing[0])
            parts.append((np.where(missing[:, None] > tolerance(_WALL), np.nan, errors), slopes))
        errors, slopes = (np.concatenate(x, axis=1) for x in zip(*parts, strict=True))
        return errors, slopes

    def search(self) -> Search:
        problem, plan = self.problem, self.objective.plan
        names = len(problem.rows) if self.objective.fits_curves else 1
        usual = functools.partial(self.request.search, names, floor=1e-4 * names + 1e-2 * bool(plan))
        if self.objective.proposal is not None:
            return usual(1e-3, starts=1, steps=3, trial_steps=5, max_steps=25)
        if plan is not None and plan.level == 0:
            return usual(1e-9, starts=4, steps=4, trial_steps=10, max_steps=300)
        return usual(1e-9, starts=1 if plan else 2, steps=4, trial_steps=15, max_steps=600)

    def solve(self, warm: np.ndarray | None) -> Outcome:
        weights, theta = self.problem.weights[None], np.zeros(self.size) if warm is None else warm
        if not self.size or not weights.size:
            nothing = Point(
                theta[None], np.zeros(1), theta[None], np.zeros((1, self.size, self.size)), np.zeros(1)
            )
            return Outcome(nothing, np.ones(1, bool), np.zeros(1, int))
        depth = int(self.request.kind == "thinning")
        if self.problem.quotes:
            self.size_for(theta, depth)
        found = minimise(
            self.evaluate, weights, self.size, self.search(), None if warm is None else warm[None]
        )
        for _ in range(2 if self.problem.quotes and np.isfinite(found.point.cost[0]) else 0):
            theta = found.point.theta
            self.evaluate(np.zeros(1, int), theta)
            if self.objective.proposal is None and self.missing < tolerance(_WALL / 20):
                break
            depth += self.objective.proposal is None
            self.size_for(theta[0], depth)
            found = minimise(self.evaluate, weights, self.size, self.search(), theta)
        return found


def _tranche_line(quote: TrancheQuote, date: Any, result: Result | None, status: str) -> Line:
    line = {"name": quote.label, "date": date, "tenor": quote.tenor}
    line |= {key: "index" if quote.is_index else getattr(quote, key) for key in ("attachment", "detachment")}
    line |= {
        "upfront": quote.upfront,
        "running": quote.running,
        "quoted_as": "upfront" if quote.upfront else "running",
    }
    line |= {"market": quote.upfront or quote.running, "model": None, "relative_error": None}
    if result is None or result.status != "ok":
        return line | {"status": status if result is None else result.status}
    protection, annuity = float(result.protection_leg), float(result.annuity)
    payments = quote.upfront + quote.running * annuity
    line["model"] = protection - quote.running * annuity if quote.upfront else protection / annuity
    line |= {"relative_error": protection / payments - 1, "protection_leg": protection, "annuity": annuity}
    if result.paths:
        line["standard_error"] = float(result.standard_error.value) / abs(payments)
    return line | {"method": result.method, "status": status}


def fit_day(fit: Fit, problem: Problem, request: Request, warm: np.ndarray | None) -> np.ndarray | None:
    """Add a day to the fit. Returns its coordinates, to start the next day from."""
    curves, quoted = problem.curves, problem.contracts.quoted
    lines = {row: curve_line(curves, row, quoted[row], fault) for row, fault in problem.faults.items()}
    day: Line = {"date": problem.date, "status": "no curve can be used"}
    results: dict[str, Result] = {}
    theta, fit._hedger = None, None
    if problem.rows.size:
        problem.prepare(request)
        solver = _Solver(problem, request)
        point, converged, steps = solver.solve(
            warm if warm is not None and len(warm) == solver.size else None
        )
        day["status"] = (
            NO_VALID_START
            if np.isinf(point.cost[0])
            else "ok"
            if converged[0]
            else NOT_CONVERGED.format(steps[0])
        )
        day |= {"converged": bool(converged[0]), "steps": int(steps[0])}
        theta = point.theta[0]
        names, pool, shrink = solver.models(theta)
        negative = (
            (np.asarray(names.names.hazard.rates) < 0).any(1)
            if problem.exact
            else np.zeros(len(problem.rows), bool)
        )  # type: ignore[union-attr]
        if negative.any():
            day["status"] = _NOT_EXACT
        if day["status"] in (NO_VALID_START, _NOT_EXACT):
            lines |= {
                row: curve_line(curves, row, quoted[row], day["status"]) for row in problem.rows.tolist()
            }
            theta = None
        else:
            model, space = checked(pool), problem.objective.space
            fit._builders[len(fit.days)] = lambda: model
            loose = poorly_identified(
                point, np.array([np.count_nonzero(problem.weights)]), solver.search().floor
            )[0]
            day |= diagnosis(
                space.labels(),
                space.at_bounds(theta),
                loose,
                np.abs(point.curvature[0]).max(0, initial=0) < 1e-18,
            )
            fit.held |= problem.held | dict.fromkeys(day["no_effect"], "it has no effect on the quotes")
            lines |= {} if problem.equal else _curve_lines(problem, names, day["status"], shrink)
            if problem.exact:
                day["hazard_binds"] = [
                    name for name, x in zip(names.names.ids, shrink, strict=True) if x < 0.98
                ]
            if (problem.factors != 1).any():
                day["basis"] = {
                    "tenors": curves.tenors[problem.columns].tolist(),
                    "factors": problem.factors.tolist(),
                }
            if problem.quotes:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*was not priced")
                    results = dict(price(model, problem.products, paths=request.paths, seed=request.seed))
            if converged[0]:
                fit._hedger = functools.partial(
                    hedges, problem, solver.objective, solver.search(), theta, model, request
                )
    fit.curves += [] if problem.equal else [lines[row] for row in sorted(lines)]
    fit.tranches += [
        _tranche_line(q, problem.date, results.get(q.label), day["status"]) for q in problem.quotes
    ]
    fit.days.append(day)
    return theta


def _curve_lines(problem: Problem, model: Model, status: str, shrink: np.ndarray) -> dict[int, Line]:
    day, curves, lines = problem.contracts.days[0], problem.curves, {}
    grid = make_grid(problem.knot_grid.edges if problem.exact else [horizon_of([day])], 2)
    market, spreads = np.zeros((2, len(problem.rows), len(curves.tenors)))
    legs = day_legs(grid, day, problem.columns)
    market[:, problem.columns], spreads[:, problem.columns] = _par_spreads(model, legs, problem.market.curves)
    for i, row in enumerate(problem.rows.tolist()):
        quoted = problem.contracts.quoted[row]
        lines[row] = curve_line(curves, row, quoted, status, market[i], spreads[i])
        if (problem.factors != 1).any():
            lines[row]["quoted"] = curves.spreads[row][quoted].tolist()
        if problem.exact and not model.needs_hazard:
            lines[row]["loading"] = float(shrink[i])
        if (
            problem.exact
            and status == "ok"
            and not np.abs(market[i] - spreads[i])[quoted].max() < tolerance(1e-7)
        ):
            lines[row]["status"] = "the hazard rates did not converge on the quotes; check them"
    return lines
