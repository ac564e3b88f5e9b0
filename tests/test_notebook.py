"""Tables in memory, printing, and arguments of the wrong kind."""

import datetime as dt
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxcredit as jc
from tests.examples import KINDS, PRODUCTS, REGIMES, TODAY, example

JOBS = Path(__file__).parents[1] / "calibration"
LIBRARIES = {
    "pandas": pd.read_csv,
    "polars": pl.read_csv,
    "lazy": pl.scan_csv,
    "arrow": lambda path: pa.Table.from_pandas(pd.read_csv(path)),
}


@pytest.mark.parametrize("read", LIBRARIES.values(), ids=LIBRARIES)
def test_a_table_reads_as_its_file_does(read):
    curves, tranches, trades = (JOBS / name for name in ("curves.csv", "itraxx.csv", "trades.csv"))
    assert jc.read_curves(read(curves)).to_frame().equals(jc.read_curves(curves).to_frame())
    assert jc.read_tranches(read(tranches)) == jc.read_tranches(tranches)
    moves = JOBS / "scenarios.csv"
    assert jc.read_scenarios(read(moves)).to_frame().equals(jc.read_scenarios(moves).to_frame())
    deals = (jc.load_deal(f(trades), date=TODAY - dt.timedelta(3700), quotes=f(curves)) for f in (read, str))
    assert dict(next(deals).products) == dict(next(deals).products)


def test_a_pandas_index_is_a_column_and_a_bad_cell_is_placed():
    history = pd.DataFrame(
        {"A": [100.0, 110.0], "B": [50.0, np.nan]}, pd.to_datetime(["2024-05-01", "2024-05-02"])
    )
    curves = jc.read_curves(history, tenor="5Y")
    assert (curves.names[:2], curves.dates[1], curves.spreads[1, 0]) == (("A", "A"), TODAY, 0.011)
    wide = pd.DataFrame([[50, 100], [70, "x"]], ["A", "B"], [1, 5])
    with pytest.raises(jc.InputError, match="the table: row 3, column '5'"):
        jc.read_curves(wide)
    assert jc.calibrate("hazard", wide[:1], discount=pd.DataFrame({"tenor": [5], "factor": [0.8]})).ok


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_shows_its_values(kind):
    model = example(kind, regimes=REGIMES)
    recovery = f"{float(model.names.recovery[0]):.6g}"
    assert all(recovery in text and "0.7" in text for text in (repr(model), model._repr_html_()))
    jax.jit(lambda traced: print(traced, traced._repr_html_()))(model)


def test_users_text_stays_text_in_a_notebook():
    model, cds = jc.Hazard(["<b>"], hazard=0.02), jc.Cds(5, "<b>", id="<b>")
    curves = jc.Curves(["<b>"], [1, 5], [[0.01, 0.02]])
    shown = [model, cds, jc.price(model, [cds]), curves, jc.bootstrap(curves), jc.calibrate("hazard", curves)]
    for html in (each._repr_html_() for each in shown):
        assert "<table" in html and "&lt;b&gt;" in html and "<b>" not in html
    assert repr(PRODUCTS["equity"]) == "Tranche(maturity=3, attachment=0, detachment=0.2)"


def test_every_model_takes_the_arguments_of_its_names():
    model = jc.Vasicek(
        2, recovery=[0.3, 0.5], hazard=0.01, intensity=0.1, mean_reversion=1, long_run=0.1, volatility=0
    )
    assert (model.names.recovery.tolist(), model.names.hazard.tolist()) == ([0.3, 0.5], [0.01, 0.01])
    assert jc.Hazard(names=["A"], hazard=0.02).names.ids == ("A",)


MODEL, CDS = jc.Hazard(["A"], hazard=0.02), jc.Cds(5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.price(CDS, MODEL), "the model comes first"),
        (lambda: jc.price(jc.Hazard, CDS), "the class Hazard"),
        (lambda: jc.price(jc.Deal(MODEL), CDS), "has one as its `model`"),
        (lambda: jc.price(MODEL, pd.DataFrame({"kind": ["cds"]})), "load_deal reads a table"),
        (lambda: jc.sensitivities(CDS, MODEL), "the model comes first"),
        (lambda: jc.sweep(MODEL, CDS, ["name.A.hazard"]), "a dictionary of parameter paths"),
        (lambda: jc.desk_risk(CDS, MODEL), "the model comes first"),
        (lambda: jc.calibrate(jc.Curves(["A"], [5], 0.01), "hazard"), "a kind such as"),
        (lambda: jc.calibrate("hazard", np.ones((2, 2))), "a Curves, a file's path"),
        (lambda: jc.calibrate("hazard", None, [jc.Tranche(5, 0, 0.1)]), "a list of TrancheQuote"),
        (lambda: jc.read_curves([1, 2]), "a pandas, Polars or Arrow table"),
        (lambda: jc.load_deal(MODEL), "a file's path"),
        (lambda: jc.save_deal(MODEL, "deal.toml"), "path first"),
        (lambda: jc.Hazard(["A"], hazard=0.02, regimes=2), r"Regimes\(generator"),
        (lambda: jc.Hazard(jc.Names(1), hazard=0.02), "beside a Names"),
        (lambda: jc.Hazard(0.02), "a list of ids"),
    ],
)
def test_a_wrong_kind_of_argument_says_what_was_expected(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
