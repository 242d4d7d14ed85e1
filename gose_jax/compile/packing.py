"""Many leaves as one vector per dtype, for the length of a solve or of a search.

XLA's compile time grows faster than the number of leaves, and on a small leaf an operation costs
more to launch than to do. On 100 leaves, packing more than halves both. Packing would
gather a sharded leaf, so it is done only where there can be none.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gose_jax.compile.cache import MOST_PIECES
from gose_jax.core import Tree, vec, xp

_SMALL, _SHARE = 2**12, 0.25  # a leaf is small up to so many entries, or this share of them all
_MANY = 16


def _are_small(sizes: list[int]) -> list[bool]:
    most = max(_SMALL, _SHARE * sum(sizes))
    return [0 < size <= most for size in sizes]


def pays(params: Tree) -> bool:
    """In a compiled program. On NumPy it always does."""
    leaves, mesh = jax.tree.leaves(params), jax.sharding.get_abstract_mesh()

    def on_one_device(leaf: jax.Array) -> bool:
        if isinstance(leaf, jax.core.Tracer):
            return jax.device_count() == 1 or (
                not mesh.empty and mesh.manual_axes == mesh.axis_names
            )
        return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1

    return sum(_are_small(list(map(np.size, leaves)))) > _MANY and all(map(on_one_device, leaves))


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Which leaves go into which block. One block alone is a plain vector, and more are a list."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: Tree) -> "Layout":
        leaves, structure = jax.tree.flatten(params)
        joins = [True] * len(leaves)
        if not vec.on_numpy(leaves[0]):  # a compiled program is better off without copying these
            joins = _are_small([leaf.size for leaf in leaves])
        groups: dict[object, list[int]] = {}
        for index, (leaf, joined) in enumerate(zip(leaves, joins, strict=True)):
            groups.setdefault(leaf.dtype.name if joined else index, []).append(index)
        shapes = tuple(leaf.shape for leaf in leaves)
        return _interned(structure, shapes, tuple(map(tuple, groups.values())))

    def pack(self, tree: Tree) -> Tree:
        """Leaves may broadcast, as bounds do."""
        pairs = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        flat = [xp.broadcast_to(leaf, shape).ravel() for leaf, shape in pairs]
        blocks = [xp.concatenate([flat[i] for i in group]) for group in self.groups]
        return blocks if len(blocks) > 1 else blocks[0]

    def unpack(self, blocks: Tree) -> Tree:
        """Blocks may have leading axes, as in a history."""
        leaves: dict[int, Any] = {}
        for block, group in zip(jax.tree.leaves(blocks), self.groups, strict=True):
            ends = list(itertools.accumulate(math.prod(self.shapes[i]) for i in group))
            for i, part in zip(group, xp.split(block, ends[:-1], axis=-1), strict=True):
                leaves[i] = part.reshape((*block.shape[:-1], *self.shapes[i]))
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def around(self, loss: Callable[..., Any]) -> Callable[..., Any]:
        """The loss of the blocks, as a pytree."""
        return jax.tree_util.Partial(_on_blocks, self, loss)


_interned = functools.lru_cache(MOST_PIECES)(Layout)  # so that a layout is quick to compare


def _on_blocks(layout: Layout, loss: Callable[..., Any], blocks: Tree, *rows: Tree) -> Any:
    return loss(layout.unpack(blocks), *rows)
