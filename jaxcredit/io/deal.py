"""Deal files: from TOML to a checked model and products."""

import dataclasses
import datetime as dt
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit.errors import InputError, ModelWarning, place, unknown
from jaxcredit.io import deal_names
from jaxcredit.io.tables import Table, as_date, check_keys, read_tables
from jaxcredit.market.discount import CirRate, Discount, DiscountCurve, FlatRate, curve_times
from jaxcredit.market.rate_quotes import RateQuote, discount_from_quotes
from jaxcredit.models.base import Model
from jaxcredit.models.catalogue import MODELS
from jaxcredit.models.keys import keys_of, options_of
from jaxcredit.models.names import Names
from jaxcredit.models.parameters import Layout
from jaxcredit.models.regimes import Regimes
from jaxcredit.products.base import Product
from jaxcredit.products.catalogue import PRODUCTS


@dataclass(frozen=True)
class Deal:
    """A model and the products to price under it, by id."""

    model: Model
    products: dict[str, Product] = field(default_factory=dict)
    valuation_date: dt.date | None = None
    layout: Layout = field(default_factory=dict)
    """Pass it to `sensitivities` or `sweep` to get parameters in the shapes that the file gave them."""
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    """What was assumed in reading the files."""


def load_deal(*sources: str | PathLike | Mapping[str, Any]) -> Deal:
    """Read and merge deal files, or dictionaries of the same structure.

    >>> deal = load_deal({"model": {"kind": "hazard"}, "discount": {"rate": 0.02},
    ...                   "name": [{"id": "N", "count": 3, "hazard": 0.01}]})
    >>> deal.model.names.ids
    ('N1', 'N2', 'N3')
    """
    tables = read_tables(sources)
    files, notes = [Path(x) for x in sources if not isinstance(x, Mapping)], []
    layout: dict[str, Any] = {}
    date, everywhere = tables.get("top", {}).get("valuation_date"), Table({}, files[0] if files else None)
    if "discount" not in tables:
        notes.append("there is no [discount] table, so the rate is 0")
    with tables.get("discount", everywhere).at("discount"):
        discount = _discount(tables.get("discount", Table({"rate": 0.0}, None)), date, files)
    regimes = Regimes()
    if "regimes" in tables:
        with tables["regimes"].at("regimes"):
            check_keys(tables["regimes"], ["generator", "initial"], ["generator", "initial"])
            regimes = Regimes(**tables["regimes"])
    if "model" not in tables and tables["name"]:
        with everywhere.at("model"):
            raise InputError("the table is missing; add [model] with a kind, or give the file that has it")
    table = tables.get("model", Table({"kind": "hazard"}, everywhere.source))
    model = _model(table, tables["name"], discount, regimes, files, notes, layout)
    products: dict[str, Product] = {}
    for number, table in enumerate(tables["product"], 1):
        with table.at(f"product {table.get('id', number)}"):
            product = _product(table, date)
            product.queries(model.names)
            if products.setdefault(product.id, product) is not product:
                raise InputError("this id appears twice; give each product its own")
    return Deal(model, products, date, layout, tuple(files), tuple(notes))


def _discount(table: Table, date: dt.date | None, files: list[Path]) -> Discount:
    forms = ("rate", "cir", "times", "dates", "quotes", "file")
    check_keys(table, [*forms, "factors", "zero_rates", "spot_days"])
    given = [key for key in forms if key in table]
    if len(given) != 1:
        raise InputError(f"has {' and '.join(given) or 'no rate'}; give exactly one of {', '.join(forms)}")
    form = given[0]
    check_keys(
        table,
        [
            form,
            *{
                "times": ["factors", "zero_rates"],
                "dates": ["factors", "zero_rates"],
                "quotes": ["spot_days"],
            }.get(form, []),
        ],
    )
    if form == "rate":
        return FlatRate(table["rate"])
    if form == "cir":
        with place("cir"):
            keys = [each.name for each in dataclasses.fields(CirRate)]
            check_keys(table["cir"], keys, keys)
            return CirRate(**table["cir"])
    if form == "file":
        from jaxcredit.io.rates import read_discount

        files.append((table.source.parent if table.source else Path()) / str(table["file"]))
        return read_discount(files[-1], date)
    if not isinstance(table[form], list) or not table[form]:
        raise InputError(f"{form} is {table[form]!r}; give a list")
    if form == "times":
        times = table["times"]
    elif date is None:
        raise InputError(f"{form} need a valuation_date; add one at the top of the file")
    elif form == "dates":
        times = curve_times(date, [as_date("dates", each) for each in table["dates"]])
    else:
        for quote in table["quotes"]:
            with place("quotes"):
                check_keys(
                    quote, [each.name for each in dataclasses.fields(RateQuote)], ["kind", "tenor", "rate"]
                )
        if table.get("spot_days", 2) not in range(6):
            raise InputError(f"spot_days is {table['spot_days']!r}; give 0 to 5")
        return discount_from_quotes(
            date, [RateQuote(**quote) for quote in table["quotes"]], int(table.get("spot_days", 2))
        )
    if ("factors" in table) == ("zero_rates" in table):
        raise InputError(f"{form} go with exactly one of factors and zero_rates; give one")
    return (
        DiscountCurve(times, table["factors"])
        if "factors" in table
        else DiscountCurve.from_zero_rates(times, table["zero_rates"])
    )


