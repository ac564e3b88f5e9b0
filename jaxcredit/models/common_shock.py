"""Groups of Poisson shocks, each of which may default several names at once."""

import itertools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcredit.errors import InputError, place, unknown
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.base import Model, Size
from jaxcredit.models.keys import columns, parameter
from jaxcredit.models.laws import Counts, Exposure, Path, Scenarios, Sets, Shocks, first_hit
from jaxcredit.models.names import is_shared
from jaxcredit.numerics.arrays import ceil_power_of_two
from jaxcredit.numerics.events import Chain, draw_arrivals
from jaxcredit.numerics.fourier import inverse_transform, real_inverse_transform
from jaxcredit.numerics.grid import Grid, make_grid
from jaxcredit.numerics.poisson_lattice import (
    MAX_CELLS,
    count_lattice,
    lattice_box,
    mean_bucket,
    modulated_bucket,
)
from jaxcredit.numerics.special import safe_log
from jaxcredit.numerics.split import Split
from jaxcredit.numerics.uniformization import binomial_steps, evolve

MAX_TERMS = 16384


class CommonShock(Model):
    """Shocks of group k arrive at `shock_rates[k]` and default name i with `hit_probability[k][i]`.

    Each name also defaults alone at its `intensity`. A hit probability may follow the regime, or be a
    `Piecewise` function of time. ψ = −Σ intensity_i − Σ_k rate_k·(1 − Π_i (1 − p_ik)).

    Liang & Wang, "On a reduced form credit risk model with common shock and regime switching" (2012).

    >>> import jaxcredit as jc
    >>> model = CommonShock(3, shock_rates={"all": 1.0}, hit_probability={"all": 0.5})
    >>> round(float(-np.log(jc.price(model, jc.Survival([1, 2, 3])).probability)), 9)
    2.125
    """

    kind: ClassVar[str] = "common_shock"
    streams: ClassVar[int] = 1
    shock_rates: dict[str, Float[Array, "*regime"]] = parameter("model", grouped=True)
    hit_probability: dict[str, Float[Array, "name *regime"] | Piecewise] = parameter(
        "name", None, high=1.0, grouped=True
    )
    intensity: Float[Array, "name *regime"] = parameter("name", 0.0)

    def __post_init__(self) -> None:
        if isinstance(self.shock_rates, dict) and isinstance(self.hit_probability or {}, dict):
            none: dict = dict.fromkeys(self.shock_rates, 0.0)
            self.hit_probability = none | (self.hit_probability or {})
        super().__post_init__()

    def _given_once(self) -> frozenset[str]:
        hits = self.hit_probability.values() if isinstance(self.hit_probability, dict) else ()
        once = {"intensity": is_shared(self.intensity), "hit_probability": all(map(is_shared, hits))}
        return frozenset(key for key, shared in once.items() if shared)

    def _check_structure(self) -> None:
        if not self.shock_rates:
            raise InputError("model.shock_rates is empty; give at least one group, as { group = rate }")
        for group in self.hit_probability.keys() - self.shock_rates.keys():
            with place("hit_probability"):
                raise unknown("shock group", group, self.shock_rates)

    def _rates(self) -> Float[Array, "group regime"]:
        return jnp.stack([self.by_regime(self.shock_rates[group]) for group in sorted(self.shock_rates)])

    def _hits(self, times: np.ndarray) -> list[Float[Array, "name #regime #time"]]:
        hits = (self.hit_probability[group] for group in sorted(self.shock_rates))
        return [p.at(times)[:, None] if isinstance(p, Piecewise) else columns(p)[..., None] for p in hits]

    def _exponent(
        self, grid: Grid, members: Float[np.ndarray, "set name #time"]
    ) -> Float[Array, "set regime time"]:
        def summed(values: Array) -> Array:
            if members.shape[2] == 1:
                return jnp.tensordot(members[..., 0], values, 1)
            return jnp.einsum(
                "snt,nrt->srt", members, jnp.broadcast_to(values, (*values.shape[:2], grid.size))
            )

        psi = -summed(columns(self.intensity)[..., None])
        for rate, hits in zip(self._rates(), self._hits(grid.inside), strict=True):
            psi += rate[None, :, None] * jnp.expm1(summed(safe_log(1 - hits)))
        return jnp.broadcast_to(psi, (*psi.shape[:2], grid.size))

    def _rated(self, law: Float[Array, "case regime time"]) -> Float[Array, "case time"] | None:
        rates = self.discount.regime_rates
        return None if rates is None else jnp.sum(law * rates[None, :, None], axis=1)

    def _first_default(self, grid: Grid, sets: Sets) -> Exposure:
        law = self.regime_law(grid, self._exponent(grid, sets.members[..., None]))
        if sets.loads is None:
            return Exposure(law.sum(1), self._rated(law), None)
        paying = (sets.loads @ columns(self.intensity))[..., None]
        for rate, hits in zip(self._rates(), self._hits(grid.inside), strict=True):
            paying += rate[None, :, None] * first_hit(sets, hits.reshape(len(hits), -1)).reshape(
                -1, *hits.shape[1:]
            )
        return Exposure(law.sum(1), self._rated(law), jnp.sum(law * paying, axis=1))

    def _staggered(
        self, times: Float[np.ndarray, "set name"], paid: Float[np.ndarray, "set"], level: int
    ) -> Array:
        ends = np.maximum(times.max(1), paid)
        grid = make_grid(
            [*times.ravel(), *paid, *(knot for knot in self.knots() if knot < ends.max())], level
        )
        psi = self._exponent(grid, (grid.inside[None, None] < times[..., None]).astype(float))
        rates = self.discount.regime_rates
        if rates is not None:  # `regime_law` discounts throughout
            psi += rates[None, :, None] * (grid.inside[None] > paid[:, None]).astype(float)[:, None]
        return self.regime_law(grid, psi)[..., -1].sum(1)

    def counts_size(self, horizon: float, seen: Self | None, depth: int) -> Size | None:
        if seen is None:
            return (128 << depth,) if len(self.shared) == 2 and "hazard" in self.names.shared else None
        if any((x != x[:1]).any() for x in jax.tree.leaves(seen.name_parameters())):
            return None
        own = seen.intensity.max() + max((x.max() for x in jax.tree.leaves(seen.names.hazard)), default=0.0)
        pace = len(seen.names) * own + sum(rate.max() for rate in seen.shock_rates.values())
        mean = float(pace + seen.regimes.fastest() + 0.1) * horizon
        terms = ceil_power_of_two(mean + 8 * math.sqrt(mean) + 10, 64) << depth
        return (terms,) if terms <= MAX_TERMS else None

    def counts(self, grid: Grid, guards: int, size: Size) -> Counts:
        """(Regime, defaults so far) is a Markov chain. It runs on the names' mean parameters, so that by
        symmetry each name gets its exact first derivative."""
        count, curve, rates = len(self.names) - guards, self.names.curve, self._rates()
        discount = self.discount.regime_rates
        alive = np.arange(count, -1, -1.0)
        state = self.regimes.probabilities[:, None] * (alive == count).astype(float)[None]
        knots = {
            knot
            for p in (curve, *self.hit_probability.values())
            if isinstance(p, Piecewise)
            for knot in p.knots
        }
        edges = sorted({0.0, grid.horizon, *(knot for knot in knots if knot < grid.horizon - 1e-9)})
        laws, crossings, missing = [], [], jnp.zeros(())
        for start, end in itertools.pairwise(edges):
            middle = np.array([(start + end) / 2])
            own = self.by_regime(
                columns(self.intensity).mean(0) + (0.0 if curve is None else curve.at(middle).mean())
            )
            moves = own[:, None, None] * np.diag(alive[:-1], 1)[None]
            exits = own[:, None] * (alive + guards)[None] + rates.sum(0)[:, None]
            for rate, hits in zip(rates, self._hits(middle), strict=True):
                p = hits[..., 0].mean(0)
                moves += (rate * (1 - p) ** guards)[:, None, None] * binomial_steps(count, p)
            exits = exits if discount is None else exits + discount[:, None]
            times = grid.times[(grid.inside > start) & (grid.inside < end)] - start
            law, beyond = evolve(state, self.regimes.matrix, moves, exits, times, size[0])
            upward = jnp.triu(jnp.cumsum(moves[..., ::-1], axis=-1)[..., ::-1], 1)
            state, missing = law[..., -1], missing + beyond
            laws.append(law.transpose(1, 0, 2))
            crossings.append(jnp.einsum("rat,rak->kt", law, upward))
        law = jnp.concatenate(laws, axis=-1)
        return Counts(law.sum(1), self._rated(law), jnp.concatenate(crossings, axis=-1), missing)

    def scenario_size(self, horizon: float, seen: Self | None, depth: int) -> Size | None:
        steady = all(isinstance(p, Array | np.ndarray) and p.ndim == 1 for p in self.hit_probability.values())
        if not steady or self.intensity.ndim > 1:
            return None
        size = tuple(
            (mean_bucket(2.0) if seen is None else seen._bucket(group, horizon)) + 2 * depth
            for group in sorted(self.shock_rates)
        )
        return size if math.prod(lattice_box(size)) <= MAX_CELLS else None

    def _bucket(self, group: str, horizon: float) -> int:
        means = np.asarray(self.shock_rates[group]) * horizon
        if not np.ptp(means):
            return mean_bucket(means.max())
        rates = np.asarray(self.regimes.generator) * (1 - np.eye(len(means))) * horizon
        return modulated_bucket(means, rates - np.diag(rates.sum(1)), np.asarray(self.regimes.initial))

    def scenarios(self, grid: Grid, size: Size) -> Scenarios:
        """One scenario for each likely vector of shock counts.

        Their law comes from its generating function.
        """
        cells, box, rates = count_lattice(size), lattice_box(size), self._rates()
        weights, missing = self._count_law(grid, cells, box, rates)
        hits = jnp.stack([p[:, 0, 0] for p in self._hits(grid.inside)], axis=1)
        survival = jnp.exp(safe_log(1 - hits) @ cells.T.astype(float))[..., None]
        survival *= jnp.exp(-self.intensity[:, None, None] * grid.times[None, None])
        fluxes = jnp.einsum("gr,srt->gst", rates, weights)
        shocks = tuple(Shocks(flux, hits[:, g, None]) for g, flux in enumerate(fluxes))
        return Scenarios(
            weights.sum(1), self._rated(weights), survival, self.intensity[:, None, None], shocks, missing
        )

    def _count_law(
        self, grid: Grid, cells: np.ndarray, box: Size, rates: Float[Array, "group regime"]
    ) -> tuple[Float[Array, "scenario regime time"], Float[Array, ""]]:
        """The law, and about how much mass it leaves out or has wrapped round from beyond the box."""
        if self.regimes.count == 1:
            means, counts = rates * grid.times[None], cells.astype(float)
            ways = np.vectorize(math.lgamma)(counts + 1).sum(1)[:, None]
            law = jnp.exp(counts @ safe_log(means) - means.sum(0)[None] - ways)[:, None]
            return law * self.regime_discount(grid)[None, None], jnp.abs(law[..., -1].sum() - 1)
        half, inner = (*box[:-1], box[-1] // 2 + 1), 1 - 1 / np.array(box)
        roots = np.vstack(
            [np.exp(-2j * np.pi * np.indices(half).reshape(len(box), -1).T / np.array(box)), inner]
        )
        psi = jax.lax.complex((roots.real - 1) @ rates, roots.imag @ rates)
        found = self.regime_law(grid, jnp.broadcast_to(psi[..., None], (*psi.shape, grid.size)))
        values = Split.of(found[:-1].reshape(*half, *found.shape[1:]))
        for length in box[:-1]:  # each axis in turn comes first
            values = inverse_transform(values, length).map(lambda x: jnp.moveaxis(x, 0, len(box) - 1))
        law = real_inverse_transform(values, box[-1])[tuple(np.roll(cells, 1, axis=1).T)]
        checks = np.stack([np.ones(len(cells)), np.prod(inner**cells, axis=1)]) @ law[..., -1].sum(1)
        left_out, wrapped = checks - found[np.array([0, -1]), :, -1].real.sum(1)
        return law, 2 * (jnp.abs(left_out) + jnp.abs(wrapped))

    def expected_events(self, horizon: float) -> tuple[float, ...]:
        return (float(sum(rate.max() for rate in self.shock_rates.values())) * horizon,)

    def _sample(self, key: PRNGKeyArray, grid: Grid, chain: Chain, room: Size, proposal: Self) -> Path:
        events = draw_arrivals(key, chain, self._rates(), proposal._rates(), room[0])
        full, regimes = (len(self.names), self.regimes.count), chain.at(grid.times)
        own = jnp.broadcast_to(columns(self.intensity), full)
        log_survival, shocks = -chain.integral(own, grid.times), []
        step = jnp.sum(grid.times[None, :-1] < events.times[:, None], axis=1)
        since = jnp.where(events.live[:, None] & (step[:, None] <= jnp.arange(grid.size)[None]), 1.0, 0.0)
        for group, (rate, hits) in enumerate(zip(self._rates(), self._hits(grid.inside), strict=True)):

            def read(values: Array, states: Array, steps: Array) -> Array:
                return values[
                    :, states if values.shape[1] > 1 else 0 * states, steps if values.shape[2] > 1 else 0
                ]

            mine = jnp.where((events.channels == group)[:, None], since, 0.0)
            logs = safe_log(1 - hits)
            if hits.shape[1:] == (1, 1):
                log_survival += logs[:, 0] * mine.sum(0)[None]
            else:
                log_survival += read(logs, events.states, step) @ mine
            shocks.append(Shocks(rate[regimes][None], read(hits, regimes, jnp.arange(grid.size))))
        return Path(jnp.exp(log_survival), own[:, regimes], tuple(shocks), events.log_weight, events.overflow)
