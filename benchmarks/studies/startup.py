"""A whole command with a warm compilation cache, as a multiple of importing JAX."""

import statistics
import tempfile
from typing import Any

from benchmarks.studies.processes import DEALS, run


def startup() -> list[dict[str, Any]]:
    commands: dict[str, list] = {"import jax": ["-c", "import jax"], "--help": ["-m", "jaxcredit", "--help"]}
    for name in ("vasicek_exact", "thinning_small", "contagion_good_start"):
        commands[f"price {name}"] = ["-m", "jaxcredit", "price", DEALS / f"{name}.toml"]
    with tempfile.TemporaryDirectory() as cache:
        cold, *rounds = [[run(command, cache)[0] for command in commands.values()] for _ in range(6)]
    warm = [statistics.median(times) for times in zip(*rounds, strict=True)]
    return [
        {"command": name, "cold s": first, "warm s": later, "multiple": later / warm[0]}
        for name, first, later in zip(commands, cold, warm, strict=True)
    ]
