"""What pricing returns."""

import enum
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxcredit.numerics.arrays import is_traced

if TYPE_CHECKING:
    import pandas as pd


class Code(enum.IntEnum):
    OK = 0
    UNEQUAL = 1
    TRUNCATED = 2
    COARSE = 3
    NEGATIVE = 4
    UNDEFINED = 5
    NEGATIVE_HAZARD = 6
    UNREACHABLE = 7


_UNDER_JIT = "; under jit, build the Pricer from a model like this one"
STATUS = {
    Code.OK: "ok",
    Code.UNEQUAL: "priced as equal names, but they differ" + _UNDER_JIT,
    Code.TRUNCATED: "more events than the engine has room for; lower the rates or maturity" + _UNDER_JIT,
    Code.COARSE: "defaults come too abruptly for the time grid" + _UNDER_JIT,
    Code.NEGATIVE: "a probability is negative: an intensity goes below zero too often; lower the volatility",
    Code.UNDEFINED: "a figure is undefined: it divides by a probability of 0, or a parameter is extreme",
    Code.NEGATIVE_HAZARD: "the quote implies a negative hazard rate; check its sign",
    Code.UNREACHABLE: "no hazard rate is high enough for the quote; check it against the recovery",
}


def first_fault(*faults: tuple[Any, Code]) -> Int[Array, "*batch"]:
    """The code of the first condition that holds."""
    code = jnp.int32(Code.OK)
    for holds, fault in reversed(faults):
        code = jnp.where(holds, jnp.int32(fault), code)
    return code


def sealed(figures: Any, code: Int[Array, "*batch"]) -> tuple[Any, Int[Array, "*batch"]]:
    """Figures and code, with a code for any figure that is not finite, and NaN wherever the code is not OK.

    The NaN is a factor, so that the derivatives of a failed figure are NaN too.
    """
    axes = [(leaf, tuple(range(code.ndim, leaf.ndim))) for leaf in jax.tree.leaves(figures)]
    finite = jnp.stack([jnp.isfinite(leaf).all(axis) for leaf, axis in axes]).all(0)
    code = jnp.where((code == 0) & ~finite, jnp.int32(Code.UNDEFINED), code)
    poison = jnp.where(code == 0, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * poison, figures), code


def _table(figures: Any) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in figures._asdict().items() if value is not None}


class Result(eqx.Module):
    """One product's figures, which read as attributes: `result.spread`.

    Where `ok` is false the figures are NaN and `status` says why.
    """

    figures: Any
    code: Int[Array, "*batch"]
    standard_error: Any = None
    """Of a simulation, with the same fields as the figures."""
    unresolved: Any = None
    """Of a simulation: which figures rest on too few paths for their standard error to be trusted."""
    step_bias: Any = None
    """Of a time-stepping simulation: the figures at twice the step minus these, on the same noise."""
    paths: int = eqx.field(default=0, static=True)
    note: str | None = eqx.field(default=None, static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "figures" or name not in self.figures._fields:
            raise AttributeError(f"this result has no {name!r}")
        return getattr(self.figures, name)

    @property
    def method(self) -> str:
        return "simulation" if self.paths else "exact"

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.code == 0

    @property
    def status(self) -> Any:
        """`"ok"` or the reason; for a batch, nested lists of those."""
        return np.array(list(STATUS.values()), dtype=object)[np.asarray(self.code)[None]].tolist()[0]

    @property
    def warning(self) -> str | None:
        rare = [] if self.unresolved is None else [k for k, v in _table(self.unresolved).items() if np.any(v)]
        seen = f"too rare to be seen well in {self.paths:,} paths: {', '.join(rare)}; use more paths"
        return "; ".join(filter(None, [seen if rare else None, self.note])) or None

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcredit price --json` prints it. A failed result has no figures."""
        failed = np.ndim(self.code) == 0 and self.status != "ok"
        head = {"method": self.method, "status": self.status}
        if failed or not self.paths:
            return head if failed else _table(self.figures) | head
        tables = {key: getattr(self, key) for key in ("standard_error", "unresolved", "step_bias")}
        extra = {key: _table(table) for key, table in tables.items() if table is not None}
        warning = {"warning": self.warning} if self.warning else {}
        return _table(self.figures) | head | {"paths": self.paths} | extra | warning

    def to_frame(self) -> "pd.DataFrame":
        """One row, or one for each item of a batch."""
        import pandas as pd

        shape = np.shape(self.code)
        parts = [("", self.figures), *([("_standard_error", self.standard_error)] if self.paths else [])]
        table = {
            key + suffix: list(np.reshape(value, (-1, *np.shape(value)[len(shape) :])))
            for suffix, figures in parts
            for key, value in _table(figures).items()
        }
        return pd.DataFrame(table | {"method": self.method, "status": np.ravel(self.status)})

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.code):
            return f"Result({self.method}, {', '.join(self.figures._fields)}, shape={np.shape(self.code)})"
        errors = _table(self.standard_error) if self.paths else {}
        shown = [
            f"{key}={np.array2string(np.array(value), precision=4, threshold=8)}"
            if isinstance(value, list)
            else f"{key}={value:.10g}" + (f" ± {errors[key]:.2g}" if errors else "")
            for key, value in _table(self.figures).items()
        ]
        return f"Result({', '.join(shown)}, method={self.method!r}, status={self.status!r})"


@jax.tree_util.register_pytree_node_class
class Results(Mapping[str, Result]):
    """Results by product id, in the order given."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, key: str) -> Result:
        return self._results[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def tree_flatten(self) -> tuple[list[Result], tuple[str, ...]]:
        return list(self._results.values()), tuple(self._results)

    @classmethod
    def tree_unflatten(cls, ids: tuple[str, ...], results: list[Result]) -> "Results":
        return cls(dict(zip(ids, results, strict=True)))

    def to_dict(self) -> dict[str, dict[str, Any]]:
        return {key: result.to_dict() for key, result in self.items()}

    def to_frame(self) -> "pd.DataFrame":
        """A row a product, indexed by id; for a batch, by id and item."""
        import pandas as pd

        frame = pd.concat({key: result.to_frame() for key, result in self.items()}, names=["id", "item"])
        return frame.droplevel("item") if len(frame) == len(self) else frame

    def __repr__(self) -> str:
        return "\n".join(f"{key}: {result!r}" for key, result in self.items())
