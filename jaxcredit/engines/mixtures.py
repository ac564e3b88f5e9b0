"""Answers from weighted scenarios of independent names. Exact mixtures and simulated paths both use them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.laws import Exposure, Scenarios
from jaxcredit.models.names import Names
from jaxcredit.numerics import counts
from jaxcredit.numerics.grid import Grid
from jaxcredit.products.queries import Kth, Layer

Law = Float[Array, "level weighting time"]
"""Probabilities, under the scenarios' plain weights and, if the rate follows the regime, their rated ones."""


def with_hazard(scenarios: Scenarios, curve: Piecewise | None, grid: Grid) -> Scenarios:
    if curve is None:
        return scenarios
    rate = curve.at(grid.inside)[:, None]
    return scenarios._replace(
        survival=scenarios.survival * jnp.exp(-curve.integral(grid.times))[:, None],
        intensity=rate if scenarios.intensity is None else scenarios.intensity + rate,
    )


def loads_of(query: Kth, names: Names) -> Float[Array, "name"]:
    """What each name of the model would pay."""
    return {"loss": names.loss, "fraction": 1 - names.recovery, "unit": jnp.ones(len(names))}[query.pays]


def weightings(plain: Float[Array, "row time"], rated: Float[Array, "row time"] | None) -> Law:
    return jnp.stack([plain] if rated is None else [plain, rated], axis=1)


def _mix(f: Callable[[Array], Array], survival: Float[Array, "name scenario #time"], weights: Law) -> Law:
    """Σ over scenarios of weight·f(survival), where f maps [name, batch] to [level, batch]."""
    if survival.shape[2] == 1:
        return jnp.tensordot(f(survival[..., 0]), weights, 1)
    if survival.shape[1] == 1:
        return f(survival[:, 0])[:, None] * weights
    at_a_time = jax.checkpoint(lambda pair: f(pair[0]) @ pair[1])
    return jax.lax.map(at_a_time, (survival.transpose(2, 0, 1), weights.transpose(2, 0, 1))).transpose(
        1, 2, 0
    )


def _with_spread(cheap: Callable[..., Any], full: Callable[..., Any]) -> Callable[..., Any]:
    """A function of amounts, and more, that is `cheap` unless the amounts are being differentiated.

    The two agree in value. Only `full` knows how it matters which name's amount moves.
    """
    function = jax.custom_jvp(cheap)

    def rule(primals: tuple, tangents: tuple) -> Any:
        def is_zero(tangent: Any) -> bool:
            return isinstance(tangent, SymbolicZero)

        values, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents, is_leaf=is_zero)
        moving = [i for i, change in enumerate(changes) if not is_zero(change)]

        def of_moving(*moved: Array) -> Any:
            merged = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
            return (cheap if is_zero(tangents[0]) else full)(*structure.unflatten(merged.values()))

        return jax.jvp(of_moving, [values[i] for i in moving], [changes[i] for i in moving])

    function.defjvp(rule, symbolic_zeros=True)
    return function


def loss_law(
    scenarios: Scenarios, losses: Float[Array, "name"], cells: int
) -> tuple[Law, Law, Float[Array, "level"]]:
    """The law of the pool's loss, its companion for derivatives in the losses, and the loss at each level.

    With no `cells` the losses are equal and the levels are counts. The companion is
    E[(loss − loss as held constant)·1{level}]: zero, with the derivative that the fixed levels lack.
    """
    count, held = len(losses), jax.lax.stop_gradient(losses)
    unit = counts.lattice_unit(held, cells) if cells else held.mean()

    def law(losses: Array, units: Array, survival: Array, weights: Array, marked: bool) -> tuple[Law, Law]:
        def spectrum(hit: Array, miss: Array) -> Array:
            return (
                counts.lattice_spectrum(hit, miss, units, cells)
                if cells
                else counts.count_spectrum(hit, miss)
            )

        def spectra(q: Array) -> Array:
            if not marked:
                return spectrum(1 - q, q)
            shift = (losses - jax.lax.stop_gradient(losses))[:, None]
            return jnp.concatenate(jax.jvp(lambda hit: spectrum(hit, q), (1 - q,), ((1 - q) * shift,)))

        def restored(mixed: Law) -> Law:
            flat = mixed.reshape(len(mixed), -1)
            levels = counts.lattice_law(flat, cells) if cells else counts.count_law(flat, count)
            return levels.reshape(-1, *mixed.shape[1:])

        laws = [restored(part) for part in jnp.split(_mix(spectra, survival, weights), 1 + marked)]
        return laws[0], laws[1] if marked else jnp.zeros_like(laws[0])

    either = _with_spread(functools.partial(law, marked=False), functools.partial(law, marked=True))
    plain, companion = either(losses, _snapped(held / unit), scenarios.survival, weightings(*scenarios[:2]))
    return plain, companion, unit * np.arange(len(plain), dtype=float)


