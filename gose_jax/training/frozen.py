"""Parameters that the transform must neither move nor judge."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.core import Tree


@dataclasses.dataclass(frozen=True)
class Frozen:
    flags: tuple[bool, ...]  # one for each leaf

    @classmethod
    def of(cls, mask: Any, params: Tree) -> "Frozen":
        """From a prefix of `params` with a boolean at each leaf, or a function that returns one."""
        if mask is None:
            return cls(())
        mask = mask(params) if callable(mask) and jax.tree_util.all_leaves([mask]) else mask
        for flag in jax.tree.leaves(mask):
            if isinstance(flag, jax.core.Tracer) or np.ndim(flag) or np.asarray(flag).dtype != bool:
                raise TypeError(
                    f"`frozen` must hold one Python boolean for each leaf, not {flag!r}."
                )
        try:
            spread = jax.tree.map(
                lambda flag, x: [bool(flag)] * len(jax.tree.leaves(x)), mask, params
            )
        except ValueError as error:
            raise ValueError(
                f"`frozen` must be a prefix of the parameters' pytree. {error}"
            ) from None
        if all(flags := tuple(jax.tree.leaves(spread))):
            raise ValueError("`frozen` freezes every parameter; leave at least one free.")
        return cls(flags)

    def free(self, tree: Tree) -> Tree:
        if not self.flags:
            return tree
        return [x for x, flag in zip(jax.tree.leaves(tree), self.flags, strict=True) if not flag]

    def fill(self, free: Tree, tree: Tree) -> Tree:
        """`tree`, with its free leaves replaced."""
        if not self.flags:
            return free
        (leaves, structure), new = jax.tree.flatten(tree), iter(free)
        pairs = zip(leaves, self.flags, strict=True)
        return jax.tree.unflatten(structure, [x if flag else next(new) for x, flag in pairs])

    def zeroed(self, tree: Tree) -> Tree:
        return (
            self.fill(self.free(tree), jax.tree.map(jnp.zeros_like, tree)) if self.flags else tree
        )
