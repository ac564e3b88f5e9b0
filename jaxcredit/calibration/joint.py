"""Fitting one model to all of a day's quotes."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxcredit.calibration.descent import Descent
from jaxcredit.calibration.hedges import hedges
from jaxcredit.calibration.history import starts_for
from jaxcredit.calibration.lines import (
    add_correlations,
    after_basis,
    basis_of,
    curve_lines,
    failed_day,
    tranche_line,
)
from jaxcredit.calibration.problem import Problem
from jaxcredit.calibration.report import NO_VALID_START, NOT_CONVERGED, Fit, Line, diagnosis
from jaxcredit.calibration.request import Request
from jaxcredit.calibration.search import poorly_identified
from jaxcredit.calibration.solver import Solver
from jaxcredit.models.parameters import checked

_NOT_EXACT = "no non-negative hazard reprices the curve beside the model's own risk; lower any fixed rate"


def _diagnosis(solver: Solver, descent: Descent) -> tuple[Line, dict[str, str]]:
    """What the day's line says of the parameters, and why those that did not move were held."""
    coordinates, best, moving = solver.problem.coordinates, descent.best, solver.moving
    loose = poorly_identified(best, np.array([np.count_nonzero(solver.weights)]), solver.search().floor)[0]
    idle = np.abs(best.curvature[0]).max(0, initial=0) < 1e-18
    labels = [label for label, moves in zip(coordinates.labels(), moving, strict=True) if moves]
    line = diagnosis(labels, *(each[moving] for each in (coordinates.at_bounds(best.theta[0]), loose, idle)))
    line["at_bounds"] += ["the engine's room for events"] * int(descent.refusals[0] > 2)
    held = coordinates.held | dict.fromkeys(line["no_effect"], "it has no effect on the quotes")
    line["assumed"] = [*held, *line["poorly_identified"], *line["at_bounds"]]
    line["freedom"] = [key for key in coordinates.freedoms() if key not in solver.unused]
    return line, held


def fit_days(problems: Sequence[Problem], request: Request) -> list[Fit]:
    """The first day from the usual starts, and the later ones together, with its optimum as a start."""
    solvers, fits = {}, {}
    for day, problem in enumerate(problems):
        if problem.rows.size:
            problem.prepare(request)
            solvers[day] = Solver(problem, request)
        else:
            fits[day] = failed_day(problem, {"date": problem.date, "status": "no curve can be used"})
    if solvers:
        first, *later = solvers
        fits[first], theta = _fit_day(solvers[first], None)
        for day, start in zip(later, starts_for([solvers[day] for day in later], theta), strict=True):
            fits[day], _ = _fit_day(solvers[day], start)
    return [fits[day] for day in sorted(fits)]


def _fit_day(solver: Solver, warm: np.ndarray | None) -> tuple[Fit, np.ndarray | None]:
    """And its coordinates, unless it failed."""
    problem, descent = solver.problem, solver.solve(warm)
    theta, converged, steps = descent.best.theta[0], bool(descent.converged[0]), int(descent.steps[0])
    status = "ok" if converged else NOT_CONVERGED.format(steps)
    day: Line = {"date": problem.date, "status": status, "converged": converged, "steps": steps}
    if np.isinf(descent.best.cost[0]):
        return failed_day(problem, day | {"status": NO_VALID_START, "converged": False}), None
    names, pool, shrink = solver.models(theta)
    if problem.exact and not (names.names.hazard.rates >= 0).all():
        return failed_day(problem, day | {"status": _NOT_EXACT}), None
    pool, scale = checked(pool), problem.objective.factors(theta)
    diagnosed, held = _diagnosis(solver, descent)
    model, day = problem.coordinates.without(pool, list(solver.unused)), day | diagnosed
    if problem.exact:
        day["hazard_binds"] = [name for name, x in zip(names.names.ids, shrink, strict=True) if x < 0.98]
    day |= basis_of(problem, scale)
    curves = [] if problem.equal else curve_lines(problem, names, status, shrink, scale)
    results = solver.priced(pool)
    tranches = [
        tranche_line(quote, problem.date, results.get(quote.label), status) for quote in problem.quotes
    ]
    tranches = [after_basis(line) if i in problem.loose else line for i, line in enumerate(tranches)]
    fit = Fit(curves, tranches, [day], held, _builders={0: lambda: model})
    fit.options.extend(problem.smile.lines(problem.date, results, status))
    if problem.has_curves:
        add_correlations(problem, scale, tranches)
    hedger = functools.partial(hedges, solver, theta, pool) if converged else None
    return dataclasses.replace(fit, _hedger=hedger), theta
