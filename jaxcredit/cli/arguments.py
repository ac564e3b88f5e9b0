"""Flags that several commands share, and reading what they name."""

import argparse
import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcredit.cli.output import say
from jaxcredit.errors import InputError

if TYPE_CHECKING:
    from jaxcredit.io.deal import Deal

PLOT_FORMATS = (".png", ".svg", ".pdf")
TABLE_FORMATS = (".csv", ".xlsx")
_READING = ("unit", "date_order", "decimal", "encoding", "sheet")


def count(text: str) -> int:
    """A whole number, also as 1e6 or 1_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def date(text: str) -> dt.date:
    return dt.date.fromisoformat(text)


def add_sampling(group: Any) -> None:
    group.add_argument(
        "--paths", type=count, default=50_000, metavar="N", help="simulated paths (default: 50000)"
    )
    group.add_argument("--seed", type=int, default=0, metavar="S", help="random seed (default: 0)")


def add_deals(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "deals", nargs="+", type=Path, metavar="DEAL", help="TOML deal files, which are merged"
    )
    group = parser.add_argument_group("method")
    about = "auto is exact wherever an exact method exists, and simulates the rest (default)"
    group.add_argument("--method", choices=("auto", "exact", "simulation"), default="auto", help=about)
    add_sampling(group)


def add_derivatives(parser: argparse.ArgumentParser, default: str) -> None:
    about = f"a parameter, like name.B1.intensity, name.*.recovery or model.jump_rate[1] (default: {default})"
    parser.add_argument("--wrt", action="append", default=[], metavar="PATH", help=about)
    parser.add_argument(
        "--figure", metavar="NAME", help="what to differentiate, such as value (default: the spread)"
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what a quote file may leave open")
    group.add_argument("--recovery", type=float, metavar="R", help="for names that have none (default: 0.4)")
    group.add_argument("--unit", choices=("bp", "percent", "decimal"), help="of spreads written with no unit")
    group.add_argument("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 03/04/2014")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="of a file that is not Unicode (default: cp1252)")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook (default: the first with a table)")


def reading(args: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in _READING}


def engine(args: argparse.Namespace) -> dict[str, Any]:
    return {"method": args.method, "paths": args.paths, "seed": args.seed}


def load(args: argparse.Namespace) -> "Deal":
    from jaxcredit.io.deal import load_deal

    deal = load_deal(*args.deals)
    if not deal.products:
        raise InputError(f"{args.deals[0]}: has no [[product]]; add one, or also give a file of products")
    say("note", *deal.notes)
    return deal


def check_outputs(inputs: Any, *outputs: tuple[Path | None, tuple[str, ...]]) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace an input or
    each other."""
    from jaxcredit.io.files import check_output

    taken = [path for path in inputs if path]
    for path, formats in outputs:
        if path is not None:
            check_output(path, taken, formats)
            taken.append(path)
