"""What each model fits by default: which parameters move, from where, and within what bounds.

Starts and bounds are multiples of a `scale` taken from the quotes: a name's `short`-end, `long`-end or
typical (`level`) hazard rate, the `root` of that, the `pool`'s mean level, or a name's `share` of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

ONE_NAME = "one curve cannot tell it from the name's own risk"
NO_TRANCHES = "CDS curves say nothing of dependence; give tranche quotes"
WEAK = "the quotes barely depend on it"
BY_HAZARD = "each name's hazard does its job"


@dataclass(frozen=True)
class Rule:
    """`link` maps a free coordinate z to scale·e^z, to the `chance` 1 − exp(−scale·e^z), or into an
    `interval`."""

    key: str
    start: float | tuple[float, ...]
    low: float
    high: float
    scale: str | None = None
    link: Literal["log", "chance", "interval"] = "log"
    held: str | None = None
    """Why it stays at its start, if it does."""
    own: bool = True
    """Whether a name parameter is fitted for each name, where there are curves to fit."""


@dataclass(frozen=True)
class Setting:
    regimes: int
    groups: int | None
    alone: bool
    """One name at a time."""
    curves: bool
    """The dynamics must fit each name's curve."""
    dependence: bool
    """The dynamics are there for tranches."""
    exact: bool

    def by_regime(self, calm: float, stressed: float) -> float | tuple[float, ...]:
        if self.regimes == 1:
            return float(np.sqrt(calm * stressed))
        return tuple(np.geomspace(calm, stressed, self.regimes).tolist())


Template = tuple[list[Rule], dict[str, Any]]
"""Rules, and the model's other arguments."""


def _zero(key: str, why: str, scale: str | None = None) -> Rule:
    return Rule(key, 0.0, 1e-4, 100.0, scale, held=why)


def _shot_noise(s: Setting) -> Template:
    intensity = Rule("name.intensity", 0.7, 1e-3, 30.0, "short")
    if s.dependence:
        return [
            intensity if s.curves else _zero(intensity.key, BY_HAZARD, "short"),
            Rule("name.decay", 2.0, 0.02, 50.0),
            Rule("name.jump_mean", s.by_regime(8.0, 60.0), 1e-2, 1e4, "level"),
            Rule("model.common_shock_rate", s.by_regime(0.03, 0.3), 1e-4, 3.0),
            _zero("name.shock_rate", BY_HAZARD),
            *([] if s.exact else [Rule("name.hazard", 0.4, 1e-3, 10.0, "level")]),
        ], {}
    shocks, others = ("name.shock_rate", "model.common_shock_rate")[:: 1 if s.alone else -1]
    return [
        intensity,
        Rule("name.decay", 0.4, 1e-3, 50.0),
        Rule(shocks, s.by_regime(0.1, 2.0), 1e-4, 100.0),
        Rule("name.jump_mean", 0.6 if s.alone else s.by_regime(0.6, 0.6), 1e-3, 300.0, "long"),
        _zero(others, ONE_NAME if s.alone else "CDS curves cannot tell own shocks from common ones"),
    ], {}


def _reverting(s: Setting, volatility: Rule, arguments: dict[str, Any]) -> Template:
    if s.dependence:
        held = BY_HAZARD if s.exact else None
        rules = [
            Rule("name.intensity", 0.1 if s.exact else 0.4, 1e-2, 10.0, "short", held=held),
            Rule("name.long_run", 0.1 if s.exact else 0.4, 1e-2, 10.0, "long", held=held),
            Rule("name.mean_reversion", 2.0, 0.02, 50.0, held=None if s.curves else WEAK),
            Rule("name.jump_size", s.by_regime(8.0, 60.0), 1e-2, 1e4, "level"),
            Rule("model.jump_rate", s.by_regime(0.03, 0.3), 1e-4, 3.0),
        ]
    else:
        why = ONE_NAME if s.alone else NO_TRANCHES
        rules = [
            Rule("name.intensity", 0.8, 0.02, 30.0, "short"),
            Rule("name.long_run", s.by_regime(0.5, 3.0), 0.01, 100.0, "long"),
            Rule("name.mean_reversion", 0.4, 0.01, 50.0),
            _zero("name.jump_size", why, "level"),
            _zero("model.jump_rate", why),
        ]
    correlation = Rule(
        "model.correlation", 0.0, 0.0, 1.0, None, "interval", WEAK if s.dependence else NO_TRANCHES
    )
    return [*rules, volatility, correlation], arguments


def _vasicek(s: Setting) -> Template:
    return _reverting(s, Rule("name.volatility", 0.1, 1e-3, 3.0, "short", held=WEAK), {})


