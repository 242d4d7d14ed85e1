"""Compiled programs, by the traces of the user's functions. They hold none of the user's data."""

import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.compile.arguments import Bound
from gose_jax.compile.keys import Incomparable
from gose_jax.compile.reading import Call, Reading, Unforeseen
from gose_jax.core import Tree

MOST_PROGRAMS = 32  # each maps hundreds of kernels, and a process may hold only so many maps
_SMALL = 2**12  # entries, which are quicker to copy twice than to hand over
# A static argument would be held by JAX's caches, so the traces come this way.
_reading: contextvars.ContextVar[Reading] = contextvars.ContextVar("reading")


@functools.lru_cache(MOST_PROGRAMS)
def _further_calls(layout: Hashable) -> list[Call]:
    """Those that the last program of this layout was found to make."""
    return []


@functools.lru_cache(MOST_PROGRAMS)
def _compiled(program: Callable[..., Tree], *key: Hashable) -> Any:
    def gose(values: Tree, inputs: Tree) -> Tree:
        return program(_reading.get().with_values(values), *inputs)

    return jax.jit(gose)


def run(
    program: Callable[..., Tree], functions: Sequence[Bound], first: Sequence[Call], *inputs: Tree
) -> Tree:
    """`program(functions, *inputs)`, compiled. It is expected to make the `first` calls."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = structure, *map(jax.typeof, leaves)
    token = _reading.set(reading := Reading(functions))

    def attempt(further: list[Call]) -> Tree:
        compiled = _compiled(program, shapes, reading.read(further))
        return compiled(*jax.tree.map(_as_it_is_now, (reading.values, inputs)))

    def directly(arrays: list[Any], inputs: Tree) -> Tree:
        def call(index: int, *xs: Tree) -> Tree:
            calls.append(Call.of(index, *xs))
            return functions[index].on(arrays[index], *xs)

        return program([functools.partial(call, i) for i in range(len(functions))], *inputs)

    calls: list[Call] = []
    arrays = [fun.arrays for fun in functions]
    try:
        further = _further_calls((program, shapes, reading.read(first)))
        with contextlib.suppress(Unforeseen):
            return attempt(further)
        jax.eval_shape(functools.partial(directly), arrays, inputs)
        further += calls
        return attempt(further)
    except (Incomparable, Unforeseen):
        pass
    finally:
        _reading.reset(token)
        vars(reading).clear()  # a kept program's closures still lead to it
    output = jax.jit(functools.partial(directly))(*jax.tree.map(_as_it_is_now, (arrays, inputs)))
    gc.collect()  # drops that program, and with it JAX's copies of the data
    return output


def _as_it_is_now(x: Any) -> Any:
    """A copy of a NumPy array, which its owner may change while the program still runs."""
    if not isinstance(x, np.ndarray) or jax.typeof(x).weak_type:
        return x
    if x.size <= _SMALL:
        return np.array(x)
    with jax.ensure_compile_time_eval():
        return jnp.array(np.asarray(x).view())  # a view, of which JAX has kept no older copy
