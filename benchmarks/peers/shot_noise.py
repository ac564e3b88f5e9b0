"""The shot-noise model in NumPy and SciPy: a curve fit, the contagion CDS and a simulation."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares


class CurvePricer:
    """Par spreads of one name under two regimes, by fourth-order Magnus steps with exact 2×2 exponentials."""

    def __init__(self, tenors: np.ndarray, rate: float, recovery: float, steps_a_quarter: int = 2) -> None:
        self.step, self.loss = 0.25 / steps_a_quarter, 1 - recovery
        self.times = self.step * np.arange(round(tenors[-1] / self.step) + 1)
        self.nodes = self.times[:-1] + self.step * (0.5 + np.array([[-1], [1]]) / 12**0.5)
        discount, quarters = np.exp(-rate * self.times), round(4 * tenors[-1])
        simpson = np.r_[1, np.tile([4, 2], steps_a_quarter // 2)[:-1], 1] * self.step / 3
        protection, annuity = np.zeros((2, quarters, len(self.times)))
        for k in range(quarters):
            span = slice(k * steps_a_quarter, (k + 1) * steps_a_quarter + 1)
            annuity[k, span] = simpson * discount[span] * (1 - rate * (self.times[span] - k / 4))
            protection[k, span] = -rate * simpson * discount[span]
            protection[k, [span.start, span.stop - 1]] += discount[[span.start, span.stop - 1]] * [1, -1]
        self.protection, self.annuity = (
            x.cumsum(0)[np.round(4 * tenors).astype(int) - 1] for x in (protection, annuity)
        )

    def spreads(self, parameters: np.ndarray) -> np.ndarray:
        intensity, decay, calm, stressed, mean, up, down = parameters
        early, late = 1 / (1 - mean * np.expm1(-decay * self.nodes) / decay) - 1
        h, twist = self.step, self.step**2 / 48**0.5 * (calm - stressed) * (late - early)
        first, second = h * (calm * (early + late) / 2 - up), h * (stressed * (early + late) / 2 - down)
        upper, lower, half = up * (h + twist), down * (h - twist), (first - second) / 2
        root = np.sqrt(np.abs(half**2 + upper * lower)) + 1e-12
        high, low = np.exp((first + second) / 2 + root), np.exp((first + second) / 2 - root)
        even, odd = (high + low) / 2, (high - low) / (2 * root)
        x = y = 1.0
        alive = [x]
        for a, b, c, d in zip(
            *(z.tolist() for z in (even + odd * half, odd * upper, odd * lower, even - odd * half)),
            strict=True,
        ):
            x, y = a * x + b * y, c * x + d * y
            alive.append(x)
        survival = np.exp(intensity * np.expm1(-decay * self.times) / decay) * alive
        return self.loss * (self.protection @ survival) / (self.annuity @ survival)

    def fit(
        self, market: np.ndarray, offsets: np.ndarray, ridge: float = 1e-3, floor: float = 1e-4
    ) -> np.ndarray:
        """The parameters from the best start, with jaxcredit's starting values, bounds and objective."""
        short, long = market[[0, -1]] / self.loss
        scale = np.array([short, 1, 1, 1, long, 1, 1])
        start = np.array([0.7, 0.4, 0.1, 2.0, 0.6, 0.3, 0.3])
        low, high = (
            np.array([1e-3, 1e-3, 1e-4, 1e-4, 1e-3, 1e-3, 1e-3]),
            np.array([30, 50, 100, 100, 300, 30, 30]),
        )

        def parameters(theta: np.ndarray) -> np.ndarray:
            return scale * np.clip(start * np.exp(np.minimum(theta, 50)), low, high)

        def residuals(theta: np.ndarray) -> np.ndarray:
            misses = self.spreads(parameters(theta)) / market - 1
            return np.concatenate([misses, theta * np.sqrt((misses @ misses + floor) * ridge)])

        best = min(
            (least_squares(residuals, offset, method="lm", ftol=1e-5, x_scale=1.0) for offset in offsets),
            key=lambda fit: fit.cost,
        )
        return parameters(best.x)

    def rmse(self, parameters: np.ndarray, market: np.ndarray) -> float:
        return float(np.sqrt(np.mean((self.spreads(parameters) / market - 1) ** 2)))


