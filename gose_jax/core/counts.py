"""Exact costs. Sample counts pass 2³¹, and x64 may be off, so each count is two 32-bit words."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gose_jax.core import xp
from gose_jax.core.vectors import Scalar

_NAMES = ("steps", "values", "grads", "hvps", "searches", "escapes")
_WORD = 2.0**32
_NONE: Any = np.zeros(len(_NAMES), np.uint32)
_SLOTS = dict(zip(_NAMES, np.eye(len(_NAMES), dtype=bool), strict=True))


class Counts(NamedTuple):
    """What a run cost: `steps`, `values`, `grads`, `hvps`, `searches` and `escapes`.

    A call for value and gradient together is one `grads`. In the sampled settings `values`, `grads`
    and `hvps` count samples. Each reads as an exact NumPy integer; inside `jit` those three read as
    floats.
    """

    low: Array
    high: Array

    def __getattr__(self, name: str) -> Any:
        if name not in _NAMES:
            raise AttributeError(f"Counts has no `{name}`, only {', '.join(_NAMES)}.")
        (low, high), index = self, _NAMES.index(name)
        if name == "steps" and type(low) is np.ndarray and low.ndim == 1:  # read at every step
            return np.int64(low[0])
        if not isinstance(low, jax.core.Tracer):
            return (np.asarray(high, np.int64) << 32 | np.asarray(low, np.int64)).take(index, -1)
        if name in ("steps", "searches", "escapes"):
            return low[..., index].astype(np.int32)
        return high[..., index].astype(float) * _WORD + low[..., index].astype(float)

    def __add__(self, other: "Counts") -> "Counts":  # type: ignore[override]
        low = self.low + other.low
        return Counts(low, self.high + other.high + (other.low > ~self.low))

    def __mul__(self, factor: Scalar) -> "Counts":  # type: ignore[override]
        if isinstance(factor, int) and factor == 1:
            return self
        factor = xp.asarray(factor).astype(np.uint32)
        low = self.low * factor
        # The low word wraps exactly; float32 is then enough to recover the carry, up to 2⁵².
        product = self.low.astype(np.float32) * factor.astype(np.float32)
        carry = xp.round((product - low.astype(np.float32)) / _WORD).astype(np.uint32)
        return Counts(low, self.high * factor + carry)

    def with_step(self) -> "Counts":
        """One step more, for counts that hold few; that needs no carry."""
        return self._replace(low=self.low + _SLOTS["steps"])

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(self.low - earlier.low, self.high - earlier.high - (self.low < earlier.low))

    def __repr__(self) -> str:
        if not isinstance(self.low, jax.Array | np.ndarray):
            return f"Counts(low={self.low}, high={self.high})"
        return "Counts(" + ", ".join(f"{name}={getattr(self, name)}" for name in _NAMES) + ")"


def cost(**amounts: Scalar) -> Counts:
    """Counts with the named amounts, each below 2³², and zero elsewhere."""
    low = _NONE
    for name, amount in amounts.items():
        low = xp.where(_SLOTS[name], xp.asarray(amount).astype(np.uint32), low)
    return Counts(low, _NONE)
