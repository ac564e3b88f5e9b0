# %% [markdown]
# # A term structure of tranches, and its hedges
#
# One model of common shocks is fitted to three tranches and the index at two maturities. The quotes are
# made up, on a pool of 25 equal names.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import jaxcredit as jc

quotes = pd.DataFrame(
    {
        "tenor": 4 * ["5Y"] + 4 * ["7Y"],
        "tranche": 2 * ["0-5", "5-15", "15-30", "index"],
        "running_bp": [800, 140, 50, 62, 930, 215, 75, 78],
    }
)
fit = jc.calibrate("common_shock", tranches=quotes, names=25, discount=0.035)
print(fit.to_frame())
print("The quotes needed:", fit.days[0]["freedom"])

# %% [markdown]
# The model now prices a tranche that is not quoted. Its hedges say how its value follows each quote once the
# whole model has been fitted again. They come from differentiating the optimum, with no bumping.

# %%
bespoke = jc.Tranche(6, 0.03, 0.10, coupon=0.03, notional=1e7, id="bespoke")
hedges = fit.hedges(bespoke)["bespoke"]["tranches"]
per_basis_point = {quote: slopes["running"] / 1e4 for quote, slopes in hedges.items()}

# %%
figure, axes = plt.subplots(layout="constrained")
axes.barh(list(per_basis_point), list(per_basis_point.values()))
axes.invert_yaxis()
axes.set(title="10 million of six-year 3–10% protection", xlabel="gain from 1 bp more on the quote")
figure.savefig("tranche_term_structure.png")
