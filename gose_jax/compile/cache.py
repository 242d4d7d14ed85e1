"""Compiled programs, by the traces of the user's functions. They hold none of the user's data."""

import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.compile.arguments import Bound
from gose_jax.compile.keys import Incomparable
from gose_jax.compile.reading import Call, Reading, Unforeseen
from gose_jax.core import Tree, lanes

Program = Callable[..., Tree]  # of the user's functions, and then of its inputs

# A whole solve maps hundreds of kernels, a piece of one tens, and a process may hold only so many.
MOST_PROGRAMS, MOST_PIECES = 32, 256
_SMALL = 2**12  # entries, which are quicker to copy twice than to hand over
# A static argument would be held by JAX's caches, so the traces come this way.
_reading: contextvars.ContextVar[Reading] = contextvars.ContextVar("reading")


@functools.lru_cache(MOST_PIECES)
def _further_calls(layout: Hashable) -> list[Call]:
    """Those that the last program of this layout was found to make."""
    return []


def _jit(program: Program, donated: int | None, calls: tuple[Call, ...], *key: Hashable) -> Any:
    def gose(values: Tree, *inputs: Tree) -> Tree:
        return _on(program, _reading.get().with_values(calls, values), inputs)

    return jax.jit(gose, donate_argnums=donated)


_whole, _piece = (functools.lru_cache(most)(_jit) for most in (MOST_PROGRAMS, MOST_PIECES))


@functools.lru_cache(MOST_PIECES)
def _fact(program: Program, _: None, calls: tuple[Call, ...], *key: Hashable) -> Any:
    found: list[Any] = []

    def trace(values: Tree, *inputs: Tree) -> None:
        found.append(_on(program, _reading.get().with_values(calls, values), inputs))

    def answer(*arguments: Tree) -> Any:
        if not found:
            jax.eval_shape(trace, *arguments)
        return found[0]

    return answer


def _on(program: Program, functions: list[Any], inputs: Tree) -> Tree:
    """The loss comes first. It is traced and differentiated once, however many parts call it."""
    loss, *others = functions
    with lanes.varying_like(tuple):
        return program([jax.jit(lambda *xs: loss(*xs)), *others], *inputs)


class Programs:
    """Runs programs on the functions as they are now. Each makes the `first` calls."""

    def __init__(self, functions: Sequence[Bound], first: Sequence[Call]) -> None:
        self.functions, self.first, self.reading = functions, tuple(first), Reading(functions)
        self.made_unkept = False
        self._ready: dict[Program, Callable[..., Tree]] = {}
        self._placed: dict[tuple[Call, ...] | None, Tree] = {}

    def run(self, program: Program, *inputs: Tree) -> Tree:
        """Once."""
        inputs = jax.tree.map(as_it_is_now, inputs)
        return self._compile_and_run(_whole, lambda x: x, program, inputs)

    def run_piece(self, program: Program, *inputs: Tree) -> Tree:
        """One of many times, so the functions' values are handed to XLA beforehand."""
        if ready := self._ready.get(program):
            with contextlib.suppress(Unforeseen):
                return ready(*inputs)
        return self._compile_and_run(_piece, jax.device_put, program, inputs)

    def inspect(self, program: Program, *inputs: Tree) -> Any:
        """A `program` whose answer follows from tracing alone, so that nothing is compiled."""
        if ready := self._ready.get(program):
            return ready(*inputs)
        return self._compile_and_run(_fact, jax.device_put, program, inputs)

    def run_in_place(self, program: Program, *inputs: Tree) -> Tree:
        """Likewise, on inputs of one type. The output takes the memory of the last of them."""
        if ready := self._ready.get(program):
            return ready(*inputs)
        return self._compile_and_run(_whole, jax.device_put, program, inputs, len(inputs))

    def _compile_and_run(
        self, kept: Any, place: Any, program: Program, inputs: Tree, donated: int | None = None
    ) -> Tree:
        leaves, structure = jax.tree.flatten(inputs)
        shapes = structure, *map(jax.typeof, leaves)
        arrays, made = [fun.arrays for fun in self.functions], []

        def run(compiled: Any, calls: tuple[Call, ...] | None) -> Tree:
            if calls not in self._placed:
                values = arrays if calls is None else self.reading.values(calls)
                self._placed[calls] = place(jax.tree.map(as_it_is_now, values))
            self._ready[program] = functools.partial(compiled, self._placed[calls])
            return self._ready[program](*inputs)

        def attempt(further: list[Call]) -> Tree:
            calls = tuple(dict.fromkeys((*self.first, *further)))
            return run(kept(program, donated, calls, shapes, self.reading.key(calls)), calls)

        def directly(arrays: list[Any], *inputs: Tree) -> Tree:
            def call(index: int, *xs: Tree) -> Tree:
                made.append(Call.of(index, *xs))
                return self.functions[index].on(arrays[index], *xs)

            return _on(program, [functools.partial(call, i) for i in range(len(arrays))], inputs)

        with contextlib.suppress(Incomparable, Unforeseen):
            further = _further_calls((program, shapes, self.reading.key(self.first)))
            with contextlib.suppress(Unforeseen):
                return attempt(further)
            jax.eval_shape(functools.partial(directly), arrays, *inputs)
            further += made
            return attempt(further)
        self.made_unkept = True
        return run(jax.jit(functools.partial(directly), donate_argnums=donated), None)


@contextlib.contextmanager
def programs_for(functions: Sequence[Bound], first: Sequence[Call]) -> Iterator[Programs]:
    programs = Programs(functions, first)
    token = _reading.set(programs.reading)
    try:
        yield programs
    finally:
        _reading.reset(token)
        collects = programs.made_unkept
        for holder in (programs.reading, programs):  # a kept program's closures still lead to them
            vars(holder).clear()
        if collects:
            gc.collect()  # drops the program that was not kept, and JAX's copies of the data


def as_it_is_now(x: Any) -> Any:
    """A copy of a NumPy array, which its owner may change while the program still runs."""
    if not isinstance(x, np.ndarray) or jax.typeof(x).weak_type:
        return x
    if x.size <= _SMALL:
        return np.array(x)
    with jax.ensure_compile_time_eval():
        return jnp.array(np.asarray(x).view())  # a view, of which JAX has kept no older copy
