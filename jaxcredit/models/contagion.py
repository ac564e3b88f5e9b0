"""Contagion in the shot-noise model: exact for two names, and default by default for any number."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.keys import columns
from jaxcredit.models.laws import Exposure, Sets
from jaxcredit.numerics import decay
from jaxcredit.numerics.events import FLOOR_EVENTS, Chain
from jaxcredit.numerics.grid import STAGES, Grid, gauss, panels
from jaxcredit.numerics.regime_ode import propagate
from jaxcredit.numerics.special import decay_integral, log1p_ratio, safe_log

if TYPE_CHECKING:
    from jaxcredit.models.shot_noise import ShotNoise


def with_survivors(model: "ShotNoise", grid: Grid, sets: Sets, found: Exposure, both: Exposure) -> Exposure:
    """`found`, with each set of one name corrected for the jump that the other's default brings."""
    alone = np.flatnonzero(sets.members.sum(1) == 1)
    if not alone.size:
        return found
    survivors = sets.members[alone].argmax(1)
    needed, where = np.unique(survivors, return_inverse=True)
    later = _after_first_default(model, grid, needed)[where]
    rated = None if both.rated is None else both.rated + later[:, 1]
    rows = model.default_rate(grid, Exposure(both.outstanding + later[:, 0], rated, None))
    assert rows.payout is not None
    payout = None if sets.loads is None else rows.payout * sets.loads[alone, survivors][:, None]
    return jax.tree.map(lambda old, new: old.at[alone].set(new), found, rows._replace(payout=payout))


