"""Control flow that stays cheap under `vmap`, and well typed under `shard_map`.

Batched, `lax.cond` runs both branches, and `lax.while_loop` copies its whole carry through a select
at every trip. These forms branch on whether *any* lane needs the work, and tell the body whether
its own lane is `live`. Without `vmap`, `live` is the constant True and the masks compile away.

Under `shard_map`, a carry that starts as a constant must be marked as varying over the shards. The
loops here do that for the axes that `varying_like` has named.

On NumPy values, all these are Python's own loops and `if`.
"""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gose_jax.core.vectors import all_numpy, on_numpy, select

State = TypeVar("State")
_PACKED = 8  # the most inputs that XLA fuses into one concatenation
_axes: contextvars.ContextVar[Any] = contextvars.ContextVar("axes", default=None)


def varies_over(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


@contextlib.contextmanager
def varying_like(inputs: Callable[[], Any]) -> Iterator[None]:
    """For code that is traced. Its loops are JAX's, even those that start from NumPy constants.

    They vary over the axes that any of `inputs()` does, which is called only under `shard_map`.
    """
    sharded = jax.sharding.get_abstract_mesh().manual_axes
    avals = (
        jax.make_jaxpr(lambda: jax.tree.map(jnp.asarray, inputs()))().out_avals if sharded else ()
    )
    token = _axes.set(frozenset().union(*map(varies_over, avals)))
    try:
        yield
    finally:
        _axes.reset(token)


def vary(tree: State) -> State:
    def mark(x: Any) -> Any:
        if not (missing := tuple(_axes.get() - varies_over(jax.typeof(x)))):
            return x
        if hasattr(lax, "pcast"):
            return lax.pcast(x, missing, to="varying")
        return lax.pvary(x, missing)  # type: ignore[attr-defined]  # its name in jax 0.7

    return jax.tree.map(mark, tree) if _axes.get() else tree


def _in_python(going: Callable[[State], Array], state: State) -> bool:
    return _untraced(state) and on_numpy(going(state))


def _untraced(state: Any) -> bool:
    kinds = set(map(type, jax.tree.leaves(state)))
    return _axes.get() is None and not any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def while_loop(
    going: Callable[[State], Array], act: Callable[[State], State], state: State
) -> State:
    if _in_python(going, state):
        while going(state):
            state = act(state)
        return state
    pack, unpack = _packing(state)
    end = lax.while_loop(
        lambda s: going(unpack(s)), lambda s: vary(pack(act(unpack(s)))), vary(pack(state))
    )
    return unpack(end)


def _packing(state: State) -> tuple[Callable[[State], Any], Callable[[Any], State]]:
    """To and from a state whose scalars are gathered into short vectors.

    XLA gives each scalar of a loop's carry a kernel of its own, to compile and to launch.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(state)
    dtypes, kinds = [jnp.result_type(x) for x in leaves], collections.defaultdict(list)
    for index, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if jnp.ndim(leaf) == 0 and dtype in ("bool", "int32", "float32", "float64"):
            kinds[jnp.dtype("int32") if dtype == "bool" else dtype].append(index)
    groups = [
        (dtype, members[i : i + _PACKED])
        for dtype, members in kinds.items()
        for i in range(0, len(members), _PACKED)
        if len(members) > i + 1
    ]

    def pack(state: State) -> Any:
        rest = dict(enumerate(structure.flatten_up_to(state)))
        return [
            jnp.stack([jnp.asarray(rest.pop(i), t) for i in group]) for t, group in groups
        ], rest

    def unpack(packed: Any) -> State:
        found = dict(packed[1])
        for vector, (_, group) in zip(packed[0], groups, strict=True):
            found |= {
                i: lax.index_in_dim(vector, k, 0, False).astype(dtypes[i])
                for k, i in enumerate(group)
            }
        return structure.unflatten(found[i] for i in range(len(leaves)))

    return pack, unpack


def fori_loop(start: Any, stop: Any, act: Callable[[Array, State], State], state: State) -> State:
    if _untraced((start, stop, state)):
        return functools.reduce(
            lambda s, i: act(i, s), np.arange(start, stop, dtype="int32"), state
        )
    return lax.fori_loop(start, stop, lambda i, s: vary(act(i, s)), vary(state))


def stacked(fun: Callable[[Any], Any], inputs: Any, like: Any) -> Any:
    """`lax.map`, for a `fun` that works on values `like` these."""
    if _untraced((inputs, like)):
        return jax.tree.map(lambda *rows: np.stack(rows), *map(fun, inputs))
    return lax.map(fun, inputs)


def scan(act: Callable[..., Any], state: Any, inputs: Any = None, length: int | None = None) -> Any:
    return lax.scan(lambda s, x: vary(act(s, x)), vary(state), inputs, length)


def _cond(flag: Array, yes: Callable[[], State], no: Callable[[], State]) -> State:
    return lax.cond(flag, lambda: vary(yes()), lambda: vary(no()))


def any_lane(flag: Array) -> Array:
    return flag if on_numpy(flag) else _any_lane(flag)


@jax.custom_batching.custom_vmap
def _any_lane(flag: Array) -> Array:
    return flag


@_any_lane.def_vmap
def _any_lane_batched(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def _live(flag: Array) -> Array:
    """`flag`, at a place that is only reached when `any_lane(flag)` holds."""
    return jnp.ones_like(flag)


@_live.def_vmap
def _live_batched(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def when(flag: Array, act: Callable[[State, Array], State], state: State) -> State:
    """`act(state, live)` if `flag`, else `state`."""
    if on_numpy(flag):
        return act(state, flag) if flag else state

    def masked() -> State:
        live = _live(flag)
        return select(live, act(state, live), state)

    return _cond(any_lane(flag), masked, lambda: state)


def repeat(
    going: Callable[[State], Array], act: Callable[[State, Array], State], state: State
) -> State:
    """Applies `act(state, live)` while `going(state)`. Where not `live`, it must change nothing."""
    if _in_python(going, state):
        while going(state):
            state = act(state, np.True_)  # type: ignore[arg-type]
        return state
    return while_loop(lambda s: any_lane(going(s)), lambda s: act(s, _live(going(s))), state)


def rows(matrix: Any, first: Any, count: int) -> Any:
    if on_numpy(matrix) and on_numpy(first):
        return matrix[first : first + count]
    return lax.dynamic_slice_in_dim(matrix, first, count)


def with_rows(matrix: Any, index: Any, new: Any) -> Any:
    """From row `index` on. NumPy writes in place, as XLA does, so the old `matrix` is gone."""
    if all_numpy((matrix, index, new)):
        matrix = np.require(matrix, requirements="W")
        matrix[index : index + len(new)] = new
        return matrix
    return lax.dynamic_update_slice_in_dim(matrix, new, index, 0)


def with_row(matrix: Any, index: Any, new: Any) -> Any:
    """Likewise, but past the last row it changes nothing."""
    if all_numpy((matrix, index, new)):
        return with_rows(matrix, index, [new]) if index < len(matrix) else matrix
    return jnp.asarray(matrix).at[index].set(new, mode="drop")