def _snapped(units: Float[Array, "name"]) -> Float[Array, "name"]:
    return jnp.where(jnp.abs(units - jnp.round(units)) < 1e-6, jnp.round(units), units)


def grid_noise(scenarios: Scenarios, losses: Float[Array, "name"], cells: int) -> Float[Array, "time"]:
    """The root mean square of what splitting losses between cells adds to the pool's loss."""
    scenarios, losses = jax.lax.stop_gradient((scenarios, losses))
    unit = counts.lattice_unit(losses, cells)
    part = _snapped(losses / unit) % 1
    variance = jnp.tensordot(part * (1 - part), 1 - scenarios.survival, 1)
    return unit * jnp.sqrt(jnp.abs(jnp.sum(variance * scenarios.weight, axis=0) / scenarios.weight.sum(0)))


def lost(fractions: Float[Array, "*shape"], layer: Layer) -> Float[Array, "*shape"]:
    """The fraction of a layer lost when the pool has lost these fractions of its notional."""
    held = jax.lax.stop_gradient(fractions)
    value = jnp.clip((held - layer.attachment) / (layer.detachment - layer.attachment), 0.0, 1.0)
    return value + _slope(held, layer) * (fractions - held)


def _slope(fractions: Float[Array, "*shape"], layer: Layer) -> Float[Array, "*shape"]:
    """The slope of `lost`: at a kink, the mean of its two sides."""
    above = [
        jnp.where(jnp.abs(fractions - x) < 1e-12, 0.0, jnp.sign(fractions - x))
        for x in (layer.attachment, layer.detachment)
    ]
    return ((above[0] if layer.attachment else 1.0) - above[1]) / (2 * (layer.detachment - layer.attachment))


def eroding(
    gone: Float[Array, "weighting time"], whole: Float[Array, "weighting time"], grid: Grid
) -> Exposure:
    """The exposure of a notional of 1, of which `gone` has been paid out."""
    left, payout = whole - gone, grid.derivative(gone[0], 0.0)
    return Exposure(left[0], None, payout) if len(gone) == 1 else Exposure(left[0], left[1], payout + gone[1])


def layer_exposure(
    layer: Layer, law: Law, companion: Law | None, levels: Array, notional: Array, grid: Grid
) -> Exposure:
    gone = jnp.tensordot(lost(levels / notional, layer), law, 1)
    if companion is not None:
        gone += jnp.tensordot(_slope(levels / notional, layer) / notional, companion, 1)
    return eroding(gone, law.sum(0), grid)


def kth_exposure(
    scenarios: Scenarios, loads: Float[Array, "reference"], rank: int, places: tuple[Any, Any]
) -> Exposure:
    """For scenarios whose first names are the references and whose other names are guards.

    A shock's victims are put in random order: a name at place u in [0, 1] is the `rank`-th default if
    rank − 1 others fell before the shock or ahead of it. `places` are nodes and weights for u.
    """
    count, loads = len(loads), loads[:, None, None]
    survival, guarded = scenarios.survival[:count], jnp.prod(scenarios.survival[count:], axis=0)
    alone = 0 * loads if scenarios.intensity is None else loads * scenarios.intensity[:count]
    standing, paying = counts.below_rank(survival, alone, rank)
    payout = jnp.sum(scenarios.weight * guarded * paying, axis=0)
    for flux, hits in scenarios.shocks:

        @jax.checkpoint
        def at_place(place: Array, hits: Array = hits, flux: Array = flux) -> Array:
            missed = 1 - hits[:count, None] * place
            paying = counts.below_rank(survival * missed, loads * hits[:count, None] / missed, rank)[1]
            return jnp.sum(flux * guarded * paying, axis=0) * jnp.prod(1 - hits[count:], axis=0)

        payout += jnp.asarray(places[1]) @ jax.lax.map(at_place, jnp.asarray(places[0]))
    rated = None if scenarios.rated is None else jnp.sum(scenarios.rated * guarded * standing, axis=0)
    return Exposure(jnp.sum(scenarios.weight * guarded * standing, axis=0), rated, payout)


def kth_of_equal_loads(
    scenarios: Scenarios,
    law: Law,
    loads: Float[Array, "name"],
    rank: int,
    places: tuple[Any, Any],
    grid: Grid,
) -> Exposure:
    """`kth_exposure` with no guards and equal loads, from the `law` of the number of defaults."""
    unit = eroding(law[rank:].sum(0), law.sum(0), grid)

    def cheap(loads: Array, payout: Array, *_: Any) -> Array:
        return loads.mean() * payout

    def full(loads: Array, payout: Array, scenarios: Scenarios, places: tuple[Any, Any]) -> Array:
        return loads.mean() * payout + kth_exposure(scenarios, loads - loads.mean(), rank, places).payout

    return unit._replace(payout=_with_spread(cheap, full)(loads, unit.payout, scenarios, places))
