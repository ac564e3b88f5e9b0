"""`--report`, as text. `make test-report` opens the pages in a browser."""

import hashlib
import html
import json
import re
from pathlib import Path

import pandas as pd
import pytest

from jaxcredit.cli.main import main
from tests.cli.pages import COMMANDS, MARKET, MARKUP, write_inputs


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_page_records_its_inputs_and_keeps_text_as_text(name):
    assert main([*COMMANDS[name].split(), "--report", "page.html"]) == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert html.escape(MARKUP) in page and MARKUP not in page
    assert hashlib.sha256(Path("curves.csv").read_bytes()).hexdigest() in page
    assert all(text in page for text in ("was read as a row a name", "are ok.", "jaxlib", "data:image/png"))
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))


def test_a_long_book_shows_what_failed_and_what_is_largest():
    write_inputs(1000)
    Path("trades.csv").write_text(
        Path("trades.csv").read_text() + "\nold,standard_cds,B $x$,2020-06-20,0.01,1"
    )
    assert main([*COMMANDS["desk"].split(), "--report", "page.html"]) == 1
    page = Path("page.html").read_text(encoding="utf-8")
    assert "300 of 1,001 rows: 1 that failed" in page and "matured" in page and "&gt;998<" in page


def test_a_report_never_replaces_an_input(capsys):
    assert main([*COMMANDS["price"].split(), "--report", "trades.csv"]) == 2
    assert "is also an input" in capsys.readouterr().err and not Path("prices.csv").exists()


def test_scenarios_as_json_and_as_a_table(capsys):
    assert main([*COMMANDS["desk"].split(), "--json"]) == 0
    lines = json.loads(capsys.readouterr().out).values()
    gains = [line["scenarios"][MARKUP] for line in lines]
    assert gains == pytest.approx([10 * line["cs01"] for line in lines], rel=0.01)
    assert pd.read_csv("gains.csv")[MARKUP].tolist() == pytest.approx([*gains, sum(gains)])


@pytest.mark.slow
def test_risk_reaches_the_quotes_through_a_dynamic_models_fit(capsys):
    Path("curves.csv").write_text("name,1Y,5Y\nA,100,150\nC,60,90\n")
    Path("trades.csv").write_text(
        "id,kind,reference,maturity,coupon,notional,counterparty\nt,standard_cds,A,5Y,0.01,1e7,C\n"
    )
    assert (
        main(
            f"calibrate curves.csv --model common_shock --exact --standard {MARKET[19:]} --out m.toml".split()
        )
        == 0
    )
    capsys.readouterr()
    assert main(f"risk m.toml trades.csv {MARKET} --figure cva --json".split()) == 0
    hedges = json.loads(capsys.readouterr().out)
    assert main(f"risk trades.csv {MARKET} --json".split()) == 0
    cs01 = json.loads(capsys.readouterr().out)["t"]["bucketed_cs01"]["5Y"]
    assert hedges["t"]["curves"]["A"][1] == pytest.approx(1e4 * cs01, rel=1e-3)
    assert min(row[1] for row in hedges["netting set C"]["curves"].values()) > 0
