"""A rough cost of a traced function, for the choices that trade our work against the loss's."""

import math
from typing import Any, NamedTuple

from gose_jax.compile.tracing import equations

_LAUNCH = 256  # numbers, which take as long to read as an operation does to start
_MULTIPLY_ADDS = 16  # that a matrix product does in the time of one number
_PRODUCTS = ("dot_general", "conv_general_dilated")


class Workload(NamedTuple):
    numbers: float  # that its operations read; each takes a CPU about a nanosecond
    has_effects: bool

    @classmethod
    def of(cls, jaxpr: Any) -> "Workload":
        calls_back = any("callback" in op.primitive.name for op in equations(jaxpr))
        return cls(_numbers(jaxpr), calls_back or bool(jaxpr.effects))


def _numbers(node: Any) -> float:
    """A loop of unknown length counts once, and so does each branch."""
    if not hasattr(node, "primitive"):
        children = node if isinstance(node, tuple | list) else getattr(node, "eqns", ())
        return sum(map(_numbers, children), 0.0)
    if inside := _numbers(list(node.params.values())):
        return inside * node.params.get("length", 1)
    reads, writes = (
        [math.prod(getattr(x.aval, "shape", ())) for x in side]
        for side in (node.invars, node.outvars)
    )
    # An m × k matrix times a k × n one takes the root of mk · kn · mn multiply-adds.
    multiply_adds = math.sqrt(math.prod(reads + writes)) if node.primitive.name in _PRODUCTS else 0
    return _LAUNCH + sum(reads) + multiply_adds / _MULTIPLY_ADDS
