"""Many tiny linear systems at once, with the batch along the last axis so that it vectorises."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact


def invert(matrix: Inexact[Array, "m m batch"]) -> Inexact[Array, "m m batch"]:
    """Gauss–Jordan inverses without pivoting: for matrices whose symmetric part is positive."""
    index = jnp.arange(matrix.shape[0])

    def eliminate(k: Array, a: Array) -> Array:
        on_row, on_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row = jax.lax.dynamic_slice_in_dim(a, k, 1, axis=0)
        column = jax.lax.dynamic_slice_in_dim(a, k, 1, axis=1)
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, axis=1)
        row = jnp.where(on_column, 1.0, row) / pivot
        return jnp.where(on_row, row, jnp.where(on_column, 0.0, a) - column * row)

    return jax.lax.fori_loop(0, matrix.shape[0], eliminate, matrix)


def apply(matrix: Inexact[Array, "m k batch"], x: Inexact[Array, "k w batch"]) -> Inexact[Array, "m w batch"]:
    """The matrix products, as sums that fuse."""
    if matrix.shape[1] > 8:
        return jnp.sum(matrix[:, :, None] * x[None], axis=1)
    total = matrix[:, 0, None] * x[None, 0]
    for k in range(1, matrix.shape[1]):
        total = total + matrix[:, k, None] * x[None, k]
    return total
