"""First derivatives of products' figures with respect to parameter paths."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.engines.exact import non_negative
from jaxcredit.engines.plan import Plan
from jaxcredit.engines.pricer import DEFAULT_PATHS, Pricer, Products, evaluate, in_order
from jaxcredit.engines.results import Result, Results
from jaxcredit.engines.simulation import LANES, lane_sums, over_lanes, simulate
from jaxcredit.errors import InputError, place, unknown
from jaxcredit.models.base import Model
from jaxcredit.models.parameters import Layout, Shift, by_parameter, every_path, exposed, resolve, slots
from jaxcredit.products.base import Product

if TYPE_CHECKING:
    import pandas as pd

MAX_ENTRIES = 5_000_000
_NOT_FINITE = "a derivative is not finite: a parameter sits where the model is not differentiable"


def figure_of(figures: Any, product: Product, figure: str | None) -> Float[Array, ""]:
    """The named figure, or the product's headline one."""
    offered = {
        key: value for key, value in figures._asdict().items() if value is not None and value.ndim == 0
    }
    if (figure or product.headline) not in offered:
        with place(f"product {product.id or product.kind}"):
            raise unknown("figure", figure, offered)
    return offered[figure or product.headline]


def jacobian(f: Any, size: int, outputs: int, has_aux: bool = False) -> Any:
    """The Jacobian of `f` at a zero vector, by whichever mode takes fewer passes."""
    return (jax.jacfwd if size <= outputs else jax.jacrev)(f, has_aux=has_aux)(jnp.zeros(size))


@functools.partial(jax.jit, static_argnames=("plan", "figure"))
def _exact(model: Model, shift: Shift, plan: Plan, figure: str | None) -> Float[Array, "product entry"]:
    def figures(change: Array) -> Array:
        results = in_order(evaluate(shift(model, change), plan, jnp.uint32(0)), plan)
        return jnp.stack(
            [figure_of(r.figures, job.product, figure) for r, job in zip(results, plan.jobs, strict=True)]
        )

    return jacobian(figures, shift.size, len(plan.jobs))


@functools.partial(jax.jit, static_argnames=("plan", "figure"))
def _simulated(
    model: Model, shift: Shift, plan: Plan, figure: str | None, seed: Int[Array, ""]
) -> Float[Array, "lane product entry"]:
    """Each lane's estimate of the derivatives, linearised at the mean of all lanes."""
    means = [non_negative(sums.mean.mean(0)) for sums in simulate(model, model, plan, seed)[0]]
    slopes = [
        jax.grad(lambda moments, product=job.product: figure_of(product.figures(moments), product, figure))(
            mean
        )
        for job, mean in zip(plan.jobs, means, strict=True)
    ]

    def one_lane(shared: tuple, lane: Int[Array, ""]) -> Array:
        model, shift, slopes, seed = shared

        def linearised(change: Array) -> Array:
            sums, _ = lane_sums(shift(model, change), model, plan, seed, lane)
            return jnp.stack([slope @ each.mean for slope, each in zip(slopes, sums, strict=True)])

        return jacobian(linearised, shift.size, 2 * len(plan.jobs))

    return over_lanes(one_lane, (model, shift, slopes, seed))


@dataclass(frozen=True)
class Sensitivities:
    """`found["W1"]["name.B1.intensity"]` is a derivative: a number, or an array shaped like the parameter."""

    derivatives: dict[str, dict[str, np.ndarray]]
    standard_error: dict[str, dict[str, np.ndarray]]
    """For the products that were simulated."""
    status: dict[str, str]
    results: Results

    def __getitem__(self, product: str) -> dict[str, np.ndarray]:
        return self.derivatives[product]

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """As `jaxcredit risk --json` prints it."""

        def plain(table: dict[str, np.ndarray]) -> dict[str, Any]:
            return {path: value.tolist() for path, value in table.items()}

        found = {}
        for key, status in self.status.items():
            found[key] = plain(self.derivatives[key]) if status == "ok" else {"status": status}
            if status == "ok" and key in self.standard_error:
                found[key] |= {"method": "simulation", "standard_error": plain(self.standard_error[key])}
        return found

    def rows(self) -> dict[str, dict[str, tuple[float, float | None]]]:
        """By entry of a parameter and then product: the derivative and its standard error."""
        rows: dict[str, dict] = {}
        for key, table in self.derivatives.items():
            for path, values in table.items():
                for index in np.ndindex(values.shape):
                    error = (
                        float(self.standard_error[key][path][index]) if key in self.standard_error else None
                    )
                    rows.setdefault(path + "".join(f"[{i}]" for i in index), {})[key] = (
                        float(values[index]),
                        error,
                    )
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry of a parameter, and a column a product."""
        import pandas as pd

        rows = {path: {key: pair[0] for key, pair in row.items()} for path, row in self.rows().items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("path")

    def __repr__(self) -> str:
        return repr(self.to_frame())


def sensitivities(
    model: Model,
    products: Products,
    wrt: str | Sequence[str] | None = None,
    *,
    figure: str | None = None,
    method: str = "auto",
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    layout: Layout | None = None,
) -> Sensitivities:
    """The derivative of each product's spread, or another `figure`, for each path (by default, all).

    >>> import jaxcredit as jc
    >>> model = jc.Hazard(jc.Names(["A"], hazard=0.02))
    >>> found = sensitivities(model, jc.Cds(5, frequency="continuous"), "name.A.hazard")
    >>> round(float(found["cds"]["name.A.hazard"]), 9)
    0.6
    """
    wrt = [wrt] if isinstance(wrt, str) else list(dict.fromkeys(wrt or ()))
    model = exposed(model, wrt)
    known = slots(model)
    parameters = [resolve(model, path, layout, known) for path in wrt or every_path(model)]
    shift = Shift(model, parameters)
    pricer = Pricer(
        model,
        [products] if isinstance(products, Product) else products,
        method=method,
        paths=paths,
        seed=seed,
    )
    if shift.size * len(pricer.products) > MAX_ENTRIES:
        raise InputError(f"that is over {MAX_ENTRIES:,} derivatives; name the parameters you need")
    results: Results = pricer.first(model)
    derivatives, errors = dict[str, np.ndarray](), dict[str, np.ndarray]()
    for simulated in (False, True):
        jobs = {
            k: job
            for k, job in zip(results, pricer.plan.jobs, strict=True)
            if (job.engine == "simulation") == simulated
        }
        plan = pricer.plan.only(jobs.values())
        if jobs and simulated:
            lanes = np.asarray(_simulated(model, shift, plan, figure, pricer.seed))
            derivatives |= dict(zip(jobs, lanes.mean(0), strict=True))
            errors = dict(zip(jobs, lanes.std(0, ddof=1) / np.sqrt(LANES), strict=True))
        elif jobs:
            derivatives |= dict(zip(jobs, np.asarray(_exact(model, shift, plan, figure)) + 0.0, strict=True))
    return Sensitivities(
        {key: by_parameter(parameters, derivatives[key]) for key in results},
        {key: by_parameter(parameters, error) for key, error in errors.items()},
        {key: _status(result, derivatives[key]) for key, result in results.items()},
        results,
    )


def _status(result: Result, derivatives: np.ndarray) -> str:
    return result.status if result.status != "ok" or np.isfinite(derivatives).all() else _NOT_FINITE
