"""When two Python callbacks do the same. Where in doubt they differ, which costs a compilation."""

import dataclasses
import dis
import functools
import types
from typing import Any

import jax


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """It reads its surroundings when it runs, so it equals one that has the same surroundings."""

    fun: Any

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self.fun, other.fun)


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
