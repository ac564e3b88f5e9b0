"""Wrong-way CVA under shot noise, by a vectorised NumPy simulation.

As in jaxcredit, each path is weighed by the counterparty's intensity, and the trades are valued from the
state by the transform. Trades on one name are netted before the paths are drawn.
"""

from typing import Any

import numpy as np

_BLOCK = 2**14
"""Paths × names at a time, which stay in the cache."""
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Netted:
    """`p` has an array of each parameter, with the counterparty last. Maturities are whole quarters."""

    def __init__(self, p: dict[str, Any], trades: list[tuple[int, float, float, float]]) -> None:
        self.p, self.count = p, len(p["decay"]) - 1
        quarters = round(4 * max(maturity for _, maturity, _, _ in trades))
        self.times = ((np.arange(quarters)[:, None] + _GAUSS) / 4).ravel()
        notional, premium = np.zeros((2, self.count, quarters))
        for name, maturity, coupon, size in trades:
            notional[name, : round(4 * maturity)] += size
            premium[name, : round(4 * maturity)] += size * coupon
        self.values = [self._value(time, (1 - p["recovery"]) * notional, premium) for time in self.times]

    def _value(self, time: float, loss: np.ndarray, premium: np.ndarray) -> tuple[np.ndarray, ...]:
        """At intensity y, a name's trades are worth constant + Σ weight·e^(−loading·y), by Simpson's rule."""
        p, first = self.p, int(4 * time)
        origins = np.arange(first, loss.shape[1]) / 4
        starts, ends = np.maximum(origins, time), origins + 0.25
        points = np.stack([starts, (starts + ends) / 2, ends], axis=1)
        loss, premium, rule = loss[:, first:, None], premium[:, first:, None], np.array([1, 4, 1]) / 6
        running = p["rate"] * loss + premium * (1 - p["rate"] * (points - origins[:, None]))
        weights = loss * np.array([1, 0, -1]) - running * rule * (ends - starts)[:, None]
        weights[:, :-1, 2] += weights[:, 1:, 0]
        constant = weights[:, 0, 0] - premium[:, 0, 0] * (time - origins[0])
        lags, weights = (points[:, 1:] - time).ravel(), weights[..., 1:].reshape(self.count, -1)
        decay, mean = p["decay"][:-1, None], p["jump_mean"][:-1, None]
        loading = -np.expm1(-decay * lags) / decay
        shocks = (
            (p["shock_rate"] + p["common_shock_rate"])
            * (mean * lags - np.log1p(mean * loading))
            / (decay + mean)
        )
        return constant[:, None], (weights * np.exp(-shocks - p["rate"] * lags))[:, None], -loading[..., None]

    def _kicks(self, rng: np.random.Generator, paths: int) -> np.ndarray:
        """By time, name and path: the jumps since the last time, as they came and as they have faded."""
        p, times, names = self.p, self.times, self.count + 1
        kicks = np.zeros((2, len(times) * names * paths))
        own = np.repeat(np.arange(names * paths), rng.poisson(p["shock_rate"] * times[-1], names * paths))
        common = np.repeat(np.arange(paths), rng.poisson(p["common_shock_rate"] * times[-1], paths))
        when = np.append(
            rng.uniform(0, times[-1], len(own)), np.tile(rng.uniform(0, times[-1], len(common)), names)
        )
        cells = np.append(own, paths * np.arange(names)[:, None] + common)
        step, name = times.searchsorted(when), cells // paths
        sizes = rng.exponential(p["jump_mean"][name])
        for kick, amounts in zip(
            kicks, (sizes, sizes * np.exp(p["decay"][name] * (when - times[step]))), strict=True
        ):
            np.add.at(kick, step * names * paths + cells, amounts)
        return kicks.reshape(2, len(times), names, paths)

    def _losses(self, rng: np.random.Generator, paths: int) -> np.ndarray:
        p, decay, kicks = self.p, self.p["decay"][:, None], self._kicks(rng, paths)
        level, total = np.tile(p["intensity"][:, None], (2, 1, paths))
        budget, losses = rng.exponential(size=(self.count, paths)), np.zeros(paths)
        for k, (time, step) in enumerate(zip(self.times, np.diff(self.times, prepend=0.0), strict=True)):
            level = level * np.exp(-decay * step) + kicks[1, k]
            total += kicks[0, k]
            spent, (constant, weights, loading) = (total - level) / decay, self.values[k]
            worth = constant + (weights @ np.exp(loading * level[:-1, None]))[:, 0]
            exposure = np.maximum(np.sum(worth * (spent[:-1] < budget), axis=0), 0.0)
            losses += exposure * level[-1] * np.exp(-spent[-1] - p["rate"] * time)
        return (1 - p["recovery"]) * losses / 8

    def cva(self, paths: int) -> tuple[float, float]:
        """And its standard error."""
        rng, block = np.random.default_rng(0), max(64, _BLOCK // (2 * self.count + 2))
        losses = np.concatenate([self._losses(rng, block) for _ in range(-(-paths // block))])
        return losses.mean(), losses.std() / len(losses) ** 0.5
