"""The joint law of the numbers of common shocks in each group."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.base import Size
from jaxcredit.models.switching import regime_discount, regime_law
from jaxcredit.numerics.fourier import inverse_transform, real_inverse_transform
from jaxcredit.numerics.grid import Grid
from jaxcredit.numerics.poisson_lattice import mean_bucket, modulated_bucket
from jaxcredit.numerics.special import safe_log
from jaxcredit.numerics.split import Split

if TYPE_CHECKING:
    from jaxcredit.models.common_shock import CommonShock


def bucket(model: "CommonShock", group: str, horizon: float) -> int:
    rate = model.shock_rates[group]
    if isinstance(rate, Piecewise):  # one rate for all regimes has a Poisson count; else take the worst
        rate = rate.integral(np.array([horizon]))[0] / horizon if len(rate.rates) == 1 else rate.rates.max(1)
    means = np.asarray(rate) * horizon
    if not np.ptp(means):
        return mean_bucket(means.max())
    rates = np.asarray(model.regimes.generator) * (1 - np.eye(len(means))) * horizon
    return modulated_bucket(means, rates - np.diag(rates.sum(1)), np.asarray(model.regimes.initial))


def _mean_shocks(model: "CommonShock", times: Float[Any, "time"]) -> Float[Array, "group time"]:
    """With one regime."""
    rates = (model.shock_rates[group] for group in sorted(model.shock_rates))
    return jnp.stack([x.integral(times)[0] if isinstance(x, Piecewise) else x * times for x in rates])


def joint_law(
    model: "CommonShock", grid: Grid, cells: np.ndarray, box: Size, rates: Float[Array, "group regime time"]
) -> tuple[Float[Array, "scenario regime time"], Float[Array, ""]]:
    """The law, and about how much mass it leaves out or has wrapped round from beyond the box."""
    if model.regimes.count == 1:
        means, counts = _mean_shocks(model, grid.times), cells.astype(float)
        ways = np.vectorize(math.lgamma)(counts + 1).sum(1)[:, None]
        law = jnp.exp(counts @ safe_log(means) - means.sum(0)[None] - ways)[:, None]
        return law * regime_discount(model, grid)[None, None], jnp.abs(law[..., -1].sum() - 1)
    half, inner = (*box[:-1], box[-1] // 2 + 1), 1 - 1 / np.array(box)
    roots = np.vstack([np.exp(-2j * np.pi * np.indices(half).reshape(len(box), -1).T / np.array(box)), inner])
    psi = jax.lax.complex(jnp.tensordot(roots.real - 1, rates, 1), jnp.tensordot(roots.imag, rates, 1))
    transform = regime_law(model, grid, psi)
    values = Split.of(transform[:-1].reshape(*half, *transform.shape[1:]))
    for length in box[:-1]:  # each axis in turn comes first
        values = inverse_transform(values, length).map(lambda x: jnp.moveaxis(x, 0, len(box) - 1))
    law = real_inverse_transform(values, box[-1])[tuple(np.roll(cells, 1, axis=1).T)]
    checks = np.stack([np.ones(len(cells)), np.prod(inner**cells, axis=1)]) @ law[..., -1].sum(1)
    left_out, wrapped = checks - transform[np.array([0, -1]), :, -1].real.sum(1)
    return law, 2 * (jnp.abs(left_out) + jnp.abs(wrapped))
