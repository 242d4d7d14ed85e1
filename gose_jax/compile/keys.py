"""Keys for traces: equal only where two compute the same from the values that they captured.

A trace of plain operations is its own key. One that also holds code, such as a custom derivative
rule, is known by the lowered text of its derivatives too: whatever the code does is in that text.
"""

import contextlib
import dataclasses
import enum
import hashlib
import itertools
import numbers
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from gose_jax.compile.callbacks import Callback

_MOST_COMPILED_IN = 2**14  # entries of an array that a kept program may hold
# Any other parameter of an operation may hold code.
_PLAIN = (numbers.Number, str, np.dtype, enum.Enum, frozenset, jax.P, jax.sharding.Sharding)
# JAX keeps the trace of a jitted function, so its description can be kept as long.
_described: weakref.WeakKeyDictionary[Any, "Description"] = weakref.WeakKeyDictionary()


class Incomparable(Exception):
    """A trace that no key can stand for."""


@dataclasses.dataclass
class Description:
    key: Hashable = None
    captured: list[Any] = dataclasses.field(default_factory=list)  # to be passed at run time
    # For each piece of code: a reference to the jitted function that holds it, or else None.
    code: list[Any] = dataclasses.field(default_factory=list)


def describe(closed: Any, takes_literals: bool = False) -> Description:
    found = Description()
    found.key = _operations(closed, found, captures=True, takes_literals=takes_literals)
    return found


def describe_jitted(closed: Any) -> Description:
    if closed not in _described:
        found = _described[closed] = describe(closed)
        found.code = [weakref.ref(closed)] if found.code else []
    return _described[closed]


def _operations(
    closed: Any, found: Description, captures: bool, takes_literals: bool = False
) -> Hashable:
    """In a loop or a rule nothing can be passed at run time, so there the values are in the key."""
    jaxpr = getattr(closed, "jaxpr", closed)
    names: dict[Any, Any] = {x: i for i, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    key: list[Any] = [tuple(variable.aval for variable in names)]

    def take(constants: list[Any]) -> None:
        if captures:
            found.captured += constants
        else:
            key.extend(map(_by_value, constants))

    def name_of(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return names[atom]
        if takes_literals and _is_datum(atom):
            take([atom])
            return atom.aval
        return atom.aval, _by_value(atom.val)

    take(getattr(closed, "consts", []))
    for count, op in enumerate(jaxpr.eqns):
        params = dict(op.params)
        if op.primitive.name == "jit":
            inner = describe_jitted(params.pop("jaxpr"))
            take(inner.captured)
            found.code += inner.code
            key += inner.key, *params.values()
        else:
            key += (_parameter(*item, found) for item in params.items())
        key += op.primitive, repr(op.ctx), *params, *map(name_of, op.invars)
        names.update((variable, (count, i)) for i, variable in enumerate(op.outvars))
    return *key, *map(name_of, jaxpr.outvars)


def _parameter(name: str, item: Any, found: Description) -> Any:
    if name == "callback":
        return Callback(item)
    if hasattr(item, "eqns"):
        return _operations(item, found, captures=False)
    if isinstance(item, tuple | list):
        return tuple(_parameter(name, x, found) for x in item)
    if isinstance(item, np.ndarray | jax.Array):
        return item.shape, item.dtype, _by_value(item)
    if item is None or isinstance(item, _PLAIN):
        return item
    found.code.append(None)
    return type(item)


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


def lowered_key(
    fun: Callable[..., list[Any]], inputs: list[Any], parameters: int, jitted: bool
) -> Hashable:
    """Of the highest derivatives that `fun` has: in all its `inputs`, or else in the last few.

    If its code is all in `jitted` functions, JAX keeps what that has read, whatever we do.
    """
    inexact = [i for i, x in enumerate(inputs) if _is_inexact(x)]
    last = [i for i in inexact if i >= len(inputs) - parameters]
    for moving, order in itertools.product((inexact, last, []), ("forward", "reverse", "first")):
        # Each library refuses a derivative with an error of its own.
        with contextlib.suppress(Exception):
            traced = jax.jit(_derivatives(fun, moving, order)).trace(*inputs)
            text = traced.lower().as_text()
            break
    else:
        raise Incomparable
    # The text shows a callback only by its number.
    rest = describe(traced.jaxpr)
    copies = not jax.config.jax_enable_x64 and not jitted  # type: ignore[attr-defined]
    if copies and any(isinstance(x, np.ndarray) for x in traced.jaxpr.consts):
        raise Incomparable  # JAX would go on using the float32 copy that a kept program holds
    return hashlib.sha256(text.encode()).digest(), rest.key, *map(_by_value, rest.captured)


def _is_inexact(x: Any) -> bool:
    return not isinstance(x, jax.Ref) and jnp.issubdtype(x.dtype, jnp.inexact)


def _derivatives(fun: Callable[..., list[Any]], moving: list[int], order: str) -> Any:
    def derivatives(*inputs: Any) -> Any:
        def outputs(moved: list[Any]) -> tuple[list[Any], list[Any]]:
            new = dict(zip(moving, moved, strict=True))
            found = fun(*(new.get(i, x) for i, x in enumerate(inputs)))
            return list(filter(_is_inexact, found)), found

        def gradient(moved: list[Any]) -> tuple[Any, list[Any]]:
            values, pull_back, found = jax.vjp(outputs, moved, has_aux=True)
            return pull_back(values)[0], found

        at = [inputs[i] for i in moving]
        if order == "forward":
            return jax.jvp(gradient, (at,), (at,), has_aux=True)
        if order == "reverse":
            grad, pull_back, found = jax.vjp(gradient, at, has_aux=True)
            return grad, pull_back(grad), found
        return gradient(at)

    return derivatives
