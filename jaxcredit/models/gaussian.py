"""The exponent of Gaussian intensities with cojumps: ψ(B) = −B·ab + ½ BᵀΣB + jump_rate·(e^(−B·ε) − 1).

As B = d + (c − a·d)·ξ, each sum over names is a constant plus matrix products with ξ and ξ². Two
products then serve every sum, case and derivative, and B itself is never formed.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcredit.models.affine import Exponent, Weights
from jaxcredit.models.keys import columns
from jaxcredit.numerics.special import decay_integral, exp

if TYPE_CHECKING:
    from jaxcredit.models.reverting import RevertingModel

Exponents = tuple[Exponent, Exponent]


class _Sums(NamedTuple):
    """Over names: B·ab, B·ε, B·λ, B·σ and B²·σ²."""

    drift: Exponent
    jump: Exponent
    start: Exponent
    noise: Exponent
    apart: Exponent


def _sums(
    model: "RevertingModel", first: tuple[Weights, ...], second: tuple[Weights, ...], times: Array
) -> _Sums:
    """The sums for the `second` (c, d), with the `first` as the other factor of the square."""
    a, sigma = model.mean_reversion, columns(model.volatility)
    (d1, k1), (d2, k2) = ((d, c - a[None] * d) for c, d in (first, second))
    blocks = (*model.linear_weights, sigma, sigma**2)
    weights, cuts = (
        jnp.concatenate([block.T for block in blocks]),
        np.cumsum([block.shape[1] for block in blocks[:-1]]),
    )
    constants = [*jnp.split(d2 @ weights.T, cuts, axis=1)[:-1], (d1 * d2) @ sigma**2]
    factors = jnp.where(
        np.arange(len(weights))[None, :, None] < cuts[-1], k2[:, None], (d1 * k2 + d2 * k1)[:, None]
    )
    xi = decay_integral(a[:, None], times[None])
    parts = jnp.split((weights[None] * factors) @ xi, cuts, axis=1)
    sums = _Sums(*(part + constant[..., None] for part, constant in zip(parts, constants, strict=True)))
    return sums._replace(apart=sums.apart + (sigma.T[None] ** 2 * (k1 * k2)[:, None]) @ xi**2)


def _assembled(
    model: "RevertingModel", sums: _Sums, c: Weights, d: Weights, times: Array, linearised: bool
) -> Exponents:
    if model.correlation.ndim:
        scaled = model.loading(c, d, times)[:, :, None] * columns(model.volatility)[None, :, :, None]
        variance = jnp.sum(scaled * jnp.einsum("ij,cjrt->cirt", model.correlation_matrix(), scaled), axis=1)
    else:
        variance = model.correlation * sums.noise**2 + (1 - model.correlation) * sums.apart
    cojump = -sums.jump if linearised else exp(-sums.jump) - 1
    return 0.5 * variance - sums.drift + model.jump_rates * cojump, -sums.start


def exponents(
    model: "RevertingModel", c: Weights, d: Weights | None, times: Array, linearised: bool = False
) -> Exponents:
    """As `AffineModel.exponents`. `linearised` takes the cojump term of Chen & Xing's eq. 43."""
    d = jnp.zeros_like(c) if d is None else d
    return _assembled(model, _sums(model, (c, d), (c, d), times), c, d, times, linearised)


def exponent_slopes(
    model: "RevertingModel", c: Weights, d: Weights, change: Weights, times: Array, linearised: bool = False
) -> tuple[Exponents, Exponents]:
    """As `AffineModel.exponent_slopes`."""
    half = np.arange(2)[:, None, None] == 0
    first, second = (
        tuple(
            jnp.where(half, x[None], y[None]).reshape(-1, c.shape[1])
            for x, y in zip((c, d), other, strict=True)
        )
        for other in ((2 * c, 2 * d), (jnp.zeros_like(c), change))
    )
    both = _sums(model, first, second, times)
    sums, moved = _Sums(*(x[: len(c)] for x in both)), _Sums(*(x[len(c) :] for x in both))
    values, (psi, start) = jax.jvp(
        lambda x, end: _assembled(model, x, c, end, times, linearised), (sums, d), (moved, change)
    )
    if linearised:  # eq. 51 linearises after differentiating, which keeps one more term
        psi += model.jump_rates * moved.jump * sums.jump
    return values, (psi, start)
