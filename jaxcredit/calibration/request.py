"""What the user asked of a fit, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxcredit.calibration.descent import DEFAULT, OPTIMIZERS
from jaxcredit.calibration.search import Search
from jaxcredit.errors import InputError, unknown
from jaxcredit.models.base import Model
from jaxcredit.models.interfaces import Solvable, recovers_by_cause
from jaxcredit.numerics.arrays import altered, numbers, tolerance

MAX_REGIMES = 6


@dataclass(frozen=True)
class Request:
    """The arguments of `calibrate`. None stands for a default that depends on the problem."""

    model_class: type[Model]
    start: Model | None
    regimes: int
    groups: int | None
    discount: Any
    standard: bool
    exact: bool
    names: int | None
    recovery: float
    basis: bool
    tranche_basis: bool
    traded: bool
    fix: dict[str, Any]
    free: dict[str, float | None]
    starts: int | None
    steps: int | None
    max_steps: int | None
    ridge: float
    optimizer: Any
    paths: int
    seed: int
    progress: Callable[[float], None] | None

    def __post_init__(self) -> None:
        if not issubclass(self.model_class, Solvable):
            raise InputError(
                f"a fit needs exact single-name curves, which {self.model_class.__name__} lacks; make "
                "it Solvable"
            )
        if isinstance(self.optimizer, str) and self.optimizer not in OPTIMIZERS:
            raise unknown("optimizer", self.optimizer, OPTIMIZERS)
        if not isinstance(self.optimizer, str | None) and not hasattr(self.optimizer, "update"):
            raise InputError(
                f"optimizer is {self.optimizer!r}; give an Optax transformation, such as optax.lbfgs()"
            )
        if self.start is not None and (self.groups or self.regimes != self.start.regimes.count):
            raise InputError("the starting model has its own regimes and groups; leave those options out")
        limits: dict[str, tuple[float, float]] = {
            "regimes": (1, MAX_REGIMES),
            "groups": (1, 6),
            "names": (1, 1000),
            "recovery": (0, 0.9999),
        }
        limits |= {"starts": (1, 256), "steps": (0, 10**5), "max_steps": (1, 10**5), "ridge": (1e-9, 10)}
        for key, (low, high) in (limits | {"paths": (2, 10**9), "seed": (0, 2**32 - 1)}).items():
            if getattr(self, key) is not None:
                numbers(key, getattr(self, key), low, high)
        if self.regimes > 1 and self.model_class.needs_hazard and self.start is None:
            raise InputError(f"the {self.kind} model has no regimes to fit; leave out --regimes")
        if self.groups and self.kind != "common_shock":
            raise InputError("groups belong to the common_shock model; leave out --groups")

    @property
    def kind(self) -> str:
        return getattr(self.model_class, "kind", self.model_class.__name__)

    def start_for(self, ids: tuple[str, ...], alike: bool) -> Model | None:
        """The starting model of these names. Any one of a model of equal names stands for each."""
        start = self.start
        if start is None:
            return None
        own = jax.tree.leaves([start.name_parameters(), start.names.recovery, start.names.notional])
        if set(ids) <= set(start.names.ids) and (len(ids) > 1 or ids != ("N",)):
            rows = tuple(map(start.names.ids.index, ids))
        elif len(start.names) and all((leaf == leaf[:1]).all() for leaf in jax.device_get(own)):
            rows = (0,) * len(ids)
        elif alike:
            raise InputError(
                "the starting model's names differ, but here one stands for all; give equal names"
            )
        else:
            absent = next(name for name in ids if name not in start.names.ids)
            raise InputError(f"the starting model has no name {absent!r}; add it, or leave out its curve")
        start = jax.device_get(start).select(rows)
        return altered(start, names=altered(start.names, ids=ids))

    def search(self, names: int, accuracy: float, starts: int, **usual: Any) -> Search:
        """The usual search for a kind of problem, with the user's changes.

        Given `steps`, the user's optimiser only opens the search, and the default finishes it.
        """
        usual["starts"] = self.starts or (starts if self.start is None else 1)
        usual["optimizer"] = DEFAULT if self.steps is not None else self.optimizer or DEFAULT
        usual["opening"] = (self.optimizer or "adam", self.steps) if self.steps else None
        usual |= {"max_steps": self.max_steps, "progress": self.progress}
        return Search(ridge=self.ridge / names, tolerance=tolerance(accuracy), **usual)


def check_marginals(model: Solvable) -> None:
    if recovers_by_cause(model):
        raise InputError(
            "a fit to curves takes one recovery a name; remove shock_recovery from the starting model"
        )
    if not model.solves(1):
        cause = "a general elasticity or correlation in cev, or contagion among over two names"
        raise InputError(
            f"a fit needs exact single-name curves, which {cause} rules out; set it in the saved deal"
        )
