"""Time and memory of `jaxcredit sweep` as the grid grows."""

import tempfile
from typing import Any

from benchmarks.studies.processes import DEALS, run


def sweeps() -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (100, 1000, 10_000):
            axes = ["--vary", f"model.jump_rate=0:1:{count}", "--vary", "name.B1.intensity=0.05:0.2:1000"]
            command = [
                "-m",
                "jaxcredit",
                "sweep",
                DEALS / "vasicek_published.toml",
                *axes,
                "--out",
                f"{folder}/grid.parquet",
            ]
            seconds, megabytes = run(command, "")
            rows.append({"points": f"{1000 * count:,}", "seconds": seconds, "peak MB": megabytes})
    return rows