def _kind(table: Table, kinds: Mapping[str, Any]) -> Any:
    if "kind" not in table:
        raise InputError(f"the key 'kind' is missing; add one of {', '.join(kinds)}")
    if not isinstance(table["kind"], str) or table["kind"] not in kinds:
        raise unknown("kind", table["kind"], kinds)
    return kinds[table["kind"]]


def _defaults(kind: Any) -> dict[str, Any]:
    """The default of each field that has one."""
    return {
        each.name: each.default
        for each in dataclasses.fields(kind)
        if each.default is not dataclasses.MISSING
    }


def _model_values(table: Table, kind: type[Model], regimes: int) -> dict[str, Any]:
    rules, options = {k: rule for k, rule in keys_of(kind).items() if rule.scope != "name"}, options_of(kind)
    check_keys(table, ["kind", *rules, *options], [key for key in rules if key not in _defaults(kind)])
    values = {key: value for key, value in table.items() if key != "kind"}
    for key, value in values.items():
        if key in options:
            wanted = type(options[key])
            if type(value) is not wanted and (wanted, type(value)) != (float, int):
                raise InputError(f"{key} is {value!r}; give a value like {str(options[key]).lower()}")
        elif rules[key].grouped and not isinstance(value, dict):
            raise InputError(f"{key} is {value!r}; give a table, as {{ group = rate }}")
        elif rules[key].scope == "model" and not rules[key].grouped:
            values[key] = deal_names.one_value(key, value, rules[key], regimes).tolist()
    return values


def _model(
    table: Table,
    name_tables: list[Table],
    discount: Discount,
    regimes: Regimes,
    files: list[Path],
    notes: list[str],
    layout: dict,
) -> Model:
    with table.at("model"):
        kind = _kind(table, MODELS)
        values = _model_values(table, kind, regimes.count)
        if not name_tables and kind.kind != "hazard":
            raise InputError("there are no names; add a [[name]] table for each")
    defaults, groups = _defaults(kind), list(values.get("shock_rates", ()))
    rules = deal_names.COMMON | {
        k: (rule, defaults.get(k)) for k, rule in keys_of(kind).items() if rule.scope == "name"
    }
    keys = [
        path
        for key, (rule, _) in rules.items()
        for path in ([f"{key}.{g}" for g in groups] if rule.grouped else [key])
    ]
    names = deal_names.expand(name_tables, keys, files, notes)
    if values.get("start") == "stationary" and any("intensity" in name for name in names):
        for name in names:
            name.pop("intensity", None)
        warnings.warn(
            "start = 'stationary' draws today's intensities, so those given are not used",
            ModelWarning,
            stacklevel=3,
        )
    for key, (rule, default) in rules.items():
        given = any(key in name for name in names)
        if rule.grouped:
            for name in names:
                with name.at(f"name {name['id']}: {key}"):
                    check_keys(name.get(key, {}), groups)
            values[key] = {
                g: deal_names.stack(names, f"{key}.{g}", rule, 0.0, regimes.count, layout) for g in groups
            }
        elif given or (key not in defaults and key not in deal_names.COMMON):
            fallback = {"contagion": 0.0, "hazard": None if kind.needs_hazard else 0.0}.get(key, default)
            values[key] = deal_names.stack(names, key, rule, fallback, regimes.count, layout)
    if len(names) > 2 and not np.any(values.get("contagion", 1)):
        del values["contagion"]  # zeros would cost the exact method
    with place(", ".join(dict.fromkeys(str(x.source or "the deal") for x in (table, *names)))):
        common = {key: values.pop(key) for key in deal_names.COMMON if key in values}
        return kind(
            Names([name["id"] for name in names], **common), discount=discount, regimes=regimes, **values
        )


def _product(table: Table, date: dt.date | None) -> Product:
    kind = _kind(table, PRODUCTS)
    keys = [each.name for each in dataclasses.fields(kind) if each.name != "valuation_date"]
    check_keys(table, ["kind", *keys], ["id", *(key for key in keys if key not in _defaults(kind))])
    for key in ("id", "reference", "seller", "buyer", "convention", "roll"):
        if not isinstance(table.get(key, "x"), str) or table.get(key) == "":
            raise InputError(f"{key} is {table[key]!r}; give it as text, in quotation marks")
    return kind(**{key: value for key, value in table.items() if key != "kind"}, valuation_date=date)
