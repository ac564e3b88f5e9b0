# %% [markdown]
# # A desk's day
#
# The day's curves and a blotter come as tables, which could as well be files. The curves are of
# 13 February 2014, from OpenGamma's OG-Platform test data. The trades are made up.

# %%
import datetime as dt

import matplotlib.pyplot as plt
import pandas as pd

import jaxcredit as jc

today = dt.date(2014, 2, 13)
curves = pd.DataFrame(
    {"name": ["AES", "Avis", "MGM"], "1Y bp": [28, 32, 31], "3Y bp": [89, 114, 131], "5Y bp": [187, 235, 253]}
)
blotter = pd.DataFrame(
    {
        "id": ["bought", "sold", "hedge"],
        "kind": ["standard_cds", "standard_cds", "standard_index"],
        "reference": ["AES", "MGM", None],
        "maturity": ["5Y", "3Y", "5Y"],
        "coupon_bp": [100, 500, 500],
        "notional": [1e7, -5e6, -9e6],
    }
)
deal = jc.load_deal(blotter, date=today, discount=0.02, quotes=curves)

# %% [markdown]
# The index is on all three names, and the totals look through it to them.

# %%
risk = jc.desk_risk(deal.model, deal.products, curves)
totals = risk.totals()
print(totals[["value", "cs01", "jump_to_default"]].round())

# %% [markdown]
# A scenario strips the moved quotes and prices every trade again.

# %%
scenarios = jc.ScenarioSet(
    ["spreads double", "rates up 1%", "Avis defaults"],
    name=[None, None, "Avis"],
    spread_factor=[2, 1, 1],
    rate=[0, 0.01, 0],
    default=[False, False, True],
)
gains = jc.revalue(deal.model, deal.products, scenarios, curves).total

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
totals[["cs01 1Y", "cs01 3Y", "cs01 5Y"]].dropna().plot.bar(ax=left, rot=0, ylabel="gain from 1 bp more")
right.bar(list(gains), [gain / 1000 for gain in gains.values()])
right.set(ylabel="the book's gain, in thousands")
figure.savefig("desk_day.png")
