"""Differentiate a deal's spreads in its parameters, or report desk risk.

examples:
  jaxcredit risk deal.toml
  jaxcredit risk deal.toml --wrt 'name.*.intensity' --wrt model.correlation
  jaxcredit risk book.toml --desk --quotes curves.csv
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcredit.cli import arguments, output
from jaxcredit.errors import InputError

if TYPE_CHECKING:
    from jaxcredit.io.deal import Deal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_deals(parser)
    arguments.add_derivatives(parser, "all")
    about = "for standard_cds: CS01, IR01, recovery risk and jump to default, in currency"
    parser.add_argument("--desk", action="store_true", help=about)
    parser.add_argument("--quotes", type=Path, metavar="FILE", help="the references' curves, for --desk")
    parser.add_argument(
        "--table", type=Path, metavar="FILE", help="also write the figures to a .csv or .xlsx file"
    )
    arguments.add_reading(parser)


def _save(args: argparse.Namespace, found: Any) -> None:
    if args.table and not args.process_id:
        from jaxcredit.io.frames import save_frame

        save_frame(args.table, found.to_frame().reset_index())


def _desk(args: argparse.Namespace, deal: "Deal") -> int:
    from jaxcredit.io.quotes import read_curves
    from jaxcredit.risk.desk import FIGURES, desk_risk

    if args.wrt or args.figure or args.method == "simulation":
        raise InputError("--desk has its own figures and method; leave out --wrt, --figure and --method")
    quotes = args.quotes and read_curves(args.quotes, recovery=args.recovery, **arguments.reading(args))
    output.say("note", *(quotes.notes if quotes else ()))
    with output.progress("differentiating"):
        found = desk_risk(deal.model, deal.products, quotes)
    _save(args, found)
    priced = [trade for trade in found.trades.values() if trade["status"] == "ok"]
    if args.json:
        output.print_json(found.to_dict())
    else:
        total = {key: sum(trade[key] for trade in priced) for key in FIGURES if key != "jump_to_default"}
        lines = [*found.trades.items(), *([("(book)", total)] if len(priced) > 1 else [])]
        rows = [
            {"trade": key}
            | {name: output.number(x.get(name), ",.2f") for name in FIGURES}
            | {"status": x.get("status", "")}
            for key, x in lines
        ]
        output.print_table(rows, "To the holder, in currency")
        rows = [
            {"trade": key} | {at: output.number(x, ",.2f") for at, x in line.get("bucketed_cs01", {}).items()}
            for key, line in lines
        ]
        output.print_table([row for row in rows if len(row) > 2], "CS01 by tenor")
    return int(len(priced) < len(found.trades))


def run(args: argparse.Namespace) -> int:
    from jaxcredit.risk.sensitivities import sensitivities

    deal = arguments.load(args)
    arguments.check_outputs([*deal.files, args.quotes], (args.table, arguments.TABLE_FORMATS))
    if args.desk or args.quotes:
        return _desk(args, deal)
    with output.progress("differentiating"):
        found = sensitivities(
            deal.model,
            deal.products,
            args.wrt,
            figure=args.figure,
            layout=deal.layout,
            **arguments.engine(args),
        )
    _save(args, found)
    output.say(
        "warning", *(f"{key}: {result.warning}" for key, result in found.results.items() if result.warning)
    )
    failed = {key: status for key, status in found.status.items() if status != "ok"}
    if args.json:
        output.print_json(found.to_dict())
        return int(bool(failed))
    heads = {key: f"d {key}.{args.figure or product.headline}" for key, product in deal.products.items()}
    keys, by_path = [key for key in heads if key not in failed], found.rows()
    for first in range(0, len(keys), 6):
        rows = [
            {"parameter": path}
            | {heads[key]: output.number(row[key][0], error=row[key][1]) for key in keys[first : first + 6]}
            for path, row in by_path.items()
        ]
        output.print_table(rows, "Per unit of the parameter; for a spread and a rate, that is bp per bp")
    output.print_table([{"product": key, "status": status} for key, status in failed.items()])
    if any(product.kind == "standard_cds" for product in deal.products.values()):
        output.say("note", "--desk gives CS01, IR01, recovery risk and jump to default")
    return int(bool(failed))
