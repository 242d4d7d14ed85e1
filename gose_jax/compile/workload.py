"""A rough cost of a traced function, for the choices that trade our work against the loss's."""

import math
from typing import Any, NamedTuple

from gose_jax.compile.tracing import equations

_LAUNCH = 256  # numbers, which take as long to read as an operation does to start
_MULTIPLY_ADDS = 16  # that a matrix product does in the time of one number
_PRODUCTS = ("dot_general", "conv_general_dilated")
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd")


class Workload(NamedTuple):
    numbers: float  # that it reads, or could in the same time: about a nanosecond each on a CPU
    is_opaque: bool  # whether it has side effects, calls Python, or loops for an unknown time

    @classmethod
    def of(cls, jaxpr: Any) -> "Workload":
        names = {op.primitive.name for op in equations(jaxpr)}
        is_opaque = bool(jaxpr.effects) or bool(names & {"pure_callback", "while"})
        return cls(_numbers(jaxpr), is_opaque)


def _numbers(node: Any) -> float:
    """Each branch counts, and a loop of unknown length counts once."""
    if not hasattr(node, "primitive"):
        children = node if isinstance(node, tuple | list) else getattr(node, "eqns", ())
        return sum(map(_numbers, children), 0.0)
    if inside := _numbers(list(node.params.values())):
        return inside * node.params.get("length", 1)
    reads = sum(map(_size, node.invars))
    if node.primitive.name in _FACTORISATIONS:
        reads *= min(node.invars[0].aval.shape[-2:])
    if node.primitive.name in _PRODUCTS:  # m × k by k × n takes the root of mk · kn · mn
        reads += math.sqrt(math.prod(map(_size, [*node.invars, *node.outvars]))) / _MULTIPLY_ADDS
    return _LAUNCH + reads


def _size(variable: Any) -> float:
    return math.prod(getattr(variable.aval, "shape", ()))
