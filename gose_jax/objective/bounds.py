"""From the `lower` and `upper` that users pass to a `Box`, with errors that name the leaf."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.core import Tree, checks, xp
from gose_jax.objective.box import NO_BOUNDS, Box


def box_for(params: Tree, lower: Any, upper: Any) -> Box:
    if lower is None and upper is None:
        return NO_BOUNDS
    leaves, structure = jax.tree.flatten_with_path(params)
    sides = []
    for name, bound, unset in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        pairs = zip(leaves, _by_leaf(name, bound, params), strict=True)
        sides.append([_checked(name, *leaf, given, unset) for leaf, given in pairs])
    for (path, _), low, high in zip(leaves, *sides, strict=True):
        if isinstance(low, np.ndarray) and isinstance(high, np.ndarray) and (low > high).any():
            where = jax.tree_util.keystr(path)
            raise ValueError(f"`lower{where}` must not be above `upper{where}`.")
    return Box(*(jax.tree.unflatten(structure, side) for side in sides))


def _is_list_of_numbers(item: Any) -> bool:
    leaves = jax.tree.leaves(item, is_leaf=lambda x: not isinstance(x, list | tuple))
    return all(
        isinstance(x, numbers.Number) or np.shape(x) == () and checks.is_array(x) for x in leaves
    )


def _by_leaf(name: str, bound: Any, params: Tree) -> list[Any]:
    """One item for each leaf of `params`. A list of numbers may stand for an array."""
    structure: Any = jax.tree.structure(params)
    if bound is None or jax.tree_util.all_leaves([bound]):
        return [bound] * structure.num_leaves
    if (
        jax.tree_util.treedef_is_leaf(structure)
        and structure.num_leaves
        and _is_list_of_numbers(bound)
    ):
        return [jnp.asarray(bound) if _is_traced(bound) else np.asarray(bound)]
    top: Any
    children, top = jax.tree.flatten_with_path(params, is_leaf=lambda node: node is not params)
    try:
        pairs = zip(children, top.flatten_up_to(bound), strict=True)
        if jax.tree_util.treedef_is_leaf(top):
            raise ValueError(f"Expected a number or an array, got {bound!r}.")
    except ValueError as error:
        raise ValueError(f"`{name}` must be a prefix of the parameters' pytree. {error}") from None
    return [
        x
        for (path, child), part in pairs
        for x in _by_leaf(name + jax.tree_util.keystr(path), part, child)
    ]


def _is_traced(tree: Tree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def _checked(name: str, path: Any, leaf: Any, bound: Any, unset: float) -> Any:
    """The bound in the leaf's real dtype: a NumPy array, unless it is traced or sharded."""
    where, bound = f"`{name}{jax.tree_util.keystr(path)}`", unset if bound is None else bound
    if not (checks.is_array(bound) or isinstance(bound, numbers.Real)) or jnp.iscomplexobj(bound):
        raise TypeError(f"{where} must be a real number or array, not {bound!r}.")
    shape = np.shape(leaf)
    pairs = zip(np.shape(bound)[::-1], shape[::-1], strict=False)
    if np.ndim(bound) > len(shape) or any(n not in (1, m) for n, m in pairs):
        raise ValueError(
            f"{where} has shape {np.shape(bound)}, which does not broadcast to {shape}."
        )
    dtype = jnp.result_type(leaf)
    dtype = jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)).dtype
    spread = isinstance(bound, jax.Array) and (
        _is_traced(bound) or len(bound.sharding.device_set) > 1
    )
    if jnp.iscomplexobj(leaf) and (spread or (np.asarray(bound) != unset).any()):
        raise ValueError(f"{where} bounds a complex leaf; pass None for that leaf.")
    if spread:
        return bound.astype(dtype)
    with np.errstate(over="ignore"):
        bound = np.asarray(bound).astype(dtype)
    if np.isnan(bound).any() or (bound == -unset).any():
        raise ValueError(f"{where} must not be NaN or {-unset}; for no bound, pass {unset}.")
    return bound


@jax.ensure_compile_time_eval()
def refuse_outside(name: str, params: Tree, lower: Any, upper: Any) -> None:
    if not (box := box_for(params, lower, upper)) or _is_traced((params, box)):
        return
    bounds = jax.tree.leaves(box.lower), jax.tree.leaves(box.upper)
    for (path, x), low, high in zip(jax.tree.leaves_with_path(params), *bounds, strict=True):
        x = xp.asarray(xp.real(x), low.dtype)
        for side, outside in (("below `lower`", x < low), ("above `upper`", x > high)):
            if outside.any():
                raise ValueError(f"`{name}{jax.tree_util.keystr(path)}` is {side}.")
