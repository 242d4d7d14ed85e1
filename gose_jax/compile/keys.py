"""A key for a jaxpr: equal only where two compute the same from the values that they captured.

The printed text would not do. It omits callbacks, custom derivative rules and nested constants.
"""

import dataclasses
import dis
import functools
import re
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from gose_jax.compile.tracing import apply

_MOST_COMPILED_IN = 2**14  # entries of an array that a kept program may hold
_ORDERS = 2  # of a custom derivative that a solve takes
_OWN_RULE = re.compile(r"jax[/\\]_src[/\\](nn|numpy|scipy|lax[/\\]other)")
# JAX keeps the trace of a jitted function, so its description can be kept as long.
_described: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Incomparable(Exception):
    """A trace that no key can stand for."""


def describe(
    closed: Any, captured: list[Any] | None, orders: int = _ORDERS, takes_literals: bool = False
) -> Hashable:
    """What can be passed at run time goes to `captured`. In a loop or a rule nothing can."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    numbers: dict[Any, Any] = {x: i for i, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    key: list[Any] = [tuple(variable.aval for variable in numbers)]
    if captured is None:
        key += map(_by_value, consts)
    else:
        captured += consts

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers[atom]
        if takes_literals and captured is not None and _is_datum(atom):
            captured.append(atom)
            return atom.aval
        return atom.aval, _by_value(atom.val)

    for count, op in enumerate(jaxpr.eqns):
        params = dict(op.params)
        if op.primitive.name == "jit":
            params["jaxpr"], inside = describe_jitted(params["jaxpr"])
            if captured is None:
                key += map(_by_value, inside)
            else:
                captured += inside
        elif op.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            params = {"primal": params["call_jaxpr"], "rule": _Key(_describe_rule(op, orders))}
        elif "callback" in params:
            params["callback"] = _Callback(params["callback"])
        key += op.primitive, *map(name, op.invars), *params, _parameter([*params.values()], orders)
        numbers.update((variable, (count, i)) for i, variable in enumerate(op.outvars))
    return *key, *map(name, jaxpr.outvars)


@dataclasses.dataclass(frozen=True)
class _Key:
    """A part that is described already."""

    key: Hashable


def describe_jitted(closed: Any) -> tuple[_Key, list[Any]]:
    if closed not in _described:
        captured: list[Any] = []
        _described[closed] = _Key(describe(closed, captured)), captured
    return _described[closed]


def _is_datum(literal: Any) -> bool:
    """Round numbers stay in the program, where XLA simplifies with them."""
    real = jnp.issubdtype(literal.aval.dtype, jnp.floating)
    return real and float(literal.val) * 8 % 1 > 0 and jax.typeof(literal.val) == literal.aval


def _by_value(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer | jax.Ref) or np.size(array) > _MOST_COMPILED_IN:
        raise Incomparable
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _parameter(item: Any, orders: int) -> Hashable:
    if isinstance(item, Jaxpr | ClosedJaxpr):
        return describe(item, None, orders)
    if isinstance(item, tuple | list):
        return tuple(_parameter(x, orders) for x in item)
    if isinstance(item, np.ndarray | jax.Array):
        return item.shape, item.dtype, _by_value(item)
    if not isinstance(item, Hashable):
        raise Incomparable
    return item


def _describe_rule(op: Any, orders: int) -> Hashable:
    """JAX traces a custom derivative only when it is needed, so here it is asked for."""
    primal, rule = op.params["call_jaxpr"].jaxpr, op.params.get("jvp_jaxpr_fun")
    is_relu = [x.params.get("name") for x in primal.eqns] in (["relu"], ["relu6"])
    source = (primal if is_relu else rule).debug_info.func_src_info if rule else ""
    if not orders or _OWN_RULE.search(source):
        return source
    avals = [atom.aval for atom in op.invars]
    first = op.params["num_consts"]
    moving = [i for i, x in enumerate(avals) if i >= first and jnp.issubdtype(x.dtype, jnp.inexact)]

    def derivative(*operands: Any) -> Any:
        def call(*moved: Any) -> list[Any]:
            new = dict(zip(moving, moved, strict=True))
            outputs = apply(op, *(new.get(i, x) for i, x in enumerate(operands)))
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        at = [operands[i] for i in moving]
        if rule:
            return jax.jvp(call, at, [x + x for x in at])
        outputs, pull_back = jax.vjp(call, *at)
        return outputs, pull_back([x + x for x in outputs])

    try:
        closed = jax.make_jaxpr(derivative)(*avals)
    except Exception as error:  # the solve reports it, if it needs this derivative at all
        raise Incomparable from error
    if not jax.config.jax_enable_x64 and any(isinstance(x, np.ndarray) for x in closed.consts):  # type: ignore[attr-defined]
        raise Incomparable  # a kept program would hold the float32 copy
    return describe(closed, None, orders - 1)


@dataclasses.dataclass(frozen=True, eq=False)
class _Callback:
    """It reads its surroundings when it runs, so it equals one that has the same surroundings."""

    fun: Any

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _same(self.fun, other.fun)


def _same(a: Any, b: Any, by_jax: bool = False, depth: int = 12) -> bool:
    """Lambdas are new in each trace, and so is what JAX wraps them in. What can change is not."""
    if a is b or type(a) is not type(b) or not depth:
        return a is b
    if isinstance(a, str | int | float | types.MethodType | types.BuiltinMethodType):
        return a == b
    if isinstance(a, jax.tree_util.PyTreeDef):
        return a == b
    if isinstance(a, types.FunctionType):
        writes = any(op.opname == "STORE_DEREF" for op in dis.get_instructions(a))
        cells = zip(a.__closure__ or (), b.__closure__ or (), strict=False)
        pairs = [(x.cell_contents, y.cell_contents) for x, y in cells if x is not y]
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__ or writes and pairs:
            return False
        pairs += [(a.__defaults__, b.__defaults__), (a.__kwdefaults__, b.__kwdefaults__)]
        by_jax = a.__globals__.get("__name__", "").startswith("jax.")
    elif isinstance(a, functools.partial) and a.keywords.keys() == b.keywords.keys():
        pairs = [((a.func, *a.args), (b.func, *b.args))]
        pairs += [(x, b.keywords[name]) for name, x in a.keywords.items()]
    elif isinstance(a, tuple) and len(a) == len(b):
        pairs, by_jax = list(zip(a, b, strict=True)), False
    elif by_jax and isinstance(a, dict):
        pairs = [(tuple(a.items()), tuple(b.items()))]
    elif dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        pairs = [(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a)]
    else:
        return False
    return all(_same(x, y, by_jax, depth - 1) for x, y in pairs)
