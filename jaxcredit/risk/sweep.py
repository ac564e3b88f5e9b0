"""Prices and sensitivities over a full grid of parameter values, a chunk at a time."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.engines.plan import Plan, involved
from jaxcredit.engines.pricer import DEFAULT_PATHS, Pricer, Products, evaluate, in_order, named
from jaxcredit.engines.results import STATUS, Code
from jaxcredit.errors import InputError, place
from jaxcredit.models.base import Model
from jaxcredit.models.parameters import Layout, Parameter, Shift, assigned, checked, exposed, resolve
from jaxcredit.numerics.arrays import numbers
from jaxcredit.numerics.batching import all_devices, chunk_rows, in_chunks, over_devices
from jaxcredit.risk.sensitivities import figure_of, jacobian

if TYPE_CHECKING:
    import pandas as pd

MAX_AXES = 10
MAX_POINTS = 2 * 10**9
MAX_POINTS_IN_MEMORY = 5 * 10**7
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Work:
    """What a sweep's compiled function depends on."""

    plan: Plan
    ids: tuple[str, ...]
    varied: tuple[Parameter, ...]
    figure: str | None
    rows: int
    devices: tuple


@functools.partial(jax.jit, static_argnames="work")
def _points(model: Model, shift: Shift, values: Float[Array, "point axis"], seed: Array, work: _Work) -> Any:
    def one(shared: tuple, point: Float[Array, "axis"]) -> Any:
        model, shift, seed = shared
        model = assigned(model, work.varied, point)

        def headlines(change: Array) -> tuple[Array, list]:
            results = in_order(evaluate(shift(model, change), work.plan, seed), work.plan)
            pairs = zip(results, work.plan.jobs, strict=True)
            return jnp.stack([figure_of(r.figures, job.product, work.figure) for r, job in pairs]), results

        if not shift.size:
            return None, in_order(evaluate(model, work.plan, seed), work.plan)
        return jacobian(headlines, shift.size, len(work.ids), has_aux=True)

    def some(shared: tuple, points: Array) -> Any:
        return in_chunks(jax.vmap(functools.partial(one, shared)), points, work.rows)

    if work.plan.of("simulation"):  # each point's paths are already split over the devices
        return jax.lax.map(functools.partial(one, (model, shift, seed)), values)
    return over_devices(some, (model, shift, seed), values, work.devices)


def _work_per_point(model: Model, plan: Plan) -> float:
    """About how many numbers the largest arrays of one point hold."""
    work = 256.0
    for query, route in (pair for job in plan.of("exact") for pair in job.queries):
        count = len(query.names)
        cases = {"subsets": 2 ** min(count, 12) if getattr(query, "rank", 2) > 1 else 1, "direct": 1}.get(
            route.way, 256
        )
        work = max(work, plan.grid(model, "exact").size * cases * (count + 8 * (model.regimes.count**2 - 1)))
    return work + len(involved(plan.jobs))


