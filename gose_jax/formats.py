"""All that is known of format 1: how its states open, from a pickle, from flax or from Orbax."""

import importlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.core import Reason, Status, Tree
from gose_jax.core.status import status_of
from gose_jax.objective.base import Point
from gose_jax.solve.loop import RunState
from gose_jax.solve.second_order import Diagnosis, Past, Start
from gose_jax.solve.stalls import Stalls
from gose_jax.switch import FORMAT_VERSION, Report
from gose_jax.training.schedule import SearchSchedule
from gose_jax.training.transform import WrapperState

_STALL_FIELDS = (
    *("lowest_value", "lowest_grad_norm", "idle_steps", "stalled", "peak_grad_norm"),
    *("start_value", "start_size"),
)
_BASE = 16  # a finished run kept its reason, and a flag for flatness, in its status's higher digits
_REASON_OF = {  # for a state that has none
    Status.RUNNING: Reason.NONE,
    Status.CERTIFIED: Reason.GRADIENT_SMALL,
    Status.SADDLE: Reason.NEGATIVE_CURVATURE,
    Status.NOT_STATIONARY: Reason.GRADIENT_LARGE,
    Status.INCONCLUSIVE: Reason.SEARCH_UNDECIDED,
    Status.STALLED: Reason.GRADIENT_LARGE,
    Status.MAX_STEPS: Reason.OUT_OF_STEPS,
    Status.UNBOUNDED: Reason.NO_FLOOR,
    Status.NON_FINITE: Reason.LOSS_NOT_FINITE,
}


def upgrade(saved: Tree, template: Tree) -> Tree:
    """Opens a checkpoint that holds states of an older format, or of this one.

    A pickle needs no such call: it opens in today's format.

    Args:
        saved: the checkpoint as nested dicts, from `flax.serialization.msgpack_restore(data)` or
            from Orbax's `restore(path)` with no target.
        template: what it should become: a state from `init`, or any pytree that holds some.

    Example:
        >>> from flax import serialization
        >>> solver = gose.Solver.deterministic(lambda x: (x**2 - 1) ** 2)
        >>> saved = serialization.msgpack_restore(serialization.to_bytes(solver.init(0.5)))
        >>> float(solver.result(gose.upgrade(saved, solver.init(0.0))).params)
        0.5
    """
    found = {_names(path): leaf for path, leaf in jax.tree.leaves_with_path(_upgraded(saved))}

    def fill(path: Any, like: Any) -> Any:
        if (names := _names(path)) not in found:
            raise ValueError(f"`saved` has no `{'.'.join(names)}`, which `template` has.")
        return jnp.asarray(found[names], like.dtype) if hasattr(like, "dtype") else found[names]

    return jax.tree.map_with_path(fill, template)


def _names(path: Any) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _upgraded(node: Any) -> Any:
    """The nested dicts, with every state of format 1 in them converted."""
    if isinstance(node, list | tuple) and not hasattr(node, "_fields"):
        return [_upgraded(child) for child in node]
    if not isinstance(node, dict):
        return node
    node = {name: _upgraded(child) for name, child in node.items()}
    if {"format_version", "ledger", "records"} <= node.keys():
        point = Point(**node["point"])
        return _run_state(
            *(node["format_version"], point, node["best"], node["descent"]),
            Report(**node["ledger"]),
            [node["records"][name] for name in _STALL_FIELDS],
            node["history"],
        )
    if {"format_version", "ledger", "watch"} <= node.keys():
        return _wrapper_state(
            *(node[x] for x in ("format_version", "inner_state", "ledger", "watch"))
        )
    for old, new, sibling in (("bends", "curvatures", "gram"), ("next_look", "next_check", "mark")):
        if {old, sibling} <= node.keys():
            node[new] = node.pop(old)
    return node


def _run_state(
    version: Any, point: Point, best: Any, descent: Any, report: Report, stalls: Any, history: Any
) -> RunState:
    """Any field may have leading axes, from `vmap`."""
    value, grad_norm, idle, stalled, peak, start_value, start_size = stalls
    idle, grace = jnp.maximum(idle, 0), jnp.maximum(-idle, 0)
    status, reason = jnp.asarray(report.status) % _BASE, report.status // _BASE % _BASE
    usual = np.array(list(_REASON_OF.values()), np.int32)[np.asarray(status)]
    agrees = (reason > 0) & (reason <= Reason.VALLEY_TOO_NARROW) & (status_of(reason) == status)
    reason = jnp.where(agrees, reason, usual).astype(jnp.int32)

    def if_flat(x: Any) -> Any:  # which parameters were was not known
        flat = jnp.expand_dims(report.status >= _BASE**2, range(status.ndim, x.ndim))
        return jnp.broadcast_to(flat, x.shape)

    undetermined = jax.tree.map(if_flat, point.params)
    diagnosis = Diagnosis.blank(point)._replace(reason=reason, undetermined=undetermined)
    past = Past(jnp.zeros_like(idle), jnp.zeros_like(stalled))
    return RunState(
        format_version=_current(version),
        start=Start(point.params, start_value, start_size),  # the first parameters were not kept
        point=point,
        best=best,
        descent=descent,
        stalls=Stalls(value, grad_norm, idle, grace, stalled, peak, past),
        report=report._replace(status=status),
        diagnosis=jax.tree.map(jnp.asarray, diagnosis),
        history=history,
    )


def _wrapper_state(version: Any, inner_state: Any, report: Any, schedule: Any) -> WrapperState:
    return WrapperState(_current(version), inner_state, report, schedule)


def _current(version: Any) -> Any:
    """A container such as NNX's may have wrapped the array."""
    return jax.tree.map(lambda x: jnp.full_like(x, FORMAT_VERSION), version)


def _unpickled_by(build: Any) -> type:
    """Stands in for a class of format 1: pickle calls its `__new__` with the old fields."""
    return type("Format1", (), {"__new__": lambda _, *fields: build(*fields)})


def install_old_names() -> None:
    """Pickles spell out the modules and the classes of the release that wrote them."""
    moved = {
        "counts": "core.counts",
        "status": "core.status",
        "objectives": "objective.base",
        "history": "solve.history",
        "loop": "solve.loop",
        "records": "solve.stalls",
        "result": "solve.result",
        "solver": "solve.solver",
        "transform": "training.transform",
        "watch": "training.schedule",
    }
    for old, new in moved.items():
        sys.modules[f"gose_jax.{old}"] = importlib.import_module(f"gose_jax.{new}")
    plain = _unpickled_by(lambda *fields: fields)
    classes = {
        "switch.Ledger": Report,
        "watch.Watch": SearchSchedule,
        "records.Records": plain,
        "records.StallState": plain,
        "result.Notes": plain,
        "loop.SolverState": _unpickled_by(_run_state),
        "transform.EscapeSaddlesState": _unpickled_by(_wrapper_state),
    }
    for name, stand_in in classes.items():
        module, _, attribute = f"gose_jax.{name}".rpartition(".")
        setattr(sys.modules[module], attribute, stand_in)