def contagion_cds(p: dict[str, Any], maturity: float, lags: int = 40, accuracy: float = 1e-9) -> float:
    """Dong et al.'s κ for two alike names, with an adaptive ODE solver and Gauss rules for the
    double integral.

    `p` holds `generator`, `decay`, `recovery`, and a value a regime of `rate`, `intensity`, `shock_rate`,
    `common_shock_rate`, `jump_mean` and `contagion`. The chain starts in regime 0.
    """
    delta, mean, own, common = p["decay"], p["jump_mean"], p["shock_rate"], p["common_shock_rate"]
    drift = (p["generator"] - np.diag(p["rate"])).T

    def xi(t: Any) -> Any:
        return -np.expm1(-delta * t) / delta

    def solve(f: Any, start: np.ndarray) -> Any:
        return solve_ivp(
            f, (0, maturity), start.ravel(), "DOP853", rtol=accuracy, atol=1e-4 * accuracy, dense_output=True
        ).sol

    def graded(end: float) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.legendre.leggauss(lags)
        span = np.log1p(delta * end) / 2
        return np.expm1(span * (nodes + 1)) / delta, weights * span * np.exp(span * (nodes + 1)) / delta

    def alone(t: float, v: np.ndarray) -> np.ndarray:
        v = v.reshape(2, -1)
        return (v @ drift + (own + common) * (1 / (1 + mean * xi(t)) - 1) * v).ravel()

    # columns: the discounted survival, and the same times the rate
    terminal = np.stack([np.ones_like(mean), p["rate"]])
    lag, lag_weights = graded(maturity)
    ends = np.append(0.0, xi(lag))[:, None, None]
    after = solve(alone, terminal)(lag).T.reshape(lags, 2, -1) * np.exp(-p["contagion"] * ends[1:])

    def both(t: float, state: np.ndarray) -> np.ndarray:
        v, slope = state.reshape(2, lags + 1, 2, -1)
        mine, other = 1 / (1 + mean * (xi(t) + ends * np.exp(-delta * t))), 1 / (1 + mean * xi(t))
        psi = own * (mine + other - 2) + common * (mine * other - 1)
        change = (own + common * mine) * other**2 * mean * np.exp(-delta * t)
        return np.stack([v @ drift + psi * v, slope @ drift + psi * slope + change * v]).ravel()

    start = np.concatenate([terminal[None], after])
    path, today = solve(both, np.stack([start, 0 * start])), p["intensity"][0]

    def read(row: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, slope = path(times).reshape(2, lags + 1, 2, len(mean), -1)[:, row, :, 0]
        fade = np.exp(-delta * times)
        weight = np.exp(-today * (2 * xi(times) + ends[row, 0] * fade))
        return weight * v, weight * (slope + today * fade * v)

    alive = read(0, np.append(lag, maturity))[0]
    integrals, last = alive[:, :-1] @ lag_weights, alive[0, -1]
    for row, (u, weight) in enumerate(zip(lag, lag_weights, strict=True), 1):
        times, weights = graded(maturity - u)
        density = read(row, np.append(times, maturity - u))[1]
        integrals, last = integrals + weight * density[:, :-1] @ weights, last + weight * density[0, -1]
    return float((1 - p["recovery"]) * (1 - last - integrals[1]) / integrals[0])


def simulate_basket(
    p: dict[str, Any], names: int, rank: int, maturity: float, paths: int, seed: int = 0
) -> tuple[float, float]:
    """The spread and standard error of a k-th to default swap with a continuous premium, in one regime.

    Vectorised over paths: it draws the shocks, then each default time from the integrated intensity.
    """
    rng, delta, legs = np.random.default_rng(seed), p["decay"], []
    grid = np.linspace(0, maturity, 41)
    fade = np.exp(-delta * grid[1])
    for _ in range(paths // 2000):
        kicks = np.zeros((2, len(grid), 2000 * names))
        for rate, width in ((p["common_shock_rate"], names), (p["shock_rate"], 1)):
            owners = np.repeat(
                np.arange(2000 * names // width), rng.poisson(rate * maturity, 2000 * names // width)
            )
            times = rng.uniform(0, maturity, len(owners))
            step = np.ceil(times / grid[1]).astype(int)
            cells = (step * 2000 * names + owners * width)[:, None] + np.arange(width)
            sizes = rng.exponential(p["jump_mean"], cells.shape)
            for kick, weights in zip(
                kicks, (sizes, sizes * np.exp(-delta * (grid[step] - times))[:, None]), strict=True
            ):
                kick += np.bincount(cells.ravel(), weights.ravel(), kick.size).reshape(kick.shape)
        level, total = np.full((2, 2000 * names), p["intensity"])
        budget, spent, defaults = rng.exponential(size=2000 * names), 0.0, np.full(2000 * names, np.inf)
        for k in range(1, len(grid)):
            level, total = level * fade + kicks[1, k], total + kicks[0, k]
            before, spent = spent, (total - level) / delta
            hit = np.flatnonzero((spent > budget) & (before <= budget))
            defaults[hit] = grid[k] - grid[1] * (spent - budget)[hit] / (spent - before)[hit]
        when = np.partition(defaults.reshape(2000, names), rank - 1, axis=1)[:, rank - 1]
        discount = np.exp(-p["rate"] * np.minimum(when, maturity))
        legs.append([(1 - p["recovery"]) * discount * (when < maturity), (1 - discount) / p["rate"]])
    protection, annuity = np.concatenate(legs, axis=1)
    spread = protection.mean() / annuity.mean()
    return spread, (protection - spread * annuity).std() / annuity.mean() / len(annuity) ** 0.5
