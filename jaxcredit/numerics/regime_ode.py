"""The linear system v′ = (Q + diag ψ(τ)) v, by Radau IIA collocation.

The scheme has order 15 and is L-stable, so fast switching needs no small steps. All panels are solved
at once for their propagators and then chained. Derivatives reuse the inverted systems.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcredit.numerics.arrays import like
from jaxcredit.numerics.grid import DERIVATIVE, STAGES, cumulative
from jaxcredit.numerics.linear import apply, invert

Stages = Inexact[Array, "regime stage column batch"]


def propagate(
    generator: Float[Array, "regime regime"],
    psi: Inexact[Array, "case #regime time"],
    speed: Float[Array | np.ndarray, "#case time"],
    start: Inexact[Array, "#case regime column"],
) -> tuple[Inexact[Array, "case time"], Inexact[Array, "case regime column time"]]:
    """Solve from v(0) = `start`. Returns (a, u) with v = e^a·u, so that tiny values keep their digits."""
    cases, regimes, size = psi.shape[0], generator.shape[0], psi.shape[-1]
    start = jnp.broadcast_to(start.astype(psi.dtype), (cases, *start.shape[1:]))
    if regimes == 1:
        return cumulative(psi[:, 0], speed), jnp.broadcast_to(start[..., None], (*start.shape, size))
    psi = jnp.broadcast_to(psi, (cases, regimes, size))
    # One scalar shift for all cases keeps the error smooth across them, as alternating sums need.
    slowest = jnp.argmax(jnp.sum(jax.lax.stop_gradient(psi.real), axis=(0, 2)))
    shift = jnp.take(psi, slowest, axis=1)
    count = size // STAGES

    def by_stage(values: Array) -> Array:
        return (
            values.reshape(cases, -1, count, STAGES).transpose(1, 3, 2, 0).reshape(-1, STAGES, count * cases)
        )

    slowness = by_stage(jnp.broadcast_to(like(1 / speed, shift), (cases, size)))[0]
    stages = _collocate(generator.astype(psi.dtype), by_stage(psi - shift[:, None]), slowness)
    stages = stages.reshape(regimes, STAGES, regimes, count, cases)

    def cross(left: Array, propagator: Array) -> tuple[Array, Array]:
        return apply(propagator, left), left

    _, lefts = jax.lax.scan(cross, start.transpose(1, 2, 0), stages[:, -1].transpose(2, 0, 1, 3))
    lefts = lefts.transpose(1, 2, 0, 3).reshape(regimes, -1, count * cases)
    values = apply(stages.reshape(regimes * STAGES, regimes, -1), lefts)
    values = values.reshape(regimes, STAGES, -1, count, cases).transpose(4, 0, 2, 3, 1)
    return cumulative(shift, speed), values.reshape(cases, regimes, -1, size)


def _collocate(
    generator: Inexact[Array, "regime regime"],
    psi: Inexact[Array, "regime stage batch"],
    slowness: Inexact[Array, "stage batch"],
) -> Stages:
    """Stage values of each panel's propagator."""
    regimes = generator.shape[0]
    slope = jnp.asarray(DERIVATIVE[:, :, None], psi.dtype) * slowness[:, None]

    def operator(x: Stages) -> Stages:
        switched = sum(generator[:, j, None, None, None] * x[None, j] for j in range(regimes))
        return jnp.stack([apply(slope, x[j]) for j in range(regimes)]) - switched - psi[:, :, None] * x

    solver = _solver(*jax.lax.stop_gradient((generator, psi, slope)))
    identity = jnp.eye(regimes, dtype=psi.dtype)[:, None, :, None]
    forcing = identity * (jnp.asarray(DERIVATIVE.sum(1)[:, None], psi.dtype) * slowness)[None, :, None]
    return jax.lax.custom_linear_solve(
        operator, forcing, lambda _, b: solver(b, False), lambda _, b: solver(b, True)
    )


def _solver(
    generator: Inexact[Array, "regime regime"],
    psi: Inexact[Array, "regime stage batch"],
    slope: Inexact[Array, "stage stage batch"],
) -> Callable[[Stages, bool], Stages]:
    """A function that solves the collocation system, or its transpose."""
    regimes = generator.shape[0]
    eye = jnp.eye(STAGES, dtype=psi.dtype)[:, :, None]

    def block(j: int) -> Array:
        return slope - eye * (psi[j] + generator[j, j])[None]

    def flip(matrix: Array, transposed: bool) -> Array:
        return matrix.swapaxes(0, 1) if transposed else matrix

    if regimes == 2:  # the off-diagonal blocks are multiples of the identity: two half-size inverses do
        second = invert(block(1))
        first = invert(block(0) - generator[0, 1] * generator[1, 0] * second)

        def solve_two(b: Stages, transposed: bool) -> Stages:
            q, upper, lower = (flip(matrix, transposed) for matrix in (generator, first, second))
            x = apply(upper, b[0] + q[0, 1] * apply(lower, b[1]))
            return jnp.stack([x, apply(lower, b[1] + q[1, 0] * x)])

        return solve_two

    def row(i: int) -> Array:
        others = jnp.broadcast_to(-eye, slope.shape)
        return jnp.concatenate([block(i) if i == j else generator[i, j] * others for j in range(regimes)], 1)

    inverse = invert(jnp.concatenate([row(i) for i in range(regimes)]))
    return lambda b, transposed: apply(flip(inverse, transposed), b.reshape(-1, *b.shape[2:])).reshape(
        b.shape
    )
