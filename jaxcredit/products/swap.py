"""The terms and figures that all swaps share."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit.errors import InputError
from jaxcredit.market.schedule import Schedule
from jaxcredit.models.base import Model
from jaxcredit.models.laws import Exposure
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.base import Product
from jaxcredit.products.legs import leg_weights


class SwapFigures(NamedTuple):
    spread: Array
    """(protection_leg − upfront) / annuity."""
    protection_leg: Array
    annuity: Array
    """The premium leg for a spread of 1. On a dated contract it is clean: net of the accrual rebate."""
    value: Array | None = None
    """To the buyer, at the contract's coupon: protection_leg − upfront − coupon·annuity."""
    loss_grid_error: Array | None = None
    """Where losses were put on a grid: a bound on the error of the expected fraction of the tranche lost."""


@dataclass(frozen=True)
class Swap(Product):
    """Protection against a premium, paid `frequency` times a year or `"continuous"`ly."""

    frequency: float | str = field(default=4, kw_only=True)
    accrued: bool = field(default=True, kw_only=True)
    upfront: float = field(default=0.0, kw_only=True)
    coupon: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.accrued, bool):
            raise InputError(f"accrued is {self.accrued!r}; give true or false")
        self._number("upfront")
        self._number("coupon", 0.0)
        self._check()
        self.schedule  # noqa: B018  (resolving it checks the maturity and frequency)

    def _check(self) -> None:
        """Check the terms of this kind of swap."""

    @functools.cached_property
    def schedule(self) -> Schedule:
        return self._schedule(self.frequency)

    @property
    def times(self) -> tuple[float, ...]:
        return (self.schedule.maturity, self.schedule.horizon)

    @property
    def reads_points(self) -> bool:
        return not self.accrued and self.frequency != "continuous"

    @abc.abstractmethod
    def exposure(self, answers: Sequence[Any], model: Model) -> Exposure: ...

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        weights = leg_weights(grid, self.schedule, model.discount, self.accrued)
        return jnp.stack(weights.legs(self.exposure(answers, model)))

    def figures(self, moments: Float[Array, "moment"]) -> SwapFigures:
        protection, annuity = moments[0], moments[1]
        value = None if self.coupon is None else protection - self.upfront - self.coupon * annuity
        error = moments[2] if len(moments) > 2 else None
        return SwapFigures((protection - self.upfront) / annuity, protection, annuity, value, error)