def _cev(s: Setting) -> Template:
    arguments = {"elasticity": 0.5} | ({"steps_per_year": 8} if s.dependence else {})
    return _reverting(s, Rule("name.volatility", 0.3, 1e-3, 10.0, "root", held=WEAK), arguments)


def _thinning(s: Setting) -> Template:
    if s.dependence:
        return [
            Rule("name.hit_probability", 2.0, 0.05, 100.0, "level", "chance"),
            Rule("model.intensity", 0.2, 1e-3, 30.0),
            Rule("model.mean_reversion", 2.0, 0.02, 50.0),
            Rule("model.long_run", s.by_regime(0.15, 1.0), 1e-3, 100.0),
            Rule("model.jump_rate", s.by_regime(0.005, 0.05), 1e-4, 5.0),
            Rule("model.jump_mean", s.by_regime(6.0, 30.0), 0.01, 5000.0),
            _zero("model.volatility", WEAK),
        ], {}
    why = "only its product with the event intensity shows in one curve" if s.alone else None
    return [
        Rule("name.hit_probability", 0.1, 1e-3, 3.0, "share", "chance", why),
        Rule("model.intensity", 4.0, 0.01, 300.0, "pool"),
        Rule("model.mean_reversion", 0.4, 0.01, 50.0),
        Rule("model.long_run", s.by_regime(5.0, 40.0), 0.01, 2000.0, "pool"),
        *(
            _zero(f"model.{key}", WEAK, scale)
            for key, scale in (("volatility", None), ("jump_rate", None), ("jump_mean", "pool"))
        ),
    ], {}


def _common_shock(s: Setting) -> Template:
    count = s.groups or (3 if s.dependence else 1)
    groups, rules = [f"g{i + 1}" for i in range(count)], []
    if s.dependence:  # from frequent shocks that hit few names to rare ones that hit most
        rates, hits = np.geomspace(0.04, 0.002, count), np.geomspace(0.04, 1.5, count)
        for group, rate, hit in zip(groups, rates.tolist(), hits.tolist(), strict=True):
            rules.append(Rule(f"model.shock_rates.{group}", s.by_regime(rate / 1.5, rate * 2), 1e-5, 3.0))
            rules.append(
                Rule(f"name.hit_probability.{group}", hit, 1e-3, 300.0, "share", "chance", own=False)
            )
        # with names that differ, only an intensity that ignores the regime keeps the exact method
        own = Rule("name.intensity", 0.4 if s.curves else s.by_regime(0.3, 0.8), 1e-3, 10.0, "level")
        return [*rules, _zero(own.key, BY_HAZARD, "level") if s.exact else own], {}
    why = ONE_NAME if s.alone else None
    for group in groups:
        rules.append(
            Rule(
                f"model.shock_rates.{group}",
                0.0 if why else s.by_regime(0.3, 20.0),
                1e-3,
                500.0,
                "pool",
                held=why,
            )
        )
        rules.append(
            Rule(
                f"name.hit_probability.{group}",
                0.0 if why else 0.1 / count,
                1e-4,
                3.0,
                "share",
                "chance",
                why,
            )
        )
    own = (
        Rule("name.intensity", s.by_regime(0.4, 2.5), 1e-3, 100.0, "level")
        if s.alone
        else Rule("name.intensity", 0.7, 1e-3, 30.0, "short")
    )
    return [*rules, own], {}


def _hazard(s: Setting) -> Template:
    return [] if s.exact else [Rule("name.hazard", 1.0, 1e-2, 100.0, "level")], {}


def _gaussian_copula(s: Setting) -> Template:
    return [*_hazard(s)[0], Rule("model.correlation", 0.3, 0.0, 0.99, link="interval")], {}


TEMPLATES: dict[str, Callable[[Setting], Template]] = {
    "vasicek": _vasicek,
    "cev": _cev,
    "shot_noise": _shot_noise,
    "thinning": _thinning,
    "common_shock": _common_shock,
    "hazard": _hazard,
    "gaussian_copula": _gaussian_copula,
}


def regime_rules(s: Setting) -> list[Rule]:
    """Regime 0 is today's. Switching starts slow, towards stress and back."""
    if s.regimes == 1:
        return []
    return [
        Rule(
            "regimes.generator",
            (0.1 if s.dependence else 0.3) / (s.regimes - 1),
            1e-3,
            5.0 if s.dependence else 30.0,
        ),
        Rule("regimes.initial", 0.5, 1e-3, 1e3, held="regime 0 is taken to be today's"),
    ]
