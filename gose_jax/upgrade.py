"""The first release's module paths and class names, which pickled states still spell out."""

import importlib
import sys

_MODULES = {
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
_CLASSES = {"switch": ("Ledger", "Report"), "records": ("Records", "StallState")}
_CLASSES["watch"] = ("Watch", "SearchSchedule")


def install() -> None:
    for old, new in _MODULES.items():
        sys.modules[f"gose_jax.{old}"] = importlib.import_module(f"gose_jax.{new}")
    for path, (old, new) in _CLASSES.items():
        module = importlib.import_module(f"gose_jax.{path}")
        setattr(module, old, getattr(module, new))
