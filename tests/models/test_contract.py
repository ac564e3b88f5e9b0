"""What holds for every model."""

import functools

import numpy as np
import pytest

import jaxcredit as jc
from tests.examples import KINDS, PRODUCTS, REGIMES, example, flat
from tests.marks import cases

every_model = pytest.mark.parametrize("kind", KINDS)


@functools.cache
def pricer(kind):
    return jc.Pricer(example(kind), PRODUCTS, method="exact")


@pytest.mark.parametrize(
    "kind",
    cases(KINDS, slow=set(KINDS) - {"common_shock"}),
)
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
