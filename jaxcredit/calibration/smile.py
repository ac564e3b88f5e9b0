"""Options as quotes: their premiums by the market's models, and their lines in a fit's report."""

import dataclasses
import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcredit.engines.pricer import price_quietly
from jaxcredit.engines.results import Result
from jaxcredit.errors import InputError
from jaxcredit.market.dates import tenor_label
from jaxcredit.models.base import Model
from jaxcredit.products.options import VOLATILITIES, Option

MAX_OPTIONS = 256
PREMIUM_UNIT = 0.01
"""A miss of this much premium weighs as a relative error of 1 does in any other quote."""
_UNQUOTED = dict.fromkeys([*VOLATILITIES, "forward_price", "quoted_spread"])


def _with(option: Any, **terms: Any) -> Option:
    """Per unit of notional, and with no quote but any that is given here."""
    changes = {key: value for key, value in (_UNQUOTED | terms).items() if hasattr(option, key)}
    return dataclasses.replace(option, notional=1.0, **changes)


def option_label(option: Any) -> str:
    strike = f"at {option.strike_price:g}" if option.strike is None else f"{option.strike * 1e4:g} bp"
    expiry = option.expiry if isinstance(option.expiry, dt.date) else tenor_label(option.expiry)
    return f"{getattr(option, 'reference', None) or 'index'} {expiry} {strike} {option.type}"


def labelled(options: Sequence[Option]) -> dict[str, Option]:
    if len(options) > MAX_OPTIONS:
        raise InputError(
            f"there are {len(options)} option quotes on one day, past the limit of {MAX_OPTIONS}"
        )
    several = len({option.maturity for option in options}) > 1
    by_label: dict[str, Option] = {}
    for option in options:
        label = option.id or option_label(option) + f" to {option.maturity}" * several
        if all(getattr(option, key, None) is None for key in VOLATILITIES):
            raise InputError(f"the option {label} has no quote; give it a premium or a volatility")
        if by_label.setdefault(label, option) is not option:
            raise InputError(f"the option {label} is quoted twice; keep one")
    return by_label


class Smile(NamedTuple):
    """A day's `options`, without their quotes so that a model's dynamics price them."""

    options: dict[str, Option]
    premiums: Float[np.ndarray, "option"]
    volatilities: Float[np.ndarray, "option"]
    """Black's or Pedersen's, of the spread. NaN where a premium is below the intrinsic value."""

    @staticmethod
    def of(quotes: dict[str, Option], curves: Model) -> "Smile":
        """A volatility becomes a premium on the market's own `curves`."""
        units = {label: dataclasses.replace(option, notional=1.0) for label, option in quotes.items()}
        by_market, premiums, implied = price_quietly(curves, units), [], {}
        for label, option in units.items():
            if option.premium is None and not by_market[label].ok:
                raise InputError(f"the option {label} has no premium: {by_market[label].status}")
            standing = getattr(option, "factor", 1.0)
            premium = float(by_market[label].price) / standing if option.premium is None else option.premium
            if premium < 1e-9:
                raise InputError(f"the option {label} is worth nothing, and so says nothing; leave it out")
            premiums.append(premium * standing)
            implied[label] = _with(option, premium=premium)
        volatilities = [result.implied_volatility for result in price_quietly(curves, implied).values()]
        bare = {label: _with(option) for label, option in quotes.items()}
        return Smile(bare, np.array(premiums), np.array(volatilities))

    def lines(self, date: dt.date | None, results: Mapping[str, Result], status: str) -> list[dict[str, Any]]:
        lines = []
        for (label, option), premium, volatility in zip(
            self.options.items(), self.premiums.tolist(), self.volatilities.tolist(), strict=True
        ):
            line = {"name": label, "date": date, "reference": getattr(option, "reference", None)}
            line |= {key: getattr(option, key, None) for key in ("type", "expiry", "strike", "strike_price")}
            line |= {"market": premium, "market_volatility": None if math.isnan(volatility) else volatility}
            line |= dict.fromkeys(["model", "miss", "relative_error", "model_volatility"])
            lines.append(line | _outcome(results.get(label), premium, status))
        return lines


def _outcome(result: Result | None, premium: float, status: str) -> dict[str, Any]:
    if result is None or not result.ok:
        return {"status": status if result is None else result.status}
    model = float(result.price)
    line = {"model": model, "miss": model - premium, "relative_error": model / premium - 1}
    line["model_volatility"] = float(result.implied_volatility)
    if result.paths:
        line["standard_error"] = float(result.standard_error.price)
    return line | {"method": result.method, "status": status}


NO_SMILE = Smile({}, np.zeros(0), np.zeros(0))