class Sweeper:
    """A checked and planned sweep.

    `chunk(i)` prices the i-th run of `chunk_size` points, in row-major order.
    """

    def __init__(
        self,
        model: Model,
        products: Products,
        vary: Mapping[str, Any],
        wrt: Sequence[str] = (),
        figure: str | None = None,
        layout: Layout | None = None,
        chunk_size: int | None = None,
        **engine: Any,
    ) -> None:
        self.axes = {path: np.atleast_1d(numbers(path, values)) for path, values in vary.items()}
        self.shape = tuple(len(values) for values in self.axes.values())
        self.points = math.prod(self.shape)
        if not 0 < len(self.axes) <= MAX_AXES or any(values.ndim > 1 for values in self.axes.values()):
            raise InputError(f"a sweep takes 1 to {MAX_AXES} paths, each with a list of values")
        if not 0 < self.points <= MAX_POINTS:
            raise InputError(f"the grid has {self.points:,} points; give 1 to {MAX_POINTS:,}")
        self.model = exposed(model, [*vary, *wrt])
        varied = tuple(resolve(self.model, path, layout) for path in vary)
        for a, b in itertools.combinations(varied, 2):
            if a.leaf == b.leaf and (np.intersect1d(a.cells, b.cells).size or a.key == "regimes.initial"):
                raise InputError(f"{a.path} and {b.path} set the same value; vary one of them")
        self.wrt = [resolve(self.model, path, layout) for path in dict.fromkeys(wrt)]
        self.shift, self.figure = Shift(self.model, self.wrt), figure
        self.pricer = Pricer(self._corners(varied, engine.get("method")), named(products), **engine)
        plan, devices = self.pricer.plan, all_devices()
        work = _work_per_point(self.model, plan) * (1 + min(self.shift.size, len(plan.jobs)))
        rows = chunk_rows(work, 2.0**16)
        usual = (
            4 if plan.of("simulation") else len(devices) * min(rows * 256, 2**16 if rows < 4096 else 2**20)
        )
        self.chunk_size = min(self.points, chunk_size or usual)
        self.chunks = -(-self.points // self.chunk_size)
        self._work = _Work(plan, tuple(self.pricer.products), varied, figure, rows, devices)

    def _corners(self, varied: Sequence[Parameter], method: str | None) -> list[Model]:
        """Models at the grid's corners. Valid parameters form a convex set, so checking these checks all."""
        base, corners = jax.tree.map(np.asarray, self.model), []
        ends = [sorted({float(values.min()), float(values.max())}) for values in self.axes.values()]
        for point in itertools.product(*ends):
            with place(
                "at " + ", ".join(f"{path} = {x:g}" for path, x in zip(self.axes, point, strict=True))
            ):
                corner = assigned(base, varied, point)
                checked(corner)
            corners.append(corner)
        if method == "simulation" or len(corners) > 32:
            return [
                corners[i]
                for i in np.unique(
                    np.linspace(0, len(corners) - 1, 2 if method == "simulation" else 32).astype(int)
                )
            ]
        return corners

    def chunk(self, index: int) -> Columns:
        """A column for each path, for each figure as `ID.figure`, and each product's code as `ID.status`."""
        first = index * self.chunk_size
        count = min(self.chunk_size, self.points - first)
        places = np.unravel_index(np.minimum(first + np.arange(self.chunk_size), self.points - 1), self.shape)
        values = np.stack([axis[i] for axis, i in zip(self.axes.values(), places, strict=True)], axis=1)
        slopes, results = jax.tree.map(
            np.asarray, _points(self.model, self.shift, values, self.pricer.seed, self._work)
        )
        columns = dict(zip(self.axes, values.T, strict=True))
        entries = [
            p.path + "".join(f"[{i}]" for i in index) for p in self.wrt for index in np.ndindex(p.shape)
        ]
        for row, ((key, product), result) in enumerate(
            zip(self.pricer.products.items(), results, strict=True)
        ):
            for prefix, figures in ((key, result.figures), (f"{key}.standard_error", result.standard_error)):
                for name, value in ({} if figures is None else figures._asdict()).items():
                    if value is not None and value.ndim > 1:
                        columns |= {f"{prefix}.{name}[{i}]": column for i, column in enumerate(value.T)}
                    elif value is not None:
                        columns[f"{prefix}.{name}"] = value
            for column, entry in enumerate(entries):
                columns[f"{key}.d{self.figure or product.headline}/d{entry}"] = slopes[:, row, column]
            undefined = (result.code == 0) & (bool(entries) and ~np.isfinite(slopes[:, row]).all(1))
            columns[f"{key}.status"] = np.where(undefined, Code.UNDEFINED, result.code).astype(np.int8)
        return {name: column[:count] for name, column in columns.items()}


def status_text(codes: np.ndarray) -> np.ndarray:
    return np.array(list(STATUS.values()), dtype=object)[codes]


@dataclass(frozen=True)
class Sweep:
    """`found["W1.spread"]` is an array with one axis for each entry of `axes`, in their order."""

    axes: dict[str, np.ndarray]
    values: dict[str, np.ndarray]

    def __getitem__(self, column: str) -> np.ndarray:
        return self.values[column]

    def to_frame(self) -> "pd.DataFrame":
        """A row a point, indexed by the varied paths."""
        import pandas as pd

        index = pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        return pd.DataFrame({name: values.ravel() for name, values in self.values.items()}, index=index)

    def __repr__(self) -> str:
        axes = " × ".join(f"{path} ({len(values)})" for path, values in self.axes.items())
        return f"Sweep over {axes}: {', '.join(self.values)}"


def sweep(
    model: Model,
    products: Products,
    vary: Mapping[str, Any],
    wrt: str | Sequence[str] = (),
    *,
    figure: str | None = None,
    method: str = "auto",
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    layout: Layout | None = None,
) -> Sweep:
    """Price on the full grid of the values in `vary`, with derivatives for the paths in `wrt`.

    >>> import jaxcredit as jc
    >>> model = jc.Hazard(jc.Names(["A"], hazard=0.02))
    >>> found = sweep(model, jc.Cds(5), {"name.A.hazard": [0.01, 0.02, 0.03], "discount.rate": [0, 0.05]})
    >>> found["cds.spread"].shape
    (3, 2)
    """
    wrt = [wrt] if isinstance(wrt, str) else wrt
    sweeper = Sweeper(model, products, vary, wrt, figure, layout, method=method, paths=paths, seed=seed)
    if sweeper.points > MAX_POINTS_IN_MEMORY:
        raise InputError(
            f"{sweeper.points:,} points are too many to hold; stream them with `jaxcredit sweep`"
        )
    chunks = [sweeper.chunk(index) for index in range(sweeper.chunks)]
    names = [name for name in chunks[0] if name not in sweeper.axes]
    values = {
        name: np.concatenate([chunk[name] for chunk in chunks]).reshape(sweeper.shape) for name in names
    }
    return Sweep(
        sweeper.axes, {name: status_text(x) if x.dtype == np.int8 else x for name, x in values.items()}
    )
