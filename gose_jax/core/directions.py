"""Vectors that follow no symmetry of the loss: random ones, and fixed ones that need no key."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gose_jax.core import vectors as vec
from gose_jax.core.vectors import Scalar, Tree

# Leaves up to this size share one random draw: every draw adds tens of milliseconds of compilation.
_SHARED_DRAW = 2**14


def nth_key(key: Array, n: Scalar) -> Array:
    """A key for each n, independent of the others; the first is `key` itself.

    Threefry is a cipher, so distinct keys suffice. `fold_in` would add a loop to the program, which
    shows in both the compile time and the run time of small solves.
    """
    words = jax.random.key_data(key) + jnp.uint32(n) * jnp.array(
        [0x85EBCA6B, 0x9E3779B1], jnp.uint32
    )
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def random_normal(key: Array, like: Tree) -> Tree:
    """Independent standard normal entries in the shape of `like`, float32 or better."""
    leaves, structure = jax.tree.flatten(vec.widen(like))
    sizes = [vec.real_size(x) if x.size <= _SHARED_DRAW else 0 for x in leaves]
    shared = jax.random.normal(key, (sum(sizes),), vec.real_dtype(like))

    def draw(index: int, leaf: Array, stop: int) -> Array:
        def part(k: int) -> Array:
            if leaf.size <= _SHARED_DRAW:
                return shared[stop - (k + 1) * leaf.size :][: leaf.size].reshape(leaf.shape)
            own_key = nth_key(key, 2 * index + k + 1)
            layout = vec.replicated(leaf) and jax.typeof(leaf).sharding
            return jax.random.normal(own_key, leaf.shape, shared.dtype, out_sharding=layout)

        return vec.laid_out_like(
            part(0) + 1j * part(1) if jnp.iscomplexobj(leaf) else part(0), leaf
        )

    return jax.tree.unflatten(
        structure, map(draw, itertools.count(), leaves, itertools.accumulate(sizes))
    )


def positions(like: Tree, first: Scalar = 0) -> Tree:
    """The number of each entry, counted from `first` through all the leaves, modulo 2³²."""

    def count(offset: int, leaf: Array) -> Any:
        if isinstance(leaf, np.ndarray):
            return first + np.arange(offset, offset + leaf.size, dtype="uint32").reshape(leaf.shape)
        index = first + jnp.uint32(offset % 2**32)
        for axis in range(leaf.ndim):  # a reshaped range would not shard
            stride = jnp.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
            layout = vec.replicated(leaf) and jax.typeof(leaf).sharding
            index += stride * jax.lax.broadcasted_iota(
                jnp.uint32, leaf.shape, axis, out_sharding=layout
            )
        return index

    leaves, structure = jax.tree.flatten(like)
    offsets = itertools.accumulate((x.size for x in leaves), initial=0)
    return jax.tree.unflatten(structure, map(count, offsets, leaves))


def _scrambled(like: Tree, variant: Scalar, read: Callable[[Array], Array]) -> Tree:
    """`read` of 32 fixed bits for each entry, which follow no symmetry and need no key."""

    def entries(index: Array, leaf: Array) -> Array:
        bits = index * index * np.uint32(0x9E3779B1)  # 2³² over the golden ratio
        return vec.laid_out_like(read(bits), leaf)

    first = (np if vec.on_numpy(like) else jnp).uint32(variant) * np.uint32(0x10001)
    return jax.tree.map(entries, positions(like, first), vec.widen(like))


def fixed_signs(like: Tree, variant: Scalar = 0) -> Tree:
    return _scrambled(like, variant, lambda bits: 1 - 2 * (bits >> 31).astype("int32"))


def fixed_spread(like: Tree, variant: Scalar = 0) -> Tree:
    """Entries of either sign, from ½ to 1 in size, so that hardly any two are equal."""
    sizes = _scrambled(like, variant + 1, lambda bits: 1 - bits.astype("float32") / 2.0**33)
    return vec.multiply(sizes, fixed_signs(like, variant))


def fixed_unit(like: Tree) -> Tree:
    return vec.scale(sum(x.size for x in jax.tree.leaves(like)) ** -0.5, fixed_signs(like))


def random_unit(key: Array, like: Tree) -> Tree:
    """A point uniform on the unit sphere."""
    return vec.unit(random_normal(key, like))
