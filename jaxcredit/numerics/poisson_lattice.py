"""The likely values of a vector of Poisson counts, for means rounded up to a short list."""

import functools
import math

import numpy as np

MAX_CELLS = 40_000
_NEGLIGIBLE = math.log(3e-13)


def mean_bucket(mean: float) -> int:
    """The least k with mean ≤ 2^(k/2)."""
    return math.ceil(2 * math.log2(max(mean, 2.0**-4)))


def modulated_bucket(rates: np.ndarray, generator: np.ndarray, initial: np.ndarray) -> int:
    """A bucket for a count over unit time whose rate follows a Markov chain: at most the highest rate's,
    and else just above that of the Poisson count with the same Chernoff bound on its tail."""
    from scipy.linalg import expm

    growth = np.geomspace(0.1, 1000, 25)
    tilted = expm(generator + growth[:, None, None] * np.diag(rates - rates.max()))
    log_pgf = np.log(np.maximum(tilted.sum(2) @ initial, 1e-300)) + growth * rates.max()
    reach = np.min((log_pgf - _NEGLIGIBLE) / np.log1p(growth))
    mean = np.max((reach * np.log1p(growth) + _NEGLIGIBLE) / growth)
    return min(mean_bucket(mean) + 1, mean_bucket(rates.max()))


@functools.cache
def _log_tail(bucket: int) -> np.ndarray:
    """log P(N ≥ m) for every m at which it is not negligible."""
    mean = 2 ** (bucket / 2)
    counts = np.arange(min(int(mean + 12 * math.sqrt(mean)) + 30, 2 * MAX_CELLS))
    logs = counts * math.log(mean) - mean - np.append(0.0, np.cumsum(np.log(counts[1:])))
    tail = np.logaddexp.accumulate(logs[::-1])[::-1]
    return (tail - tail[0])[tail - tail[0] > _NEGLIGIBLE]


def lattice_box(buckets: tuple[int, ...]) -> tuple[int, ...]:
    """How many values each count can take."""
    return tuple(len(_log_tail(bucket)) for bucket in buckets)


def count_lattice(buckets: tuple[int, ...]) -> np.ndarray:
    """The vectors of the box that are not jointly negligible, one a row."""
    return np.argwhere(functools.reduce(np.add.outer, map(_log_tail, buckets)) > _NEGLIGIBLE)
