"""The two hottest kernels' operations a second, beside this machine's measured limits.

An addition, multiplication, comparison or division is one operation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcredit as jc
from benchmarks.harness import in_turns
from benchmarks.rows import baskets
from jaxcredit.numerics.counts import count_spectrum

_EXPONENTIAL = 35
"""5 to reduce the argument, 4 to clip it, 23 for the polynomial and 3 to finish."""
_NAMES, _NODES = 12, 32
W1_OPERATIONS = (
    _NAMES * _NODES * (_EXPONENTIAL + 3)  # ξ and ξ²
    + 2 * (20 + 4) * _NAMES * _NODES  # the two matrix products
    + 2 * 4 * _NODES**2  # running integrals of ψ and its slope, for two sets
    + 2 * _NODES * (2 * _EXPONENTIAL + 20)  # assembling ψ and the survival
)
COUNT_OPERATIONS = (
    2 * sum(128 // (2 * d) * (d + 1) * (2 * d + 1) for d in (1, 2, 4, 8))  # merging 125 names into 8 groups
    + 8 * 17 * (1 + 2 * 64)  # each group, folded, at 64 complex roots
    + 6 * 7 * 64  # their product
)


def kernels() -> list[dict[str, Any]]:
    rng = np.random.default_rng(0)
    square, points, misses = (
        jnp.asarray(rng.uniform(size=shape)) for shape in ((1500, 1500), (2048, 4096), (512, 125, 64))
    )
    sets, w1 = baskets.resident(baskets.parameter_sets(100_000)), baskets.pricer()

    def polynomials(x: jax.Array) -> jax.Array:
        chains = [x + i for i in range(8)]
        for _ in range(16):
            chains = [chain * x + 0.5 for chain in chains]
        return sum(chains)

    work = {
        "limit: matrix product": (jax.jit(lambda a: a @ a), square, 2 * 1500**3),
        "limit: fused elementwise loop": (
            jc.batched(polynomials, 1),
            points,
            points.size * (8 * 16 * 2 + 14),
        ),
        "W1 of 12 names": (jc.batched(lambda v: w1(baskets.model(v)).spread), sets, 100_000 * W1_OPERATIONS),
        "count law of 125 names": (
            jc.batched(lambda q: count_spectrum(q).sum(1), 1),
            misses,
            512 * 64 * COUNT_OPERATIONS,
        ),
    }
    times, _ = in_turns(*(lambda f=f, x=x: f(x) for f, x, _ in work.values()))
    rates = [
        operations / each["wall"] / 1e9 for (_, _, operations), each in zip(work.values(), times, strict=True)
    ]
    return [
        {"kernel": name, "billion a second": rate, "share of the matrix product": rate / rates[0]}
        for name, rate in zip(work, rates, strict=True)
    ]
