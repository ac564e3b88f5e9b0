"""The k-th to default swap, with none, one or several defaultable sellers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError, unknown
from jaxcredit.models.base import Model
from jaxcredit.models.laws import Exposure
from jaxcredit.models.names import Names
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.base import positions
from jaxcredit.products.legs import leg_weights
from jaxcredit.products.queries import Kth, Query
from jaxcredit.products.swap import Swap


@dataclass(frozen=True)
class Basket(Swap):
    """Pays notional × (1 − recovery) of the `rank`-th default, against a premium on a notional of 1.

    Names that default together pay their mean loss. With m `co_sellers`, this `seller` covers 1/(m + 1).
    Both legs stop if the seller or buyer defaults. `convention = "chen_xing"` takes the premium leg of
    Chen & Xing's eq. 68, which stops at any seller's default and adds the default densities.
    """

    kind: ClassVar[str] = "basket"
    references: Sequence[str] | None = None
    rank: int = field(default=1, kw_only=True)
    seller: str | None = field(default=None, kw_only=True)
    buyer: str | None = field(default=None, kw_only=True)
    co_sellers: Sequence[str] = field(default=(), kw_only=True)
    convention: str | None = field(default=None, kw_only=True)

    def _check(self) -> None:
        self._ids("references")
        self._ids("co_sellers")
        if isinstance(self.rank, bool) or not isinstance(self.rank, int | np.integer) or self.rank < 1:
            raise InputError(f"rank is {self.rank!r}; give a whole number from 1")
        if self.convention not in (None, "chen_xing"):
            raise unknown("convention", self.convention, ["chen_xing"])
        if self.convention and self.rank != 1:
            raise InputError(
                "Chen & Xing's legs are for the first default; set rank = 1 or remove convention"
            )

    def queries(self, names: Names) -> tuple[Query, ...]:
        parties = {"seller": [self.seller], "buyer": [self.buyer], "co_sellers": self.co_sellers}
        references, seller, buyer, others = positions(names, self.references, **parties)
        if self.rank > len(references):
            raise InputError(f"rank is {self.rank}, but there are {len(references)} references; lower it")
        contract = Kth(references, int(self.rank), seller + buyer)
        return (contract, Kth(contract.names + others, pays="unit")) if self.convention else (contract,)

    def exposure(self, answers: Sequence[Any], model: Model) -> Exposure:
        return answers[-1]._replace(payout=answers[0].payout / (len(self.co_sellers) + 1))

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        weights = leg_weights(grid, self.schedule, model.discount, self.accrued)
        protection, annuity = weights.legs(self.exposure(answers, model))
        return jnp.stack(
            [protection, annuity + answers[1].payout @ weights.payout if self.convention else annuity]
        )
