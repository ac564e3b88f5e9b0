import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxcredit as jc
from benchmarks.peers import baskets, shot_noise
from benchmarks.rows.baskets import W1, model, parameter_sets
from benchmarks.rows.shot_noise import DONG, KAPPA, contagion_model
from tests.examples import example


def test_w1_matches_a_quadrature_of_the_papers_formulas():
    sets = parameter_sets(2)
    for row in range(2):
        found = jc.price(model({key: value[row] for key, value in sets.items()}), W1)
        assert found.spread == pytest.approx(baskets.scipy_w1(sets, row, 5.0), rel=1e-9)


def test_the_contagion_cds_matches_an_adaptive_solver():
    assert jc.price(contagion_model(3.0), KAPPA).spread == pytest.approx(
        shot_noise.contagion_cds(DONG | {"decay": 3.0}, 5.0), rel=1e-7
    )


@pytest.mark.parametrize(
    ("law", "laplace"),
    [
        ({"jump_law": "gamma", "jump_shape": 3.0}, lambda x: (1 + x / 3) ** -3),
        ({"jump_law": "constant"}, lambda x: np.exp(-x)),
    ],
)
def test_jump_laws_at_extreme_decays_and_maturities(law, laplace):
    pricer = None
    for decay in (1e-6, 1.0, 50.0):
        one = jc.ShotNoise(
            1, intensity=0.01, decay=decay, shock_rate=0.3, jump_mean=0.02, discount=-0.01, **law
        )
        pricer = pricer or jc.Pricer(one, [jc.Survival(1 / 365), jc.Survival(30)])
        for found, end in zip(pricer(one).values(), (1 / 365, 30), strict=True):
            area = quad(
                lambda t, d=decay: laplace(-0.02 * np.expm1(-d * t) / d) - 1,
                0,
                end,
                points=[end / 300],
                epsabs=1e-14,
            )[0]
            assert found.probability == pytest.approx(
                np.exp(0.3 * area + 0.01 * np.expm1(-decay * end) / decay), rel=1e-10
            )


def test_hit_probabilities_may_change_with_time():
    hits = {"all": jc.Piecewise([1.0, 5.0], [0.1, 0.4])}
    found = jc.price(
        jc.CommonShock(30, shock_rates={"all": 0.2}, hit_probability=hits),
        [jc.DefaultCount(3), jc.Survival(3)],
    )
    assert found["default_count"].mean == pytest.approx(-30 * np.expm1(-0.2 * 0.9), rel=1e-10)
    none = np.exp(-0.2 * (3 - 0.9**30 - 2 * 0.6**30))
    assert (found["survival"].probability, found["default_count"].probabilities[0]) == pytest.approx(
        (none, none), rel=1e-10
    )


def test_default_densities_integrate_to_the_count_law():
    nodes, weights = np.polynomial.legendre.leggauss(6)
    vasicek = example("vasicek")
    found, law = (
        jc.default_densities(vasicek, (nodes + 1) / 2),
        jc.price(vasicek, jc.DefaultCount(1)).probabilities,
    )
    assert np.asarray(found.first).sum(0) @ weights / 2 == pytest.approx(1 - law[0], rel=1e-8)
    assert np.asarray(found.first_two).sum((0, 1)) @ weights / 2 == pytest.approx(
        1 - law[0] - law[1], rel=1e-8
    )


def test_the_copula_matches_hulls_examples():
    """Hull, Options, Futures, and Other Derivatives. He puts defaults in the middle of each period."""
    pool = jc.GaussianCopula(jc.Names(125, hazard=0.0083), correlation=0.15, discount=0.035)
    basket = jc.GaussianCopula(jc.Names(10, hazard=0.02), correlation=0.3, discount=0.05)
    assert jc.price(pool, jc.Tranche(5, 0.03, 0.06)).spread * 1e4 == pytest.approx(348, abs=0.5)
    assert jc.price(basket, jc.Basket(5, rank=3, frequency=1)).spread * 1e4 == pytest.approx(153, abs=0.5)


def test_a_general_elasticity_is_simulated_with_its_step_bias():
    exact = example("cev")
    general = exact.replace(elasticity=np.array(0.5), correlation=0.0)
    found = jc.price(general, jc.Basket(3), paths=8000)
    assert found.method == "simulation"
    assert abs(found.spread - jc.price(exact, jc.Basket(3)).spread) < 4 * found.standard_error.spread
    assert 0 < abs(found.step_bias.spread) < 1e-3 * found.spread


@pytest.mark.slow
def test_contagion_among_three_names_is_exact_for_the_first_default_only():
    calm = jc.ShotNoise(3, intensity=0.1, decay=1.0, common_shock_rate=0.5, jump_mean=0.2)
    products = {"first": jc.Basket(3), "second": jc.Basket(3, rank=2)}
    before, after = jc.price(calm, products), jc.price(calm.replace(contagion=0.5), products, paths=4000)
    assert (after["first"].method, after["second"].method) == ("exact", "simulation")
    assert after["first"].spread == pytest.approx(before["first"].spread, rel=1e-9)
    assert after["second"].spread > before["second"].spread + 4 * after["second"].standard_error.spread


def test_a_rising_survival_curve_is_warned_of():
    wild = jc.Vasicek(["A"], intensity=0.01, mean_reversion=0.1, long_run=0.01, volatility=0.1)
    with pytest.warns(jc.ModelWarning) as caught:
        found = jc.price(wild, jc.Survival(10))
    assert "survival curve of A rises" in str(caught[0].message)
    assert "negative" in found.status
    assert jax.numpy.isnan(found.probability)
