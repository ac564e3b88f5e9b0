"""Newton's method for smooth systems that need no pivoting, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit.numerics.arrays import tolerance
from jaxcredit.numerics.linear import invert
from jaxcredit.numerics.split import Split

Vector = Float[Array, "unknown"]


def _solve(matrix: Float[Array, "unknown unknown"], side: Vector) -> Vector:
    return invert(Split(matrix[..., None])).real[..., 0] @ side


def newton(residual: Callable[[Vector], Vector], guess: Vector, steps: int = 40) -> Vector:
    """A root near `guess`. The caller checks the residual: the last iterate is returned regardless."""

    def solve(f: Callable[[Vector], Vector], x: Vector) -> Vector:
        def step(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            x, _, count = state
            jacobian, value = jax.jacfwd(lambda y: (f(y),) * 2, has_aux=True)(x)
            move = _solve(jacobian, value)
            size = jnp.max(jnp.abs(move))
            sound = jnp.isfinite(size)
            return jnp.where(sound, x - move, x), jnp.where(sound, size, 0.0), count + 1

        def unfinished(state: tuple[Vector, Array, Array]) -> Array:
            return (state[1] > tolerance(1e-11)) & (state[2] < steps)

        return jax.lax.while_loop(unfinished, step, (x, jnp.ones((), x.dtype), jnp.int32(0)))[0]

    return jax.lax.custom_root(
        residual, jax.lax.stop_gradient(guess), solve, lambda g, y: _solve(jax.jacfwd(g)(y), y)
    )
