"""The exact engine: it answers every query of a plan, doing shared work once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.engines import layers, mixtures
from jaxcredit.engines.plan import Plan, Route, loss_cells
from jaxcredit.engines.results import Code, Result, first_fault, sealed
from jaxcredit.market.discount import FlatRate
from jaxcredit.models.base import Model, Size, altered
from jaxcredit.models.laws import Counts, Exposure, Scenarios, Sets, tie_nodes
from jaxcredit.numerics import subsets
from jaxcredit.numerics.arrays import rows_differ, tolerance
from jaxcredit.numerics.batching import chunk_rows, in_chunks
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.queries import Alive, Count, Kth, Layer, Marginals, Query

ROUGHNESS_LIMIT = 1e-3
"""Past this a figure may err by 1e-6, and is withheld."""
MISSING_LIMIT = 2e-10
NEGATIVE_LIMIT = 1e-9


class Answer(NamedTuple):
    value: Any
    curve: Float[Array, "*batch time"] | None = None
    """Values whose smoothness in time shows whether the grid was fine enough."""
    missing: Float[Array, ""] | float = 0.0
    unequal: Any = False


class _Laws:
    """One model's laws on one grid, each computed once."""

    def __init__(self, model: Model, grid: Grid, queries: list[tuple[Query, Route]], level: int) -> None:
        self.model, self.grid, self.queries, self.level = model, grid, queries, level
        for name in ("_scenarios", "_counts", "_mixed_counts", "_equal_layers", "_loss_law", "_subset_law"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def _asked(self, kind: type, way: str) -> list:
        asked = (query for query, route in self.queries if route.way == way)
        return [query for query in dict.fromkeys(asked) if isinstance(query, kind)]

    def _among(self, names: tuple[int, ...]) -> tuple[Model, tuple[int, ...]]:
        """The smallest model that knows these names, and the positions of its names in the whole."""
        kept = tuple(range(len(self.model.names))) if self.model.contagious else names
        return self.model.select(kept), kept

    def _first_default(self, model: Model, sets: Sets) -> Exposure:
        chunk = max(64, chunk_rows(self.grid.size * len(model.names) * model.regimes.count, 2.0**20))
        if len(sets.references) <= chunk:
            return model.first_default(self.grid, sets)
        return in_chunks(jax.checkpoint(lambda part: model.first_default(self.grid, part)), sets, chunk)

    @functools.cached_property
    def _marginals(self) -> tuple[Exposure, dict[int, int]]:
        names = {name for query in self._asked(Marginals, "direct") for name in query.names}
        if self.model.contagious:  # its solves are costly, so share the baskets'
            each = [self._baskets[Kth((name,), pays="unit")] for name in sorted(names)]
            return jax.tree.map(lambda *rows: jnp.stack(rows), *each), {
                name: row for row, name in enumerate(sorted(names))
            }
        model, kept = self._among(tuple(sorted(names)))
        return model.marginals(self.grid), {name: row for row, name in enumerate(kept)}

    @functools.cached_property
    def _baskets(self) -> dict[Kth, Exposure]:
        """A k-th to default basket is a signed sum of first to default ones. All are solved in one batch."""
        queries = self._asked(Kth, "subsets")
        if self.model.contagious:
            queries += [
                Kth((name,), pays="unit")
                for query in self._asked(Marginals, "direct")
                for name in query.names
            ]
        model, kept = self._among(tuple(sorted({name for query in queries for name in query.names})))
        rows: dict[tuple, int] = {}
        terms = [
            {
                rows.setdefault((subset, q.guards, q.pays), len(rows)): c
                for subset, c in subsets.fewer_than(q.references, q.rank)
            }
            for q in queries
        ]
        references, guards = (np.array([np.isin(kept, row[part]) for row in rows], float) for part in (0, 1))
        kinds = {query.pays: mixtures.loads_of(query, model.names) for query in queries}
        loads: Any = sum(
            references * np.array([[row[2] == k] for row in rows]) * load[None] for k, load in kinds.items()
        )
        found = self._first_default(model, Sets(references, guards, loads))

        def combined(term: dict[int, int]) -> Exposure:
            if len(term) == 1:
                return jax.tree.map(lambda values: values[next(iter(term))], found)
            signs = np.zeros(len(rows))
            signs[list(term)] = list(term.values())
            return jax.tree.map(lambda values: signs @ values, found)

        return {query: combined(term) for query, term in zip(queries, terms, strict=True)}

    def _subset_law(self, names: tuple[int, ...]) -> mixtures.Law:
        """The probability of each set of survivors."""
        model, kept = self._among(names)
        members = subsets.all_subsets(len(names)) @ np.equal.outer(names, kept)
        found = self._first_default(model, Sets(members, 0 * members))
        return subsets.exactly(mixtures.weightings(found.outstanding, found.rated))

    def _scenarios(self, names: tuple[int, ...], size: Size) -> Scenarios:
        model = self.model.select(names)
        return mixtures.with_hazard(model.scenarios(self.grid, size), model.added_hazard, self.grid)

    def _counts(self, names: tuple[int, ...], guards: int, size: Size) -> tuple[Counts, Array]:
        model = self.model.select(names)
        return model.counts(self.grid, guards, size), rows_differ(model.name_parameters())

    def _loss_law(self, names: tuple[int, ...], size: Size, cells: int) -> tuple[Array, Array, Array]:
        return layers.loss_law(self._scenarios(names, size), self.model.names.loss[np.array(names)], cells)

    def _mixed_counts(self, names: tuple[int, ...], size: Size) -> mixtures.Law:
        return mixtures.count_law(self._scenarios(names, size))

    def _equal_layers(self, names: tuple[int, ...], size: Size) -> dict[Layer, Exposure]:
        asked = [query for query in self._asked(Layer, "scenarios") if query.names == names]
        return layers.equal_layers(
            asked, self._scenarios(names, size), self.model.names.shares(names), self.grid
        )

    def answer(self, query: Query, route: Route) -> Answer:
        if isinstance(query, Marginals):
            every, rows = self._marginals
            found = jax.tree.map(lambda values: values[np.array([rows[name] for name in query.names])], every)
            return Answer(found, found.outstanding)
        if isinstance(query, Alive):
            return self._alive(query)
        if isinstance(query, Count):
            law, *faults = self._count_law(query.names, route)
            return Answer(law[:, 0, self.grid.index(query.time)], law[:, 0], *faults)
        if isinstance(query, Kth):
            return self._kth(query, route)
        return self._layer(query, route)

    def _alive(self, query: Alive) -> Answer:
        model, kept = self._among(query.names)
        times, paid = np.array(query.times) @ np.equal.outer(query.names, kept), np.array(query.paid)
        if not model.contagious:
            return Answer(model.staggered(times, paid, self.level + 1))
        curves = model.first_default(self.grid, Sets((times > 0).astype(float), 0 * times)).outstanding
        nodes = np.array([self.grid.index(time) for time in np.maximum(times.max(1), paid)])
        return Answer(curves[np.arange(len(nodes)), nodes], curves)

    def _count_law(self, names: tuple[int, ...], route: Route) -> tuple[mixtures.Law, Any, Any]:
        if route.way == "subsets":
            defaults = len(names) - subsets.all_subsets(len(names)).sum(1)
            tally = np.equal.outer(np.arange(len(names) + 1), defaults).astype(float)
            return jnp.tensordot(tally, self._subset_law(names), 1), 0.0, False
        if route.way == "counts":
            counts, unequal = self._counts(names, 0, route.size)
            return mixtures.weightings(counts.law, counts.rated), counts.missing, unequal
        return self._mixed_counts(names, route.size), self._scenarios(names, route.size).missing, False

    def _kth(self, query: Kth, route: Route) -> Answer:
        if route.way == "subsets":
            return Answer(self._baskets[query], self._baskets[query].outstanding)
        loads = mixtures.loads_of(query, self.model.names)[np.array(query.references)]
        if route.way == "counts":
            (law, rated, crossing, missing), unequal = self._counts(
                query.names, len(query.guards), route.size
            )
            rated = None if rated is None else rated[: query.rank].sum(0)
            found = Exposure(law[: query.rank].sum(0), rated, loads.mean() * crossing[query.rank])
            return Answer(found, found.outstanding, missing, unequal | rows_differ(loads))
        scenarios, places = self._scenarios(query.names, route.size), tie_nodes(len(loads))
        if route.equal and not query.guards:
            law = self._mixed_counts(query.names, route.size)
            found = mixtures.kth_of_equal_loads(scenarios, law, loads, query.rank, places, self.grid)
            return Answer(found, found.outstanding, scenarios.missing, rows_differ(loads))
        found = mixtures.kth_exposure(scenarios, loads, query.rank, places)
        return Answer(found, found.outstanding, scenarios.missing)

    def _layer(self, query: Layer, route: Route) -> Answer:
        rows = np.array(query.names)
        losses, notional = self.model.names.loss[rows], self.model.names.notional[rows].sum()
        error, missing, unequal = None, jnp.zeros(()), False
        if route.way == "subsets":
            levels = (1 - subsets.all_subsets(len(rows))) @ losses
            found = layers.layer_exposure(
                query, self._subset_law(query.names), None, levels, notional, self.grid
            )
        elif route.way == "counts":
            law, missing, unequal = self._count_law(query.names, route)
            found = layers.layer_exposure(
                query, law, None, losses.mean() * np.arange(len(law), dtype=float), notional, self.grid
            )
        else:
            scenarios, cells = self._scenarios(query.names, route.size), loss_cells(len(rows))
            missing = scenarios.missing
            if route.equal:
                found = self._equal_layers(query.names, route.size)[query]
            else:
                found = layers.layer_exposure(
                    query, *self._loss_law(query.names, route.size, cells), notional, self.grid
                )
                width = jax.lax.stop_gradient(notional) * (query.detachment - query.attachment)
                error = 0.5 * layers.grid_noise(scenarios, losses, cells) / width
        return Answer(
            (found, error),
            found.outstanding,
            missing,
            rows_differ(losses) | unequal if route.equal else False,
        )


def _is_probability(query: Query) -> bool:
    return isinstance(query, Count) or (isinstance(query, Alive) and not any(query.paid))


def _roughness(grid: Grid, curve: Array | None) -> Float[Array, ""]:
    """Scaled so that its square is about the error of an integral of the curve."""
    if curve is None:
        return jnp.zeros(())
    curve = jax.lax.stop_gradient(curve)
    return grid.roughness(curve) / jnp.sqrt(
        jnp.clip(jnp.max(jnp.abs(curve - curve[..., :1])), tolerance(1e-6), 1.0)
    )


def non_negative(moments: Float[Array, "moment"]) -> Float[Array, "moment"]:
    """Rounding below zero removed from the value, but not from the derivative."""
    return moments - jax.lax.stop_gradient(jnp.minimum(moments, 0.0))


def exact_moments(model: Model, plan: Plan) -> list[tuple[Float[Array, "moment"], list[Answer]]]:
    """Each exact product's moments, unchecked, and the answers behind them."""
    jobs, grid = plan.of("exact"), plan.grid(model, "exact")
    queries = [pair for job in jobs for pair in job.queries]
    laws = plain = _Laws(model, grid, queries, plan.level)
    if model.discount.regime_rates is not None:
        plain = _Laws(altered(model, discount=FlatRate(0.0)), grid, queries, plan.level)
    found = []
    for job in jobs:
        answers = [
            (plain if _is_probability(query) else laws).answer(query, route) for query, route in job.queries
        ]
        found.append((job.product.moments([answer.value for answer in answers], model, grid), answers))
    return found


def price_exactly(model: Model, plan: Plan) -> tuple[list[Result], Float[Array, ""]]:
    """The results of the plan's exact jobs, and the worst roughness among them."""
    grid, results, worst = plan.grid(model, "exact"), [], jnp.zeros(())
    for job, (moments, answers) in zip(plan.of("exact"), exact_moments(model, plan), strict=True):
        roughness = jnp.stack([_roughness(grid, answer.curve) for answer in answers]).max()
        code = first_fault(
            (jnp.array([answer.unequal for answer in answers]).any(), Code.UNEQUAL),
            (sum(answer.missing for answer in answers) > tolerance(MISSING_LIMIT), Code.TRUNCATED),
            (roughness > ROUGHNESS_LIMIT, Code.COARSE),
            (moments.min() < -tolerance(NEGATIVE_LIMIT) * jnp.maximum(1.0, moments.max()), Code.NEGATIVE),
        )
        results.append(Result(*sealed(job.product.figures(non_negative(moments)), code)))
        worst = jnp.maximum(worst, roughness)
    return results, worst
