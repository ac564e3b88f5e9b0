"""Many small least-squares problems at once: Optax from several starts, then Levenberg–Marquardt.

The objective is (Σ error² + floor)·exp(ridge·|θ|²). Its pull towards the start, θ = 0, makes the optimum
unique where the quotes leave parameters loose, and fades as the fit becomes exact. The loop runs on the
host around one compiled function, so that finished problems cost nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

Evaluate = Callable[
    [Int[np.ndarray, "row"], Float[np.ndarray, "row free"]],
    tuple[Float[np.ndarray, "row quote"], Float[np.ndarray, "row quote free"]],
]
"""From problem numbers and points to relative errors and their Jacobians. NaN marks a point to avoid."""

_ADAM = optax.adam(0.3, b1=0.6, b2=0.9)
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Search:
    starts: int
    steps: int
    """Of Optax, from every start."""
    trial_steps: int
    """Of Levenberg–Marquardt, before the best start is picked."""
    max_steps: int
    ridge: float
    floor: float
    tolerance: float = 1e-7
    caution: float = 1.0
    """How much more a step that recovers from one uphill is damped, so that it only seeks the valley."""
    optimizer: optax.GradientTransformation | None = None
    progress: Callable[[float], None] | None = None


class Point(NamedTuple):
    theta: Float[np.ndarray, "row free"]
    cost: Float[np.ndarray, "row"]
    """The log of the objective."""
    gradient: Float[np.ndarray, "row free"]
    curvature: Float[np.ndarray, "row free free"]
    """Gauss–Newton's, of the errors alone."""
    misfit: Float[np.ndarray, "row"]

    def take(self, rows: Any) -> "Point":
        return Point(*(field[rows] for field in self))

    def put(self, rows: Any, other: "Point") -> None:
        for field, value in zip(self, other, strict=True):
            field[rows] = value


class Outcome(NamedTuple):
    point: Point
    converged: Bool[np.ndarray, "problem"]
    steps: Int[np.ndarray, "problem"]


@dataclass
class _Landscape:
    evaluate: Evaluate
    root_weights: Float[np.ndarray, "problem quote"]
    search: Search
    logarithmic: bool = False
    """Errors as log(model / market), which far from the optimum has no plateau."""

    def at(self, problems: np.ndarray, theta: np.ndarray) -> Point:
        errors, slopes = self.evaluate(problems, theta)
        weights = self.root_weights[problems]
        with np.errstate(all="ignore"):
            ratio = np.maximum(1 + errors, 0) + 1e-9
            errors, factors = (np.log(ratio), weights / ratio) if self.logarithmic else (errors, weights)
            errors, slopes = errors * weights, slopes * factors[..., None]
            total = np.sum(errors**2, axis=1) + self.search.floor
            gradient = 2 * (errors[:, None] @ slopes)[:, 0] / total[:, None] + 2 * self.search.ridge * theta
            curvature = 2 * (slopes.swapaxes(1, 2) @ slopes) / total[:, None, None]
            cost = np.log(total) + self.search.ridge * np.sum(theta**2, axis=1)
        bad = ~(np.isfinite(cost) & np.isfinite(curvature).all((1, 2)))
        cost[bad], gradient[bad], curvature[bad] = np.inf, 0.0, 0.0
        return Point(theta.copy(), cost, gradient, curvature, total - self.search.floor)


def _optax_stage(landscape: _Landscape, problems: np.ndarray, theta: np.ndarray) -> Point:
    optimizer, best = landscape.search.optimizer or _ADAM, landscape.at(problems, theta)
    point, state = best.take(slice(None)), None
    for _ in range(landscape.search.steps):
        theta, state = _update(optimizer, point.theta, point.gradient, state)
        point = landscape.at(problems, np.asarray(theta))
        better = point.cost < best.cost
        best.put(better, point.take(better))
        point.put(np.isinf(point.cost), best.take(np.isinf(point.cost)))
    return best


def _optax_step(optimizer: optax.GradientTransformation, theta: Any, gradient: Any, state: Any) -> Any:
    state = jax.vmap(optimizer.init)(theta) if state is None else state
    with jax.numpy_dtype_promotion("standard"):  # Optax raises floats to integer powers
        updates, state = jax.vmap(optimizer.update)(gradient, state, theta)
    return optax.apply_updates(theta, updates), state


