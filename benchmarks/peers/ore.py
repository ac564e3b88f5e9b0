"""Index options by Pedersen's model in ORE, the package `open-source-risk-engine`."""

import datetime as dt
import itertools
import tempfile
from collections.abc import Callable, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import ORE

CURVE = "RED:INDEX0001"


def _xml(tag: str, content: Any) -> str:
    """A key may carry attributes after its tag, and a list repeats the tag."""

    def build(parent: ElementTree.Element, key: str, value: Any) -> None:
        name, *attributes = key.split()
        for item in value if isinstance(value, list) else [value]:
            node = ElementTree.SubElement(parent, name, dict(pair.split("=") for pair in attributes))
            for inner, child in item.items() if isinstance(item, dict) else ():
                build(node, inner, child)
            node.text = None if isinstance(item, dict) else str(item)

    root = ElementTree.Element("root")
    build(root, tag, content)
    return ElementTree.tostring(root[0], encoding="unicode")


def _set_market(inputs: Any, rate: float, spread: float, volatility: float) -> dict[str, float]:
    """Returns the quotes."""
    standard = {"SettlementDays": 0, "Calendar": "WeekendsOnly", "Frequency": "Quarterly"}
    standard |= {"PaymentConvention": "Following", "Rule": "CDS2015", "DayCounter": "A360"}
    standard |= {"SettlesAccrual": "true", "PaysAtDefaultTime": "true"}
    zero = {"Id": "Z", "TenorBased": "true", "DayCounter": "A365", "Compounding": "Continuous"}
    zero |= {"TenorCalendar": "WeekendsOnly"}
    inputs.setConventions(_xml("Conventions", {"CDS": {"Id": "S"} | standard, "Zero": zero}))
    quotes = {
        "ZERO/RATE/USD/RATE/A365/20Y": rate,
        f"CDS/CREDIT_SPREAD/{CURVE}/SNRFOR/USD/5Y": spread,
        f"RECOVERY_RATE/RATE/{CURVE}/SNRFOR/USD": 0.4,
    }
    zero_quote, spread_quote, recovery_quote = quotes
    for expiry, strike in itertools.product(("1M", "2Y"), ("0.002", "0.02")):
        quotes[f"INDEX_CDS_OPTION/RATE_LNVOL/{CURVE}/5Y/{expiry}/{strike}"] = volatility
    named = {"CurveDescription": "flat", "Currency": "USD"}
    segment = {"Direct": {"Type": "Zero", "Quotes": {"Quote": zero_quote}, "Conventions": "Z"}}
    rates = {"CurveId": "RATE", **named, "DiscountCurve": "", "Segments": segment}
    credit = {"CurveId": CURVE, **named, "Type": "SpreadCDS", "DiscountCurve": "Yield/USD/RATE"}
    credit |= {"DayCounter": "A365", "RecoveryRate": recovery_quote, "Quotes": {"Quote": spread_quote}}
    surface = {"Strikes": "*", "Expiries": "*", "Extrapolation": "true"}
    surface |= {"TimeInterpolation": "Linear", "StrikeInterpolation": "Linear"}
    surface |= {"TimeExtrapolation": "Flat", "StrikeExtrapolation": "Flat"}
    smile = {"CurveId": CURVE, "CurveDescription": "flat", "StrikeSurface": surface}
    smile |= {"Terms": {"Term": {"Label": "5Y", "Curve": f"Default/USD/{CURVE}"}}, "DayCounter": "A365"}
    curves = {
        "YieldCurves": {"YieldCurve": rates},
        "DefaultCurves": {
            "DefaultCurve": credit
            | {"Conventions": "S", "StartDate": "2024-03-20", "IndexTerm": "5Y", "RunningSpread": 0.01}
        },
        "CDSVolatilities": {"CDSVolatility": smile | {"StrikeType": "Spread"}},
    }
    used = {
        "DiscountingCurves id=default": {"DiscountingCurve currency=USD": "Yield/USD/RATE"},
        "DefaultCurves id=default": {
            f"DefaultCurve name={x}": f"Default/USD/{CURVE}" for x in (CURVE, f"{CURVE}_5Y")
        },
        "CDSVolatilities id=default": {f"CDSVolatility name={CURVE}": f"CDSVolatility/{CURVE}"},
    }
    inputs.setTodaysMarketParams(_xml("TodaysMarket", used))
    inputs.setCurveConfigs(_xml("CurveConfiguration", curves))
    return quotes


