"""A graded time grid of Radau panels, and the linear maps that act on values at its nodes.

Panels are even in log(t + OFFSET). In that variable e^(−δt) is about equally smooth for every δ, so
one grid, fixed before any parameter is seen, resolves both fast decays and long maturities.
"""

import functools
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from jaxcredit.numerics.arrays import like

STAGES = 8
OFFSET = 0.04
PANEL_WIDTH = 1.25


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


NODES = np.append((np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)[:-1] + 1) / 2, 1.0)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
INTEGRAL = legendre.legval(2 * NODES - 1, legendre.legint(_TO_LEGENDRE, lbnd=-1, scl=0.5)).T
"""The Radau IIA matrix: row i integrates from 0 to node i."""
DERIVATIVE = np.linalg.inv(INTEGRAL)


def basis(x: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of the nodes at points x of [0, 1], along a new last axis."""
    return legendre.legvander(2 * x - 1, STAGES - 1) @ _TO_LEGENDRE


def panels(values: Inexact[Array, "*batch time"]) -> Inexact[Array, "*batch panel stage"]:
    return values.reshape(*values.shape[:-1], values.shape[-1] // STAGES, STAGES)


def cumulative(
    values: Inexact[Array, "*batch time"], speed: Float[Array | np.ndarray, "*#batch time"]
) -> Inexact[Array, "*batch time"]:
    """The integral from 0 to every node. `speed` is dt per unit of a panel's own variable."""
    count = values.shape[-1] // STAGES
    if count <= 8 and isinstance(speed, np.ndarray) and speed.size == values.shape[-1]:
        earlier = np.kron(np.tri(count, k=-1), np.tile(INTEGRAL[-1], (STAGES, 1)))
        matrix = ((np.kron(np.eye(count), INTEGRAL) + earlier) * speed.ravel()).T
        if jnp.iscomplexobj(values):
            return jax.lax.complex(values.real @ matrix, values.imag @ matrix)
        return values @ matrix
    within = panels(values * like(speed, values)) @ jnp.asarray(INTEGRAL.T, values.dtype)
    totals = within[..., -1:]
    return (within + jnp.cumsum(totals, axis=-2) - totals).reshape(values.shape)


class Grid:
    """Nodes on (0, horizon]. The right end of every panel is a node."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges = edges
        self._logs = np.log1p(edges / OFFSET)
        self._widths = np.diff(self._logs)
        times = OFFSET * np.expm1(self._logs[:-1, None] + self._widths[:, None] * NODES)
        times[:, -1] = edges[1:]
        self.times = times.ravel()
        self.speed = ((times + OFFSET) * self._widths[:, None]).ravel()
        self.inside = np.repeat((edges[:-1] + edges[1:]) / 2, STAGES)
        """For each node, a time inside its panel: where to read a piecewise-constant function."""
        self.horizon = float(edges[-1])
        self.size = self.times.size

    def index(self, time: float) -> int:
        """The node at `time`, which must be a panel edge."""
        return int(np.argmin(np.abs(self.times - time)))

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The panel of each time, and the interpolation weights on that panel's nodes."""
        panel = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self._widths) - 1)
        return panel, basis((np.log1p(times / OFFSET) - self._logs[panel]) / self._widths[panel])

    def interpolation(self, times: np.ndarray) -> np.ndarray:
        """The matrix that takes values at the nodes to values at `times`."""
        panel, weights = self.locate(times)
        matrix = np.zeros((len(times), len(self._widths), STAGES))
        matrix[np.arange(len(times)), panel] = weights
        return matrix.reshape(len(times), self.size)

    def integration(self, start: np.ndarray, end: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """Weights for Σ_i ∫ f(t) dt over (start_i, end_i], or of (t − origin_i)·f(t) given an origin."""
        low = np.maximum(np.log1p(start / OFFSET)[:, None], self._logs[None, :-1])
        high = np.minimum(np.log1p(end / OFFSET)[:, None], self._logs[None, 1:])
        piece, panel = np.nonzero(high > low)
        low, high = low[piece, panel, None], high[piece, panel, None]
        nodes, weights = gauss(STAGES + 2)
        logs = low + (high - low) * nodes
        weights = weights * (high - low) / self._widths[panel, None]
        if origin is not None:
            weights = weights * (OFFSET * np.expm1(logs) - origin[piece, None])
        values = basis((logs - self._logs[panel, None]) / self._widths[panel, None])
        total = np.zeros((len(self._widths), STAGES))
        np.add.at(total, panel, np.einsum("pq,pqs->ps", weights, values))
        return total.ravel() * self.speed

    def up_to(self, time: float) -> np.ndarray:
        """Weights for the integral from 0 to `time`."""
        return self.integration(np.zeros(1), np.array([time]))

    def derivative(self, values: Float[Array, "*batch time"], start: float) -> Float[Array, "*batch time"]:
        """The time derivative of a continuous function that equals `start` at time 0."""
        split = panels(values)
        left = jnp.concatenate([jnp.full_like(split[..., :1, -1:], start), split[..., :-1, -1:]], axis=-2)
        return ((split - left) @ DERIVATIVE.T).reshape(values.shape) / like(self.speed, values)

    def roughness(self, values: Float[Array, "*batch time"]) -> Float[Array, ""]:
        """The largest top Legendre coefficient of any panel. Integrals err by about its square."""
        return jnp.max(jnp.abs(panels(values) @ _TO_LEGENDRE[-1]), initial=0.0)


def make_grid(breaks: Iterable[float], level: int = 0) -> Grid:
    """A grid with an edge at every break. Each level halves the panels, or below 0 doubles them."""
    return _grid(tuple(sorted({float(time) for time in breaks if time > 0})), level)


@functools.lru_cache(maxsize=256)
def _grid(breaks: tuple[float, ...], level: int) -> Grid:
    edges = [0.0]
    for start, end in itertools.pairwise((0.0, *breaks)):
        if end - start < 1e-9 and len(edges) > 1:
            edges[-1] = end
            continue
        low, high = np.log1p(np.array([start, end]) / OFFSET)
        count = int(np.ceil((high - low) / PANEL_WIDTH * 2.0**level))
        edges += [*OFFSET * np.expm1(np.linspace(low, high, count + 1)[1:-1]), end]
    if level > 1:  # very high intensities put their layer inside the first panel
        edges[1:1] = [edges[1] / 2.0**k for k in range(3 * (level - 1), 0, -1)]
    return Grid(np.array(edges))