_update = jax.jit(_optax_step, static_argnums=0)


def _descend(
    landscape: _Landscape, problems: np.ndarray, best: Point, limit: int, shown: tuple[float, float]
) -> Outcome:
    """Levenberg–Marquardt. A step uphill gets one more step to recover, which follows curved valleys."""
    search, count = landscape.search, len(problems)
    here, eye = best.take(np.arange(count)), np.eye(best.theta.shape[1])
    damping, steps = np.full(count, 0.3), np.zeros(count, int)
    ahead, converged, history = np.zeros(count, bool), np.zeros(count, bool), [best.cost.copy()]
    for step in range(limit):
        rows = np.flatnonzero(~converged & np.isfinite(best.cost))
        if not rows.size:
            break
        point, extra = here.take(rows), np.where(ahead[rows], search.caution, 1.0)
        system = point.curvature + (2 * search.ridge + extra * damping[rows])[:, None, None] * eye
        move = -np.linalg.solve(system, point.gradient[..., None])[..., 0]
        promised = -0.5 * np.sum(move * (point.gradient - (extra * damping[rows])[:, None] * move), axis=1)
        move *= np.minimum(1.0, _LONGEST_STEP / (np.abs(move).max(1, initial=0.0) + 1e-300))[:, None]
        trial = landscape.at(problems[rows], point.theta + move)
        gain = best.cost[rows] - trial.cost
        better = gain > 0
        retry = ~better & ~ahead[rows] & np.isfinite(trial.cost)
        quality = np.where(ahead[rows], 0.5, np.clip(gain / (promised + 1e-300), 0.0, 1.0))
        damping[rows] *= np.where(
            better, np.maximum(0.25, 1 - (2 * quality - 1) ** 3), np.where(retry, 1.0, 6.0)
        )
        damping[rows] = np.clip(damping[rows], 1e-3 * search.ridge + 1e-12, 1e12)
        best.put(rows[better], trial.take(better))
        here.put(rows, trial)
        here.put(rows[~better & ~retry], best.take(rows[~better & ~retry]))
        ahead[rows], steps[rows] = retry, step + 1
        history = [*history[-10:], best.cost.copy()]
        # the ridge bounds the curvature from below, so this bounds what is left to gain
        flat = promised * (1 + extra * damping[rows] / (2 * search.ridge + 1e-12)) < search.tolerance
        stalled = (len(history) > 10) & (history[0][rows] - best.cost[rows] < 10 * search.tolerance)
        converged[rows] = (flat & ~retry) | stalled
        if search.progress:
            search.progress(shown[0] + (shown[1] - shown[0]) * max((step + 1) / limit, converged.mean()))
    return Outcome(best, converged, steps)


def minimise(
    evaluate: Evaluate,
    weights: Float[np.ndarray, "problem quote"],
    search: Search,
    starts: Float[np.ndarray, "start free"] | None,
    warm: Float[np.ndarray, "problem free"] | None = None,
) -> Outcome:
    """The best point of each problem: from each of `starts`, or else from its own `warm` point."""
    count, exploring = len(weights), _Landscape(evaluate, np.sqrt(weights), search, logarithmic=True)
    if starts is not None:
        problems = np.repeat(np.arange(count), len(starts))
        found = _optax_stage(exploring, problems, np.tile(starts, (count, 1)))
        found = _descend(exploring, problems, found, search.trial_steps, (0.2, 0.5)).point
        warm = found.theta[np.arange(count) * len(starts) + found.cost.reshape(count, -1).argmin(1)]
    assert warm is not None
    final = _Landscape(evaluate, np.sqrt(weights), search)
    return _descend(final, np.arange(count), final.at(np.arange(count), warm), search.max_steps, (0.5, 1.0))


def poorly_identified(point: Point, quotes: np.ndarray, floor: float) -> Bool[np.ndarray, "row free"]:
    """Coordinates that could be off by a factor of e, were the quotes off by the misfit, or by 1%."""
    variance = np.maximum(point.misfit / np.maximum(quotes, 1), 1e-4)
    information = point.curvature * ((point.misfit + floor) / (2 * variance))[:, None, None]
    information = np.nan_to_num(information) + 0.01 * np.eye(point.theta.shape[1])
    return np.diagonal(np.linalg.inv(information), axis1=1, axis2=2) > 1
