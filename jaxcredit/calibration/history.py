"""Joint fits of many dates. Days of one shape descend together, as one batch over the devices."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcredit.calibration.descent import Descent, Residuals
from jaxcredit.calibration.objective import Days
from jaxcredit.calibration.search import explore, finish
from jaxcredit.calibration.solver import Solver


@dataclass
class _Batch:
    """As `Problems`. A day that needs more room gets it afterwards, on its own."""

    own: Any
    weights: Float[np.ndarray, "problem quote"]
    rounds: int
    residuals: Residuals = field(default_factory=Days)
    chunk: int = 1

    def made_room(self, descents: Descent) -> bool:
        return False


def _shape(solver: Solver) -> tuple:
    leaves, structure = jax.tree.flatten(solver.own)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves), solver.moving.tobytes()


def starts_for(solvers: Sequence[Solver], first: Float[np.ndarray, "free"] | None) -> list[np.ndarray | None]:
    """For each day, a point near its optimum, from the usual start and the `first` day's optimum.

    None is for a day whose coordinates differ from the first's, and which searches for itself.
    """
    starts: list[np.ndarray | None] = [None] * len(solvers)
    groups: dict[tuple, list[int]] = {}
    for day, solver in enumerate(solvers):
        if first is not None and solver.size == len(first) > 0 and solver.weights.size:
            solver.size_at(first)
            groups.setdefault(_shape(solver), []).append(day)
    for days in groups.values():
        leader, members = solvers[days[0]], [solvers[day] for day in days]
        own, weights = jax.tree.map(
            lambda *leaves: np.concatenate(leaves), *((x.own, x.weights) for x in members)
        )
        batch, search = _Batch(own, weights, leader.rounds), leader.search()
        theta = explore(batch, search, np.array([first, np.zeros(leader.size)]), leader.moving).theta
        search = search if leader.objective.proposal is not None else leader.roughly()
        for day, point in zip(days, finish(batch, search, theta, leader.moving).best.theta, strict=True):
            starts[day] = point
    return starts
