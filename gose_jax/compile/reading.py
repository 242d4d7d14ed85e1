"""The user's functions as they are at one call: their traces, and the values that those captured.

Whatever a function has read is in its trace, so nothing that it reads can change unseen.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from gose_jax.compile.arguments import Bound
from gose_jax.compile.keys import describe, describe_jitted
from gose_jax.compile.tracing import apply
from gose_jax.core import Tree


class Unforeseen(Exception):
    """A program calls a function in a way that was not traced beforehand."""


class Call(NamedTuple):
    """A way in which a program calls one of the functions."""

    function: int
    structure: Any
    types: tuple[Any, ...]  # a Python integer stands for itself

    @classmethod
    def of(cls, index: int, *inputs: Tree) -> "Call":
        leaves, structure = jax.tree.flatten(inputs)
        return cls(index, structure, tuple(x if type(x) is int else jax.typeof(x) for x in leaves))

    def trace(self, fun: Bound) -> tuple[Any, Any]:
        """The jaxpr, which takes the function's own arrays first, and its output's structure."""

        def call(own: list[Any], arrays: list[Any]) -> Tree:
            rest = iter(arrays)
            leaves = [x if type(x) is int else next(rest) for x in self.types]
            return fun.on(own, *self.structure.unflatten(leaves))

        arrays = [x for x in self.types if type(x) is not int]
        closed, shapes = jax.make_jaxpr(call, return_shape=True)(fun.arrays, arrays)
        return closed, jax.tree.structure(shapes)


class Reading:
    def __init__(self, functions: Sequence[Bound]) -> None:
        self.functions = functions
        self.traces: dict[Call, tuple[Any, Any]] = {}
        self._keys: list[Hashable] = []
        self._captured: dict[int, tuple[int, Any]] = {}  # by id: its place, and itself

    def read(self, calls: Sequence[Call]) -> Hashable:
        """Traces these calls too. Returns a key for all so far."""
        for call in (call for call in calls if call not in self.traces):
            closed, structure = self.traces[call] = call.trace(self.functions[call.function])
            found: list[Any] = []
            key = describe(closed, found, takes_literals=True)
            places = [self._captured.setdefault(id(x), (len(self._captured), x))[0] for x in found]
            self._keys.append((call, structure, key, *places))
        return tuple(self._keys)

    @property
    def values(self) -> Tree:
        """What a program for this key takes at run time."""
        captured = [x.val if isinstance(x, Literal) else x for _, x in self._captured.values()]
        return [jax.tree.leaves(fun) for fun in self.functions], captured

    def with_values(self, values: Tree) -> list[Callable[..., Tree]]:
        """The functions, with other `values`."""
        own, captured = values[0], dict(zip(self._captured, values[1], strict=True))

        def function(index: int) -> Callable[..., Tree]:
            def call(*inputs: Tree) -> Tree:
                if (found := self.traces.get(Call.of(index, *inputs))) is None:
                    raise Unforeseen
                arrays = [x for x in jax.tree.leaves(inputs) if type(x) is not int]
                return found[1].unflatten(_evaluate(found[0], captured, own[index] + arrays))

            return call

        return list(map(function, range(len(own))))


def _evaluate(closed: Any, captured: dict[int, Any], inputs: list[Any]) -> list[Any]:
    """As `jax.core.eval_jaxpr`, which cannot replace a literal or a jitted function's constants."""
    jaxpr, constants = closed.jaxpr, [captured[id(x)] for x in closed.consts]
    variables = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return variables[atom]
        # JAX goes on using its float32 copy of a NumPy array for as long as anything holds it.
        weak = getattr(atom.aval, "weak_type", True)
        return captured.get(id(atom), atom.val if weak else np.array(atom.val))

    for op in jaxpr.eqns:
        operands = list(map(read, op.invars))
        if op.primitive.name == "jit" and describe_jitted(op.params["jaxpr"])[1]:
            outputs = _evaluate(op.params["jaxpr"], captured, operands)
        else:
            outputs = apply(op, *operands)
        variables.update(zip(op.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
