"""From a model and products back to a deal file, at full precision."""

import dataclasses
import datetime as dt
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxcredit.engines.pricer import Products, named
from jaxcredit.io.files import atomic, check_output
from jaxcredit.io.tables import FORMAT
from jaxcredit.market.discount import CirRate
from jaxcredit.market.piecewise import Piecewise
from jaxcredit.models.base import Model
from jaxcredit.models.keys import keys_of, options_of
from jaxcredit.products.base import Product


def _plain(value: Any, row: int | None = None) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item, row) for key, item in value.items()}
    if isinstance(value, Piecewise):
        return {"times": list(value.times), "rates": _plain(value.rates, row)}
    return np.asarray(value)[() if row is None else row].tolist()


def _names(model: Model) -> list[dict[str, Any]]:
    fields = {key: getattr(model.names, key) for key in ("recovery", "notional", "hazard")}
    fields |= {key: getattr(model, key) for key, rule in keys_of(model).items() if rule.scope == "name"}
    rows = [
        {k: _plain(x, row) for k, x in fields.items() if x is not None} for row in range(len(model.names))
    ]
    ids, stem = model.names.ids, "".join(model.names.ids[:1])[:-1]
    if (
        len(ids) > 1
        and stem
        and all(row == rows[0] and ids[i] == f"{stem}{i + 1}" for i, row in enumerate(rows))
    ):
        return [{"id": stem, "count": len(ids)} | rows[0]]
    return [{"id": name} | row for name, row in zip(ids, rows, strict=True)]


def _product(key: str, product: Product) -> dict[str, Any]:
    terms = {each.name: getattr(product, each.name) for each in dataclasses.fields(product)}
    terms = {
        name: list(x) if isinstance(x, tuple) else x for name, x in terms.items() if x is not None and x != ()
    }
    return {"id": key, "kind": product.kind} | {
        k: x for k, x in terms.items() if k not in ("id", "valuation_date")
    }


def deal_tables(
    model: Model, products: Products = (), valuation_date: dt.date | None = None
) -> dict[str, Any]:
    """The structure of a deal file that loads as this model and these products."""
    by_id = named(products) if products else {}
    date = valuation_date or next((p.valuation_date for p in by_id.values() if p.valuation_date), None)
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
    return tables | ({"product": [_product(key, product) for key, product in by_id.items()]} if by_id else {})


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_line(key, item) for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"x": value})[4:].rstrip("\n")


def _line(key: str, value: Any) -> str:
    return tomli_w.dumps({key: 0})[:-2] + _inline(value)


def save_deal(
    path: str | PathLike,
    model: Model,
    products: Products = (),
    valuation_date: dt.date | None = None,
    *,
    comment: str = "",
) -> None:
    """Write a deal file, whole or not at all."""
    lines = [f"# {line}" for line in comment.splitlines()]
    for key, value in deal_tables(model, products, valuation_date).items():
        if not isinstance(value, dict | list):
            lines.append(_line(key, value))
            continue
        for table in value if isinstance(value, list) else [value]:
            lines += [
                "",
                f"[[{key}]]" if isinstance(value, list) else f"[{key}]",
                *map(_line, table, table.values()),
            ]
    check_output(Path(path))
    with atomic(Path(path)) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
