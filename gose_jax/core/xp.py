"""The array namespace of the solver: each function is that of its arguments' own namespace.

So `xp.sqrt(x)` is NumPy's for NumPy values and Python numbers, and `jax.numpy`'s once any argument
is a JAX array. A constant such as `xp.int32(0)` is NumPy's, which JAX takes as well.

Where the two differ, this follows JAX, but for one thing: NumPy makes float64 of an integer array
times a float32 one, so cast the integers first.
"""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

inf, nan = math.inf, math.nan
_PYTHON = (bool, int, float)
_SCALARS = (np.bool_, np.int32, np.int64, np.uint32, np.float32, np.float64, *_PYTHON)
_PLAIN = {np.ndarray, *_SCALARS, type, *(type(np.dtype(kind)) for kind in _SCALARS)}


def _promoted(a: type, b: type) -> type:
    if a in _PYTHON and b in _PYTHON:  # which are weakly typed, and stay so
        return a if _PYTHON.index(a) > _PYTHON.index(b) else b
    return np.result_type(a(), b()).type


_PROMOTED = {(a, b): _promoted(a, b) for a in _SCALARS for b in _SCALARS}


def _namespace(args: tuple[Any, ...]) -> Any:
    """Any other, such as that of `Leaves`, goes before JAX's, which goes before NumPy's."""
    items = (item for x in args for item in (x if isinstance(x, list | tuple) else [x]))
    found = {x.__array_namespace__() for x in items if hasattr(type(x), "__array_namespace__")}
    return next(iter(found - {np, jnp} or found - {np}), np)


def _dispatching(name: str, on_numpy: Callable[..., Any]) -> Callable[..., Any]:
    def function(*args: Any, **keywords: Any) -> Any:
        for x in args:
            if type(x) not in _PLAIN and (namespace := _namespace(args)) is not np:
                return functools.reduce(getattr, name.split("."), namespace)(*args, **keywords)
        result = on_numpy(*args, **keywords)
        # A scalar is ten times as quick as an array of no axes, and `+=` cannot change it.
        return result[()] if type(result) is np.ndarray and not result.ndim else result

    return function


def __getattr__(name: str) -> Any:
    """It adds the name to this module, where `sum` or `max` is then no longer Python's own."""
    if name.startswith("_"):
        raise AttributeError(name)
    return globals().setdefault(name, _dispatching(name, getattr(np, name)))


# Most of a small solve is these three on scalars, for which NumPy's own take a microsecond or two.
_where, _maximum, _minimum = (__getattr__(name) for name in ("where", "maximum", "minimum"))


def where(flag: Any, a: Any, b: Any) -> Any:
    if type(flag) in (np.bool_, bool) and (kind := _PROMOTED.get((type(a), type(b)))):
        chosen = a if flag else b
        return chosen if type(chosen) is kind else kind(chosen)
    return _where(flag, a, b)


def maximum(a: Any, b: Any) -> Any:
    return where(a > b or a != a, a, b) if (type(a), type(b)) in _PROMOTED else _maximum(a, b)


def minimum(a: Any, b: Any) -> Any:
    return where(a < b or a != a, a, b) if (type(a), type(b)) in _PROMOTED else _minimum(a, b)


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)


def _eigh(matrix: Any, **_: Any) -> Any:
    if not np.isfinite(matrix).all():
        return np.full_like(matrix[0], nan), np.full_like(matrix, nan)
    return np.linalg.eigh(matrix / 2 + matrix.T / 2)


def _solve(matrix: Any, b: Any) -> Any:
    try:
        return np.linalg.solve(matrix, b)
    except np.linalg.LinAlgError:
        return np.full_like(b, nan)


stack = _dispatching("stack", lambda xs, axis=0: np.stack(xs, axis) if axis else np.array(xs))
# NumPy's own raise where JAX's return NaN.
linalg = types.SimpleNamespace(
    eigh=_dispatching("linalg.eigh", _eigh),
    solve=_dispatching("linalg.solve", _solve),
    norm=_dispatching("linalg.norm", np.linalg.norm),
)
finfo = functools.cache(jnp.finfo)
