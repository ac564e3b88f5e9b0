# %% [markdown]
# # A basket bought from two sellers
#
# The basket pays at the first default among some references. Half of it is bought from C and half from D,
# and either seller may default first. W₁ is the fair spread of C's half. This is the setting of Chen & Xing,
# "Basket Credit Default Swap Pricing with Two Defaultable Counterparties".

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcredit as jc

model = jc.Vasicek(
    ["B1", "B2", "C", "D"],
    intensity=0.1,
    mean_reversion=0.5,
    long_run=0.1,
    volatility=0.05,
    correlation=0.3,
    discount=0.05,
)
basket = jc.Basket(5, ["B1", "B2"], seller="C", co_sellers=["D"], frequency="continuous")
print(jc.price(model, basket))

# %% [markdown]
# A model's gradient is a model too, so ∂W₁/∂λⱼ for every name j is its `intensity`. `vmap` takes it at
# many levels of those intensities at once.

# %%
pricer = jc.Pricer(model, basket)


def spread(model: jc.Model) -> jax.Array:
    return pricer(model).spread


def deltas(level: jax.Array) -> jax.Array:
    gradient: jc.Vasicek = jax.grad(spread)(model.replace(intensity=level))
    return gradient.intensity


levels = np.linspace(0.02, 0.3, 30)
slopes = jc.batched(deltas)(levels)

# %% [markdown]
# A riskier reference makes the protection dearer. The seller matters far less, as its default stops the
# premium too, and the other seller not at all. `convention="chen_xing"` takes the paper's own premium leg.

# %%
figure, axes = plt.subplots(layout="constrained")
axes.plot(levels, slopes[:, np.array([0, 2, 3])], label=["a reference", "the seller C", "the other seller D"])
axes.set(xlabel="every name's intensity today", ylabel="∂W₁/∂λⱼ")
axes.legend()
figure.savefig("two_seller_basket.png")
