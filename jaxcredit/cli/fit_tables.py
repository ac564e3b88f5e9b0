"""A calibration as tables for people."""

import statistics
from typing import TYPE_CHECKING, Any

from jaxcredit.cli.output import number, print_table

if TYPE_CHECKING:
    from jaxcredit.calibration.report import Fit, Line

HEDGES = {"curves": "with the whole fit following", "curves_fixed_dependence": "with the dependence held"}
LISTS = {
    "freedom": "the quotes needed",
    "determined": "determined by the quotes",
    "at_bounds": "at a bound",
    "poorly_identified": "poorly identified, so mostly assumed",
    "hazard_binds": "own hazard held at zero, so the loading was cut",
}


def _some(items: list[str]) -> str:
    return ", ".join(items[:8]) + (f" and {len(items) - 8} more" if len(items) > 8 else "")


def _head(line: "Line", dated: bool) -> dict[str, str]:
    return {"name": line["name"], "date": str(line["date"]) if dated else "", "status": line["status"]}


def _curves(fit: "Fit", dated: bool) -> None:
    from jaxcredit.market.dates import tenor_label

    tenors = sorted({tenor for line in fit.curves for tenor in line["tenors"]})
    stripped, rows = any("hazard" in line for line in fit.curves), []
    for line in fit.curves:
        if stripped:
            cells = [number(rate, ",.2f", 1e4) for rate in line.get("hazard", {}).get("rates", ())]
        else:
            cells = [
                f"{x * 1e4:,.1f} ({round(x * 1e4 - y * 1e4, 1) + 0.0:+.1f})"
                for x, y in zip(line["model"] or (), line["market"], strict=False)
            ]
        by_tenor = dict(zip(line["tenors"], cells, strict=False))
        row = _head(line, dated) | {tenor_label(tenor): by_tenor.get(tenor, "") for tenor in tenors}
        rows.append(row | {"RMSE": "" if stripped else number(line["relative_rmse"], ".2%")})
    print_table(
        rows, "Hazard rate up to each tenor, in bp" if stripped else "Model spread (less the market's), in bp"
    )
    errors = [line["relative_rmse"] for line in fit.curves if line["status"] == "ok"]
    if errors:
        print(
            f"{len(errors)} of {len(fit.curves)} curves ok; "
            f"relative RMSE: median {statistics.median(errors):.2%}, worst {max(errors):.2%}"
        )


def _tranche(line: "Line", dated: bool) -> dict[str, str]:
    def quote(value: float | None) -> str:
        return (
            number(value, ".2%")
            if line["quoted_as"] == "upfront" or value is None
            else f"{value * 1e4:,.2f} bp"
        )

    row = _head(line, dated) | {"market": quote(line["market"]), "model": quote(line["model"])}
    row["error"] = number(line["relative_error"], "+.2%") + (
        f" ± {line['standard_error']:.1%}" if "standard_error" in line else ""
    )
    for kind, side in (("compound", "market"), ("base", "market"), ("base", "model")):
        row[f"{side} {kind} corr."] = number(line.get(f"{side}_{kind}_correlation"), ".1%")
    return row


def _options(fit: "Fit", dated: bool) -> None:
    rows = []
    for line in fit.options:
        row = _head(line, dated) | {key: number(line[key], ",.2f", 1e4) for key in ("market", "model")}
        row["miss"] = number(line["miss"], "+.2f", 1e4, line.get("standard_error"))
        rows.append(
            row | {f"{side} vol.": number(line[f"{side}_volatility"], ".1%") for side in ("market", "model")}
        )
    print_table(rows, "Option premiums, in bp")
    misses = [1e4 * abs(line["miss"]) for line in fit.options if line["miss"] is not None]
    if misses:
        print(f"miss of the premiums: mean {statistics.mean(misses):.2f} bp, worst {max(misses):.2f} bp")


def print_fit(fit: "Fit") -> None:
    dated = len({line["date"] for line in (*fit.curves, *fit.tranches)}) > 1
    _curves(fit, dated)
    print_table([_tranche(line, dated) for line in fit.tranches])
    _options(fit, dated)
    for line in (line for line in fit.tranches if "basis" in line):
        print(
            f"tranche basis: the tranches pay for {line['basis']:+.2%} protection beside the quoted "
            f"{line['name']}"
        )
    for day in fit.days:
        prefix = f"{day['date']}: " if dated else ""
        if day.get("steps") or day["status"] != "ok":
            print(prefix + (f"converged in {day['steps']} steps" if day["status"] == "ok" else day["status"]))
        if "basis" in day:
            factors = ", ".join(
                f"{x:.4f} at {tenor:g}Y" for tenor, x in zip(*day["basis"].values(), strict=True)
            )
            print(f"{prefix}index basis: the names' quotes were scaled by {factors}")
        for key, label in LISTS.items():
            if day.get(key):
                print(f"{prefix}{label}: {_some(day[key])}")
    for key, label in LISTS.items():
        paths = [path for line in fit.curves for path in line.get(key, ())]
        if paths:
            print(
                f"{label}: {_some([f'{path} ({paths.count(path)} curves)' for path in dict.fromkeys(paths)])}"
            )
    for why in dict.fromkeys(fit.held.values()):
        print(f"held: {_some([path for path, reason in fit.held.items() if reason == why])} ({why})")


def hedge_columns(fit: "Fit", hedges: dict[str, Any], table: str) -> dict[str, Any]:
    """A `path` for each quote, and a column for each product that has this table of derivatives."""
    import numpy as np

    from jaxcredit.market.dates import tenor_label

    tenors, columns = {line["name"]: line["tenors"] for line in fit.curves}, dict[str, Any](path=[])
    for key, line in ((key, line) for key, line in hedges.items() if table in line):
        slopes = {
            f"{name} {tenor_label(t)}": x
            for name, row in line[table].items()
            for t, x in zip(tenors[name], row, strict=True)
        }
        if table == "curves":
            slopes |= {
                f"{name} {part}": x for name, row in line["tranches"].items() for part, x in row.items()
            }
            slopes |= line.get("options", {})
        head = f"{key} (CVA)" if line["figure"] == "cva" else key
        columns |= {"path": list(slopes), head: np.array(list(slopes.values()))}
    return columns


def print_hedges(fit: "Fit", hedges: dict[str, Any]) -> None:
    for table, title in HEDGES.items():
        columns = hedge_columns(fit, hedges, table)
        quotes = columns.pop("path")
        rows = [
            {"quote": quote} | {key: number(x[i], ".4g") for key, x in columns.items()}
            for i, quote in enumerate(quotes)
        ]
        print_table(rows, f"\nChange in value per unit of each quote (bp per bp), {title}")
    print_table(
        [{"product": key, "status": line["status"]} for key, line in hedges.items() if line["status"] != "ok"]
    )
