"""For a run on NumPy: the few functions that call the user's, each compiled on its own."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gose_jax.compile.cache import Programs
from gose_jax.compile.tracing import TracedFunction, closure_convert
from gose_jax.core import Tree, checks

_SLICE_SECONDS = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Handle:
    """Stands for one of the user's functions, until a `staged` function puts that in its place."""

    programs: Programs
    index: int

    def __call__(self, *inputs: Tree) -> Tree:
        return self.programs.functions[self.index](*inputs)


class _Function(NamedTuple):
    """A `Handle` in a kept program, which must not lead to the user's data."""

    number: int


class _Piece(NamedTuple):
    """A program: `fun`, on arguments whose leaves are these, with arrays in the gaps."""

    fun: Callable[..., Tree]
    structure: Any
    leaves: tuple[Any, ...]

    def __call__(self, functions: list[Any], *arrays: Any) -> Tree:
        rest = iter(arrays)
        leaves = [next(rest) if x is None else x for x in self.leaves]
        leaves = [functions[x.number] if isinstance(x, _Function) else x for x in leaves]
        return self.fun(*self.structure.unflatten(leaves))


def staged(fun: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fun` itself; but if its arguments hold a `Handle`, compiled, and returning NumPy values.

    Arrays among the arguments are passed at run time, and all else is compiled in.
    """
    return _through("run_piece", fun)


def inspected(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Likewise, for a `fun` that only traces the loss and answers in Python's own types."""
    return _through("inspect", fun)


def _through(method: str, fun: Callable[..., Tree]) -> Callable[..., Tree]:
    @functools.wraps(fun)
    def call(*args: Any) -> Tree:
        leaves, structure = jax.tree.flatten(args)
        programs, arrays = None, []
        for i, leaf in enumerate(leaves):
            if isinstance(leaf, Handle):
                programs, leaves[i] = leaf.programs, _Function(leaf.index)
            elif checks.is_array(leaf):
                arrays.append(leaf)
                leaves[i] = None
        if programs is None:
            return fun(*args)
        piece: Any = _Piece(fun, structure, tuple(leaves))
        return to_numpy(getattr(programs, method)(piece, *arrays))

    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Closure:
    pure: TracedFunction = dataclasses.field(metadata={"static": True})
    captured: list[Any]


def staged_closure(make: Callable[..., Any], like: Tree, *args: Any) -> Callable[[Tree], Tree]:
    """`make(*args)`, a function of one argument `like` this. What it holds stays with XLA."""
    handle = next((leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, Handle)), None)
    if handle is None:
        return make(*args)
    return functools.partial(_apply, handle, _close(make, like, *args))


@staged
def _close(make: Callable[..., Any], like: Tree, *args: Any) -> _Closure:
    return _Closure(*closure_convert(make(*args), like))


@staged
def _apply(_: Handle, closure: _Closure, argument: Tree) -> Tree:
    return closure.pure(closure.captured, argument)


def in_slices(going: Callable[[Tree], Any], run: Callable[[Tree, int], Tree], state: Tree) -> Tree:
    """`run(state, steps)` while `going`, a few steps at a time: Ctrl-C cannot stop compiled code.

    The clock sets only where the slices end, which changes no bit of the result.
    """
    steps = 1
    while going(state):
        started = time.monotonic()
        state = run(state, steps)
        steps = 2 * steps if time.monotonic() - started < _SLICE_SECONDS else max(steps // 2, 1)
    return state


def to_numpy(tree: Tree) -> Tree:
    """Without a copy. Keys and closures stay as they are."""

    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, _Closure))
    converts = (isinstance(getattr(x, "dtype", None), np.dtype) for x in leaves)
    pairs = zip(leaves, converts, strict=True)
    return jax.tree.unflatten(structure, [np.asarray(x)[()] if yes else x for x, yes in pairs])
