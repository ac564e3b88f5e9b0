"""The error of float32 for each product: the worst over the models, against float64.

The relative error of a figure below 0.01 is taken on 0.01.
"""

import json
import os
import subprocess
import sys
from typing import Any

import numpy as np

import jaxcredit as jc
from benchmarks.rows import tranches
from tests.examples import KINDS, PRODUCTS, REGIMES, example


def _headlines() -> dict[str, list[float]]:
    headlines: dict[str, list[float]] = {}
    for kind in KINDS:
        for key, result in jc.price(
            example(kind, regimes=REGIMES if kind == "shot_noise" else None), PRODUCTS
        ).items():
            headlines.setdefault(PRODUCTS[key].kind, []).append(
                float(getattr(result, PRODUCTS[key].headline))
            )
    for model in (tranches.thinning, tranches.copula):
        results = jc.price(model(tranches.hazards(1)[0]), tranches.TRANCHES)
        headlines.setdefault("tranche, 125 names", []).extend(
            float(result.spread) for result in results.values()
        )
    return headlines


def float32() -> list[dict[str, Any]]:
    command = [sys.executable, "-m", "benchmarks.studies.float32"]
    single = json.loads(subprocess.check_output(command, env=os.environ | {"JAX_ENABLE_X64": "0"}))
    errors = {
        kind: np.abs(np.subtract(single[kind], values))
        / [np.maximum(np.abs(values), 1e-2), np.ones(len(values))]
        for kind, values in _headlines().items()
    }
    return [
        {"product": kind, "relative error": x[0].max(), "absolute error": x[1].max()}
        for kind, x in errors.items()
    ]


if __name__ == "__main__":
    print(json.dumps(_headlines()))
