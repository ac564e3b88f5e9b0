"""A model as plain data, in the structure of a deal file."""

import dataclasses
import datetime as dt
from typing import Any

import numpy as np

from jaxcredit.display import pairs_html, shown
from jaxcredit.market.discount import CirRate
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.base import Model
from jaxcredit.models.keys import keys_of, options_of
from jaxcredit.numerics.arrays import is_traced

FORMAT = 1


def _plain(value: Any, row: int | None = None) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item, row) for key, item in value.items()}
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Piecewise):
        row = 0 if len(value.rates) == 1 else row
        return {"times": list(value.times), "rates": _plain(value.rates, row)}
    return np.asarray(value)[() if row is None else row].tolist()


def _names(model: Model) -> list[dict[str, Any]]:
    fields = {key: getattr(model.names, key) for key in ("recovery", "notional", "hazard")}
    fields |= {key: getattr(model, key) for key, rule in keys_of(model).items() if rule.scope == "name"}
    rows = [
        {k: _plain(x, row) for k, x in fields.items() if x is not None} for row in range(len(model.names))
    ]
    for name in model.names.defaulted:
        rows[model.names.index(name)]["defaulted"] = True
    ids, stem = model.names.ids, "".join(model.names.ids[:1])[:-1]
    if (
        len(ids) > 1
        and stem
        and all(row == rows[0] and ids[i] == f"{stem}{i + 1}" for i, row in enumerate(rows))
    ):
        return [{"id": stem, "count": len(ids)} | rows[0]]
    return [{"id": name} | row for name, row in zip(ids, rows, strict=True)]


def model_tables(model: Model, date: dt.date | None = None) -> dict[str, Any]:
    tables: dict[str, Any] = {"format": FORMAT} | ({"valuation_date": date} if date else {})
    if model.regimes.count > 1:
        rates = np.asarray(model.regimes.generator) * (1 - np.eye(model.regimes.count))
        tables["regimes"] = {
            "generator": _plain(rates - np.diag(rates.sum(1))),
            "initial": _plain(model.regimes.initial),
        }
    discount = {
        each.name: _plain(getattr(model.discount, each.name)) for each in dataclasses.fields(model.discount)
    }
    tables["discount"] = {"cir": discount} if isinstance(model.discount, CirRate) else discount
    tables["model"] = {"kind": model.kind}
    for key, rule in keys_of(model).items():
        value = getattr(model, key)
        if rule.scope != "name" and (value is not None or model.absent_value(key) or key == "elasticity"):
            tables["model"][key] = _plain(model.absent_value(key) if value is None else value)
    tables["model"] |= {
        key: getattr(model, key) for key, x in options_of(model).items() if getattr(model, key) != x
    }
    tables["name"] = _names(model)
    return tables


def model_html(model: Model) -> str:
    if is_traced(model) or np.ndim(model.names.recovery) != 1:
        return pairs_html(type(model).__name__, model._values().items())
    import pandas as pd

    tables = model_tables(model)
    names = pd.DataFrame(
        [{key: x if isinstance(x, str) else shown(x) for key, x in row.items()} for row in tables["name"]]
    )
    shared = [
        (f"{part}.{key}", x)
        for part in ("model", "regimes", "discount")
        for key, x in tables.get(part, {}).items()
    ]
    return pairs_html(type(model).__name__, shared) + names.to_html(
        index=False, max_rows=20, na_rep="", border=0
    )
