"""How the time for six tranches grows with the number of unequal names."""

from typing import Any

import jaxcredit as jc
from benchmarks.harness import in_turns
from benchmarks.rows import tranches


def pool_size() -> list[dict[str, Any]]:
    sizes = (125, 250, 500, 1000)
    models = [tranches.thinning(tranches.hazards(1, names)[0]) for names in sizes]
    pricers = [jc.Pricer(model, tranches.TRANCHES) for model in models]
    times, _ = in_turns(
        *(lambda p=pricer, m=model: p(m) for pricer, model in zip(pricers, models, strict=True))
    )
    return [
        {
            "names": str(names),
            "ms": 1e3 * each["wall"],
            "growth": each["wall"] / times[0]["wall"],
            "n² would be": (names / sizes[0]) ** 2,
        }
        for names, each in zip(sizes, times, strict=True)
    ]
