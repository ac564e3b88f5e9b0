"""Products that are plain probabilities: survival, the number of defaults, and a pair's dependence."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError
from jaxcredit.models.base import Model
from jaxcredit.models.names import Names
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.base import Product, positions
from jaxcredit.products.queries import Alive, Count, Query


@dataclass(frozen=True)
class _Probability(Product):
    references: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._ids("references")
        self.times  # noqa: B018  (resolving them checks the maturity)

    @functools.cached_property
    def times(self) -> tuple[float, ...]:
        return (self._years(self.maturity),)


class SurvivalFigures(NamedTuple):
    probability: Array


@dataclass(frozen=True)
class Survival(_Probability):
    """The probability that all references survive: to `maturity`, or each to its own entry of that list."""

    kind: ClassVar[str] = "survival"
    headline: ClassVar[str] = "probability"

    @functools.cached_property
    def times(self) -> tuple[float, ...]:
        if not isinstance(self.maturity, list | tuple | np.ndarray):
            return (self._years(self.maturity),)
        self._set("maturity", tuple(self.maturity))
        times = tuple(0.0 if time == 0 else self._years(time) for time in self.maturity)
        if not any(times):
            raise InputError("maturity has no time after today; give at least one")
        return times

    def queries(self, names: Names) -> tuple[Query, ...]:
        pool, listed = positions(names, self.references)[0], isinstance(self.maturity, tuple)
        if listed and len(self.times) != len(pool):
            raise InputError(
                f"maturity has {len(self.times)} times for {len(pool)} references; give one each"
            )
        return (Alive(pool, (self.times if listed else self.times * len(pool),), (0.0,)),)

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        return jnp.concatenate([answers[0], 1 - answers[0]])

    def figures(self, moments: Float[Array, "moment"]) -> SurvivalFigures:
        return SurvivalFigures(moments[0] / moments.sum())


class CountFigures(NamedTuple):
    probabilities: Array
    """Of 0, 1, ..., n defaults."""
    mean: Array


@dataclass(frozen=True)
class DefaultCount(_Probability):
    """The law of the number of defaults among the references by `maturity`."""

    kind: ClassVar[str] = "default_count"
    headline: ClassVar[str] = "mean"

    def queries(self, names: Names) -> tuple[Query, ...]:
        return (Count(positions(names, self.references)[0], self.times[0]),)

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        return jnp.append(answers[0], answers[0] @ np.arange(len(answers[0]), dtype=float))

    def figures(self, moments: Float[Array, "moment"]) -> CountFigures:
        return CountFigures(moments[:-1], moments[-1])


class DependenceFigures(NamedTuple):
    both_survive: Array
    only_first_survives: Array
    only_second_survives: Array
    both_default: Array
    first_given_second: Array
    """P(the first defaults | the second does)."""
    second_given_first: Array
    correlation: Array
    """Of the two default indicators."""


@dataclass(frozen=True)
class Dependence(_Probability):
    """The joint and conditional default probabilities of two references, as in Jang's section 3."""

    kind: ClassVar[str] = "dependence"
    headline: ClassVar[str] = "correlation"

    def queries(self, names: Names) -> tuple[Query, ...]:
        pair, (time,) = positions(names, self.references)[0], self.times
        if len(pair) != 2:
            raise InputError(f"references has {len(pair)} names; give exactly two")
        return (Alive(pair, ((time, time), (time, 0.0), (0.0, time)), (0.0,) * 3),)

    def moments(self, answers: Sequence[Any], model: Model, grid: Grid) -> Float[Array, "moment"]:
        both, first, second = answers[0]
        return jnp.stack([both, first - both, second - both, 1 - first - second + both])

    def figures(self, moments: Float[Array, "moment"]) -> DependenceFigures:
        both, first, second, neither = moments
        first_fails, second_fails = second + neither, first + neither
        deviations = jnp.sqrt(first_fails * (both + first) * second_fails * (both + second))
        correlation = (both * neither - first * second) / deviations
        return DependenceFigures(
            both, first, second, neither, neither / second_fails, neither / first_fails, correlation
        )
