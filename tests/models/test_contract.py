"""What holds for every model."""

import functools

import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.engines.plan import make_plan
from jaxcredit.engines.pricer import evaluate
from tests.examples import KINDS, PRODUCTS, REGIMES, example, flat

every_model = pytest.mark.parametrize("kind", KINDS)


@functools.cache
def pricer(kind):
    return jc.Pricer(example(kind), PRODUCTS, method="exact")


@every_model
def test_laws_and_simulation(kind):
    for seed in range(20):
        found = pricer(kind)(example(kind, seed))
        law, pair = np.asarray(found["count"].probabilities), np.array(found["pair"].figures[:4])
        assert min(law.min(), pair.min()) > 0
        assert (law.sum(), pair.sum()) == pytest.approx((1, 1), abs=1e-12)
        assert found["first"].spread > found["second"].spread > 0
        assert found["equity"].spread > found["index"].spread > found["senior"].spread > 0
        parts = 0.2 * found["equity"].protection_leg + 0.8 * found["senior"].protection_leg
        assert parts == pytest.approx(float(found["index"].protection_leg), rel=1e-9)
    simulated = jc.price(example(kind), PRODUCTS, method="simulation", paths=8000)
    gaps = np.abs(flat(simulated) - flat(pricer(kind)(example(kind))))
    assert (gaps <= 4 * flat(simulated, "standard_error") + 1e-8).all()


@every_model
def test_name_order_and_identical_regimes_change_nothing(kind):
    products = {key: PRODUCTS[key] for key in ("cds", "second")}
    shuffled = example(kind, order=(2, 0, 3, 1), regimes=REGIMES, stress=1.0)
    np.testing.assert_allclose(
        flat(jc.price(shuffled, products)), flat(jc.price(example(kind), products)), rtol=1e-9
    )


@every_model
@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_prices_and_gradients_lower_for_cuda(kind, method):
    """Lowering fails on any host callback."""
    model = example(kind, regimes=REGIMES if kind == "shot_noise" else None)
    plan = make_plan(model, [model], list(PRODUCTS.values()), method, paths=256)

    def total(model):
        output = evaluate(model, plan, 0)
        results = (*output.exact, *output.simulation, *output.books.values())
        return sum(leaf.sum() for result in results for leaf in jax.tree.leaves(result.figures))

    text = jax.jit(jax.value_and_grad(total)).trace(model).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
