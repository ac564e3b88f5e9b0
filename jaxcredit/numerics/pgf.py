"""The law of a count from its probability generating function."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcredit.numerics.fourier import real_inverse_transform
from jaxcredit.numerics.split import Split


def pgf_points(size: int) -> Complex[np.ndarray, "point"]:
    """Where `invert_pgf` needs the function: half the unit circle, and one real point as a check."""
    return np.append(np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size), 1 - 1 / size)


def invert_pgf(
    values: Complex[Array, "point *batch"], size: int
) -> tuple[Float[Array, "size *batch"], Float[Array, ""]]:
    """The probabilities of 0..size − 1, and about how much mass beyond has wrapped round into them."""
    law = real_inverse_transform(Split.of(values[:-1]), size)
    check = jnp.tensordot((1 - 1 / size) ** np.arange(size), law, 1) - values[-1].real
    return law, 2 * jnp.max(jnp.abs(check))
