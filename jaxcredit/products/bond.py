"""The defaultable bond."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError
from jaxcredit.market.schedule import Schedule, regular_schedule
from jaxcredit.models.base import Model
from jaxcredit.models.names import Names
from jaxcredit.numerics.grid import Grid, make_grid
from jaxcredit.numerics.roots import newton
from jaxcredit.products.base import Product, positions
from jaxcredit.products.queries import Marginals, Query


class BondFigures(NamedTuple):
    price: Array
    """The full price of a face value of 1, accrued interest included."""
    spread: Array
    """What must be added to riskless rates, continuously compounded, to discount the promised flows
    to the price."""


@dataclass(frozen=True)
class Bond(Product):
    """Pays `coupon` a year and 1 at maturity while the reference lives, and its recovery of face at default.

    Coupon dates are counted back from maturity, and each pays a full coupon.
    """

    kind: ClassVar[str] = "bond"
    reference: str | None = None
    coupon: float = field(default=0.0, kw_only=True)
    frequency: float | str = field(default=4, kw_only=True)

    def __post_init__(self) -> None:
        self._number("coupon", 0.0)
        self._schedule(self.frequency)

    @functools.cached_property
    def schedule(self) -> Schedule:
        return regular_schedule(self._years(self.maturity), self.frequency)

    @functools.cached_property
    def _flows(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and amounts promised. A continuous coupon is paid at the nodes of a fine grid."""
        if isinstance(self.frequency, str):
            grid = make_grid(self.times, 2)
            times, amounts = grid.times, self.coupon * grid.up_to(grid.horizon)
        else:
            times, amounts = self.schedule.end, np.full(self.schedule.end.size, self.coupon / self.frequency)
        return times, amounts + (times == times[-1])

    @property
    def times(self) -> tuple[float, ...]:
        return (self.schedule.maturity,)

    def queries(self, names: Names) -> tuple[Query, ...]:
        issuer = positions(names, None if self.reference is None else [self.reference])[0]
        if len(issuer) > 1:
            raise InputError(f"reference is missing; name one of the {len(issuer)} names")
        return (Marginals(issuer),)

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        """The price, then the riskless value of each promised flow."""
        (times, amounts), issuer = self._flows, self.queries(model.names)[0].names[0]
        at_dates, promised = grid.interpolation(times), amounts * model.discount.factor(times)
        defaulted = answers[0].payout[0] @ (model.discount.factor(grid.times) * grid.up_to(times[-1]))
        price = promised @ (at_dates @ answers[0].outstanding[0]) + model.names.recovery[issuer] * defaulted
        return jnp.concatenate([price[None], promised * (at_dates @ model.regime_discount(grid))])

    def figures(self, moments: Float[Array, "moment"]) -> BondFigures:
        price, riskless, times = moments[0], moments[1:], self._flows[0]

        def misfit(spread: Array) -> Array:
            return jax.nn.logsumexp(-spread * times, b=riskless, keepdims=True) - jnp.log(price)

        return BondFigures(price, newton(misfit, jnp.zeros(1))[0])
