"""The user's functions as they are at one call: their traces, and the values that those captured.

Whatever a function has read is in its trace, so nothing that it reads can change unseen.
"""

import dataclasses
import functools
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
        def call(own: list[Any], arrays: list[Any]) -> Tree:
            rest = iter(arrays)
            leaves = [x if type(x) is int else next(rest) for x in self.types]
            return fun.on(own, *self.structure.unflatten(leaves))

        arrays = [x for x in self.types if type(x) is not int]
        closed, shapes = jax.make_jaxpr(call, return_shape=True)(fun.arrays, arrays)
        return closed, jax.tree.structure(shapes)


@dataclasses.dataclass(frozen=True)
class Trace:
    closed: Any  # the jaxpr, which takes the function's own arrays first
    structure: Any  # of its output

    @functools.cached_property
    def described(self) -> tuple[Hashable, list[Any]]:
        """A key, and the values that it leaves open."""
        captured: list[Any] = []
        return describe(self.closed, captured, takes_literals=True), captured


class Reading:
    """Each function is traced once for each way of calling it."""

    def __init__(self, functions: Sequence[Bound]) -> None:
        self.functions = functions
        self._traces: dict[Call, Trace] = {}

    def trace(self, call: Call) -> Trace:
        if call not in self._traces:
            self._traces[call] = Trace(*call.trace(self.functions[call.function]))
        return self._traces[call]

    def key(self, calls: Sequence[Call]) -> Hashable:
        """Equal only where these calls compute the same from their `values`."""
        places = {name: place for place, name in enumerate(self._captured(calls))}

        def of(call: Call) -> Hashable:
            key, captured = self.trace(call).described
            return call, self.trace(call).structure, key, *(places[id(x)] for x in captured)

        return tuple(map(of, calls))

    def values(self, calls: Sequence[Call]) -> Tree:
        """What a program for that key takes at run time."""
        captured = [x.val if isinstance(x, Literal) else x for x in self._captured(calls).values()]
        return [jax.tree.leaves(fun) for fun in self.functions], captured

    def with_values(self, calls: Sequence[Call], values: Tree) -> list[Callable[..., Tree]]:
        """The functions, with other `values`."""
        own, captured = values[0], dict(zip(self._captured(calls), values[1], strict=True))

        def function(index: int, *inputs: Tree) -> Tree:
            if (call := Call.of(index, *inputs)) not in calls:
                raise Unforeseen
            arrays = own[index] + [x for x in jax.tree.leaves(inputs) if type(x) is not int]
            trace = self.trace(call)
            return trace.structure.unflatten(_evaluate(trace.closed, captured, arrays))

        return [functools.partial(function, index) for index in range(len(own))]

    def _captured(self, calls: Sequence[Call]) -> dict[int, Any]:
        return {id(x): x for call in calls for x in self.trace(call).described[1]}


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
