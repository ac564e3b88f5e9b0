"""The simulation engine: averages of paths, with their standard errors, in bounded memory.

Paths are numbered, and each takes its random numbers from the seed and its number alone. They run in
a fixed number of lanes, so the result does not depend on the chunk size or the number of devices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.engines.exact import non_negative
from jaxcredit.engines.paths import path_moments
from jaxcredit.engines.plan import Job, Plan, involved
from jaxcredit.engines.results import Code, Result, first_fault, sealed
from jaxcredit.models.base import Model
from jaxcredit.numerics.arrays import rows_differ, tolerance
from jaxcredit.numerics.batching import all_devices, chunk_rows, in_chunks, over_devices
from jaxcredit.products.queries import Layer

LANES = 32
_BLOCK = 256
_ENOUGH = 25.0
"""A moment is resolved when about this many paths carry its variance."""
_COUPLED = 8
"""Products with more moments than this use them one by one, so their covariance is not kept."""


class Sums(NamedTuple):
    """Means over paths: of a product's moments, and of products and fourth powers of their deviations."""

    mean: Float[Array, "moment"]
    second: Float[Array, "*moment moment"]
    fourth: Float[Array, "moment"]


def _layout(paths: int) -> tuple[int, int]:
    """Rounds a lane, and paths a round."""
    rounds = -(-paths // (LANES * _BLOCK))
    return rounds, max(8, -(-paths // (LANES * rounds)))


def _block(moments: Float[Array, "path moment"], weights: Float[Array, "path"]) -> Sums:
    """Each path is measured against the weighted mean of the others. That is unbiased, and removes most
    of the noise that the weights would add to the mean and to its derivative."""
    x, w = jax.lax.stop_gradient((moments, weights[:, None]))
    others = w.sum() - w
    baseline = jnp.where(others > 1e-6, ((w * x).sum(0, keepdims=True) - w * x) / others, 0.0)
    deviations = weights[:, None] * (moments - baseline)
    d = jax.lax.stop_gradient(deviations)
    second = d.T @ d / len(d) if d.shape[1] <= _COUPLED else jnp.mean(d**2, axis=0)
    return Sums(jnp.mean(baseline + deviations, axis=0), second, jnp.mean(d**4, axis=0))


def lane_sums(
    model: Model, proposal: Model, plan: Plan, seed: Int[Array, ""], lane: Int[Array, ""]
) -> tuple[list[Sums], Float[Array, ""]]:
    """One lane's sums for each simulated product, and the share of its paths that ran out of room."""
    rounds, block = _layout(plan.paths)
    names = len(model.names) if model.contagious else len(involved(plan.of("simulation")))
    chunk = chunk_rows(names * (plan.grid(model, "simulation").size + min(plan.room[-1], 64)), 2.0**16)
    chunk, key = block if model.shares_work else chunk, jax.random.key(seed)

    def run(numbers: Int[Array, "path"]) -> Any:
        return jax.vmap(lambda number: path_moments(model, proposal, plan, jax.random.fold_in(key, number)))(
            numbers
        )

    @jax.checkpoint
    def one_round(index: Int[Array, ""]) -> tuple[list[Sums], Array]:
        numbers = (index * LANES + lane) * block + jnp.arange(block, dtype=jnp.int32)
        moments, weights, overflow = in_chunks(jax.checkpoint(run) if chunk < block else run, numbers, chunk)
        return [_block(each, weights) for each in moments], jnp.where(overflow, 1.0, 0.0).mean()

    return jax.tree.map(lambda x: x.mean(0), jax.lax.map(one_round, jnp.arange(rounds, dtype=jnp.int32)))


def over_lanes(f: Callable[[Any, Int[Array, ""]], Any], shared: Any, lanes: int = LANES) -> Any:
    """`f(shared, lane)` for every lane, split over the devices."""

    def some(shared: Any, lanes: Int[Array, "lane"]) -> Any:
        return jax.lax.map(functools.partial(f, shared), lanes)

    return over_devices(some, shared, jnp.arange(lanes, dtype=jnp.int32), all_devices())


def simulate(
    model: Model, proposal: Model, plan: Plan, seed: Int[Array, ""]
) -> tuple[list[Sums], Float[Array, ""]]:
    """As `lane_sums`, for each lane along a new first axis."""
    return over_lanes(
        lambda args, lane: lane_sums(args[0], args[1], plan, args[2], lane), (model, proposal, seed)
    )


def _uncertainty(job: Job, sums: Sums, paths: int) -> tuple[Any, Any]:
    """Standard errors by the delta method, and which figures lean on a moment that few paths carry."""
    mean, second, fourth = jax.lax.stop_gradient(sums)
    variance = jnp.diag(second) if second.ndim == 2 else second
    constant = variance <= (tolerance(1e-11) * jnp.maximum(jnp.abs(mean), 1e-3)) ** 2
    never = (jnp.abs(mean) < tolerance(1e-13)) | (jnp.abs(mean - 1) < tolerance(1e-13))
    rare = jnp.where(constant, never, paths * variance**2 < _ENOUGH * fourth)
    # allow for a few more events of full size than were seen, and for the error of the time grid
    extra = jnp.where(rare, 4.0 / paths, 0.0) + paths * (1e-9 * mean) ** 2
    jacobian = jax.jacfwd(job.product.figures)(non_negative(mean))

    def error(row: Array) -> Array:
        spread = jnp.sum(row @ second * row, axis=-1) if second.ndim == 2 else row**2 @ second
        return jnp.sqrt(jnp.maximum(spread + row**2 @ extra, 0.0) / paths)

    return jax.tree.map(error, jacobian), jax.tree.map(
        lambda row: jnp.abs(row) @ jnp.where(rare, 1.0, 0.0) > 0, jacobian
    )


def _step_bias(
    model: Model, coarser: Model, plan: Plan, seed: Int[Array, ""], lanes: list[Sums]
) -> list[Any]:
    """What the figures gain at twice the step, on a quarter of the same paths."""
    count = LANES // 4
    coarse, _ = over_lanes(
        lambda args, lane: lane_sums(args[0], args[0], plan, args[1], lane), (coarser, seed), count
    )
    return [
        jax.tree.map(
            jnp.subtract, job.product.figures(a.mean.mean(0)), job.product.figures(b.mean[:count].mean(0))
        )
        for job, a, b in zip(plan.of("simulation"), coarse, lanes, strict=True)
    ]


def price_by_simulation(model: Model, plan: Plan, seed: Int[Array, ""]) -> list[Result]:
    """The results of the plan's simulated jobs."""
    jobs, paths = plan.of("simulation"), LANES * int(np.prod(_layout(plan.paths)))
    lanes, overflow = simulate(model, model, plan, seed)
    held, held_lanes = jax.lax.stop_gradient((model, lanes))
    coarser = held.coarser()
    biases = [None] * len(jobs) if coarser is None else _step_bias(held, coarser, plan, seed, held_lanes)
    results = []
    for job, each, bias in zip(jobs, lanes, biases, strict=True):
        sums = jax.tree.map(lambda x: x.mean(0), each)
        pools = [
            model.names.loss[np.array(q.names)]
            for q, route in job.queries
            if route.equal and isinstance(q, Layer)
        ]
        code = first_fault((rows_differ(pools), Code.UNEQUAL), (overflow.max() > 0, Code.TRUNCATED))
        figures, code = sealed(job.product.figures(non_negative(sums.mean)), code)
        results.append(
            Result(figures, code, *_uncertainty(job, sums, paths), bias, paths, model.simulation_note())
        )
    return results
