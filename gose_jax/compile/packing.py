"""Many small leaves as one vector per dtype, for the length of a solve or of a search.

XLA's compile time grows faster than the number of leaves, and on a small leaf an operation costs
more to launch than to do. On 100 leaves, packing more than halves both. Packing would
gather a sharded leaf, so it is done only where there can be none.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.core import Tree

_SMALL, _SHARE = 2**12, 0.25  # a leaf is small up to so many entries, or this share of them all
_MANY = 16  # not below the size at which a history records the parameters


def _are_small(leaves: list[jax.Array]) -> list[bool]:
    most = max(_SMALL, _SHARE * sum(map(np.size, leaves)))
    return [0 < np.size(leaf) <= most for leaf in leaves]


def pays(params: Tree) -> bool:
    leaves, mesh = jax.tree.leaves(params), jax.sharding.get_abstract_mesh()

    def on_one_device(leaf: jax.Array) -> bool:
        if isinstance(leaf, jax.core.Tracer):
            return jax.device_count() == 1 or (
                not mesh.empty and mesh.manual_axes == mesh.axis_names
            )
        return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1

    return sum(_are_small(leaves)) > _MANY and all(map(on_one_device, leaves))


def pack(params: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """A list of blocks, and the function that turns such a list back."""
    leaves, structure = jax.tree.flatten(params)
    groups: dict[object, list[int]] = {}
    for index, (leaf, small) in enumerate(zip(leaves, _are_small(leaves), strict=True)):
        groups.setdefault(leaf.dtype.name if small else index, []).append(index)

    def unpack(blocks: Tree) -> Tree:
        pieces: dict[int, jax.Array] = {}
        for block, members in zip(blocks, groups.values(), strict=True):
            parts = jax.lax.split(block, [leaves[i].size for i in members])
            pieces.update(zip(members, parts, strict=True))
        return jax.tree.unflatten(
            structure, [pieces[i].reshape(x.shape) for i, x in enumerate(leaves)]
        )

    return [
        jnp.concatenate([leaves[i].ravel() for i in group]) for group in groups.values()
    ], unpack
