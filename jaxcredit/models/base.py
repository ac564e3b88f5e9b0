"""What every model is: names, discounting, regimes and parameters. `interfaces` has what one can do."""

import dataclasses
import importlib
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.errors import InputError, unknown
from jaxcredit.market.discount import Discount, as_discount
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.keys import Key, keys_of, options_of
from jaxcredit.models.names import Names, is_shared
from jaxcredit.models.regimes import Regimes
from jaxcredit.numerics.arrays import altered, namespace, on_host

Size = tuple[int, ...]
"""Array lengths that a model picks on the host, from its values where it can see them."""


_OF_NAMES = ("recovery", "notional", "hazard", "defaulted")
KINDS: dict[str, type["Model"]] = {}
"""The models that have been imported, by the `kind` that deal files use."""


def scope_of(rules: dict[str, Key], path: tuple, leaf: Any) -> str:
    """Whether the leaf at a path of a model has a value for each `name`, for `pairs`, or for the `model`."""
    field = path[0].name
    if getattr(path[-1], "name", None) == "times" or (field != "names" and field not in rules):
        return "model"
    scope = "name" if field == "names" else rules[field].scope
    return "model" if scope == "pairs" and not leaf.ndim else scope


class Model(eqx.Module):
    """An immutable pytree whose leaves are the parameters.

    A name parameter takes a number, one value for each name, or an array of shape (names or 1, regimes).
    A model parameter takes a number, or one value for each regime.
    """

    kind: ClassVar[str]
    needs_hazard: ClassVar[bool] = False
    names: Names
    discount: Discount = eqx.field(default=0.0, kw_only=True)
    regimes: Regimes = eqx.field(default=None, kw_only=True)
    shared: frozenset[str] = eqx.field(default=frozenset(), kw_only=True, static=True, repr=False)
    """As `Names.shared`. Only models with a method for equal names fill it in."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(name)
            return importlib.import_module("jaxcredit.models.released").member(self, name)

    def __post_init__(self) -> None:
        self.names = self.names if isinstance(self.names, Names) else Names(self.names)
        self.discount, self.regimes = as_discount(self.discount), self.regimes or Regimes()
        rates, count = self.discount.regime_rates, self.regimes.count
        if rates is not None and len(rates) != count:
            raise InputError(
                f"discount.rate has {len(rates)} values for {count} regime(s); give one, or one each"
            )
        self.shared = self._given_once()
        for name, key in keys_of(self).items():
            setattr(self, name, key.checked(name, getattr(self, name), self.names.ids, count))
        self._check_structure()
        if self.names.defaulted and self.contagious:
            remedy = "remove it, and add its effect to the others' intensities"
            raise InputError(f"{self.names.defaulted[0]} has defaulted in a model with contagion; {remedy}")
        seen = on_host(self)
        if seen is not None:
            seen._check_values()

    def _given_once(self) -> frozenset[str]:
        return frozenset()

    def _check_structure(self) -> None:
        """Raise `InputError` for options or shapes that do not go together."""

    def _check_values(self) -> None:
        """Raise `InputError` for values that do not go together. Leaves are NumPy arrays here."""

    def replace(self, **changes: Any) -> Self:
        """A checked copy with other parameters; those of its `Names` are accepted too."""
        own = {key: changes.pop(key) for key in _OF_NAMES if key in changes}
        allowed = ["names", "discount", "regimes", *keys_of(self), *options_of(self)]
        for key in changes.keys() - set(allowed):
            raise unknown("parameter", key, allowed)
        if own:
            old = self.names
            names = Names(old.ids, **{key: getattr(old, key) for key in _OF_NAMES} | own)
            once = {key for key in own if key != "defaulted" and is_shared(own[key])}
            changes["names"] = altered(names, shared=old.shared - own.keys() | once)
        model = dataclasses.replace(self, **changes)
        return altered(model, shared=model.shared | (self.shared - changes.keys()))

    def select(self, rows: Any) -> Self:
        """The model of some of the names. `rows` may be traced, in which case the ids are placeholders."""
        listed = isinstance(rows, tuple)
        if listed and rows == tuple(range(len(self.names))):
            return self
        ids = tuple(self.names.ids[i] for i in rows) if listed else ("",) * len(rows)
        index = np.array(rows, dtype=int) if listed else rows
        rules = keys_of(self)

        def selected(path: tuple, leaf: Any) -> Any:
            scope = scope_of(rules, path, leaf)
            if scope == "model":
                return leaf
            leaf = namespace(leaf, index).asarray(leaf)[index]
            return leaf[:, index] if scope == "pairs" else leaf

        model = jax.tree.map_with_path(selected, self)
        defaulted = tuple(name for name in self.names.defaulted if name in ids)
        return altered(model, names=altered(model.names, ids=ids, defaulted=defaulted))

    def name_parameters(self) -> list[Any]:
        """The parameters that decide when each name defaults."""
        own = [getattr(self, name) for name, key in keys_of(self).items() if key.scope == "name"]
        leaves = jax.tree.leaves([self.names.hazard, *own], is_leaf=lambda node: isinstance(node, Piecewise))
        return [leaf.rates if isinstance(leaf, Piecewise) else leaf for leaf in leaves]

    def absent_value(self, key: str) -> float | None:
        """The value that a parameter holding None stands for, if any does."""
        return 0.0

    def knots(self) -> tuple[float, ...]:
        """Times at which a rate jumps."""
        curves = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Piecewise))
        own = (time for curve in curves if isinstance(curve, Piecewise) for time in curve.knots)
        return (*self.discount.knots, *own)

    def doubts(self, horizon: float) -> list[str]:
        """Warnings about the values. Leaves are NumPy arrays here."""
        return []

    @property
    def contagious(self) -> bool:
        """Whether a default moves the other names, so that none can be left out."""
        return False

    @property
    def added_hazard(self) -> Piecewise | None:
        """The names' own hazards, where they multiply the model's laws rather than enter them."""
        return self.names.curve

    def by_regime(self, value: Float[Array, "*regime"]) -> Float[Array, "regime"]:
        return jnp.broadcast_to(value, (self.regimes.count,))
