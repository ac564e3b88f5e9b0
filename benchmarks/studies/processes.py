"""Running jaxcredit as a process of its own."""

import os
import subprocess
import sys
import time
from pathlib import Path

DEALS = Path(__file__).parents[2] / "tests" / "reference"


def run(arguments: list[object], cache: str) -> tuple[float, float]:
    """Seconds and peak megabytes of a Python process."""
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"JAXCREDIT_CACHE": cache},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024
