"""A traced function as an object: what it closes over, and the operations that it is made of."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from gose_jax.core import Tree, lanes


@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction:
    jaxpr: Any
    structure: Any

    def __call__(self, captured: list[Any], *args: Tree) -> Tree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, leaves)


def closure_convert(fun: Callable[..., Tree], *example: Tree) -> tuple[TracedFunction, list[Any]]:
    """`fun(*args)` as `pure(captured, *args)`, with every traced value that it closes over.

    `jax.closure_convert` leaves integer tracers behind, and they would leak from a derivative rule.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*example)
    return TracedFunction(closed.jaxpr, jax.tree.structure(shapes)), list(closed.consts)


def without_derivatives(captured: list[Any]) -> list[Any]:
    """A `jax.Ref` stays as it is, since JAX can follow one only by its identity."""
    return [x if isinstance(x, jax.Ref) else jax.lax.stop_gradient(x) for x in captured]


def without_refs(pure: TracedFunction, captured: list[Any]) -> tuple[Callable[..., Tree], Tree]:
    """The same pair for a derivative rule, which can take only the contents of a `jax.Ref`."""
    is_ref = [isinstance(x, jax.Ref) for x in captured]

    def on_copies(values: list[Any], *args: Tree) -> Tree:
        pairs = zip(values, is_ref, strict=True)
        return pure([jax.new_ref(x) if ref else x for x, ref in pairs], *args)

    return on_copies, [x[...] if ref else x for x, ref in zip(captured, is_ref, strict=True)]


def equations(node: Any) -> Iterator[Any]:
    """Every operation of a jaxpr, with those inside its calls and loops."""
    if hasattr(node, "primitive"):
        yield node
        node = list(node.params.values())
    for child in node if isinstance(node, tuple | list) else getattr(node, "eqns", ()):
        yield from equations(child)


def apply(op: Any, *operands: Any) -> list[Any]:
    params = op.primitive.get_bind_params(op.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # before jax 0.10
    with op.ctx.manager:
        outputs = op.primitive.bind(*functions, *operands, **params)
    return outputs if op.primitive.multiple_results else [outputs]


def operations(fun: Callable[..., Tree], *example: Tree) -> Iterator[Any]:
    return equations(jax.make_jaxpr(lambda *inputs: fun(*inputs))(*example))


def synchronised(loss: Callable[..., Any]) -> Callable[..., Any]:
    """A loss that combines replicas, with a value and derivatives that are the same on each.

    Under `pmap` each replica would get the gradient of its own term, and go its own way. Averaging
    the parameters, which are equal, changes no value and transposes to an average of gradients.
    """

    @functools.wraps(loss)
    def shared(params: Tree, *args: Any, **keywords: Any) -> Any:
        found = operations(lambda: loss(params, *args, **keywords))
        if not (axes := tuple(dict.fromkeys(axis for op in found for axis in _crossed(op)))):
            return loss(params, *args, **keywords)
        return jax.lax.pmean(loss(jax.lax.pmean(params, axes), *args, **keywords), axes)

    return shared


def named_axes(op: Any) -> tuple[Hashable, ...]:
    given = op.params.get("axis_name", op.params.get("axes", ()))
    names = given if isinstance(given, tuple) else (given,)
    return tuple(name for name in names if not isinstance(name, numbers.Integral))


def _crossed(op: Any) -> list[Hashable]:
    """The named axes along which an operation passes its operands from one replica to another."""
    names = named_axes(op)
    if not (names and op.invars and op.outvars):
        return []
    # A cast to "varying" names an axis too, but moves nothing.
    cast = lanes.varies_over(op.outvars[0].aval) - lanes.varies_over(op.invars[0].aval)
    return [name for name in names if name not in cast]
