"""Saved base correlations keep their pool when a wider file of quotes supplies the names."""

import json
from pathlib import Path

import pytest

from jaxcredit.cli.main import main

pytestmark = pytest.mark.slow
MARKET = "--date 2024-05-02 --rate 0.03"


def test_more_quotes_do_not_move_a_tranche(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    own = "name,5Y bp\nA,100\nB,150\nC,200\nD,250\n"
    Path("own.csv").write_text(own)
    Path("wide.csv").write_text(own + "E,900\nF,1200\n")
    Path("tranches.csv").write_text(
        "tenor,attachment,detachment,running_bp,upfront_pct\n5Y,0,0.15,500,15\n5Y,0.15,0.3,100,7\n"
    )
    Path("book.csv").write_text(
        "id,kind,maturity,attachment,detachment,coupon,references\nt,standard_tranche,5Y,0.15,0.3,0.01,A;B;C;D\n"
    )
    stripping = (
        f"calibrate own.csv --tranches tranches.csv --base-correlation --traded {MARKET} --out skew.toml"
    )
    assert main(stripping.split()) == 0
    capsys.readouterr()
    assert main(f"price skew.toml book.csv --quotes wide.csv {MARKET} --json".split()) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["t"]["price"] == pytest.approx(93, abs=1e-5)
    assert "the quotes add" not in printed.err

    Path("skew.toml").write_text(
        Path("skew.toml").read_text().replace(', references = ["A", "B", "C", "D"]', "")
    )
    assert main(f"price skew.toml book.csv --quotes wide.csv {MARKET} --json".split()) == 0
    assert "the quotes add 2 name(s) to the model's 4" in capsys.readouterr().err
