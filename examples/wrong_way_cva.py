# %% [markdown]
# # Wrong-way CVA
#
# We buy protection on a company from a bank. The CVA is what the bank's default is expected to cost us.
# If one shock can default both, the protection is worth most just when the bank fails: wrong-way risk.

# %%
import matplotlib.pyplot as plt
import numpy as np

import jaxcredit as jc


def market(joint: float) -> jc.CommonShock:
    """Both names keep their curves, whatever the rate of joint default."""
    return jc.CommonShock(
        ["company", "bank"],
        intensity=np.array([[0.015, 0.08], [0.008, 0.03]]) - joint,
        shock_rates={"both": joint},
        hit_probability={"both": 1.0},
        regimes=jc.Regimes([[-0.15, 0.15], [0.4, -0.4]], [1, 0]),
        discount=0.03,
    )


protection = jc.Cds(5, "company", coupon=0.0125, notional=1e7)
netting_set = jc.NettingSet([protection], counterparty="bank")
rates = np.linspace(0.0, 0.006, 7)
results = [jc.price(market(rate), netting_set) for rate in rates]
print(results[-1])

# %% [markdown]
# `cva_independent` keeps each name's own risk and cuts the tie between them, so the gap to `cva` is the
# wrong-way risk. Some is there even with no joint default, as both names suffer in the stressed regime.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(100 * rates, [result.cva for result in results], label="cva")
left.plot(100 * rates, [result.cva_independent for result in results], label="cva_independent")
left.set(xlabel="joint defaults, % a year", ylim=0)
right.plot(results[0].times, results[0].expected_exposure, label="expected exposure")
right.plot(results[0].times, results[0].potential_exposure, "--", label="potential exposure, 95%")
right.set(xlabel="years")
left.legend()
right.legend()
figure.savefig("wrong_way_cva.png")
