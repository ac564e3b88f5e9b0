"""Timing two ways of doing one job, in turns."""

import contextlib
import ctypes
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

_SLICE, _BUDGET, _TURNS = 0.1, 12.0, 7


@dataclass(frozen=True)
class Pair:
    """`gap` takes both answers to a measure of their disagreement, which must be within `tolerance`."""

    ours: Callable[[], Any]
    peer: Callable[[], Any]
    gap: Callable[[Any, Any], float]
    tolerance: float
    peer_share: float = 1.0
    """The fraction of the items that a very slow peer is timed on."""


def relative_gap(ours: Any, peer: Any) -> float:
    return float(np.max(np.abs(np.asarray(ours)[: len(peer)] / np.asarray(peer) - 1)))


def _once(f: Callable[[], Any], calls: int = 1) -> tuple[float, float, Any]:
    wall, cpu = time.perf_counter(), time.process_time()
    for _ in range(calls):
        answer = jax.block_until_ready(f())
    return (time.perf_counter() - wall) / calls, (time.process_time() - cpu) / calls, answer


def _megabytes(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def _with_memory(f: Callable[[], Any]) -> tuple[float, float | None]:
    """A call's time, and on Linux how far it lifts the resident memory at its peak."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
        before = _megabytes("VmRSS")
        return _once(f)[0], max(0.0, _megabytes("VmHWM") - before)
    return _once(f)[0], None


def in_turns(*sides: Callable[[], Any]) -> tuple[list[dict[str, Any]], list[Any]]:
    """Each side's median warm times, first-call overhead and memory; and its answer."""
    firsts = [_once(f) for f in sides]
    seconds = [_with_memory(f) for f in sides]
    calls = [max(1, int(_SLICE / wall)) for wall, _ in seconds]
    turns = int(np.clip(_BUDGET / sum(wall for wall, _ in seconds), 3, _TURNS))
    samples = [[_once(f, n)[:2] for f, n in zip(sides, calls, strict=True)] for _ in range(turns)]
    timings = []
    for first, (_, memory), times in zip(firsts, seconds, zip(*samples, strict=True), strict=True):
        wall, cpu = map(statistics.median, zip(*times, strict=True))
        timings.append({"wall": wall, "cpu": cpu, "compile": max(0.0, first[0] - wall), "memory_mb": memory})
    return timings, [first[2] for first in firsts]


def measure(pair: Pair, items: int) -> dict[str, Any]:
    """A ratio is only given for answers that agree."""
    (ours, peer), answers = in_turns(pair.ours, pair.peer)
    gap = pair.gap(*answers)
    if not gap <= pair.tolerance:
        raise SystemExit(f"the answers differ by {gap:g}, past {pair.tolerance:g}")
    peer |= {key: peer[key] / pair.peer_share for key in ("wall", "cpu")}
    return {"ratio": peer["wall"] / ours["wall"], "items": items, "gap": gap, "ours": ours, "peer": peer}
