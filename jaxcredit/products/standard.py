"""The ISDA standard contract."""

import datetime as dt
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError
from jaxcredit.market.schedule import Schedule, standard_schedule
from jaxcredit.models.base import Model
from jaxcredit.models.names import Names
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.base import Product
from jaxcredit.products.legs import leg_weights
from jaxcredit.products.queries import Marginals, Query


class StandardFigures(NamedTuple):
    """Amounts are in currency, at cash settlement. A positive upfront is paid by the protection buyer."""

    clean_upfront: Array
    dirty_upfront: Array
    """The cash that changes hands: clean_upfront − accrued."""
    accrued: Array
    """Premium from the last coupon date to step-in, which the seller refunds."""
    spread: Array
    """The coupon that would make the clean upfront zero."""


def standard_figures(
    protection: Array, annuity: Array, coupon: Any, notional: Any, rebate: Any
) -> StandardFigures:
    """From the protection leg and the clean annuity of a unit notional, both valued at cash settlement."""
    clean = notional * (protection - coupon * annuity)
    accrued = jnp.broadcast_to(notional * coupon * rebate, clean.shape)
    return StandardFigures(clean, clean - accrued, accrued, protection / annuity)


@dataclass(frozen=True)
class StandardCds(Product):
    """A standard contract, priced from exactly one of:

    - `quoted_spread`, or its clean `upfront` as a fraction of the notional, with `recovery` (0.4): the
      ISDA standard model's flat hazard rate converts one into the other;
    - `reference`, a name of the model.

    A positive `notional` buys protection. `roll` is as in `standard_maturity`.

    >>> import jaxcredit as jc
    >>> trade = StandardCds("5Y", coupon=0.01, quoted_spread=0.01, valuation_date=dt.date(2024, 5, 2))
    >>> round(float(jc.price(jc.Hazard([], discount=0.04), trade).accrued), 9)  # 44 days
    0.001222222
    """

    kind: ClassVar[str] = "standard_cds"
    coupon: float = field(kw_only=True)
    notional: float = field(default=1.0, kw_only=True)
    quoted_spread: float | None = field(default=None, kw_only=True)
    upfront: float | None = field(default=None, kw_only=True)
    recovery: float | None = field(default=None, kw_only=True)
    reference: str | None = field(default=None, kw_only=True)
    roll: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._number("coupon", 0.0, 1.0)
        self._number("notional")
        self._number("quoted_spread", 0.0, 20.0)
        self._number("upfront", -1.0, 1.0)
        self._number("recovery", 0.0, 0.9999)
        if sum(given is not None for given in (self.quoted_spread, self.upfront, self.reference)) != 1:
            raise InputError("give exactly one of quoted_spread, upfront and reference")
        if self.reference is not None and self.recovery is not None:
            raise InputError("recovery is given with a reference, which has its own; remove it")
        if self.reference is None and self.recovery is None:
            self._set("recovery", 0.4)
        if not isinstance(self.maturity, str | dt.date):
            raise InputError(f'maturity is {self.maturity!r}; give a date, or a tenor such as "5Y"')
        self._years(self._date(self.maturity, self.roll))

    @functools.cached_property
    def schedule(self) -> Schedule:
        return standard_schedule(self.valuation_date, self._date(self.maturity, self.roll))

    @property
    def times(self) -> tuple[float, ...]:
        return (self.schedule.maturity, self.schedule.horizon)

    def queries(self, names: Names) -> tuple[Query, ...]:
        return () if self.reference is None else (Marginals((names.index(self.reference, "reference"),)),)

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        alone = jax.tree.map(lambda rows: rows[0], answers[0])
        protection, annuity = leg_weights(grid, self.schedule, model.discount).legs(alone)
        fraction = 1 - model.names.recovery[self.queries(model.names)[0].names[0]]
        settlement = np.array([self.schedule.settlement])
        outside = model.discount.factor(settlement)[0]
        inside = grid.interpolation(settlement)[0] @ model.regime_discount(grid)
        annuity += self.schedule.rebate * outside * (1 - inside)
        return jnp.stack([fraction * protection, annuity]) / (outside * inside)

    def figures(self, moments: Float[Array, "moment"]) -> StandardFigures:
        return standard_figures(moments[0], moments[1], self.coupon, self.notional, self.schedule.rebate)
