"""What every model is: names, discounting, regimes, parameters, and the laws an engine may ask of it."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcredit.errors import InputError, unknown
from jaxcredit.market.discount import Discount, as_discount
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.keys import keys_of, options_of
from jaxcredit.models.laws import Counts, Exposure, Path, Scenarios, Sets
from jaxcredit.models.names import Names, is_shared
from jaxcredit.models.regimes import Regimes
from jaxcredit.numerics.arrays import like, on_host
from jaxcredit.numerics.events import Chain
from jaxcredit.numerics.grid import Grid
from jaxcredit.numerics.regime_ode import propagate

Size = tuple[int, ...]
"""Array lengths that a model picks on the host, from its values where it can see them."""


def altered(module: Any, **fields: Any) -> Any:
    """A copy with other fields, unchecked: for values derived from checked ones."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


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
        """A checked copy with other parameters; `recovery`, `notional` and `hazard` are accepted too."""
        own = {key: changes.pop(key) for key in ("recovery", "notional", "hazard") if key in changes}
        allowed = ["names", "discount", "regimes", *keys_of(self), *options_of(self)]
        for key in changes.keys() - set(allowed):
            raise unknown("parameter", key, allowed)
        if own:
            old = self.names
            names = Names(
                old.ids, **{"recovery": old.recovery, "notional": old.notional, "hazard": old.hazard} | own
            )
            changes["names"] = altered(
                names, shared=old.shared - own.keys() | {k for k in own if is_shared(own[k])}
            )
        model = dataclasses.replace(self, **changes)
        return altered(model, shared=model.shared | (self.shared - changes.keys()))

    def select(self, rows: Any) -> Self:
        """The model of some of the names. `rows` may be traced, in which case the ids are placeholders."""
        listed = isinstance(rows, tuple)
        if listed and rows == tuple(range(len(self.names))):
            return self
        ids = tuple(self.names.ids[i] for i in rows) if listed else ("",) * len(rows)
        index = np.array(rows, dtype=int) if listed else rows
        fields = {"names": altered(jax.tree.map(lambda x: x[index], self.names), ids=ids)}
        for name, key in keys_of(self).items():
            value = getattr(self, name)
            if key.scope == "name":
                fields[name] = jax.tree.map(lambda x: x[index], value)
            elif key.scope == "pairs" and value is not None and value.ndim:
                fields[name] = value[index][:, index]
        return altered(self, **fields)

    def name_parameters(self) -> list[Any]:
        """The parameters that decide when each name defaults."""
        return [
            self.names.hazard,
            *(getattr(self, name) for name, key in keys_of(self).items() if key.scope == "name"),
        ]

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

    # Exact laws

    @property
    def contagious(self) -> bool:
        """Whether a default moves the other names, so that none can be left out."""
        return False

    def solves(self, members: int) -> bool:
        """Whether `first_default` is exact for a set of this many names."""
        return True

    @property
    def added_hazard(self) -> Piecewise | None:
        """The names' own hazards, where they multiply the model's laws rather than enter them."""
        return self.names.curve

    @abc.abstractmethod
    def _first_default(self, grid: Grid, sets: Sets) -> Exposure:
        """`first_default` without the `added_hazard`."""

    @abc.abstractmethod
    def _staggered(
        self, times: Float[np.ndarray, "set name"], paid: Float[np.ndarray, "set"], level: int
    ) -> Array:
        """`staggered` without the `added_hazard`."""

    def first_default(self, grid: Grid, sets: Sets) -> Exposure:
        """For each set, the chance that all its names live and, given loads, the rate of payout."""
        found, curve = self._first_default(grid, sets), self.added_hazard
        if curve is None:
            return found
        if sets.loads is not None and found.payout is not None:
            found = found._replace(
                payout=found.payout + found.outstanding * (sets.loads @ curve.at(grid.inside))
            )
        own = jnp.exp(-(sets.members @ curve.integral(grid.times)))
        return jax.tree.map(lambda values: values * own, found)

    def staggered(
        self, times: Float[np.ndarray, "set name"], paid: Float[np.ndarray, "set"], level: int
    ) -> Float[Array, "set"]:
        """For each set, the chance that every name outlives its own time, regime-discounted to `paid`."""
        found, curve = self._staggered(times, paid, level), self.added_hazard
        return found if curve is None else found * jnp.exp(-curve.integral_each(times).sum(1))

    def marginals(self, grid: Grid) -> Exposure:
        """Each name's survival, and its rate of default."""
        count = len(self.names)
        if self.contagious:
            return self.default_rate(
                grid, self.first_default(grid, Sets(np.eye(count), np.zeros((count, count))))
            )
        if count == 1:
            return self._marginal(grid)
        rows = jax.vmap(lambda row: self.select(row)._marginal(grid))(jnp.arange(count)[:, None])
        return jax.tree.map(lambda values: values[:, 0], rows)

    def _marginal(self, grid: Grid) -> Exposure:
        return self.default_rate(grid, self.first_default(grid, Sets(np.ones((1, 1)), np.zeros((1, 1)))))

    @staticmethod
    def default_rate(grid: Grid, exposure: Exposure) -> Exposure:
        """The exposure that pays out whatever its outstanding notional, of 1 today, loses."""
        rate = -grid.derivative(exposure.outstanding, 1.0)
        return exposure._replace(payout=rate if exposure.rated is None else rate - exposure.rated)

    def regime_discount(self, grid: Grid) -> Float[Array, "time"]:
        """The expected discount factor of the regime's rate."""
        rates = self.discount.regime_rates
        if rates is None:
            return jnp.ones(grid.size)
        psi = jnp.broadcast_to(-rates[None, :, None], (1, len(rates), grid.size))
        shift, values = propagate(self.regimes.matrix, psi, grid.speed[None], jnp.ones((1, len(rates), 1)))
        return jnp.exp(shift[0]) * (self.regimes.probabilities @ values[0, :, 0])

    def regime_law(self, grid: Grid, psi: Array) -> Array:
        """E[exp ∫(ψ − r); regime at t] for an exponent ψ[case, regime, time] given in calendar time."""
        rates = self.discount.regime_rates
        psi = psi if rates is None else psi - like(rates[:, None], psi)
        start = self.regimes.probabilities[None, :, None]
        shift, values = propagate(self.regimes.matrix.T, psi, grid.speed[None], start)
        return jnp.exp(shift)[:, None] * values[:, :, 0]

    def scenario_size(self, horizon: float, seen: Self | None, depth: int) -> Size | None:
        """A size for `scenarios`, or None if there are none. `depth` counts the sizes found too small."""
        return None

    def scenarios(self, grid: Grid, size: Size) -> Scenarios:
        raise NotImplementedError

    def counts_size(self, horizon: float, seen: Self | None, depth: int) -> Size | None:
        """A size for `counts`, or None if it does not apply."""
        return None

    def counts(self, grid: Grid, guards: int, size: Size) -> Counts:
        """The law of the number of defaults, when the names are equal and `guards` of them are guards."""
        raise NotImplementedError

    # Simulation

    @abc.abstractmethod
    def expected_events(self, horizon: float) -> tuple[float, ...]:
        """A bound on the mean number of events in each stream that `sample` draws.

        Leaves are NumPy arrays.
        """

    streams: ClassVar[int] = 0
    """How many such streams there are."""

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, grid: Grid, chain: Chain, room: Size, proposal: Self) -> Path:
        """`sample` without the `added_hazard`."""

    def sample(self, key: PRNGKeyArray, grid: Grid, chain: Chain, room: Size, proposal: Self) -> Path:
        """One path given the regimes' `chain`, with events drawn at the rates of `proposal`."""
        path, curve = self._sample(key, grid, chain, room, proposal), self.added_hazard
        if curve is None:
            return path
        survival = path.survival * jnp.exp(-curve.integral(grid.times))
        return path._replace(survival=survival, intensity=path.intensity + curve.at(grid.inside))

    @property
    def shares_work(self) -> bool:
        """Whether paths drawn together share work that outweighs staying in the cache."""
        return False

    def coarser(self) -> Self | None:
        """For a sampler with a step bias, the same one at twice the step on the same noise."""
        return None

    def check_simulation(self, names: int) -> None:
        """Raise `InputError` if the sampler cannot hold this many names."""

    def simulation_note(self) -> str | None:
        """What a reader of simulated figures should know."""
        return None

    def by_regime(self, value: Float[Array, "*regime"]) -> Float[Array, "regime"]:
        return jnp.broadcast_to(value, (self.regimes.count,))
