"""One simulated path: the products' moments given the path, and the path's likelihood ratio.

Names are independent given a path, so most answers are conditional expectations: smooth in the
parameters, and less noisy than default indicators.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcredit.engines import layers, mixtures
from jaxcredit.engines.plan import Plan, Route, involved
from jaxcredit.models.base import Model
from jaxcredit.models.laws import Exposure, Scenarios, Shocks
from jaxcredit.numerics.events import FLOOR_EVENTS, draw_chain, draw_state
from jaxcredit.numerics.grid import Grid
from jaxcredit.numerics.special import safe_log
from jaxcredit.products.queries import Alive, Count, Kth, Layer, Marginals, Query

_MOST_CONDITIONED = 256
"""In larger pools, drawing the defaults is cheaper than their conditional law."""


class _Conditional:
    def __init__(self, model: Model, proposal: Model, plan: Plan, grid: Grid, key: PRNGKeyArray) -> None:
        kept = tuple(range(len(model.names))) if model.contagious else involved(plan.of("simulation"))
        self.model, self.grid, self.rows = model, grid, {name: row for row, name in enumerate(kept)}
        keys, regimes, rates = jax.random.split(key, 4), model.regimes, model.discount.regime_rates
        start, log_weight = jnp.int32(0), jnp.zeros(())
        if regimes.count > 1:
            start, log_weight = draw_state(keys[0], regimes.probabilities, proposal.regimes.probabilities)
        chain = draw_chain(
            keys[1], regimes.matrix, proposal.regimes.matrix, start, grid.horizon, plan.room[0]
        )
        self.path = model.select(kept).sample(keys[2], grid, chain, plan.room[1:], proposal.select(kept))
        self.weight = jnp.exp(log_weight + chain.log_weight + self.path.log_weight)
        self.overflow = chain.overflow | self.path.overflow
        self.uniforms = jax.random.uniform(keys[3], (len(kept) + 1,))
        self.discount, self.rated = jnp.ones((1, grid.size)), None
        if rates is not None:
            self.discount = jnp.exp(-chain.integral(rates[None], grid.times))
            self.rated = self.discount * rates[chain.at(grid.times)][None]
        self.asked = list(dict.fromkeys(query for job in plan.of("simulation") for query, _ in job.queries))
        self._layers_of = functools.cache(self._equal_layers)

    def _of(self, values: Array, names: tuple[int, ...]) -> Array:
        rows = [self.rows[name] for name in names]
        return values if rows == list(range(len(values))) else values[np.array(rows)]

    def _scenario(self, names: tuple[int, ...]) -> Scenarios:
        shocks = tuple(Shocks(flux * self.discount, self._of(hits, names)) for flux, hits in self.path.shocks)
        survival, intensity = (self._of(values, names)[:, None] for values in self.path[:2])
        return Scenarios(self.discount, self.rated, survival, intensity, shocks, jnp.zeros(()))

    def _equal_layers(self, names: tuple[int, ...]) -> dict[Layer, Exposure]:
        asked = [query for query in self.asked if isinstance(query, Layer) and query.names == names]
        return layers.equal_layers(asked, self._scenario(names), self.model.names.shares(names), self.grid)

    def _drawn(self, names: tuple[int, ...]) -> tuple[Float[Array, "name time"], Float[Array, "time"]]:
        """Default indicators, and at each time their likelihood ratio."""
        chance, floor = 1 - self._of(self.path.survival, names), 0.2 * FLOOR_EVENTS / len(names)
        drawn = jax.lax.stop_gradient(jnp.clip(chance, floor, 1 - floor))
        dead = self._of(self.uniforms[:-1], names)[:, None] < drawn
        ratios = jnp.where(dead, chance / drawn, (1 - chance) / (1 - drawn))
        signs = jnp.prod(jnp.where(ratios < 0, -1.0, 1.0), axis=0)  # Gaussian intensities can go negative
        sizes = safe_log(jnp.where(ratios < 0, -ratios, ratios))
        return jnp.where(dead, 1.0, 0.0), signs * jnp.exp(sizes.sum(0))

    def answer(self, query: Query, route: Route) -> Any:
        survival, grid = self._of(self.path.survival, query.names), self.grid
        conditioned = len(query.names) <= _MOST_CONDITIONED
        if isinstance(query, Marginals):
            rated = None if self.rated is None else survival * self.rated
            return Model.default_rate(grid, Exposure(survival * self.discount, rated, None))
        if isinstance(query, Alive):
            nodes = np.vectorize(lambda time: grid.index(time) + 1 if time else 0)
            alive, discount = (
                jnp.pad(x, ((0, 0), (1, 0)), constant_values=1.0) for x in (survival, self.discount)
            )
            rows = np.arange(len(query.names))[None]
            return jnp.prod(alive[rows, nodes(query.times)], axis=1) * discount[0, nodes(query.paid)]
        if isinstance(query, Count):
            node = grid.index(query.time)
            if conditioned:
                return mixtures.count_law(self._scenario(query.names))[:, 0, node] / self.discount[0, node]
            dead, ratio = self._drawn(query.names)
            return jnp.where(jnp.arange(len(dead) + 1.0) == dead[:, node].sum(), ratio[node], 0.0)
        if isinstance(query, Kth):
            loads = mixtures.loads_of(query, self.model.names)[np.array(query.references)]
            places = (self.uniforms[-1:], jnp.ones(1))
            return mixtures.kth_exposure(self._scenario(query.names), loads, query.rank, places)
        return self._layer(query, route.equal and conditioned), None

    def _layer(self, layer: Layer, conditioned: bool) -> Exposure:
        if conditioned:
            return self._layers_of(layer.names)[layer]
        (dead, ratio), shares = self._drawn(layer.names), self.model.names.shares(layer.names)
        typical = layers.lost(
            jax.lax.stop_gradient(shares @ (1 - self._of(self.path.survival, layer.names))), layer
        )
        gone = typical + ratio * (layers.lost(shares @ dead, layer) - typical)
        whole = mixtures.weightings(self.discount, self.rated)[0]
        return mixtures.eroding(gone[None] * whole, whole, self.grid)


def path_moments(
    model: Model, proposal: Model, plan: Plan, key: PRNGKeyArray
) -> tuple[list[Float[Array, "moment"]], Float[Array, ""], Bool[Array, ""]]:
    """Each simulated product's moments on one path, the path's weight, and whether it ran out of room."""
    grid = plan.grid(model, "simulation")
    given = _Conditional(model, proposal, plan, grid, key)
    moments = [
        job.product.moments([given.answer(query, route) for query, route in job.queries], model, grid)
        for job in plan.of("simulation")
    ]
    return moments, given.weight, given.overflow
