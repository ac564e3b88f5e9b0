# %% [markdown]
# # A new model in one file
#
# One factor Y decays, and jumps up by exponential amounts. Name i defaults at the rate βᵢ·Y. An affine model
# need only say how to take E[exp(−∫c·Y dt − d·Y)], from which the engine makes every product.

# %%
from typing import Any, ClassVar

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcredit as jc


class OneFactor(jc.AffineModel):
    kind: ClassVar[str] = "one_factor"

    beta: jax.Array = jc.parameter("name", per_regime=False)
    level: jax.Array = jc.parameter("model", per_regime=False)
    decay: jax.Array = jc.parameter("model", per_regime=False)
    jump_rate: jax.Array = jc.parameter("model", per_regime=False)
    jump_mean: jax.Array = jc.parameter("model", per_regime=False)

    @property
    def factor_decay(self) -> jax.Array:
        return self.decay[None]

    def killing(self, members: Any) -> Any:
        """The weight c on the factor, for each set of names that must all survive."""
        return members @ self.beta[:, None]

    def paying(self, sets: Any) -> Any:
        """The same for what their defaults pay."""
        return sets.loads @ self.beta[:, None]

    def exponents(self, c: Any, d: Any, times: Any) -> tuple[Any, Any]:
        """What the jumps add to the log of the transform each year, and what today's level adds."""
        loading = self.loading(c, d, times)
        return self.jump_rate * (1 / (1 + self.jump_mean * loading) - 1), -self.level * loading


# %% [markdown]
# It now prices, differentiates, sweeps and calibrates like any other. Rarer and larger jumps leave each
# name's mean intensity alone, but make several defaults more likely.

# %%
model = OneFactor(4, beta=[0.5, 1.0, 1.5, 2.0], level=0.02, decay=0.5, jump_rate=0.2, jump_mean=0.05)
baskets = {f"default {rank}": jc.Basket(5, rank=rank) for rank in (1, 2, 3)}
sizes = np.geomspace(0.02, 1.0, 12)
results = [jc.price(model.replace(jump_mean=size, jump_rate=0.01 / size), baskets) for size in sizes]
print(results[0])

# %%
figure, axes = plt.subplots(layout="constrained")
for key in baskets:
    axes.loglog(sizes, [1e4 * result[key].spread for result in results], label=key)
axes.set(xlabel="mean size of a jump", ylabel="spread (bp)")
axes.legend()
figure.savefig("new_model.png")
