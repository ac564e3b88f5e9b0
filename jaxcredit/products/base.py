"""What every product is: terms, the questions it asks, and the figures it makes of the answers."""

import abc
import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
from jaxtyping import Array, Float

from jaxcredit.errors import InputError
from jaxcredit.market import dates
from jaxcredit.market.schedule import Schedule, regular_schedule, standard_schedule
from jaxcredit.models.base import Model
from jaxcredit.models.names import Names
from jaxcredit.numerics.arrays import numbers
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.queries import Query

Maturity = float | dt.date | str
"""Years, or with a `valuation_date`, a date or a standard tenor such as "5Y"."""
MAX_MATURITY = 100.0
MAX_POOL = 1000


@dataclass(frozen=True)
class Product(abc.ABC):
    """A contract: immutable, and constant under JAX transformations. It never sees which model prices it."""

    kind: ClassVar[str]
    headline: ClassVar[str] = "spread"
    """The figure whose sensitivities are reported by default."""
    maturity: Any
    id: str = field(default="", kw_only=True)
    valuation_date: dt.date | None = field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def _set(self, key: str, value: Any) -> None:
        object.__setattr__(self, key, value)

    def _number(self, key: str, low: float = -float("inf"), high: float = float("inf")) -> None:
        """Check a term that is a single number, if it is given."""
        if getattr(self, key) is not None:
            self._set(key, _single(key, getattr(self, key), low, high))

    def _ids(self, key: str) -> None:
        """Check a term that lists name ids, if it is given."""
        value = getattr(self, key)
        if value is None:
            return
        if (
            isinstance(value, str)
            or not isinstance(value, Sequence)
            or not all(isinstance(x, str) for x in value)
        ):
            raise InputError(f'{key} is {value!r}; give a list of name ids, like ["A", "B"]')
        self._set(key, tuple(value))

    def _date(self, maturity: dt.date | str, roll: str | None = None) -> dt.date:
        if self.valuation_date is None:
            raise InputError(f"maturity {maturity} needs a valuation_date; give one, or a maturity in years")
        if isinstance(maturity, str):
            try:
                return dt.date.fromisoformat(maturity)
            except ValueError:
                return dates.standard_maturity(self.valuation_date, maturity, roll)
        return maturity.date() if isinstance(maturity, dt.datetime) else maturity

    def _years(self, maturity: Maturity) -> float:
        if isinstance(maturity, str | dt.date):
            date = self._date(maturity)
            assert self.valuation_date is not None
            if date <= self.valuation_date:
                raise InputError(f"maturity {date} is not after the valuation date; give a later one")
            maturity = dates.years_between(self.valuation_date, date)
        return _single("maturity", maturity, 1e-6, MAX_MATURITY)

    def _schedule(self, frequency: Any) -> Schedule:
        """Regular periods for a maturity in years, and the standard contract's for a date or tenor."""
        years = self._years(self.maturity)
        if frequency == "continuous":
            return regular_schedule(years, frequency)
        if isinstance(frequency, str | bool) or not 0 < _single("frequency", frequency) <= 366:
            raise InputError(f"frequency is {frequency!r}; give payments a year (up to 366), or 'continuous'")
        if not isinstance(self.maturity, str | dt.date):
            return regular_schedule(years, frequency)
        if frequency not in (1, 2, 4, 12):
            raise InputError(
                f"frequency is {frequency} on a dated contract; give 1, 2, 4, 12 or 'continuous'"
            )
        return standard_schedule(self.valuation_date, self._date(self.maturity), int(12 // frequency))

    @property
    @abc.abstractmethod
    def times(self) -> tuple[float, ...]:
        """Times that must be nodes of the grid. The largest is the horizon."""

    @property
    def reads_points(self) -> bool:
        """Whether it reads single values rather than integrals, which takes a finer grid."""
        return True

    @abc.abstractmethod
    def queries(self, names: Names) -> tuple[Query, ...]: ...

    @abc.abstractmethod
    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        """Non-negative amounts that are linear in the answers, so that paths can be averaged."""

    @abc.abstractmethod
    def figures(self, moments: Float[Array, "moment"]) -> Any:
        """A named tuple of results."""


def _single(key: str, value: Any, low: float = -float("inf"), high: float = float("inf")) -> float:
    array = numbers(key, value, low, high)
    if isinstance(array, jax.core.Tracer):
        raise InputError(f"{key} is traced, but a product's terms are constants; make one product a value")
    if array.ndim:
        raise InputError(f"{key} is {value!r}; give one number")
    return float(array)


def positions(
    names: Names, references: Sequence[str] | None, **parties: Sequence[str | None]
) -> list[tuple[int, ...]]:
    """The positions of the references, then of each kind of party. References default to all other names."""
    found = [
        tuple(names.index(name, key) for name in ids if name is not None) for key, ids in parties.items()
    ]
    taken = [position for group in found for position in group]
    if references is None:
        pool = tuple(i for i in range(len(names)) if i not in taken)
    else:
        pool = tuple(names.index(name, "references") for name in references)
    everyone = [*pool, *taken]
    if len(set(everyone)) < len(everyone):
        twice = next(names.ids[i] for i in everyone if everyone.count(i) > 1)
        raise InputError(
            f"the name {twice!r} appears twice among the references and parties; give it one role"
        )
    if not 0 < len(pool) <= MAX_POOL:
        raise InputError(
            f"there are {len(pool):,} references; give 1 to {MAX_POOL:,}, the limit of one product"
        )
    return [pool, *found]
