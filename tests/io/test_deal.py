import copy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.io.files import atomic
from tests.examples import KINDS, PRODUCTS, REGIMES, example

DEAL = {
    "regimes": {"generator": [[-0.3, 0.3], [0.3, -0.3]], "initial": [1, 0]},
    "model": {"kind": "shot_noise"},
    "name": [{"id": "N", "count": 3, "intensity": 0.01, "decay": 1.0}],
    "product": [{"id": "p", "kind": "basket", "maturity": 5}],
}


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_deal_opens_whole(kind, tmp_path):
    model = example(kind, regimes=REGIMES)
    jc.save_deal(tmp_path / "deal.toml", model, PRODUCTS)
    deal = jc.load_deal(tmp_path / "deal.toml")
    assert_same(deal.model, model)
    assert [product.queries(model.names) for product in deal.products.values()] == [
        p.queries(model.names) for p in PRODUCTS.values()
    ]


def test_a_file_of_format_1_opens():
    deal = jc.load_deal(Path(__file__).with_name("format_1.toml"))
    assert deal.model.names.ids == ("A", "B")
    assert np.asarray(deal.model.names.hazard.rates).tolist() == [[0.01, 0.02], [0.03, 0.04]]
    assert deal.products["trade"].schedule.maturity == 1875 / 365


@pytest.mark.parametrize(
    ("table", "key", "value", "message"),
    [
        ("name", "decai", 1.0, "unknown key 'decai'; did you mean 'decay'"),
        ("name", "intensity", [0.1, 0.2, 0.3], "intensity has 3 values for 2 regime"),
        ("name", "decay", float("nan"), "decay is nan; give a finite number"),
        ("name", "recovery", True, "recovery is True; give a number"),
        ("regimes", "generator", [[-0.3, 0.2], [0.3, -0.3]], "row 0 sums to -0.1, not 0; set"),
        ("model", "fgm_theta", -0.9, "fgm_theta is -0.9.*give -0.333333 to 1"),
        ("product", "rank", 4, "rank is 4, but there are 3 references"),
        ("product", "seller", "N7", "unknown name 'N7'"),
    ],
)
def test_a_bad_deal_names_the_key_and_the_remedy(table, key, value, message):
    deal = copy.deepcopy(DEAL)
    (deal[table][0] if table in ("name", "product") else deal[table])[key] = value
    with pytest.raises(jc.InputError, match=message):
        jc.load_deal(deal)


def test_a_matrix_that_is_no_correlation_matrix_is_refused():
    with pytest.raises(jc.InputError, match="not positive semi-definite"):
        example("vasicek").replace(correlation=1.9 * np.eye(4) - 0.9)


def test_files_merge_and_a_pool_comes_from_a_table(tmp_path):
    (tmp_path / "pool.csv").write_text("Ticker;Recovery (%);hit_probability\nA;40;0,01\nB;25;0,02\n")
    (tmp_path / "names.toml").write_text('[[name]]\nfile = "pool.csv"\n')
    deal = jc.load_deal(
        tmp_path / "names.toml",
        {"model": {"kind": "thinning", "intensity": 1, "mean_reversion": 1, "long_run": 1}},
    )
    assert (deal.model.names.recovery.tolist(), deal.model.hit_probability.tolist()) == (
        [0.4, 0.25],
        [0.01, 0.02],
    )


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "x").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "x") as temporary:
        temporary.write_text("ne")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
