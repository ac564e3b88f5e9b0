"""The one transform behind every model with mean-reverting factors Y:

    E[exp(−∫(r + c·Y) ds − d·Y_T) w(X_T) | X_0 = j] = exp(−B(T)·Y_0) v_j(T),
    v′ = (Q + diag(ψ(B(τ)) − r)) v,  v(0) = w.

A model supplies the loading B, the exponent ψ and the start. One solve gives every maturity, and
default densities are derivatives in d.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcredit.errors import InputError
from jaxcredit.market.discount import FlatRate
from jaxcredit.models.base import Model, altered
from jaxcredit.models.laws import Exposure, Sets
from jaxcredit.numerics.arrays import added, like, numbers
from jaxcredit.numerics.grid import OFFSET, Grid, make_grid
from jaxcredit.numerics.regime_ode import propagate
from jaxcredit.numerics.special import decay_integral, exp

Weights = Inexact[Array, "case factor"]
Loading = Inexact[Array, "case factor time"]
Exponent = Inexact[Array, "case #regime time"]


class AffineModel(Model):
    """A model whose names default at rates that are linear in the factors. By default, factor i is name i."""

    @property
    @abc.abstractmethod
    def factor_decay(self) -> Float[Array, "factor"]: ...

    @abc.abstractmethod
    def exponents(self, c: Weights, d: Weights | None, times: Array) -> tuple[Exponent, Exponent]:
        """ψ(B), and log E[exp(−B·Y_0)] in each regime, for B = `loading(c, d, times)`."""

    def loading(self, c: Weights, d: Weights | None, times: Array) -> Loading:
        decay, times = self.factor_decay[None, :, None], times[None, None]
        loading = c[..., None] * decay_integral(decay, times).astype(c.dtype)
        return loading if d is None else loading + d[..., None] * jnp.exp(-decay * times).astype(c.dtype)

    def exponent_slopes(
        self, c: Weights, d: Weights, change: Weights, times: Array
    ) -> tuple[tuple[Exponent, Exponent], tuple[Exponent, Exponent]]:
        """The `exponents`, and their derivatives as d moves along `change`."""
        return jax.jvp(lambda end: self.exponents(c, end, times), (d,), (change,))

    def killing(self, members: Float[Array, "set name"]) -> Float[Array, "set factor"]:
        """c: how fast the factors end the survival of each set."""
        return members

    def paying(self, sets: Sets) -> Float[Array, "set factor"]:
        """How fast the factors make each set pay."""
        assert sets.loads is not None
        return sets.loads

    def terminal(self) -> Float[Array, "1 regime column"]:
        """w: a column of ones and, if the rate follows the regime, a column of rates."""
        rates, ones = self.discount.regime_rates, jnp.ones(self.regimes.count)
        return jnp.stack([ones] if rates is None else [ones, rates], axis=1)[None]

    def discounted(self, psi: Exponent) -> Exponent:
        rates = self.discount.regime_rates
        return psi if rates is None else psi - like(rates[:, None], psi)

    def transform(
        self,
        grid: Grid,
        c: Weights,
        terminal: Float[Array, "#case regime column"],
        d: Weights | None = None,
        along: Weights | None = None,
    ) -> tuple[Inexact[Array, "case column time"], Inexact[Array, "case column time"] | None]:
        """The transform at every node and, given `along`, the same with `along`·Y_T as a further factor."""
        times = jnp.asarray(grid.times)

        def solve(psi: Exponent, start: Exponent) -> Array:
            shift, values = propagate(self.regimes.matrix, self.discounted(psi), grid.speed[None], terminal)
            weights = exp(shift[:, None] + start)
            if self.regimes.count == 1:
                return weights * values[:, 0]
            weights = weights * like(self.regimes.probabilities[:, None], weights)
            return added(weights[:, j, None] * values[:, j] for j in range(self.regimes.count))

        if along is None:
            return solve(*self.exponents(c, d, times)), None
        return jax.jvp(solve, *self.exponent_slopes(c, jnp.zeros_like(c) if d is None else d, -along, times))

    def _first_default(self, grid: Grid, sets: Sets) -> Exposure:
        along = None if sets.loads is None else self.paying(sets)
        values, rates = self.transform(
            grid, self.killing(jnp.asarray(sets.members)), self.terminal(), along=along
        )
        rated = values[:, 1] if values.shape[1] > 1 else None
        return Exposure(values[:, 0], rated, None if rates is None else rates[:, 0])

    def _staggered(
        self, times: Float[np.ndarray, "set name"], paid: Float[np.ndarray, "set"], level: int
    ) -> Array:
        ends = np.unique(np.append(times, paid))
        ends = ends[ends > 0][::-1]
        killing = jax.vmap(self.killing)(jnp.asarray(times[None] >= ends[:, None, None], float))
        lengths = -np.diff(ends, append=0.0)
        return self._backwards(
            lengths, killing, paid[None] >= ends[:, None], jnp.zeros_like(killing[0]), level
        )

    def _backwards(
        self,
        lengths: Float[np.ndarray, "stretch"],
        killing: Float[Array, "stretch case factor"],
        discounting: np.ndarray,
        d: Float[Array, "case factor"],
        level: int,
    ) -> Float[Array, "case"]:
        """The transform over stretches of time with their own c, the last stretch first."""
        logs = np.log1p(make_grid([lengths.max()], level).edges / OFFSET)
        grids = [Grid(OFFSET * np.expm1(logs / logs[-1] * np.log1p(length / OFFSET))) for length in lengths]

        def cross(
            state: tuple[Array, Array, Array], stretch: tuple
        ) -> tuple[tuple[Array, Array, Array], None]:
            (d, scale, terminal), (c, discounts, times, speed) = state, stretch
            psi = self.exponents(c, d, times)[0]
            psi = jnp.where(discounts[:, None, None], self.discounted(psi), psi)
            shift, values = propagate(self.regimes.matrix, psi, speed[None], terminal)
            return (self.loading(c, d, times[-1:])[..., 0], scale + shift[:, -1], values[..., -1]), None

        start = (d, jnp.zeros(len(d)), jnp.ones((len(d), self.regimes.count, 1)))
        stretches = (
            killing,
            discounting,
            np.array([g.times for g in grids]),
            np.array([g.speed for g in grids]),
        )
        (d, scale, values), _ = jax.lax.scan(cross, start, stretches)
        weights = jnp.exp(scale[:, None] + self.exponents(0 * d, d, jnp.zeros(1))[1][..., 0])
        return (weights * values[..., 0]) @ self.regimes.probabilities

    def laplace_transform(self, maturity: float, c: Any, d: Any = 0.0) -> Float[Array, ""]:
        """E[exp(−c·∫Y − d·Y_T)], the joint Laplace transform of the factors and their integrals.

        `c` and `d` are numbers or one value a factor. Contagion, own hazards and discounting are left
        out (Dong et al., proposition 6.1; Jang, eq. 2.1).
        """
        if not self.solves(len(self.names)):
            raise InputError(f"this {self.kind} model has no transform; price it by simulation")
        shape = (1, len(self.factor_decay))
        c, d = (jnp.broadcast_to(numbers(key, value, low=0.0), shape) for key, value in (("c", c), ("d", d)))
        lengths = numbers("maturity", [maturity], 1e-9)
        model = altered(self, discount=FlatRate(0.0))
        return model._backwards(lengths, c[None], np.zeros((1, 1), bool), d, 2)[0]


def weighted_sum(loading: Loading, weights: Float[Array, "factor #regime"]) -> Exponent:
    """Σ_i B_i·weights_i in each regime."""
    if len(weights) == 1:
        return loading * weights[..., None]
    return jnp.einsum("ir,cit->crt", weights, loading)
