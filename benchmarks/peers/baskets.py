"""Chen & Xing's W₁ without JAX. The last two names are the sellers.

Parameters are a dictionary of arrays with a row for each set: [set, name] or [set].
"""

import math

import numpy as np
from scipy.integrate import quad

Sets = dict[str, np.ndarray]


def numpy_w1(
    sets: Sets, times: np.ndarray, weights: np.ndarray, running: np.ndarray, chunk: int = 100
) -> np.ndarray:
    """The engine's method on the engine's nodes, in chunks that fit the cache, with sums as matrix products.

    `running` takes values at the nodes to their integrals up to each node.
    """
    by_chunk, order = [], np.arange(sets["intensity"].shape[1])
    members = np.stack([order < len(order) - 1, order >= 0]).astype(
        float
    )  # protection outlives the other seller
    for first in range(0, len(sets["rate"]), chunk):
        p = {key: value[first : first + chunk] for key, value in sets.items()}
        a, rho, jumps = p["mean_reversion"], p["correlation"][:, None, None], p["jump_rate"][:, None, None]
        fading = np.expm1(a[:, :, None] * -times)
        b, decayed = fading * (-1 / a[:, :, None]), fading + 1
        loads = np.stack([(1 - p["recovery"]) * (order < len(order) - 2), np.ones_like(a)], axis=1)
        linear = np.stack([a * p["long_run"], p["volatility"], p["jump_size"], p["intensity"]], axis=1)[
            :, :, None
        ]
        variances = p["volatility"][:, None] ** 2

        def summed(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            return (
                (weights.reshape(len(values), 8, -1) @ values).reshape(len(values), 4, 2, -1).swapaxes(0, 1)
            )

        def integrated(values: np.ndarray) -> np.ndarray:
            return (values.reshape(-1, len(times)) @ running).reshape(values.shape)

        drift, noise, jump, start = summed(linear * members, b)
        spared = np.exp(-jump)
        psi = (
            0.5 * (rho * noise**2 + (1 - rho) * ((variances * members) @ (b * b)))
            - drift
            + jumps * (spared - 1)
        )
        alive = np.exp(integrated(psi) - start - p["rate"][:, None, None] * times) * weights
        drift, pull, jump, start = summed(linear * loads[:, None], decayed)
        slope = (
            drift
            - rho * noise * pull
            - (1 - rho) * ((variances * loads) @ (b * decayed))
            + jumps * spared * jump
        )
        paid, failed = np.sum(alive * (start + integrated(slope)), axis=2).T
        by_chunk.append(paid / 2 / (alive[:, 1].sum(1) + failed))
    return np.concatenate(by_chunk)


def scipy_w1(sets: Sets, row: int, maturity: float, accuracy: float = 1e-10) -> float:
    """Adaptive quadrature of the paper's survival probability and default densities, with exact cojumps."""
    a, level, sigma, size, today, recovery = (
        sets[key][row]
        for key in ("mean_reversion", "long_run", "volatility", "jump_size", "intensity", "recovery")
    )
    rho, jumps, rate = (float(sets[key][row]) for key in ("correlation", "jump_rate", "rate"))
    covariance = np.outer(sigma, sigma) * (rho + (1 - rho) * np.eye(len(a)))

    def integral(f: object, end: float, *args: object) -> float:
        return quad(f, 0.0, end, args, epsabs=0.0, epsrel=accuracy)[0]

    def exponent(t: float, members: np.ndarray) -> float:
        b = members * -np.expm1(-a * t) / a
        return b @ (0.5 * covariance @ b - a * level) + jumps * math.expm1(-b @ size)

    def slope(t: float, members: np.ndarray, loads: np.ndarray) -> float:
        b = members * -np.expm1(-a * t) / a
        return (loads * (1 - a * b)) @ (a * level - covariance @ b + jumps * math.exp(-b @ size) * size)

    def density(t: float, members: np.ndarray, loads: np.ndarray, premium: float) -> float:
        b = members * -np.expm1(-a * t) / a
        alive = math.exp(integral(exponent, t, members) - b @ today - rate * t)
        return alive * (premium + (loads * (1 - a * b)) @ today + integral(slope, t, members, loads))

    order, everyone = np.arange(len(a)), np.ones(len(a))
    protection = integral(
        density, maturity, everyone * (order < len(a) - 1), (1 - recovery) * (order < len(a) - 2), 0.0
    )
    return protection / 2 / integral(density, maturity, everyone, everyone, 1.0)
