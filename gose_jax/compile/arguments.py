"""Splits what users pass into arrays, which are traced, and the rest, which is compiled in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gose_jax.core import Tree, checks


class _ByIdentity:
    """Lets an unhashable object key a compilation."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.item is self.item


def _hashable(item: Any) -> Any:
    try:
        hash(item)
    except TypeError:
        return _ByIdentity(item)
    return item


def _in_range(x: Any) -> Any:
    """An integer too large for JAX's own becomes a float."""
    if type(x) is int and abs(x) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        return float(x)
    return x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partitioned:
    """Any object as a pytree of arrays."""

    traced: list[Any]
    fixed: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree, is_traced: Callable[[Any], bool] = checks.is_array) -> "Partitioned":
        leaves, structure = jax.tree.flatten(tree)
        traced = [x if is_traced(x) else None for x in leaves]
        return cls(traced, tuple(None if is_traced(x) else _hashable(x) for x in leaves), structure)

    @classmethod
    def of_args(cls, args: Any) -> "Partitioned":
        """Python numbers are traced too, so that a new value does not compile."""
        args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
        return cls.of(
            jax.tree.map(_in_range, args),
            lambda x: checks.is_array(x) or type(x) in (int, float, complex),
        )

    def constants(self) -> tuple[Any, ...]:
        return tuple(
            x.item if isinstance(x, _ByIdentity) else x for x in self.fixed
        ), self.structure

    def join(self) -> Any:
        fixed, _ = self.constants()
        pairs = zip(self.traced, fixed, strict=True)
        return jax.tree.unflatten(
            self.structure, [static if x is None else x for x, static in pairs]
        )
