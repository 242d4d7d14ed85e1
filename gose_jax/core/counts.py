"""Exact costs. Sample counts pass 2³¹, and x64 may be off, so each count is two 32-bit words."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gose_jax.core.vectors import Scalar

_NAMES = ("steps", "values", "grads", "hvps", "searches", "escapes")
_WORD = 2.0**32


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
        if not isinstance(low, jax.core.Tracer):
            return (np.asarray(high, np.int64) << 32 | np.asarray(low, np.int64)).take(index, -1)
        if name in ("steps", "searches", "escapes"):
            return low[..., index].astype(jnp.int32)
        return high[..., index].astype(float) * _WORD + low[..., index].astype(float)

    def __add__(self, other: "Counts") -> "Counts":  # type: ignore[override]
        low = self.low + other.low
        return Counts(low, self.high + other.high + (other.low > ~self.low))

    def __mul__(self, factor: Scalar) -> "Counts":  # type: ignore[override]
        if isinstance(factor, int) and factor == 1:
            return self
        factor = jnp.asarray(factor).astype(jnp.uint32)
        low = self.low * factor
        # The low word wraps exactly; float32 is then enough to recover the carry, up to 2⁵².
        product = self.low.astype(jnp.float32) * factor.astype(jnp.float32)
        carry = jnp.round((product - low.astype(jnp.float32)) / _WORD).astype(jnp.uint32)
        return Counts(low, self.high * factor + carry)

    def with_step(self) -> "Counts":
        """One step more, for counts that hold few; that needs no carry."""
        return self._replace(low=self.low + cost(steps=1).low)

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(self.low - earlier.low, self.high - earlier.high - (self.low < earlier.low))

    def __repr__(self) -> str:
        if not isinstance(self.low, jax.Array | np.ndarray):
            return f"Counts(low={self.low}, high={self.high})"
        return "Counts(" + ", ".join(f"{name}={getattr(self, name)}" for name in _NAMES) + ")"


def cost(**amounts: Scalar) -> Counts:
    """Counts with the named amounts, each below 2³², and zero elsewhere."""
    low = high = jnp.zeros(len(_NAMES), jnp.uint32)
    for name, amount in amounts.items():
        slot = np.arange(len(_NAMES)) == _NAMES.index(name)
        low = jnp.where(slot, jnp.asarray(amount).astype(jnp.uint32), low)
    return Counts(low, high)
