"""The single-name credit default swap, with or without counterparty risk."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError, unknown
from jaxcredit.market.schedule import Schedule
from jaxcredit.models.base import Model
from jaxcredit.models.laws import Exposure
from jaxcredit.models.names import Names
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.base import positions
from jaxcredit.products.queries import Alive, Kth, Marginals, Query
from jaxcredit.products.swap import Swap


@dataclass(frozen=True)
class Cds(Swap):
    """Pays 1 − recovery at the reference's default, if the `seller` and `buyer` outlive it.

    Both legs stop at the first default among the three, and are per unit of notional: Dong et al.'s κ
    with no seller, and κ₁ with one. `convention = "jang"` takes Jang's eqs. 4.4 to 4.6 instead: protection
    is paid at the end of each of `protection_frequency` periods a year if the seller is then alive, and
    each premium needs only the buyer alive.
    """

    kind: ClassVar[str] = "cds"
    reference: str | None = None
    seller: str | None = field(default=None, kw_only=True)
    buyer: str | None = field(default=None, kw_only=True)
    convention: str | None = field(default=None, kw_only=True)
    protection_frequency: float | None = field(default=None, kw_only=True)

    def _check(self) -> None:
        if self.convention not in (None, "jang"):
            raise unknown("convention", self.convention, ["jang"])
        if self.protection_frequency is not None and self.convention is None:
            raise InputError(
                "protection_frequency belongs to Jang's legs; set convention = 'jang' or remove it"
            )
        self._number("protection_frequency", 0.01, 12.0)
        if self.convention and (self.frequency == "continuous" or self._protection.end.size > 240):
            raise InputError("Jang's legs take up to 240 payment dates; give a lower frequency, as a number")

    @functools.cached_property
    def _protection(self) -> Schedule:
        return self._schedule(self.protection_frequency or self.frequency)

    @property
    def times(self) -> tuple[float, ...]:
        return (*self.schedule.end, *self._protection.end) if self.convention else super().times

    def _roles(self, names: Names) -> list[tuple[int, ...]]:
        given = None if self.reference is None else [self.reference]
        roles = positions(names, given, seller=[self.seller], buyer=[self.buyer])
        if len(roles[0]) > 1:
            raise InputError(f"reference is missing; name one of the {len(roles[0])} names")
        return roles

    def queries(self, names: Names) -> tuple[Query, ...]:
        reference, seller, buyer = self._roles(names)
        if self.convention is None:
            return (
                Kth(reference, 1, seller + buyer, "fraction") if seller + buyer else Marginals(reference),
            )
        starts, ends, dates = (
            x.tolist() for x in (self._protection.start, self._protection.end, self.schedule.end)
        )
        rows = [(until, end, 0.0) for until, end in zip(starts + ends, ends + ends, strict=True)]
        rows += [(0.0, 0.0, date) for date in dates]
        present = [i for i, role in enumerate((reference, seller, buyer)) if role]
        times = tuple(tuple(row[i] for i in present) for row in rows)
        return (Alive(reference + seller + buyer, times, tuple(ends + ends + dates)),)

    def _fraction(self, model: Model) -> Float[Array, ""]:
        return 1 - model.names.recovery[self._roles(model.names)[0][0]]

    def exposure(self, answers: Sequence[Any], model: Model) -> Exposure:
        if self.seller is not None or self.buyer is not None:
            return answers[0]
        alone = jax.tree.map(lambda rows: rows[0], answers[0])
        return alone._replace(payout=alone.payout * self._fraction(model))

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        if self.convention is None:
            return super().moments(answers, model, grid)
        before, after, paying = jnp.split(answers[0], np.array([1, 2]) * self._protection.end.size)
        protection = self._fraction(model) * (before - after) @ model.discount.factor(self._protection.pay)
        return jnp.stack(
            [protection, (paying * self.schedule.fraction) @ model.discount.factor(self.schedule.pay)]
        )
