"""Shock rates that step in time, and shocks with a recovery of their own."""

import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxcredit as jc

GENERATOR = np.array([[-0.4, 0.4], [0.8, -0.8]])
STEPS = np.array([[0.05, 0.2], [0.3, 0.1]])


def shocks(names, big=0.7, **changes):
    terms = {
        "shock_rates": {"big": jc.Piecewise([2, 5], STEPS), "small": jc.Piecewise([3, 5], [0.2, 0.4])},
        "hit_probability": {"big": big, "small": 0.1},
        "shock_recovery": {"big": 0.1},
        "intensity": 0.02,
        "regimes": jc.Regimes(GENERATOR, [0.7, 0.3]),
    }
    return jc.CommonShock(names, **terms | changes)


def enumerated(hits, losses):
    """At 5 years, the chance of each fate of each name: alive, lost as usual, or lost to a big shock."""
    fates = list(itertools.product(range(3), repeat=len(hits)))

    def shock(chances, fate):
        total = np.ones((1, 1))
        for p in chances:
            total = np.kron(total, np.eye(3) + p * np.outer([1, 0, 0], np.eye(3)[fate] - [1, 0, 0]))
        return total - np.eye(len(fates))

    alone = sum(0.02 * shock(row, 1) for row in np.eye(len(hits)))
    law = np.kron([0.7, 0.3], np.eye(len(fates))[0])
    for years, big, small in ((2, STEPS[:, 0], 0.2), (1, STEPS[:, 1], 0.2), (2, STEPS[:, 1], 0.4)):
        rates = np.kron(GENERATOR, np.eye(len(fates))) + np.kron(np.diag(big), shock(hits, 2))
        law = law @ expm(years * (rates + np.kron(np.eye(2), alone + small * shock([0.1] * len(hits), 1))))
    each = np.array([[(0, losses[i], 0.9)[x] for i, x in enumerate(fate)] for fate in fates])
    return law.reshape(2, -1).sum(0), each


@pytest.mark.parametrize(
    ("hits", "recovery"), [([0.7] * 4, [0.4] * 4), ([0.7, 0.5, 1.0], [0.4, 0.25, 0.5])], ids=["equal", "not"]
)
def test_prices_match_the_whole_markov_chain(hits, recovery):
    model, count = shocks(jc.Names(len(hits), recovery), hits), len(hits)
    law, losses = enumerated(hits, 1 - np.array(recovery))
    baskets = [jc.Basket(5, rank=rank + 1) for rank in range(count)]
    products = [jc.Tranche(5, 0.2, 0.7), jc.Index(5), jc.Cds(5, "N2"), *baskets]
    tranche, index, cds, *ranks = (
        x.protection_leg for x in jc.price(model, products, method="exact").values()
    )
    assert tranche == pytest.approx(law @ np.clip(losses.mean(1) - 0.2, 0, 0.5) / 0.5, rel=1e-8)
    assert index == pytest.approx(law @ losses.mean(1), rel=1e-8)
    assert cds == pytest.approx(law @ losses[:, 1], rel=1e-8)
    assert sum(ranks) == pytest.approx(law @ losses.sum(1), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("big", [0.7, np.linspace(0.4, 0.9, 9)], ids=["equal", "not"])
def test_every_product_agrees_with_simulation(big):
    model = shocks(jc.Names(9, hazard=0.01), big, discount=[0.02, 0.05])
    products = [
        jc.Tranche(4, 0.3, 0.8),
        jc.Index(5),
        jc.Basket(5, rank=4, seller="N9"),
        jc.Bond(5, "N1", coupon=0.05),
    ]
    exact, drawn = (jc.price(model, products, method=way, paths=8000) for way in ("exact", "simulation"))
    for key, result in exact.items():
        assert (
            abs(result.spread - drawn[key].spread)
            < 4 * drawn[key].standard_error.spread
            < 0.1 * result.spread
        )


def test_a_saved_deal_keeps_them_and_paths_reach_them(tmp_path):
    model, tranche = shocks(6), jc.Tranche(5, 0.3, 0.8)
    jc.save_deal(tmp_path / "deal.toml", model)
    loaded = jc.load_deal(tmp_path / "deal.toml").model
    assert jax.tree.all(jax.tree.map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(model)))
    paths = ["model.shock_rates.big[1][0]", "model.shock_rates.small[1]", "model.shock_recovery.big"]
    slopes = jc.sensitivities(loaded, tranche, wrt=paths).to_frame()

    def moved(step):
        rates = model.shock_rates
        big, small = STEPS + step * np.array([[0, 0], [1, 0]]), [0.2, 0.4 + step]
        changes = [
            {"shock_rates": rates | {"big": jc.Piecewise([2, 5], big)}},
            {"shock_rates": rates | {"small": jc.Piecewise([3, 5], small)}},
            {"shock_recovery": {"big": 0.1 + step}},
        ]
        return np.array([jc.price(model.replace(**change), tranche).spread for change in changes])

    np.testing.assert_allclose(
        slopes.loc[paths].to_numpy().ravel(), (moved(1e-5) - moved(-1e-5)) / 2e-5, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shock_recovery": {"bigg": 0.1}}, "unknown shock group"),
        ({"shock_recovery": {"big": 1.5}}, "from 0 to 1"),
        ({"regimes": None}, "2 rows of rates for 1 regime"),
    ],
)
def test_bad_terms_are_refused(changes, message):
    with pytest.raises(jc.InputError, match=message):
        shocks(3, **changes)
