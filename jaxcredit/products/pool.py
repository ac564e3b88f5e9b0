"""The index and its tranches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError
from jaxcredit.models.base import Model
from jaxcredit.models.laws import Exposure
from jaxcredit.models.names import Names
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.base import positions
from jaxcredit.products.queries import Layer, Marginals, Query
from jaxcredit.products.swap import Swap


@dataclass(frozen=True)
class Index(Swap):
    """Pays every loss, against a premium on the surviving notional; per unit of the pool's notional."""

    kind: ClassVar[str] = "index"
    references: Sequence[str] | None = None

    def _check(self) -> None:
        self._ids("references")

    def queries(self, names: Names) -> tuple[Query, ...]:
        return (Marginals(positions(names, self.references)[0]),)

    def exposure(self, answers: Sequence[Any], model: Model) -> Exposure:
        pool, each = np.array(positions(model.names, self.references)[0]), answers[0]
        shares = model.names.notional[pool] / model.names.notional[pool].sum()
        rated = None if each.rated is None else shares @ each.rated
        return Exposure(
            shares @ each.outstanding, rated, (shares * (1 - model.names.recovery[pool])) @ each.payout
        )


@dataclass(frozen=True)
class Tranche(Swap):
    """Pays the pool's losses between two fractions of its notional; per unit of the tranche's notional.

    The premium is on what losses have left of the tranche. Recoveries do not amortise it.
    """

    kind: ClassVar[str] = "tranche"
    attachment: float
    detachment: float
    references: Sequence[str] | None = None

    def _check(self) -> None:
        self._ids("references")
        self._number("attachment", 0.0, 1.0)
        self._number("detachment", 0.0, 1.0)
        if self.detachment <= self.attachment:
            raise InputError(
                f"detachment {self.detachment:g} is not above attachment {self.attachment:g}; raise it"
            )

    def queries(self, names: Names) -> tuple[Query, ...]:
        return (Layer(positions(names, self.references)[0], self.attachment, self.detachment),)

    def exposure(self, answers: Sequence[Any], model: Model) -> Exposure:
        return answers[0][0]

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        legs, error = super().moments(answers, model, grid), answers[0][1]
        return legs if error is None else jnp.append(legs, error[grid.index(self.schedule.maturity)])
