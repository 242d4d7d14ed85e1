"""All that a function can read, as a value that compares equal only while none of it has changed.

`jax.jit` goes by a function's identity, and so misses a global that a notebook has reassigned.
A snapshot follows closures, globals, containers and attributes. It keeps no data alive.
"""

import enum
import functools
import hashlib
import sys
import sysconfig
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS = 2000  # past this, tracing the function is quicker
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_CONSTANT = (str, bytes, int, range, type(None), type(...), enum.Enum, np.dtype, np.ufunc)
_JITTED = type(jax.jit(abs))
# Code that names one of these can read what no walk would find.
_INDIRECT = frozenset({"globals", "eval", "exec", "open", "environ", "getenv", "load", "loadtxt"})


class Opaque(Exception):
    """Something that a snapshot cannot see into."""


class Traced(Exception):
    """A tracer, which no compiled program may outlive."""


class _Same:
    """An immutable object, by identity."""

    def __init__(self, item: Any) -> None:
        self.item, self.id = weakref.ref(item), id(item)

    def __hash__(self) -> int:
        return self.id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.item() is other.item() is not None


def _is_installed(module: str | None) -> bool:
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return (
        module != "__main__" and path.startswith(_INSTALLED)
    ) or module in sys.builtin_module_names


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


def snapshot(root: Any) -> Hashable:
    seen: dict[int, tuple[int, Any]] = {}

    def walk(item: Any, names: tuple[str, ...] = ()) -> Any:
        if isinstance(item, _CONSTANT):
            return type(item), item
        if isinstance(item, float | complex | np.generic | slice):
            return type(item), repr(item)  # NaN equals itself, and −0 is not 0
        if isinstance(item, types.ModuleType):
            reads = () if _is_installed(item.__name__) else names
            return item.__name__, *(
                walk(vars(item)[n], tuple(m for m in names if m != n))
                for n in reads
                if n in vars(item)
            )
        if id(item) in seen:
            return seen[id(item)][0]
        if len(seen) > _MOST_OBJECTS:
            raise Opaque
        seen[id(item)] = len(seen), item
        return tuple(parts(item, names))

    def parts(item: Any, names: tuple[str, ...]) -> Iterator[Any]:
        yield type(item)
        if isinstance(item, jax.core.Tracer):
            raise Traced
        if isinstance(item, jax.Array | _JITTED):  # a jitted function keeps its own first trace
            yield _Same(item)
        elif type(item) is np.ndarray and not item.dtype.hasobject:
            yield item.shape, item.dtype, hashlib.sha1(item.tobytes()).digest()
        elif isinstance(item, tuple | list | frozenset | set | dict | types.MappingProxyType):
            if len(item) > _MOST_OBJECTS:
                raise Opaque
            yield from (walk(x, names) for x in (item.items() if hasattr(item, "items") else item))
            yield walk(type(item))
        elif isinstance(item, jax.tree_util.PyTreeDef):
            yield walk((item.node_data(), item.children()))
        elif isinstance(item, types.FunctionType):
            names = () if _is_installed(item.__globals__.get("__name__")) else _names(item.__code__)
            if _INDIRECT.intersection(names):
                raise Opaque
            try:
                cells = [cell.cell_contents for cell in item.__closure__ or ()]
            except ValueError:  # a variable that is not assigned yet
                raise Opaque from None
            used = [item.__globals__[name] for name in names if name in item.__globals__]
            yield item.__code__
            yield walk((cells, used, item.__defaults__, item.__kwdefaults__, vars(item)), names)
        elif isinstance(item, types.MethodType):
            yield walk((item.__func__, item.__self__))
        elif isinstance(item, functools.partial):
            yield walk((item.func, item.args, item.keywords))
        elif isinstance(item, staticmethod | classmethod | property):
            yield walk(item.fget if isinstance(item, property) else item.__func__)
        elif isinstance(item, type):
            yield item
            for base in (b for b in item.__mro__ if not _is_installed(b.__module__)):
                own = vars(base).items()
                yield walk(
                    [v for n, v in own if n == "__call__" or not n.startswith(("__", "_abc"))]
                )
        elif isinstance(item, types.BuiltinFunctionType):
            yield item.__qualname__, walk(item.__self__)
        elif hasattr(item, "__dict__") and _is_plain(type(item)):
            yield walk((type(item), vars(item)))
        else:
            raise Opaque

    return walk(root)


_PLAIN_SIZE = type("Plain", (), {}).__basicsize__


def _is_plain(kind: type) -> bool:
    """Whether instances keep all their state in `__dict__`: no slots, and no fields in C."""
    return kind.__basicsize__ <= _PLAIN_SIZE or kind is types.SimpleNamespace