def _after_first_default(
    model: "ShotNoise", grid: Grid, survivors: np.ndarray
) -> Float[Array, "survivor column time"]:
    """The chance that each survivor lives to t and the other name does not.

    It is an integral over the other's default time v. The integrand is solved on the square of lags
    t − v and times v, one solve a lag, and interpolated to the diagonal of each t.
    """
    assert model.contagion is not None
    mine, size, count = jnp.asarray(np.eye(2)[survivors]), grid.size, len(survivors)
    loading = model.loading(mine, None, jnp.asarray(grid.times))
    psi = model.discounted(model.exponent(loading))
    shift, values = propagate(model.regimes.matrix, psi, grid.speed[None], model.terminal())
    infection = jnp.exp(
        shift[:, None] - columns(model.contagion)[survivors, :, None] * loading.sum(1)[:, None]
    )
    terminal = (
        (values * infection[:, :, None]).transpose(0, 3, 1, 2).reshape(count * size, *values.shape[1:3])
    )
    ends = loading.transpose(0, 2, 1).reshape(count * size, 2)
    square = model.transform(grid, jnp.ones_like(ends), terminal, ends, jnp.repeat(1 - mine, size, axis=0))

    times, weights = _diagonals(grid)
    (lag_panel, lag_basis), (time_panel, time_basis) = (
        grid.locate(grid.times[:, None, None] - times),
        grid.locate(times),
    )
    middle = times.shape[2] // 2

    def on_diagonals(values: Array | None) -> Array:
        assert values is not None
        blocks = panels(values).reshape(count, -1, STAGES, values.shape[1], size // STAGES, STAGES)
        blocks = blocks.transpose(0, 3, 1, 4, 2, 5)[:, :, lag_panel[..., middle], time_panel[..., middle]]
        return jnp.einsum("nctpab,tpqa,tpqb->nctpq", blocks, lag_basis, time_basis)

    density, curve = on_diagonals(square[1]), model.names.curve
    if curve is not None:
        rate, spent = (
            f(times.ravel())[1 - survivors].reshape(count, 1, *times.shape)
            for f in (curve.at, curve.integral)
        )
        spent += curve.integral(grid.times)[survivors][:, None, :, None, None]
        density = (density + rate * on_diagonals(square[0])) * jnp.exp(-spent)
    return jnp.sum(density * weights[None, None], axis=(3, 4))


def _diagonals(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For each node t, a rule for ∫ dv over (0, t) whose pieces keep both v and t − v within a panel."""
    ends = grid.times[:, None]
    cuts = np.sort(
        np.clip(np.concatenate([grid.edges + 0 * ends, ends - grid.edges], axis=1), 0, ends), axis=1
    )
    nodes, weights = gauss(STAGES + 1)
    lengths = np.diff(cuts, axis=1)[..., None]
    return cuts[:, :-1, None] + lengths * nodes, lengths * weights


def _own_hazard(
    curve: Piecewise, times: Float[Array, "name"]
) -> tuple[Float[Array, "name"], Float[Array, "name"]]:
    """Each name's hazard rate and its integral at a time of its own."""
    starts, lengths = np.array([0.0, *curve.knots]), np.diff([0.0, *curve.knots, np.inf])
    piece = jnp.sum(starts[None, 1:] < times[:, None], axis=1)
    spent = jnp.sum(curve.rates * jnp.clip(times[:, None] - starts[None], 0.0, lengths[None]), axis=1)
    return jnp.take_along_axis(curve.rates, piece[:, None], axis=1)[:, 0], spent


def sample(
    model: "ShotNoise",
    key: PRNGKeyArray,
    grid: Grid,
    chain: Chain,
    start: Float[Array, "name"],
    times: Float[Array, "event"],
    sizes: Float[Array, "event name"],
) -> tuple[Float[Array, "name time"], Float[Array, "name time"], Float[Array, ""]]:
    """Who is alive and at what intensity, given the shocks, and the log likelihood ratio of the defaults."""
    assert model.contagion is not None
    count, rates = len(start), model.decay
    curve = model.names.curve or Piecewise([1.0], np.zeros((count, 1)))
    infection = jnp.broadcast_to(columns(model.contagion), (count, model.regimes.count)).T
    floor, (own_key, shot_key) = FLOOR_EVENTS / (count * grid.horizon), jax.random.split(key)
    edges = np.array([0.0, *(knot for knot in curve.knots if knot < grid.horizon), 2 * grid.horizon])
    clocks = curve.integral(edges) + floor * edges[None]
    own_times = jax.vmap(jnp.interp, (0, 0, None))(jax.random.exponential(own_key, (count,)), clocks, edges)
    inputs = jax.lax.stop_gradient((start, rates, infection, times, sizes, own_times))
    defaults = _default_times(shot_key, chain, grid.horizon, *inputs)

    dead, until = defaults < grid.horizon, jnp.minimum(defaults, grid.horizon)
    infections = jnp.where(dead[:, None], infection[chain.at(until)] * (1 - np.eye(count)), 0.0)
    times, sizes = jnp.concatenate([times, until]), jnp.concatenate([sizes, infections])
    intensity, _ = decay.follow(grid.times, rates, start, decay.jumps(grid.times, rates, times, sizes))

    ages = until[None] - jnp.append(times, 0.0)[:, None]
    sizes, ages = jnp.where(ages > 0, jnp.concatenate([sizes, start[None]]), 0.0), jnp.maximum(ages, 0.0)
    own_rate, own_spent = _own_hazard(curve, until)
    rate = own_rate + jnp.sum(sizes * jnp.exp(-rates[None] * ages), axis=0)
    spent = own_spent + jnp.sum(sizes * decay_integral(rates[None], ages), axis=0)
    log_ratio = jnp.where(dead, safe_log(rate / jax.lax.stop_gradient(rate + floor)), 0.0)
    log_ratio += jax.lax.stop_gradient(spent) + floor * until - spent
    alive = jnp.where(defaults[:, None] > grid.times[None], 1.0, 0.0)
    return alive, intensity + curve.at(grid.inside), log_ratio.sum()


def _default_times(
    key: PRNGKeyArray,
    chain: Chain,
    horizon: float,
    start: Float[Array, "name"],
    rates: Float[Array, "name"],
    infection: Float[Array, "regime name"],
    times: Float[Array, "event"],
    sizes: Float[Array, "event name"],
    own_times: Float[Array, "name"],
) -> Float[Array, "name"]:
    """Step to the next shock or default.

    A name defaults when its intensity has spent an exponential budget.
    """
    order = jnp.argsort(times)
    times, sizes = (
        jnp.append(times[order], horizon),
        jnp.concatenate([sizes[order], jnp.zeros_like(sizes[:1])]),
    )

    def advance(state: tuple) -> tuple:
        now, shock, level, budget, defaults = state
        ratio = jnp.maximum(budget, 0.0) / (level + 1e-30)
        wait = jnp.where(
            rates * ratio < 1, ratio * log1p_ratio(-jnp.minimum(rates * ratio, 1 - 1e-7)), jnp.inf
        )
        due = jnp.where(jnp.isinf(defaults), jnp.minimum(now + wait, own_times), jnp.inf)
        name, fails = jnp.argmin(due), due.min() < times[shock]
        then = jnp.minimum(due.min(), times[shock])
        jump = jnp.where(fails, infection[chain.at(then[None])[0]], sizes[shock])
        budget = budget - level * decay_integral(rates, then - now)
        defaults = defaults.at[name].set(jnp.where(fails, then, defaults[name]))
        return (
            then,
            jnp.where(fails, shock, shock + 1),
            level * jnp.exp(-rates * (then - now)) + jump,
            budget,
            defaults,
        )

    state = (
        jnp.zeros(()),
        jnp.int32(0),
        start,
        jax.random.exponential(key, start.shape),
        jnp.full_like(start, jnp.inf),
    )
    return jax.lax.while_loop(lambda state: state[0] < horizon, advance, state)[-1]
