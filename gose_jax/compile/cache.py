"""Compiled programs, kept for as long as their loss lives and only while it means the same."""

import collections
import contextlib
import contextvars
import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from gose_jax.compile.snapshot import Opaque, Traced, snapshot

_VERSIONS = 16  # kept of one loss, since each may hold a copy of its data
_programs: dict[int, collections.OrderedDict[Hashable, dict[Any, Any]]] = {}
_LOGS = "logs"  # beside a version's programs, if its loss changes its own surroundings
# A static argument would be held by JAX's caches, so what is compiled in comes this way.
_constants: contextvars.ContextVar[Any] = contextvars.ContextVar("constants")


def _owner(loss: Any) -> Any:
    """What stays alive between calls: `model.loss` and a partial are often made anew for each."""
    if isinstance(loss, functools.partial):
        plain = type(loss) is functools.partial
        return loss if plain else _owner(getattr(loss.func, "fun", loss.func))
    if isinstance(loss, types.MethodType):
        return loss.__func__ if _is_pytree(loss.__self__) else loss.__self__
    return type(loss) if _is_pytree(loss) else loss


def _is_pytree(item: Any) -> bool:
    return not jax.tree_util.all_leaves([item])


def _versions(loss: Any) -> collections.OrderedDict[Hashable, dict[Any, Any]]:
    owner = _owner(loss)
    if id(owner) not in _programs:
        if not hasattr(owner, "__weakref__") and not type(owner).__weakrefoffset__:
            owner = type(owner)
        weakref.finalize(owner, _programs.pop, id(owner), None)
    return _programs.setdefault(id(owner), collections.OrderedDict())


class Programs:
    """The programs for one meaning of `constants`, the user's objects that are compiled in."""

    def __init__(self, loss: Any, constants: Any, lower: Callable[[], str]) -> None:
        """`lower` gives the text of the traced loss, which decides where a snapshot cannot."""
        self._constants, self._versions = constants, _versions(loss)
        self._compiled: dict[Any, Any] = {}
        self._visible = self.kept = False
        try:
            key = snapshot(constants)
            self._visible = True
        except Traced:
            return
        except Opaque:
            try:
                key = hashlib.sha1(lower().encode()).digest()
            except Traced:
                return
        self._remember(key)

    def _remember(self, key: Hashable) -> None:
        self._key = key
        self._compiled, self.kept = self._versions.setdefault(key, self._compiled), True
        self._versions.move_to_end(key)
        while len(self._versions) > _VERSIONS:
            self._versions.popitem(last=False)

    def call(self, fun: Callable[..., Any], *inputs: Any) -> Any:
        """`fun(constants, *inputs)`, compiled."""
        if fun not in self._compiled:

            def gose(*inputs: Any) -> Any:
                constants, traced = _constants.get()
                traced.append(fun)
                return fun(constants, *inputs)

            self._compiled[fun] = jax.jit(gose)
        traced: list[Any] = []
        token = _constants.set((self._constants, traced))
        try:
            output = self._compiled[fun](*inputs)
        finally:
            _constants.reset(token)
        if self._visible and (traced or _LOGS in self._compiled):
            self._follow_logs()
        return output

    def _follow_logs(self) -> None:
        """A loss that records its own calls, while traced or by a callback, is still the same."""
        jax.effects_barrier()
        with contextlib.suppress(Opaque, Traced):
            if (key := snapshot(self._constants)) != self._key:
                self._compiled[_LOGS] = True
                self._remember(key)
