"""Exponential integrals that keep their value and gradient as the rate goes to zero."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_SERIES_BELOW = 0.125


def _series(x: Float[Array, "*shape"], coefficients: list[float]) -> Float[Array, "*shape"]:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def exponential_moments(
    x: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
    """e^(−x), and the integrals of e^(−xu) and u·e^(−xu) over u in [0, 1]."""
    decayed = jnp.exp(-x)
    small = jnp.abs(x) < _SERIES_BELOW
    inverse = 1 / jnp.where(small, 1.0, x)
    near = _series(jnp.where(small, -x, 0.0), [1 / (math.factorial(k) * (k + 2)) for k in range(9)])
    mean = jnp.where(small, decayed + x * near, (1 - decayed) * inverse)
    return decayed, mean, jnp.where(small, near, (mean - decayed) * inverse)


@jax.custom_jvp
def decay_integral(rate: Float[Array, "*#shape"], time: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """ξ = (1 − e^(−rate·time)) / rate."""
    return time * exponential_moments(rate * time)[1]


@decay_integral.defjvp
def _decay_integral_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    rate, time = primals
    decayed, mean, moment = exponential_moments(rate * time)
    return time * mean, decayed * tangents[1] - time * time * moment * tangents[0]


def log1p_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x) / x."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, _series(-x, [1 / k for k in range(1, 7)]), jnp.log1p(safe) / safe)


def safe_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x, finite at 0 so that exp(k·log x) has the value and slope of x^k there."""
    return jnp.log(x + jax.lax.stop_gradient(jnp.where(x > 0, 0.0, 1e-30)))


def riccati(
    c: Float[Array, "*#shape"],
    d: Float[Array, "*#shape"],
    decay: Float[Array, "*#shape"],
    volatility: Float[Array, "*#shape"],
    time: Float[Array, "*#shape"],
) -> Float[Array, "*shape"]:
    """B(time) where B′ = c − decay·B − ½·volatility²·B² and B(0) = d."""
    root = jnp.sqrt(decay**2 + 2 * c * volatility**2 + 1e-30)
    xi = decay_integral(root, time)
    even = 2 - root * xi
    return (d * (even - decay * xi) + 2 * c * xi) / (even + (decay + volatility**2 * d) * xi)
