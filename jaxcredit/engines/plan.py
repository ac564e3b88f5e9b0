"""Choosing, on the host, how each product is priced. A plan is all that compiled code depends on."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np

from jaxcredit.errors import InputError, place
from jaxcredit.market.discount import CirRate
from jaxcredit.models.base import Model, Size
from jaxcredit.models.hazard import CurveModel
from jaxcredit.models.laws import tie_nodes
from jaxcredit.numerics.events import capacity
from jaxcredit.numerics.grid import Grid, make_grid
from jaxcredit.numerics.subsets import fewer_than_cost
from jaxcredit.products.base import MAX_POOL, Product
from jaxcredit.products.queries import Alive, Count, Kth, Layer, Marginals, Query
from jaxcredit.products.standard import StandardCds

MAX_SUBSETS = 4096
MAX_CANCELLATION = 2e6
MAX_MIXTURE_WORK = 2e10
MAX_PATH_NUMBERS = 2**23
"""Most events × names that one simulated path may hold."""
_FEW_SUBSETS = 64
_HIDDEN_ROOM = 64

Engine = Literal["exact", "simulation", "isda"]


@dataclass(frozen=True)
class Route:
    """How one query is answered. `equal` says that the references' losses are taken to be equal."""

    way: Literal["direct", "subsets", "counts", "scenarios", "paths"]
    size: Size = ()
    equal: bool = False


@dataclass(frozen=True)
class Job:
    product: Product
    engine: Engine
    queries: tuple[tuple[Query, Route], ...]


@dataclass(frozen=True)
class Plan:
    jobs: tuple[Job, ...]
    level: int
    """Of the time grid."""
    depth: int
    """How many times sizes were found too small."""
    room: Size
    """Events a simulated path has room for: switches of regime, then the model's streams."""
    paths: int

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.jobs, self.level, self.depth, self.room, self.paths))

    def of(self, engine: Engine) -> list[Job]:
        return [job for job in self.jobs if job.engine == engine]

    def only(self, jobs: Iterable[Job]) -> "Plan":
        return dataclasses.replace(self, jobs=tuple(jobs))

    def grid(self, model: Model, engine: Engine) -> Grid:
        times = [time for job in self.of(engine) for time in job.product.times]
        level = self.level if engine == "exact" else min(self.level, 0)
        return make_grid([*times, *(knot for knot in model.knots() if knot < max(times))], level)


def loss_cells(names: int) -> int:
    """The size of the loss grid for unequal losses: an odd square, whose transform is quick."""
    return (math.isqrt(max(2048, 8 * names)) + 1 | 1) ** 2


def is_plain(query: Alive) -> bool:
    """Whether each row asks about one time only."""
    return all(len({*row, paid} - {0.0}) == 1 for row, paid in zip(query.times, query.paid, strict=True))


