"""Time and memory of the whole `jaxcredit sweep` command as the grid grows, with a warm cache."""

import tempfile
from typing import Any

from benchmarks.studies.processes import DEALS, run


def _sweep(points: int, folder: str) -> tuple[float, float]:
    axes = ["--vary", f"model.jump_rate=0:1:{points // 1000}", "--vary", "name.B1.intensity=0.05:0.2:1000"]
    command = ["-m", "jaxcredit", "sweep", DEALS / "vasicek_published.toml", *axes]
    return run([*command, "--out", f"{folder}/grid.parquet"], f"{folder}/cache")


def sweeps() -> list[dict[str, Any]]:
    sizes = (10**5, 10**6, 10**7)
    with tempfile.TemporaryDirectory() as folder:
        runs = [_sweep(points, folder) for points in (*sizes[:2], *sizes)][2:]  # the first two compile
    return [
        {
            "points": f"{points:,}",
            "seconds": seconds,
            "time growth": seconds / before[0],
            "peak MB": megabytes,
            "memory growth": megabytes / before[1],
        }
        for points, (seconds, megabytes), before in zip(sizes, runs, [runs[0], *runs], strict=False)
    ]
