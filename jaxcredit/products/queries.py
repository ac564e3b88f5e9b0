"""The questions that products put to an engine. Names are positions in the model."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Marginals:
    """Each name's survival and rate of default: an `Exposure` with a row a name."""

    names: tuple[int, ...]


@dataclass(frozen=True)
class Kth:
    """An `Exposure` that stands until the `rank`-th default among the references or a guard's default.

    The `rank`-th default pays the name's `loss`, that loss as a `fraction` of its notional, or a `unit`.
    """

    references: tuple[int, ...]
    rank: int = 1
    guards: tuple[int, ...] = ()
    pays: Literal["loss", "fraction", "unit"] = "loss"

    @property
    def names(self) -> tuple[int, ...]:
        return self.references + self.guards


@dataclass(frozen=True)
class Layer:
    """The `Exposure` of a slice of the pool's loss, and a bound on the loss grid's error if there is one."""

    names: tuple[int, ...]
    attachment: float
    detachment: float


@dataclass(frozen=True)
class Count:
    """The probabilities of 0..n defaults by `time`."""

    names: tuple[int, ...]
    time: float


@dataclass(frozen=True)
class Alive:
    """For each row of `times`, the chance that every name outlives its time, regime-discounted to `paid`."""

    names: tuple[int, ...]
    times: tuple[tuple[float, ...], ...]
    paid: tuple[float, ...]


Query = Marginals | Kth | Layer | Count | Alive
