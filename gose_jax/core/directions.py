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
from gose_jax.core import xp
from gose_jax.core.vectors import Scalar, Tree

_GOLDEN = np.uint32(0x9E3779B1)  # 2³² over the golden ratio


def any_key() -> Array:
    """For a trace, in which only its type counts."""
    return as_key(xp.zeros(2, np.uint32))


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def words_of(key: Array) -> Any:
    words = jax.random.key_data(key)
    return words if isinstance(words, jax.core.Tracer) else np.asarray(words)


def nth_key(key: Array, n: Scalar) -> Array:
    """A key for each n, independent of the others.

    Threefry is a cipher, so distinct keys suffice. Each `jax.random.fold_in` or `split` would add a
    loop to the program, which takes longer to compile than most losses' gradients.
    """
    words = _hashed(words_of(key)[:2] + _GOLDEN)
    return as_key(_hashed(words + _hashed(words[::-1] + xp.asarray(n).astype(np.uint32))))


def split_key(key: Array, count: int) -> list[Array]:
    return [nth_key(key, n) for n in range(count)]


def _hashed(bits: Array) -> Array:
    """A bijection under which each bit depends on all, with the multipliers of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def random_bits(key: Array, index: Array, stream: int = 0) -> Array:
    """32 for each index: a hash, so that NumPy draws what JAX does, and with no loop to compile."""
    first, second = _hashed(words_of(key)[:2])
    salt = np.uint32(int(_GOLDEN) * stream % 2**32)
    return _hashed(_hashed(_hashed(index ^ first) + second) + salt)


def random_uniform(key: Array, index: Array, stream: int = 0) -> Array:
    """Strictly between 0 and 1, in float32."""
    return ((random_bits(key, index, stream) >> 9).astype(np.float32) + 0.5) / 2**23


def random_normal(key: Array, like: Tree) -> Tree:
    """Independent standard normal entries (Box and Muller) like `like`, float32 or better."""

    def draw(index: Array, leaf: Array) -> Array:
        radius = xp.sqrt(-2 * xp.log(random_uniform(key, index, 1)))
        angle = math.tau * random_uniform(key, index, 2)
        wave = xp.exp(1j * angle) if jnp.iscomplexobj(leaf) else xp.cos(angle)
        return vec.laid_out_like(radius * wave, leaf)

    return jax.tree.map(draw, positions(like), vec.widen(like))


def positions(like: Tree, first: Scalar = 0) -> Tree:
    """The number of each entry, counted from `first` through all the leaves, modulo 2³²."""

    def count(offset: int, leaf: Array) -> Any:
        if vec.on_numpy(leaf):
            return first + np.arange(offset, offset + leaf.size, dtype="uint32").reshape(leaf.shape)
        index = first + xp.uint32(offset % 2**32)
        for axis in range(leaf.ndim):  # a reshaped range would not shard
            stride = xp.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
            layout = vec.replicated(leaf) and jax.typeof(leaf).sharding
            index = index + stride * jax.lax.broadcasted_iota(
                np.uint32, leaf.shape, axis, out_sharding=layout
            )
        return index

    leaves, structure = jax.tree.flatten(like)
    offsets = itertools.accumulate((x.size for x in leaves), initial=0)
    return jax.tree.unflatten(structure, map(count, offsets, leaves))


def _scrambled(like: Tree, variant: Scalar, read: Callable[[Array], Array]) -> Tree:
    """`read` of 32 fixed bits for each entry, which follow no symmetry and need no key."""

    def entries(index: Array, leaf: Array) -> Array:
        bits = index * index * _GOLDEN
        return vec.laid_out_like(read(bits), leaf)

    first = xp.uint32(variant) * np.uint32(0x10001)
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
