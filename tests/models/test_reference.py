import json
from pathlib import Path

import numpy as np
import pytest

import jaxcredit as jc
from tests.marks import cases

FOLDER = Path(__file__).parents[1] / "reference"


def case(name):
    return jc.load_deal(FOLDER / f"{name}.toml"), json.loads((FOLDER / f"{name}.json").read_text())


def assert_agrees(found, right, relative, absolute):
    for product, figures in right.items():
        for key, value in figures.items():
            np.testing.assert_allclose(
                found[product][key], value, relative, absolute, err_msg=f"{product} {key}"
            )


@pytest.mark.parametrize(
    "name",
    cases(
        sorted(path.stem for path in FOLDER.glob("*.toml")), slow=["exposure_vasicek", "exposure_contagion"]
    ),
)
def test_prices(name):
    deal, right = case(name)
    figures = jc.price(deal.model, deal.products, method="exact").to_dict()
    assert_agrees(figures, right["price"], right.get("relative_tolerance", 1e-7), 1e-10)


@pytest.mark.parametrize(
    "name", ["vasicek_published", "vasicek_mixed", "contagion_good_start", "thinning_125_mixed"]
)
def test_derivatives(name):
    deal, right = case(name)
    products = {key: deal.products[key] for key in right["risk"]}
    paths = sorted({path for table in right["risk"].values() for path in table})
    assert_agrees(
        jc.sensitivities(deal.model, products, paths, layout=deal.layout).to_dict(), right["risk"], 1e-5, 1e-7
    )


@pytest.mark.parametrize("name", cases(["contagion_strong", "fgm_exact"], slow=["contagion_strong"]))
def test_simulation(name):
    deal, right = case(name)
    found = jc.price(deal.model, deal.products, method="simulation", paths=8000).to_dict()
    for product, figures in right["price"].items():
        for key, value in figures.items():
            assert abs(found[product][key] - value) < 4 * found[product]["standard_error"][key], (
                product,
                key,
            )
