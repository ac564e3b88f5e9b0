"""Cholesky factors with no batched LAPACK call: two of those at once can deadlock XLA's CPU thread pool."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

Matrix = Float[Array, "m m"]
_LARGEST_BY_COLUMNS = 40


def _by_columns(matrix: Matrix) -> Matrix:
    def take_out(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        column = jnp.where(jnp.arange(len(rest)) >= k, rest[k], 0.0) * jax.lax.rsqrt(rest[k, k])
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(take_out, matrix, jnp.arange(len(matrix)))[1].T


@jax.custom_jvp
def _inverse(lower: Matrix) -> Matrix:
    return sequential_vmap(lambda x: jax.scipy.linalg.solve_triangular(x, jnp.eye(len(x)), lower=True))(lower)


@jax.custom_jvp
def _by_lapack(matrix: Matrix) -> Matrix:
    return sequential_vmap(jnp.linalg.cholesky)(matrix)


@_by_lapack.defjvp
def _by_lapack_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    lower = _by_lapack(*primals)
    inverse, half = _inverse(lower), np.tri(len(lower)) - np.eye(len(lower)) / 2
    return lower, lower @ (half * (inverse @ tangents[0] @ inverse.T))


_inverse.defjvps(lambda change, inverse, _: -inverse @ change @ inverse)


def square_root(covariance: Matrix) -> Matrix:
    """A Cholesky factor that also exists for a singular covariance."""
    jitter = 1000 * float(jnp.finfo(covariance.dtype).eps)
    covariance += np.eye(len(covariance)) * (jitter * jnp.abs(covariance) + 1e-30)
    return (_by_columns if len(covariance) <= _LARGEST_BY_COLUMNS else _by_lapack)(covariance)
