"""Differentiate a deal's spreads in its parameters, or report desk risk.

examples:
  jaxcredit risk deal.toml
  jaxcredit risk deal.toml --wrt 'name.*.intensity' --wrt model.correlation
  jaxcredit risk deal.toml --wrt 'product.*.maturity'
  jaxcredit risk trades.csv --desk --quotes curves.csv --rate 0.04 --date 2025-04-01 --table risk.csv
"""

import argparse
from typing import TYPE_CHECKING

from jaxcredit.cli import arguments, books, output
from jaxcredit.errors import InputError

if TYPE_CHECKING:
    from jaxcredit.io.deal import Deal
    from jaxcredit.market.quotes import Curves
    from jaxcredit.risk.desk import DeskRisk


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_deals(parser)
    arguments.add_derivatives(parser, "all")
    about = "for standard_cds: CS01, IR01, recovery risk and jump to default, in currency"
    parser.add_argument("--desk", action="store_true", help=about)
    arguments.add_tables(parser)


def _print_trades(risk: "DeskRisk", figures: tuple[str, ...]) -> None:
    rows = [
        {"trade": key}
        | {name: output.number(line.get(name), ",.2f") for name in figures}
        | {"status": line["status"]}
        for key, line in risk.trades.items()
    ]
    output.print_table(rows, "To the holder, in currency")
    rows = [
        {"trade": key} | {at: output.number(x, ",.2f") for at, x in line.get("bucketed_cs01", {}).items()}
        for key, line in risk.trades.items()
    ]
    output.print_table([row for row in rows if len(row) > 2], "CS01 by tenor")


def _desk(args: argparse.Namespace, deal: "Deal", quotes: "Curves | None") -> int:
    from jaxcredit.risk.desk import FIGURES, desk_risk

    with output.progress("differentiating"):
        risk = desk_risk(deal.model, deal.products, quotes)
    ids, columns, totals = list(deal.products), risk._columns(), risk._totals()
    books.save(args, {"id": ids} | columns, totals)
    if args.json:
        output.print_json(risk.to_dict())
        return int((columns["status"] != "ok").any())
    if not books.is_left_to_file(args, ids, columns["status"]):
        _print_trades(risk, FIGURES)
    if len(ids) > 1:
        books.print_totals(totals, FIGURES)
    return int((columns["status"] != "ok").any())


def _is_standard(deal: "Deal") -> bool:
    from jaxcredit.products.book import Book

    return all(trades.kind.kind == "standard_cds" for trades in Book.of(deal.products).tables)


def run(args: argparse.Namespace) -> int:
    """Quotes and standard contracts alone mean desk risk, also without --desk."""
    own = args.wrt or args.figure or args.method == "simulation"
    if args.desk and own:
        raise InputError("--desk has its own figures and method; leave out --wrt, --figure and --method")
    deal, quotes = arguments.load(
        args, strip=bool(own), netted=not args.desk and bool(own or not args.quotes)
    )
    desk = args.desk or (quotes is not None and not own and _is_standard(deal))
    if args.totals and not desk:
        raise InputError("--totals sums desk risk; add --desk")
    if quotes is not None and not own and not desk:
        deal, _ = arguments.load(args)
    books.check_outputs(args, deal)
    output.say("note", *deal.notes)
    return _desk(args, deal, quotes) if desk else _parameters(args, deal)


def _parameters(args: argparse.Namespace, deal: "Deal") -> int:
    from jaxcredit.risk.sensitivities import sensitivities

    with output.progress("differentiating"):
        found = sensitivities(
            deal.model,
            deal.products,
            args.wrt,
            figure=args.figure,
            layout=deal.layout,
            **arguments.engine(args),
        )
    if args.table:
        books.save(args, found._columns())
    output.say(
        "warning",
        *(
            f"{key}: {result.warning}"
            for key in found.standard_error
            if (result := found.results[key]).warning
        ),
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
