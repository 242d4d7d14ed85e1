"""A traced function as an object: what it closes over, and the operations that it is made of."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from gose_jax.core import Tree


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
    """A loss that averages over replicas, with derivatives that do too.

    Under `pmap` each replica would get the gradient of its own term, and go its own way. Averaging
    the parameters, which are equal, changes no value and transposes to an average of gradients.
    """

    @functools.wraps(loss)
    def shared(params: Tree, *args: Any, **keywords: Any) -> Any:
        found = operations(lambda: loss(params, *args, **keywords))
        axes = {axis for op in found if op.primitive.name == "psum" for axis in op.params["axes"]}
        named = tuple(axis for axis in axes if not isinstance(axis, int))
        return loss(jax.lax.pmean(params, named) if named else params, *args, **keywords)

    return shared