def _trade(start: dt.date, maturity: dt.date, expiry: dt.date, strike: float, side: str) -> dict[str, Any]:
    rules = {"StartDate": start, "EndDate": maturity, "Tenor": "3M", "Calendar": "WeekendsOnly"}
    rules |= {"Convention": "Following", "TermConvention": "Unadjusted", "Rule": "CDS2015"}
    leg = {"LegType": "Fixed", "Payer": str(side == "payer").lower(), "Currency": "USD", "DayCounter": "A360"}
    leg |= {"Notionals": {"Notional": 1}, "PaymentConvention": "Following", "ScheduleData": {"Rules": rules}}
    swap = {"CreditCurveId": CURVE, "SettlesAccrual": "Y", "ProtectionPaymentTime": "atDefault"}
    swap |= {"TradeDate": expiry, "LegData": leg | {"FixedLegData": {"Rates": {"Rate": 0.01}}}}
    swap["BasketData"] = {"Name": {"IssuerId": "I", "CreditCurveId": CURVE, "Notional": 1, "Currency": "USD"}}
    option = {"LongShort": "Long", "Style": "European", "Settlement": "Cash", "PayOffAtExpiry": "false"}
    terms = {"IndexTerm": "5Y", "OptionData": option | {"ExerciseDates": {"ExerciseDate": expiry}}}
    terms |= {"IndexCreditDefaultSwapData": swap, "Strike": strike, "StrikeType": "Spread"}
    head = {"TradeType": "IndexCreditDefaultSwapOption", "Envelope": {"CounterParty": "C"}}
    return head | {"IndexCreditDefaultSwapOptionData": terms}


def option_pricer(
    today: dt.date,
    maturity: dt.date,
    market: tuple[float, float, float],
    options: Sequence[tuple[dt.date, float, str]],
) -> Callable[[], np.ndarray]:
    """`market` is the rate, the index's spread and the volatility. Objects are built once."""
    inputs = ORE.InputParameters()
    inputs.setAsOfDate(str(today))
    inputs.setBaseCurrency("USD")
    inputs.setEntireMarket(True)
    inputs.setAllFixings(True)
    index = {"Type": "CreditIndex", "CreditIndexReferenceData": {"Underlying": {"Name": CURVE, "Weight": 1}}}
    inputs.setRefDataManager(_xml("ReferenceData", {f"ReferenceDatum id={CURVE}": index}))
    inputs.insertAnalytic("NPV")
    quotes = [f"{today} {name} {value}" for name, value in _set_market(inputs, *market).items()]
    own = {"Parameter name=Curve": "Index", "Parameter name=FepCurve": "Index"}
    swaps = {"Model": "DiscountedCashflows", "ModelParameters": "", "Engine": "MidPointIndexCdsEngine"}
    pedersen = {
        "Model": "LognormalAdjustedIndexSpread",
        "ModelParameters": "",
        "Engine": "NumericalIntegrationEngine",
    }
    engines = {
        "Product type=IndexCreditDefaultSwap": swaps | {"EngineParameters": own},
        "Product type=IndexCreditDefaultSwapOption": pedersen | {"EngineParameters": own},
    }
    inputs.setPricingEngine(_xml("PricingEngines", engines))
    trades = {f"Trade id=T{i}": _trade(each[0], maturity, *each) for i, each in enumerate(options)}
    inputs.setPortfolio(_xml("Portfolio", trades))
    with tempfile.TemporaryDirectory() as folder:
        inputs.setResultsPath(folder)
        app = ORE.OREApp(inputs, f"{folder}/log.txt", 7, False)
        app.run(ORE.StrVector(quotes), ORE.StrVector([]))
    ORE.Settings.instance().evaluationDate = ORE.Date(today.day, today.month, today.year)
    portfolio = app.getAnalytic("NPV").portfolio()
    if portfolio.get("T0").tradeType() == "Failed":
        raise SystemExit("ORE could not build the options")
    instruments = [portfolio.get(f"T{i}").instrument().qlInstrument() for i in range(len(options))]

    def prices(_kept: Any = (app, portfolio)) -> np.ndarray:
        for instrument in instruments:
            instrument.recalculate()
        return np.array([instrument.NPV() for instrument in instruments])

    return prices
