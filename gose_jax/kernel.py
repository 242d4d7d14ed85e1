"""A small solve as one CPU kernel.

XLA's CPU runtime compiles and launches each operation on its own, and on small arrays that is most
of the cost. XLA cures it for the very smallest loops, by marking them to be compiled whole. `call`
puts the same mark on a whole solve, which then runs two to four times as fast.

The mark is no documented interface, and XLA fails outright on what it cannot compile this way. So
only what `tests/test_kernel.py` has tried is marked, and anything else takes the usual route.
"""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from gose_jax.tracing import Pure, equations
from gose_jax.vectors import Tree, on_one_cpu

_NEWEST_TESTED_JAX = (0, 12)
# XLA hands sums of 4,096 entries, and products of two matrices, to a library that a kernel cannot
# call. It aborts on a constant input of more than 10,000 bytes.
_LARGEST = 2**10
# Beyond these, one kernel takes longer to compile than many.
_MOST_OPERATIONS, _LONGEST_AXIS = 5000, 64

_OPERATIONS = """
closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit remat2 scan while
abs add add_any atan atan2 ceil clamp cos div exp expm1 floor integer_pow log log1p logistic max min
mul neg pow rem round rsqrt sign sin sqrt square sub tan tanh
and eq ge gt is_finite le lt ne not or select_n xor
broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice iota pad
reshape rev slice split squeeze stack stop_gradient transpose unstack
dot_general reduce_and reduce_max reduce_min reduce_or reduce_sum
bitcast_convert_type erf_inv random_bits random_wrap random_unwrap shift_right_logical
"""
_KNOWN = frozenset(_OPERATIONS.split())
_DTYPES = ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64", "key<fry>")


def _available() -> bool:
    return (
        on_one_cpu()  # a kernel cannot talk to other devices
        and jax.__version_info__[:2] <= _NEWEST_TESTED_JAX
        and not os.environ.get("GOSE_JAX_NO_FUSION")
    )


def _is_small(array: Any) -> bool:
    short = all(isinstance(n, int) and 0 < n <= _LONGEST_AXIS for n in array.shape)
    return short and array.size <= _LARGEST and array.dtype.name in _DTYPES


def _is_known(operation: Any) -> bool:
    name = operation.primitive.name
    arrays = [x.aval for x in (*operation.invars, *operation.outvars)]
    if name == "dot_general" and arrays[0].ndim > 1 and arrays[1].ndim > 1:
        return False
    return name in _KNOWN and all(map(_is_small, arrays))


def _fits(jaxpr: Any) -> bool:
    operations = list(equations(jaxpr))
    return (
        len(operations) <= _MOST_OPERATIONS
        and all(map(_is_known, operations))
        and all(_is_small(x.aval) for x in jaxpr.constvars)
    )


def _touch(x: Array) -> Array:
    is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    return jnp.ravel(jax.random.key_data(x) if is_key else x)[0].astype(jnp.float32)


def call(pure: Pure, captured: list[Any]) -> Tree:
    """`pure(captured)`, as one kernel where that is known to work. Never differentiate it."""
    if not (_available() and _fits(pure.jaxpr)):
        return pure(captured)

    @jax.jit
    def whole(captured: list[Any]) -> tuple[Tree, Array]:
        # XLA aborts on a kernel with an unused input, so one more output uses them all.
        return pure(captured), sum(map(_touch, captured), jnp.float32(0))

    @jax.custom_batching.custom_vmap
    def marked(captured: list[Any]) -> Tree:
        output, touched = whole(captured)
        set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")  # marks its maker
        return output

    @marked.def_vmap
    def unmarked(lanes: int, batched: list[Any], captured: list[Any]) -> tuple[Tree, Tree]:
        axes = [0 if flag else None for flag in batched[0]]
        output = jax.vmap(pure, (axes,), axis_size=lanes)(captured)
        return output, jax.tree.map(lambda _: True, output)

    return marked(captured)
