"""What each coordinate of a fit stands for, and where a search starts."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxcredit.calibration.space import Block, Space
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.fitting import Rule

STEPS = "shock rates that step at the quoted maturities"


@dataclass(frozen=True)
class Coordinates:
    """`rules` go with the space's blocks. `held` says why each parameter that never moves is held.

    The first `bases` coordinates belong to no block: they scale the names' quotes.
    """

    space: Space
    rules: tuple[Rule, ...]
    ids: tuple[str, ...]
    held: dict[str, str]
    bases: int

    def _pairs(self) -> list[tuple[Block, Rule]]:
        return list(zip(self.space.blocks, self.rules, strict=True))

    def starts(self, count: int, seed: int, given: bool) -> Float[np.ndarray, "start free"]:
        """The usual or `given` one; with regimes, a passing stress and a rare, severe one; then random."""
        points = np.random.default_rng(seed).normal(size=(max(count, 3), self.space.size))
        switching = self.space.template.regimes.count > 1 and not given
        points[: 3 if switching else 1], points[:, : self.bases] = 0, 0
        for block, rule in self._pairs():
            origin, index = block.origin, block.index
            points[:, [] if block.steps is None else block.steps] = 0
            if not switching:
                continue
            if block.key == "regimes.generator":
                passing = np.where(np.tri(len(origin), dtype=bool), -1.0, 2.0)
                severe = np.full(origin.shape, -3.0)
            else:
                swapped = (
                    np.flip(origin, 0 if rule.stepped else -1) if isinstance(rule.start, tuple) else origin
                )
                passing, severe = swapped - origin, origin - swapped
            points[1:3, index[index >= 0]] = passing[index >= 0], severe[index >= 0]
        return points[:count]

    def freedoms(self) -> dict[str, Bool[np.ndarray, "free"]]:
        """The coordinates that move only if the quotes need them, in the order in which they are tried."""
        by_freedom: dict[str, list] = {STEPS: []}
        for block, rule in self._pairs():
            by_freedom[STEPS] += block.steps.tolist() if rule.stepped and block.steps is not None else []
            by_freedom |= {rule.key: block.index[block.index >= 0].tolist()} if rule.spare else {}
        return {key: np.isin(np.arange(self.space.size), own) for key, own in by_freedom.items() if own}

    def without(self, model: Any, unused: list[str]) -> Any:
        """The same model, written without the freedoms that were not used."""

        def level(node: Any) -> Any:
            return np.asarray(node.rates)[:, 0].squeeze() if isinstance(node, Piecewise) else node

        changes: dict[str, Any] = {key.split(".")[1]: None for key in unused if key != STEPS}
        for field in {rule.key.split(".")[1] for rule in self.rules if rule.stepped and STEPS in unused}:
            changes[field] = jax.tree.map(
                level, getattr(model, field), is_leaf=lambda x: isinstance(x, Piecewise)
            )
        return model.replace(**changes) if changes else model

    def labels(self) -> list[str]:
        """The path of each coordinate."""
        paths = ["the basis"] * self.space.size
        for block in self.space.blocks:
            stepped = block.steps is not None
            for cell in np.argwhere(block.index >= 0).tolist()[::-1]:
                at, key = int(block.index[tuple(cell)]), block.key
                if key.startswith("name."):
                    row = cell.pop(0)
                    key = f"name.{'*' if at < self.space.shared else self.ids[row]}.{key[5:]}"
                paths[at] = key + "".join(f"[{i}]" for i in cell[stepped and len(block.index) == 1 :])
            for piece, at in enumerate([] if block.steps is None else block.steps.tolist(), 1):
                paths[at] = f"{block.key}{'[0]' * (len(block.index) > 1)}[{piece}]"
        return paths

    def at_bounds(self, theta: Float[np.ndarray, "*batch free"]) -> Bool[np.ndarray, "*batch free"]:
        """Which coordinates have gone past the point where a soft bound takes over."""
        origin, low, high = np.repeat([[0.0], [-np.inf], [np.inf]], self.space.size, axis=1)
        for block in self.space.blocks:
            at = block.index[block.index >= 0]
            origin[at], (low[at], high[at]) = block.origin[block.index >= 0], block.limits()
        return (origin + theta < low) | (origin + theta > high)
