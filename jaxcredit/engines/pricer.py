"""The entry point: plan on the host, run one compiled function, and refine until the checks pass."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.engines.book import price_trades
from jaxcredit.engines.exact import price_exactly
from jaxcredit.engines.plan import Plan, make_plan
from jaxcredit.engines.results import Code, Result, Results
from jaxcredit.engines.simulation import price_by_simulation
from jaxcredit.errors import InputError, ModelWarning, unknown
from jaxcredit.models.base import Model
from jaxcredit.numerics.arrays import is_traced, on_host, tolerance
from jaxcredit.products.base import Product

Products = Product | Sequence[Product] | Mapping[str, Product]
DEFAULT_PATHS = 50_000
MAX_PATHS = 10**9
ROUGHNESS_TARGET = 2e-5
"""The grid is refined until roughness is below this, which leaves errors near 1e-9."""
_MAX_LEVEL, _MAX_DEPTH = 4, 5


class Output(NamedTuple):
    """Results by engine. Standard contracts stay in two batches: quoted, and on a reference."""

    exact: list[Result]
    simulation: list[Result]
    books: dict[bool, Result]
    roughness: Float[Array, ""]


def _is_quoted(product: Any) -> bool:
    return product.reference is None


def evaluate(model: Model, plan: Plan, seed: Int[Array, ""]) -> Output:
    """Price every job of the plan. Pure: it can be transformed freely."""
    exact, roughness = price_exactly(model, plan) if plan.of("exact") else ([], jnp.zeros(()))
    simulation = price_by_simulation(model, plan, seed) if plan.of("simulation") else []
    books: dict[bool, list] = {}
    for job in plan.of("isda"):
        books.setdefault(_is_quoted(job.product), []).append(job.product)
    return Output(
        exact, simulation, {key: price_trades(model, book) for key, book in books.items()}, roughness
    )


_compiled = jax.jit(evaluate, static_argnames="plan")


def in_order(output: Output, plan: Plan) -> list[Result]:
    """One result a job."""
    books = output.books if is_traced(output.books) else jax.tree.map(np.asarray, output.books)

    def rows(book: Result) -> Any:
        return (jax.tree.map(lambda x, i=i: x[..., i], book) for i in range(book.code.shape[-1]))

    sources = {"exact": iter(output.exact), "simulation": iter(output.simulation)} | {
        k: rows(b) for k, b in books.items()
    }
    return [
        next(sources[_is_quoted(job.product) if job.engine == "isda" else job.engine]) for job in plan.jobs
    ]


def named(products: Products) -> dict[str, Product]:
    """Products by id. One without an id goes by its kind, numbered if that is taken."""
    if isinstance(products, Mapping):
        found = {
            key: replace(product, id=key) if product.id != key else product
            for key, product in products.items()
        }
    else:
        found = {}
        for number, product in enumerate([products] if isinstance(products, Product) else products, 1):
            if not isinstance(product, Product):
                raise InputError(
                    f"{product!r} is not a product; give a product, or a list or dictionary of them"
                )
            if product.id in found:
                raise InputError(f"the product id {product.id!r} appears twice; give each product its own")
            found[product.id or (f"{product.kind}{number}" if product.kind in found else product.kind)] = (
                product
            )
    if not found:
        raise InputError("there is no product; add one")
    return found


class Pricer:
    """Products, with methods and array sizes chosen once for a model, as a pure function of any like model.

    Calling it never recompiles for new values and never looks at them, so it suits `jit`, `vmap` and
    `grad`. Values far outside what it was sized for give a status, not a wrong number. Give several
    models to size it for all of them. `method`, `paths` and `seed` are as in `price`.

    >>> import jaxcredit as jc
    >>> model = jc.Hazard(jc.Names(2, hazard=0.01))
    >>> pricer = Pricer(model, jc.Basket(5, frequency="continuous"))
    >>> print(jax.grad(lambda m: pricer(m).spread)(model).names.hazard)
    [0.6 0.6]
    """

    def __init__(
        self,
        model: Model | Sequence[Model],
        products: Products,
        *,
        method: str = "auto",
        paths: int = DEFAULT_PATHS,
        seed: int = 0,
    ) -> None:
        if method not in ("auto", "exact", "simulation"):
            raise unknown("method", method, ["auto", "exact", "simulation"])
        if not 2 <= paths <= MAX_PATHS or not 0 <= seed < 2**32:
            raise InputError(
                f"paths is {paths:,} and seed {seed}; give 2 to {MAX_PATHS:,} paths and 0 ≤ seed < 2³²"
            )
        self.products, self.seed, self._single = (
            named(products),
            np.uint32(seed),
            isinstance(products, Product),
        )
        models = [model] if isinstance(model, Model) else list(model)
        seen = [on_host(each) for each in models]
        self._plan = functools.partial(
            make_plan,
            models[0],
            None if any(x is None for x in seen) else seen,
            list(self.products.values()),
            method,
            int(paths),
        )
        self.plan, self._first = self._plan(), None
        if all(each is not None for each in seen):
            self._settle(seen)

    def _settle(self, seen: list[Model]) -> None:
        horizon = max(max(product.times) for product in self.products.values())
        for doubt in dict.fromkeys(doubt for model in seen for doubt in model.doubts(horizon)):
            warnings.warn(doubt, ModelWarning, stacklevel=4)
        while True:
            outputs = on_host([_compiled(model, self.plan, self.seed) for model in seen])
            if outputs is None:  # inside the caller's jit, where nothing can be measured
                self.plan = self._plan(level=1)
                return
            self._first = outputs[0]
            codes = [int(result.code) for output in outputs for result in (*output.exact, *output.simulation)]
            short = Code.TRUNCATED in codes and self.plan.depth < _MAX_DEPTH
            rough = max(output.roughness for output in outputs) > tolerance(ROUGHNESS_TARGET)
            if not short and not (rough and self.plan.level < _MAX_LEVEL):
                return
            self.plan = self._plan(level=self.plan.level + (not short), depth=self.plan.depth + short)

    def collect(self, output: Output) -> Any:
        results = in_order(output, self.plan)
        return results[0] if self._single else Results(dict(zip(self.products, results, strict=True)))

    def __call__(self, model: Model) -> Any:
        """A `Result` for one product, and `Results` for a list or dictionary."""
        return self.collect(_compiled(model, self.plan, self.seed))

    def first(self, model: Model) -> Any:
        """As calling it on the model it was built from, reusing the run that sized it."""
        return self(model) if self._first is None or is_traced(model) else self.collect(self._first)


@overload
def price(
    model: Model, products: Product, *, method: str = ..., paths: int = ..., seed: int = ...
) -> Result: ...
@overload
def price(
    model: Model,
    products: Sequence[Product] | Mapping[str, Product],
    *,
    method: str = ...,
    paths: int = ...,
    seed: int = ...,
) -> Results: ...
def price(
    model: Model, products: Products, *, method: str = "auto", paths: int = DEFAULT_PATHS, seed: int = 0
) -> Any:
    """Price a product, or a list or dictionary of them, under a model.

    `method = "auto"` is exact wherever an exact method exists and simulates the rest; `"exact"` refuses
    to simulate; `"simulation"` always does. It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    >>> import jaxcredit as jc
    >>> model = jc.Vasicek(["B1", "B2", "C", "D"], intensity=0.1, mean_reversion=0.5, long_run=0.1,
    ...                    volatility=0.05, correlation=0.3, discount=0.05)
    >>> w1 = jc.Basket(5, seller="C", co_sellers=["D"], frequency="continuous", convention="chen_xing")
    >>> round(float(price(model, w1).spread), 12)  # Chen & Xing, Table 1
    0.049747969035
    >>> jax.grad(lambda m: price(m, w1).spread)(model).intensity.shape
    (4,)
    """
    found = Pricer(model, products, method=method, paths=paths, seed=seed).first(model)
    if not is_traced(found):
        for key, result in (found if isinstance(found, Results) else {"the product": found}).items():
            if result.status != "ok":
                warnings.warn(f"{key} was not priced: {result.status}", ModelWarning, stacklevel=2)
    return found
