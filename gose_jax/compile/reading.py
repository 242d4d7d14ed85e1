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
from gose_jax.compile.keys import Description, describe, describe_jitted, lowered_key
from gose_jax.compile.tracing import apply
from gose_jax.core import Tree

_MOST_LOWERED = 32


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
    own: list[Any]  # those arrays

    @functools.cached_property
    def described(self) -> Description:
        return describe(self.closed, takes_literals=True)

    @functools.cached_property
    def key(self) -> Hashable:
        key, code = self.described.key, tuple(self.described.code)
        if not code:
            return key
        # Code that JAX itself keeps, inside a jitted function, need not be lowered again.
        known = [] if None in code else _lowered_keys(key, code)
        if not known:
            known.append(self._lowered_key())
        return key, known[0]

    def _lowered_key(self) -> Hashable:
        captured = {id(x): _value(x) for x in self.described.captured}
        others = list(self.closed.in_avals[len(self.own) :])

        def function(*inputs: Any) -> list[Any]:
            values = dict(zip(captured, inputs, strict=False))
            return _evaluate(self.closed, values, list(inputs[len(captured) :]))

        given = [*captured.values(), *self.own]
        types = [x if isinstance(x, jax.Ref) else jax.typeof(x) for x in given]
        return lowered_key(function, types + others, len(others), None not in self.described.code)


@functools.lru_cache(_MOST_LOWERED)
def _lowered_keys(key: Hashable, code: Hashable) -> list[Hashable]:
    """A place for the one key."""
    return []


def _value(captured: Any) -> Any:
    return captured.val if isinstance(captured, Literal) else captured


class Reading:
    """Each function is traced once for each way of calling it."""

    def __init__(self, functions: Sequence[Bound]) -> None:
        self.functions = functions
        self._traces: dict[Call, Trace] = {}

    def trace(self, call: Call) -> Trace:
        if call not in self._traces:
            fun = self.functions[call.function]
            self._traces[call] = Trace(*call.trace(fun), jax.tree.leaves(fun))
        return self._traces[call]

    def key(self, calls: Sequence[Call]) -> Hashable:
        """Equal only where these calls compute the same from their `values`."""
        places = {name: place for place, name in enumerate(self._captured(calls))}

        def of(call: Call) -> Hashable:
            trace = self.trace(call)
            shared = (places[id(x)] for x in trace.described.captured)
            return call, trace.structure, trace.key, *shared

        return tuple(map(of, calls))

    def values(self, calls: Sequence[Call]) -> Tree:
        """What a program for that key takes at run time."""
        captured = list(map(_value, self._captured(calls).values()))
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
        return {id(x): x for call in calls for x in self.trace(call).described.captured}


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
        if op.primitive.name == "jit" and describe_jitted(op.params["jaxpr"]).captured:
            outputs = _evaluate(op.params["jaxpr"], captured, operands)
        else:
            outputs = apply(op, *operands)
        variables.update(zip(op.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
