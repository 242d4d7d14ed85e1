"""Pytrees as real vectors, leaf by leaf, so that each leaf keeps its dtype and sharding.

A complex number counts as two real ones. `optax.tree` is not enough here: it sums in the leaves'
own precision, flattens sharded leaves, and lets a float64 scalar promote them.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gose_jax.core import xp

Tree = Any
Scalar = Any  # a Python number or an array of shape ()

# XLA's CPU dot is one long chain of additions. From this size on, summing in parallel strands
# repays its extra kernel: it is up to five times as fast, and rounds less.
_LONG_DOT, _STRANDS = 2**13, 16


def on_numpy(x: Any) -> bool:
    """Python's own numbers count."""
    return isinstance(x, (np.ndarray, np.generic, int, float))


def _map(fun: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """On a short NumPy vector, JAX's own would take longer than `fun`."""
    return fun(tree, *others) if type(tree) is np.ndarray else jax.tree.map(fun, tree, *others)


def _leaves(tree: Tree) -> list[Any]:
    return [tree] if type(tree) is np.ndarray else jax.tree.leaves(tree)


def all_numpy(tree: Tree) -> bool:
    return all(map(on_numpy, _leaves(tree)))


def _is_vector(tree: Tree) -> bool:
    """The usual parameters of a run on NumPy, for which the common operations skip the pytree."""
    return type(tree) is np.ndarray and tree.ndim == 1 and tree.dtype.char in "fd"


def on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def full_precision() -> str | None:
    """The matrix precision to ask for: a TPU's default of bfloat16 would void a certificate.

    A CPU has it anyway, and there the request makes a product with a vector up to ten times slower.
    """
    asked = jax.config.jax_default_matmul_precision == "highest"  # type: ignore[attr-defined]
    return "highest" if asked or jax.default_backend() != "cpu" else None


def real_dtype(tree: Tree) -> jnp.dtype:
    """The dtype of every scalar derived from `tree`: float32 or better."""
    if _is_vector(tree):
        return tree.dtype
    return _real_dtype(*{x.dtype for x in _leaves(tree)})


@functools.cache
def _real_dtype(*dtypes: jnp.dtype) -> jnp.dtype:
    return np.dtype("float64" if any(jnp.finfo(x).bits > 32 for x in dtypes) else "float32")


def roundoff(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    if _is_vector(tree):
        return float(xp.finfo(tree.dtype).eps)
    leaves = [x for x in _leaves(tree) if x.size]
    return max((float(xp.finfo(x.dtype).eps) for x in leaves), default=1.0)


def dimension(tree: Tree) -> int:
    return sum(real_size(x) for x in _leaves(tree))


def real_size(leaf: Array) -> int:
    return leaf.size * (2 if leaf.dtype.kind == "c" else 1)


def widen(tree: Tree) -> Tree:
    """Raises half-precision leaves to float32."""
    if _is_vector(tree):
        return tree
    return _map(lambda x: x.astype(jnp.promote_types(x.dtype, np.float32)), tree)


def cast_like(tree: Tree, reference: Tree) -> Tree:
    return _map(lambda x, like: xp.asarray(x, like.dtype), tree, reference)


def zeros_like(tree: Tree) -> Tree:
    return _map(xp.zeros_like, tree)


def replicated(*arrays: Array) -> jax.NamedSharding | None:
    """The `out_sharding` that an operation needs on a mesh with explicit axes; elsewhere None."""
    for sharding in (jax.typeof(x).sharding for x in arrays if not on_numpy(x)):
        if any(sharding.spec):
            return jax.NamedSharding(sharding.mesh, jax.P())
    return None


def laid_out_like(values: Array, leaf: Array) -> Array:
    """`values` with the dtype of `leaf` and, on a mesh with explicit axes, its sharding."""
    return values.astype(leaf.dtype) + xp.zeros_like(leaf)


def contract(a: Array, b: Array) -> Any:
    """The real inner product of `b` with the trailing axes of `a`, at full precision."""
    if on_numpy(a) and on_numpy(b):
        return np.tensordot(widen(a), np.conj(widen(b)), b.ndim).real
    a, b, layout = widen(a), xp.conj(widen(b)), replicated(a, b)
    axes = (range(a.ndim - b.ndim, a.ndim), range(b.ndim)), ((), ())
    a, b = (x.astype(jnp.result_type(a, b)) for x in (a, b))
    return jax.lax.dot_general(a, b, axes, full_precision(), out_sharding=layout).real


def total(tree: Tree) -> Array:
    # XLA would copy a chain of additions into every leaf that uses the sum.
    return xp.sum(xp.stack(_leaves(tree)), axis=0)


def _leaf_dot(a: Array, b: Array) -> Array:
    # On several devices, a reshape would gather a sharded leaf.
    if a.size < _LONG_DOT or on_numpy(a) or not on_one_cpu():
        return contract(a, b)
    a, b = xp.ravel(widen(a)), xp.ravel(xp.conj(widen(b)))
    half = a.size // (2 * _STRANDS) * _STRANDS  # XLA may store what it sums, so fold that first
    first, second, rest = (
        (a[i:j] * b[i:j]).real for i, j in itertools.pairwise((0, half, 2 * half, None))
    )
    sums = (first + second).reshape(_STRANDS, -1).sum(axis=0)
    return sums @ xp.ones_like(sums) + rest.sum()


def dot(a: Tree, b: Tree) -> Array:
    if _is_vector(a) and _is_vector(b):
        return a @ b
    return total(_map(_leaf_dot, a, b))


def norm(tree: Tree) -> Array:
    return xp.sqrt(dot(tree, tree))


def wide_norm(tree: Tree) -> Array:
    """`norm`, for entries whose squares may overflow. It sums them scaled down too (Blue 1978).

    XLA would store that copy of a long vector, so there the largest entry stands in on overflow.
    """
    if all_numpy(tree) and (plain := norm(tree)) < xp.inf:
        return plain
    if not all_numpy(tree) and dimension(tree) >= _LONG_DOT:
        return xp.where((plain := norm(tree)) < xp.inf, plain, largest(tree))
    down = float(xp.finfo(real_dtype(tree)).max) ** -0.625
    small = scale(down, widen(tree))
    plain, scaled = dots((tree, tree), (small, small))
    return xp.where(plain < xp.inf, xp.sqrt(plain), xp.sqrt(scaled) / down)


def underflow(like: Tree) -> float:
    """The largest norm that can come out as zero, because every square underflows."""
    tiny = max(float(xp.finfo(real_dtype(x)).tiny) for x in _leaves(like))
    return math.sqrt(dimension(like) * tiny)


def _reduced_together(parts: list[Array], combine: Callable[..., Array]) -> list[Array]:
    """Arrays of one shape, in one pass. On a CPU, XLA would take up to five kernels for each."""
    dtype = jnp.result_type(*parts)
    operands, zeros = [x.astype(dtype) for x in parts], [np.zeros((), dtype)] * len(parts)
    axes = tuple(range(parts[0].ndim))
    return jax.lax.reduce(operands, zeros, lambda a, b: list(map(combine, a, b)), axes)


def _over_leaves(
    on_leaf: Callable[..., list[Array]], gather: Callable[..., Array], *trees: Tree
) -> list[Array]:
    found = [on_leaf(*leaves) for leaves in zip(*map(jax.tree.leaves, trees), strict=True)]
    return (
        found[0]
        if len(found) == 1
        else list(gather(xp.stack([xp.stack(x) for x in found]), axis=0))
    )


def dots(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """Several inner products, of trees with one structure."""
    if all_numpy(pairs[0]):
        return [dot(a, b) for a, b in pairs]

    def on_leaf(*leaves: Array) -> list[Array]:
        sides = list(zip(leaves[::2], leaves[1::2], strict=True))
        if leaves[0].size >= _LONG_DOT or not on_one_cpu():
            return [_leaf_dot(a, b) for a, b in sides]
        return _reduced_together([(widen(a) * xp.conj(widen(b))).real for a, b in sides], xp.add)

    return _over_leaves(on_leaf, xp.sum, *itertools.chain(*pairs))


def peaks(*trees: Tree) -> list[Array]:
    """The largest magnitude in each of several trees with one structure."""
    if all(map(_is_vector, trees)):
        return [np.maximum.reduce(abs(x)) for x in trees]
    if all_numpy(trees):
        return [np.max([abs(x).max(initial=0) for x in _leaves(widen(t))]) for t in trees]

    def on_leaf(*leaves: Array) -> list[Array]:
        sizes = list(magnitudes(leaves))
        if not on_one_cpu():
            return [xp.max(x, initial=0) for x in sizes]
        # One array alone would be reduced in stages.
        *found, nothing = _reduced_together([*sizes, -sizes[0]], xp.maximum)
        return found if len(found) > 1 else [xp.maximum(found[0], nothing)]

    return _over_leaves(on_leaf, xp.max, *trees)


def largest(tree: Tree) -> Array:
    """The largest magnitude of any entry."""
    return peaks(tree)[0]


def all_finite(tree: Tree) -> Array:
    return xp.isfinite(dot(tree, zeros_like(tree)))


def first_length(params: Tree) -> Array:
    """A step to try first: 1, unless the parameters are so large that rounding would swallow it."""
    return xp.maximum(1, roundoff(params) ** 0.5 * norm(params))


def ratio(numerator: Scalar, denominator: Scalar) -> Array:
    """A quotient that is zero where the denominator is."""
    return xp.where(denominator == 0, 0, numerator / xp.where(denominator == 0, 1, denominator))


def _times(factor: Scalar, leaf: Array) -> Array:
    return xp.asarray(factor, real_dtype(leaf)) * leaf


def scale(factor: Scalar, tree: Tree) -> Tree:
    if _is_vector(tree) and on_numpy(factor):
        return tree.dtype.type(factor) * tree
    return _map(lambda x: _times(factor, x).astype(x.dtype), tree)


def add_scaled(a: Tree, factor: Scalar, b: Tree) -> Tree:
    """a + factor·b, in the dtypes of `a`."""
    if _is_vector(a) and _is_vector(b):
        return a + xp.asarray(scale(factor, b), a.dtype)
    return _map(lambda x, y: (x + _times(factor, y)).astype(x.dtype), a, b)


def subtract(a: Tree, b: Tree) -> Tree:
    return _map(operator.sub, widen(a), widen(b))


def multiply(a: Tree, b: Tree) -> Tree:
    return _map(operator.mul, a, b)


def divide(a: Tree, b: Tree) -> Tree:
    return _map(ratio, a, b)


def magnitudes(tree: Tree) -> Tree:
    return _map(xp.abs, widen(tree))


def filled(value: Scalar, like: Tree) -> Tree:
    """One real number for each entry of `like`."""
    if not all_numpy(like):
        value = jax.lax.optimization_barrier(value)  # XLA takes seconds to fold a long constant
    return _map(lambda x: xp.zeros_like(x) + xp.asarray(value, x.dtype), magnitudes(like))


def ulps(tree: Tree) -> Tree:
    """About the distance from each entry to the next float."""
    return _map(lambda x: float(xp.finfo(x.dtype).eps) * abs(widen(x)), tree)


def can_flatten(tree: Tree, up_to: int) -> bool:
    return dimension(tree) <= up_to and not replicated(*_leaves(tree))


def real_parts(tree: Tree) -> Tree:
    """A tuple in the place of each leaf: itself, or its real and imaginary parts."""
    return _map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,), tree)


def as_complex(real: Array, imaginary: Array) -> Array:
    both = real, imaginary
    return real + 1j * imaginary if all_numpy(both) else jax.lax.complex(*both)


def from_real_parts(parts: Tree, like: Tree) -> Tree:
    def join(leaf: Array, part: tuple[Array, ...]) -> Array:
        return (as_complex(*part) if len(part) == 2 else part[0]).astype(leaf.dtype)

    return _map(join, widen(like), parts)


def flatten(tree: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """One real vector, and the way back. It gathers sharded leaves."""
    dtype = real_dtype(tree)
    if _is_vector(tree):
        return tree, lambda vector: xp.asarray(vector, dtype)
    structure: Any
    parts, structure = jax.tree.flatten(real_parts(tree))
    ends = list(itertools.accumulate(part.size for part in parts))

    def unflatten(vector: Array) -> Tree:
        pairs = zip(xp.split(vector, ends[:-1]), parts, strict=True)
        return from_real_parts(structure.unflatten(x.reshape(y.shape) for x, y in pairs), tree)

    return xp.concatenate([part.astype(dtype).ravel() for part in parts]), unflatten


def unit(tree: Tree) -> Tree:
    return scale(ratio(1, norm(tree)), tree)


def normalised(tree: Tree) -> tuple[Tree, Array]:
    """`unit` and `norm`, for entries whose squares may overflow or underflow."""
    peak = largest(tree)
    size = peak * norm(scale(ratio(1, peak), tree))
    return scale(ratio(1, size), tree), size


def direction_of(tree: Tree) -> Tree:
    return normalised(tree)[0]


def select(flag: Scalar, chosen: Tree, other: Tree) -> Tree:
    """`chosen` if `flag` else `other`. Leaves that the two share cost nothing."""
    if on_numpy(flag):
        return chosen if flag else other
    return _map(lambda x, y: x if x is y else jnp.where(flag, x, y), chosen, other)
