"""A user's function with its arguments, as a pytree of arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gose_jax.core import checks


@dataclasses.dataclass(frozen=True, eq=False)
class _Fixed:
    """What is not an array. The user's own `jit` compares it, and it may have no hash."""

    leaves: list[Any]
    structure: Any

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: Any) -> bool:
        pairs = zip(self.leaves, other.leaves, strict=False)
        return self.structure == other.structure and all(
            a is b or (type(a).__hash__ is not None and a == b) for a, b in pairs
        )


def _in_range(x: Any) -> Any:
    """An integer too large for JAX's own becomes a float."""
    if type(x) is int and abs(x) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        return float(x)
    return x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound:
    """`fun(*inputs, *args)`, without the `inputs`."""

    arrays: list[Any]
    fixed: _Fixed = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fun: Callable[..., Any], args: Any = ()) -> "Bound":
        """Python numbers in `args` count as arrays, so that a new value does not compile."""
        args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
        leaves, structure = jax.tree.flatten((fun, jax.tree.map(_in_range, args)))
        own = len(jax.tree.leaves(fun))
        arrays = [
            x if checks.is_array(x) or (i >= own and type(x) in (int, float, complex)) else None
            for i, x in enumerate(leaves)
        ]
        rest = [x if array is None else None for x, array in zip(leaves, arrays, strict=True)]
        return cls(arrays, _Fixed(rest, structure))

    def __call__(self, *inputs: Any) -> Any:
        return self.on(self.arrays, *inputs)

    def on(self, arrays: list[Any], *inputs: Any) -> Any:
        """With other `arrays`. Only those may be given to JAX, whose caches hold on to the rest."""
        pairs = zip(arrays, self.fixed.leaves, strict=True)
        fun, args = self.fixed.structure.unflatten(rest if x is None else x for x, rest in pairs)
        return fun(*inputs, *args)