@dataclass
class _Planner:
    model: Model
    seen: Sequence[Model] | None
    horizon: float
    depth: int

    def _equal(self, names: tuple[int, ...]) -> bool:
        if self.seen is None:
            return {"recovery", "notional"} <= self.model.names.shared
        rows = np.array(names)
        return all(np.ptp(m.names.recovery[rows]) == 0 == np.ptp(m.names.notional[rows]) for m in self.seen)

    def _size(self, method: str, names: tuple[int, ...]) -> Size | None:
        if self.seen is None:
            return getattr(self.model, method)(self.horizon, None, self.depth)
        models = [model.select(names) for model in self.seen]
        sizes = [getattr(model, method)(self.horizon, model, self.depth) for model in models]
        return None if None in sizes else tuple(map(max, zip(*sizes, strict=True)))

    def _mixture_work(self, names: tuple[int, ...], size: Size) -> tuple[int, int]:
        """The number of conditional survival probabilities, and of kinds of shock."""
        grid = make_grid([self.horizon])
        shapes = jax.eval_shape(lambda model: model.select(names).scenarios(grid, size), self.model)
        times = grid.size if self.model.added_hazard is not None else shapes.survival.shape[2]
        return math.prod(shapes.survival.shape[:2]) * times, len(shapes.shocks)

    def exact(self, query: Query) -> Route | None:
        """The cheapest exact route, if there is one."""
        model = self.model
        if isinstance(query, Marginals):
            return Route("direct") if model.solves(1) else None
        if isinstance(query, Alive):
            solved = all(model.solves(sum(map(bool, row))) for row in query.times)
            return Route("direct") if solved and (is_plain(query) or not model.contagious) else None
        count = len(query.names)
        if isinstance(query, Kth):
            subsets, cancellation = fewer_than_cost(len(query.references), query.rank)
            solved, references = model.solves(count - query.rank + 1), query.references
        else:
            subsets, cancellation, solved, references = 2**count, 2**count, model.solves(1), query.names
        if not solved:
            return None
        small = subsets <= MAX_SUBSETS and cancellation <= MAX_CANCELLATION
        equal = isinstance(query, Count) or self._equal(references)
        if subsets <= _FEW_SUBSETS or (small and isinstance(query, Layer) and not equal):
            return Route("subsets")
        if equal and (size := self._size("counts_size", query.names)) is not None:
            return Route("counts", size, equal)
        if (size := self._size("scenario_size", query.names)) is not None and self._affordable(
            query, size, equal
        ):
            return Route("scenarios", size, equal)
        return Route("subsets") if small else None

    def _affordable(self, query: Kth | Layer | Count, size: Size, equal: bool) -> bool:
        count = len(query.names)
        if equal and count <= 200 and not (isinstance(query, Kth) and query.guards):
            return True
        probabilities, shocks = self._mixture_work(query.names, size)
        if isinstance(query, Kth) and (query.guards or not equal):
            each = 2 * query.rank * (1 + shocks * len(tie_nodes(count)[0]))
        else:
            each = count if equal else loss_cells(count)
        return probabilities * each <= MAX_MIXTURE_WORK

    def job(self, product: Product, simulate: bool) -> Job:
        model, queries = self.model, product.queries(self.model.names)
        if isinstance(product, StandardCds):
            flat = model.discount.regime_rates is None
            if not queries and not flat:
                raise InputError(
                    "the ISDA standard model needs one rate for all regimes; give a reference instead"
                )
            curves = isinstance(model, CurveModel) and flat and not isinstance(model.discount, CirRate)
            if not queries or (curves and not simulate):
                return Job(product, "isda", ())
        routes = [] if simulate else [route for query in queries if (route := self.exact(query))]
        if len(routes) == len(queries):
            return Job(product, "exact", tuple(zip(queries, routes, strict=True)))
        equal = [self._equal(getattr(query, "references", query.names)) for query in queries]
        return Job(
            product,
            "simulation",
            tuple((q, Route("paths", (), e)) for q, e in zip(queries, equal, strict=True)),
        )

    def room(self, jobs: Sequence[Job]) -> Size:
        horizon = max(time for job in jobs for time in job.product.times)
        names = len(self.model.names) if self.model.contagious else len(involved(jobs))
        if self.seen is None:
            room = (_HIDDEN_ROOM,) * (1 + self.model.streams)
        else:
            models = [model if model.contagious else model.select(involved(jobs)) for model in self.seen]
            means = [(m.regimes.fastest() * horizon, *m.expected_events(horizon)) for m in models]
            room = tuple(capacity(mean + 0.05) << self.depth for mean in np.max(means, axis=0))
        if max(room) * names > MAX_PATH_NUMBERS or names > MAX_POOL:
            raise InputError(
                f"simulating {names:,} names with up to {max(room):,} events a path is past the limits of "
                f"{MAX_POOL:,} names and {MAX_PATH_NUMBERS:,} names × events; use fewer names or lower rates"
            )
        self.model.check_simulation(names)
        return room


def involved(jobs: Sequence[Job]) -> tuple[int, ...]:
    return tuple(sorted({name for job in jobs for query, _ in job.queries for name in query.names}))


def make_plan(
    model: Model,
    seen: Sequence[Model] | None,
    products: Sequence[Product],
    method: str = "auto",
    paths: int = 0,
    level: int = 0,
    depth: int = 0,
) -> Plan:
    """A plan for models shaped like `model`, sized by the values of `seen`, or for any values without it."""
    planner = _Planner(model, seen, max(max(product.times) for product in products), depth)
    jobs = []
    for product in products:
        with place(f"product {product.id or product.kind}"):
            jobs.append(planner.job(product, method == "simulation"))
            if method == "exact" and jobs[-1].engine == "simulation":
                raise InputError(f"this {model.kind} model has no exact method for it; allow simulation")
    plan = Plan(tuple(jobs), level, depth, (), 0)
    if model.contagious or seen is None or any(job.product.reads_points for job in plan.of("exact")):
        plan = dataclasses.replace(plan, level=max(level, 1))
    simulated = plan.of("simulation")
    return dataclasses.replace(plan, room=planner.room(simulated), paths=paths) if simulated else plan
