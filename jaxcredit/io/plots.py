"""Plots of prices, sweeps, fits and the papers' figures."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcredit.errors import InputError
from jaxcredit.io.files import atomic

if TYPE_CHECKING:
    from jaxcredit.papers.findings import Chart
    from jaxcredit.risk.sweep import Sweep

_MOST_PANELS = 12
_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "text.parse_math": False,
}


@contextmanager
def _panels(path: Path, count: int, title: str = "", width: float = 4.8) -> Iterator[list[Axes]]:
    with matplotlib.rc_context(_STYLE):
        across = 2 if count == 4 else min(count, 3)
        down = math.ceil(count / across)
        figure = Figure(
            figsize=(width * across, 0.75 * width * down + 0.3 * bool(title)), layout="constrained"
        )
        if title:
            figure.suptitle(title, fontsize=11)
        yield [figure.add_subplot(down, across, i + 1) for i in range(count)]
        with atomic(path) as temporary:
            figure.savefig(temporary, dpi=120)


def _log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter("")


def plot_prices(path: Path, results: dict[str, dict[str, Any]]) -> None:
    """Spreads as bars, and each law of the number of defaults."""
    spreads = dict([(key, x["spread"] * 1e4) for key, x in results.items() if "spread" in x][:40])
    laws = {key: x["probabilities"] for key, x in results.items() if "probabilities" in x}
    if not spreads and not laws:
        raise InputError(f"{path}: no product has a spread or a law of defaults to draw; leave out --plot")
    with _panels(path, bool(spreads) + bool(laws), width=6) as panels:
        if spreads:
            bars = panels[0].barh(list(spreads), list(spreads.values()))
            panels[0].bar_label(bars, fmt="{:,.1f}", padding=2, fontsize=8)
            panels[0].margins(x=0.15)
            panels[0].set(xlabel="spread (bp)", ylim=(len(spreads) - 0.5, -0.5))
        for key, law in laws.items():
            panels[-1].plot(np.where(np.array(law) > 1e-10, law, np.nan), ".-", label=key)
            panels[-1].set(xlabel="defaults", ylabel="probability")
            _log_scale(panels[-1])
            panels[-1].legend()


def plot_sweep(path: Path, sweep: "Sweep", columns: Sequence[str]) -> None:
    """A panel a column: lines for one axis or a short second one, else a map. Other axes have one value."""
    (first, x), *others = sweep.axes.items()
    second, y = others[0] if others else ("", np.zeros(1))
    held = ", ".join(f"{name} = {values[0]:g}" for name, values in others[1:])
    columns = [name for name in columns if name in sweep.values][:_MOST_PANELS]
    if len(x) < len(y) and len(x) <= 8:
        (first, x), (second, y), flip = (second, y), (first, x), True
    else:
        flip = False
    with _panels(path, len(columns), held and f"at {held}", 5.4) as panels:
        for axes, name in zip(panels, columns, strict=True):
            in_bp = name.endswith(".spread")
            values = sweep[name].reshape(len(y), -1).T if flip else sweep[name].reshape(len(x), -1)
            values = values * (1e4 if in_bp else 1)
            axes.set(title=name + " (bp)" * in_bp, xlabel=first)
            if len(y) <= 8:
                axes.plot(
                    x,
                    values,
                    marker="o" if len(x) < 15 else None,
                    label=[f"{level:g}" for level in y] if len(y) > 1 else None,
                )
                if len(y) > 1:
                    axes.legend(title=second, title_fontsize=8)
            elif np.isfinite(values).any():
                rows, across = np.argsort(y), np.argsort(x)
                axes.figure.colorbar(
                    axes.contourf(x[across], y[rows], values.T[rows][:, across], 16), ax=axes
                )
                axes.set_ylabel(second)
                axes.grid(False)


def _curve(axes: Axes, line: dict[str, Any], dated: bool) -> None:
    axes.plot(line["tenors"], np.array(line["market"]) * 1e4, "o", color="black", label="market")
    axes.plot(line["tenors"], np.array(line["model"]) * 1e4, ".-", label="model")
    title = line["name"][:30] + f" {line['date']}" * dated + f": RMSE {line['relative_rmse']:.1%}"
    axes.set(
        title=title + " (failed)" * (line["status"] != "ok"), xlabel="tenor (years)", ylabel="spread (bp)"
    )


def _tranches(axes: Axes, lines: list[dict[str, Any]]) -> None:
    names = [line["name"].replace(" ", "\n") for line in lines]
    market = [(line["upfront"] / line["annuity"] + line["running"]) * 1e4 for line in lines]
    axes.plot(names, market, "o", color="black", label="market")
    axes.plot(
        names,
        [line["protection_leg"] / line["annuity"] * 1e4 for line in lines],
        "x",
        markersize=11,
        label="model",
    )
    worst = max(abs(line["relative_error"]) for line in lines)
    axes.set(title=f"Tranches: worst error {worst:.2%}", ylabel="running-equivalent spread (bp)")
    axes.tick_params(axis="x", labelsize=8)
    _log_scale(axes)


def _skew(axes: Axes, lines: list[dict[str, Any]]) -> None:
    for side, style in (("market", "ko"), ("model", "x-")):
        for i, tenor in enumerate(sorted({line["tenor"] for line in lines})):
            key = f"{side}_base_correlation"
            points = sorted(
                (x["detachment"], x[key]) for x in lines if x["tenor"] == tenor and x.get(key) is not None
            )
            axes.plot(*100 * np.reshape(points, (-1, 2)).T, style, label=None if i else side)
    axes.set(title="Base correlation", xlabel="detachment (%)", ylabel="correlation (%)")


def plot_fit(path: Path, curves: list[dict[str, Any]], tranches: list[dict[str, Any]]) -> None:
    """The last day's tranches and base correlations, and curves from the best fitted to the worst."""
    fitted = sorted((line for line in curves if line["model"]), key=lambda line: line["relative_rmse"])
    pool = [line for line in tranches if "annuity" in line and line["date"] == tranches[-1]["date"]]
    skewed = any(
        line.get(f"{side}_base_correlation") is not None for line in pool for side in ("market", "model")
    )
    room = min(len(fitted), (6 if pool else _MOST_PANELS) - bool(pool) - skewed)
    shown = [fitted[i] for i in np.linspace(0, len(fitted) - 1, room).round().astype(int)]
    title = f"{room} of {len(fitted)} curves, from the best fit to the worst" if room < len(fitted) else ""
    with _panels(
        path, max(1, bool(pool) + skewed + room), title if fitted or pool else "Nothing could be fitted"
    ) as panels:
        if pool:
            _tranches(panels[0], pool)
        if skewed:
            _skew(panels[1], pool)
        for axes, line in zip(panels[bool(pool) + skewed :], shown, strict=False):
            _curve(axes, line, len({each["date"] for each in curves}) > 1)
        if fitted or pool:
            panels[0].legend()


def plot_chart(path: Path, chart: "Chart") -> None:
    with _panels(path, len(chart.panels), chart.title, 5.4 if len(chart.panels) > 1 else 6.4) as panels:
        for axes, (title, lines) in zip(panels, chart.panels.items(), strict=True):
            for (label, values), style in zip(lines.items(), ("-", "--", "-.", ":") * 3, strict=False):
                axes.plot(chart.x, values, style, label=label, marker="o" if len(chart.x) < 8 else None)
            axes.set(title=title, xlabel=chart.x_label, ylabel=chart.y_label)
            axes.legend()
            if chart.logarithmic:
                _log_scale(axes)
