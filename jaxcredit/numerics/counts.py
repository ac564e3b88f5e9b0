"""Laws of sums of independent indicators, with no alternating sum.

A law travels as a *spectrum*: any form of it that is linear in the probabilities, so that scenarios
can be mixed before it is turned back. Arrays have the scenarios along their last axis.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_GROUP = 16


def _merge(polynomials: Float[Array, "count term batch"]) -> Float[Array, "half twice batch"]:
    """Multiply the first half of the polynomials by the second."""
    half, terms = polynomials.shape[0] // 2, polynomials.shape[1]
    left = polynomials[:half]
    right = jnp.pad(polynomials[half:], ((0, 0), (terms - 1, terms - 1), (0, 0)))
    products = [left[:, k : k + 1] * right[:, terms - 1 - k : 3 * terms - 2 - k] for k in range(terms)]
    return functools.reduce(jnp.add, products)


def _odd(size: int) -> int:
    """An odd number of roots of unity leaves out −1, where a factor can vanish."""
    return size | 1


def _angles(terms: int, size: int) -> np.ndarray:
    return 2 * np.pi / size * (np.outer(np.arange(size // 2 + 1), np.arange(terms)) % size)


def count_spectrum(
    hit: Float[Array, "name batch"], miss: Float[Array, "name batch"]
) -> Float[Array, "k batch"]:
    """The spectrum of Π(miss + hit·x): coefficients for a few names, else values at roots of unity."""
    names = hit.shape[0]
    group = min(_GROUP, 1 << (names - 1).bit_length())
    spare = ((0, -names % group), (0, 0))
    polynomials = jnp.stack([jnp.pad(miss, spare, constant_values=1.0), jnp.pad(hit, spare)], axis=1)
    for _ in range(group.bit_length() - 1):
        polynomials = _merge(polynomials)
    if names <= _GROUP:
        return polynomials[0, : names + 1]
    angles = _angles(_GROUP + 1, _odd(names + 1))
    roots = jnp.asarray(np.concatenate([np.cos(angles), np.sin(angles)]), hit.dtype)

    def times(product: tuple[Array, Array], polynomial: Array) -> tuple[tuple[Array, Array], None]:
        (a, b), (c, d) = product, jnp.split(roots @ polynomial, 2)
        return (a * c - b * d, a * d + b * c), None

    real, imaginary = jnp.split(roots @ polynomials[0], 2)
    return jnp.concatenate(jax.lax.scan(times, (real, imaginary), polynomials[1:], unroll=8)[0])


def count_law(spectrum: Float[Array, "k batch"], names: int) -> Float[Array, "count batch"]:
    """The probabilities of 0..names from a `count_spectrum`."""
    if names <= _GROUP:
        return spectrum
    size = _odd(names + 1)
    angles = _angles(names + 1, size)
    scale = np.where(np.arange(len(angles)) == 0, 1.0, 2.0)[:, None] / size
    return jnp.asarray(np.concatenate([scale * np.cos(angles), scale * np.sin(angles)]).T) @ spectrum


def lattice_spectrum(
    hit: Float[Array, "name batch"], miss: Float[Array, "name batch"], units: Float[Array, "name"], size: int
) -> Float[Array, "k batch"]:
    """The spectrum of Σ units·indicator on 0..size − 1, for an odd `size`.

    A fractional number of units is split between its two neighbours, which keeps the mean.
    """
    whole = jnp.floor(units)[:, None]
    part = units[:, None] - whole
    steps = jnp.arange(size // 2 + 1, dtype=hit.dtype)[None]
    low, high = (2 * np.pi / size * ((cell * steps) % size) for cell in (whole, whole + 1))
    marks = jnp.stack([(1 - part) * f(low) + part * f(high) for f in (jnp.cos, jnp.sin)], axis=1)
    return _product(hit, miss, jax.lax.stop_gradient(marks)).reshape(-1, hit.shape[1])


def _factor(hit: Array, miss: Array, mark: Array) -> tuple[Array, Array]:
    return miss[None] + mark[0, :, None] * hit[None], mark[1, :, None] * hit[None]


@jax.custom_jvp
def _product(
    hit: Float[Array, "name batch"], miss: Float[Array, "name batch"], marks: Float[Array, "name 2 k"]
) -> Float[Array, "2 k batch"]:
    def times(product: tuple[Array, Array], name: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (a, b), (c, d) = product, _factor(*name)
        return (a * c - b * d, a * d + b * c), None

    one = jnp.ones((marks.shape[2], hit.shape[1]), hit.dtype)
    return jnp.stack(jax.lax.scan(times, (one, jnp.zeros_like(one)), (hit, miss, marks), unroll=4)[0])


@_product.defjvp
def _product_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Divide each name out of the finished product, so that reverse mode stores no recursion."""
    value = _product(*primals)

    @jax.checkpoint
    def share(name: tuple[Array, ...]) -> Array:
        (c, d), (dc, dd) = _factor(*name[:3]), _factor(name[3], name[4], name[2])
        return jnp.stack([dc * c + dd * d, dd * c - dc * d]) / (c * c + d * d + 1e-36)[None]

    rate, _ = jax.lax.scan(
        lambda total, name: (total + share(name), None), jnp.zeros_like(value), (*primals, *tangents[:2])
    )
    a, b = value
    return value, jnp.stack([a * rate[0] - b * rate[1], a * rate[1] + b * rate[0]])


def lattice_law(spectrum: Float[Array, "k batch"], size: int) -> Float[Array, "size batch"]:
    """The probabilities of 0..size − 1 from a `lattice_spectrum`."""
    real, imaginary = jnp.split(spectrum, 2)
    return jnp.fft.irfft(jax.lax.complex(real, -imaginary), size, axis=0)


def lattice_unit(losses: Float[Array, "name"], size: int) -> Float[Array, ""]:
    """A unit that divides every loss if one fits in `size` cells, else about the finest that fits."""
    largest = jnp.maximum(jnp.max(losses), 1e-30)
    divisions = jnp.arange(1, min(size, 2048) + 1, dtype=losses.dtype)
    units = (losses / largest)[None] * divisions[:, None]
    fits = jnp.sum(jnp.ceil(units - 1e-6), axis=1) < size - 1
    spread = jnp.sum(jnp.abs(units - jnp.round(units)), axis=1) / divisions
    return largest / divisions[jnp.argmin(jnp.where(fits, spread - 1e-13 / divisions, jnp.inf))]


def below_rank(
    survival: Float[Array, "name *batch"], rates: Float[Array, "name *batch"], rank: int
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """P(fewer than `rank` fail), and Σ_i rate_i·P(i survives and exactly rank − 1 others fail)."""

    def shifted(law: Array, q: Array) -> Array:
        return q * law + (1 - q) * jnp.concatenate([jnp.zeros_like(law[:1]), law[:-1]])

    @jax.checkpoint
    def add(laws: tuple[Array, Array], name: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (law, marked), q, rate = laws, name[0][None], name[1][None]
        return (shifted(law, q), shifted(marked, q) + rate * q * law), None

    zero = jnp.zeros((rank, *jnp.broadcast_shapes(survival.shape, rates.shape)[1:]), survival.dtype)
    (law, marked), _ = jax.lax.scan(add, (zero.at[0].set(1.0), zero), (survival, rates))
    return jnp.sum(law, axis=0), marked[-1]
