"""Why a visit goes on and why it ends, as tables."""

import jax.numpy as jnp
import pytest

import gose_jax as gose
from gose_jax import Status
from gose_jax.switch import reasons
from gose_jax.switch.reasons import Reason, Task
from tests.support import well


def arrays(facts):
    return {name: jnp.asarray(fact) for name, fact in facts.items()}


STEPPING = {
    "small": False,
    "gain": 1.0,
    "complete": True,
    "negligible": 1e-15,
    "noise": 1e-12,
    "fitted": False,
    "vanished": False,
    "flat": False,
    "idle": 0,
    "taken": 1,
}


@pytest.mark.parametrize(
    ("exhaustive", "facts", "reason"),
    [
        (False, {}, Reason.NONE),
        (False, {"small": True}, Reason.GRADIENT_SMALL),
        (False, {"idle": 3}, Reason.NO_STEP_HELPS),
        (False, {"gain": 0.0, "idle": 16}, Reason.NONE),
        (False, {"gain": 0.0, "idle": 17}, Reason.NO_STEP_HELPS),
        (False, {"fitted": True, "vanished": True, "taken": 100}, Reason.OUT_OF_STEPS),
        (True, {"small": True}, Reason.NONE),
        (True, {"small": True, "gain": 1e-16}, Reason.NOTHING_TO_GAIN),
        (True, {"small": True, "gain": 1e-16, "complete": False}, Reason.NONE),
        (True, {"gain": 1e-16}, Reason.NONE),
        (True, {"gain": 1e-13, "idle": 1}, Reason.NONE),
        (True, {"gain": 1e-13, "idle": 2}, Reason.GAIN_IS_ROUNDING),
        (True, {"gain": 1e-13, "taken": 100}, Reason.GAIN_IS_ROUNDING),
        (True, {"idle": 2}, Reason.NONE),
        (True, {"idle": 3, "small": True}, Reason.NO_STEP_HELPS),
        (True, {"fitted": True, "taken": 8}, Reason.NONE),
        (True, {"fitted": True, "taken": 8, "flat": True}, Reason.EXACT_FIT),
        (True, {"fitted": True, "taken": 40}, Reason.EXACT_FIT),
        (True, {"vanished": True, "taken": 99}, Reason.NONE),
        (True, {"vanished": True, "taken": 100}, Reason.EXACT_FIT),
        (True, {"small": True, "gain": 0.0, "taken": 200}, Reason.OUT_OF_STEPS),
        (True, {"taken": 100}, Reason.OUT_OF_STEPS),
        (True, {"gain": float("nan"), "small": True, "idle": 3}, Reason.NO_STEP_HELPS),
    ],
)
def test_why_steps_end(exhaustive, facts, reason):
    assert reasons.why_steps_end(reasons.Steps(exhaustive, **arrays(STEPPING | facts))) == reason


ROUND = {
    "steps": Reason.NOTHING_TO_GAIN,
    "verdict": Status.CERTIFIED,
    "moved": False,
    "in_valley": False,
    "bent": False,
    "may_retry": True,
    "doubts": 0,
}
UNSETTLED = {"steps": Reason.NONE, "verdict": Status.RUNNING}
ALL_DOUBTS = sum(2**task for task in range(Task.STRIDE, Task.DONE))
UNDECIDED = {"verdict": Status.INCONCLUSIVE, "doubts": ALL_DOUBTS}


@pytest.mark.parametrize(
    ("task", "facts", "following"),
    [
        (Task.STEP, UNSETTLED, Task.STEP),
        (Task.STEP, UNSETTLED | {"moved": True, "in_valley": True}, Task.STRIDE),
        (Task.STEP, {"verdict": Status.RUNNING}, Task.SEARCH),
        (Task.STRIDE, UNSETTLED | {"moved": True}, Task.STEP),
        (Task.STRIDE, {"bent": True}, Task.STRIDE),
        (Task.SEARCH, {}, Task.DONE),
        (Task.SEARCH, {"verdict": Status.SADDLE, "moved": True}, Task.DONE),
        (Task.SEARCH, {"verdict": Status.SADDLE}, Task.SEARCH),
        (Task.SEARCH, {"verdict": Status.INCONCLUSIVE, "may_retry": False}, Task.DONE),
        (Task.SEARCH, {"verdict": Status.NON_FINITE, "doubts": ALL_DOUBTS}, Task.DONE),
        (Task.SEARCH, {"doubts": ALL_DOUBTS}, Task.STRIDE),
        (Task.SEARCH, {"doubts": ALL_DOUBTS, "steps": Reason.NO_STEP_HELPS}, Task.DONE),
        (Task.STRIDE, {"doubts": ALL_DOUBTS}, Task.ZOOM),
        (Task.SEARCH, UNDECIDED | {"may_retry": False}, Task.ZOOM),
        (Task.ZOOM, UNDECIDED, Task.DONE),
        (Task.ZOOM, {"doubts": ALL_DOUBTS}, Task.SWERVE),
        (Task.SWERVE, UNSETTLED | {"moved": True}, Task.DONE),
        (Task.SWERVE, {"doubts": ALL_DOUBTS}, Task.AHEAD),
        (Task.SEARCH, {"doubts": 2**Task.BEHIND}, Task.BEHIND),
        (Task.AHEAD, {"doubts": ALL_DOUBTS, "verdict": Status.SADDLE}, Task.AHEAD),
        (Task.BEHIND, {"doubts": ALL_DOUBTS}, Task.DONE),
    ],
)
def test_next_task(task, facts, following):
    assert reasons.next_task(jnp.asarray(task), **arrays(ROUND | facts)) == following


ENDED = {
    "steps": Reason.NOTHING_TO_GAIN,
    "verdict": Status.CERTIFIED,
    "escaped": False,
    "advanced": True,
    "drowned": False,
    "resumptions": 1,
}
SLOW = {"steps": Reason.OUT_OF_STEPS}


@pytest.mark.parametrize(
    ("facts", "reason", "status"),
    [
        ({}, Reason.NOTHING_TO_GAIN, Status.CERTIFIED),
        ({"steps": Reason.GRADIENT_SMALL}, Reason.GRADIENT_SMALL, Status.CERTIFIED),
        ({"steps": Reason.GAIN_IS_ROUNDING}, Reason.GAIN_IS_ROUNDING, Status.CERTIFIED),
        ({"steps": Reason.EXACT_FIT}, Reason.EXACT_FIT, Status.CERTIFIED),
        ({"drowned": True}, Reason.VALLEY_TOO_NARROW, Status.INCONCLUSIVE),
        ({"verdict": Status.SADDLE, "escaped": True}, Reason.ESCAPED, Status.RUNNING),
        ({"verdict": Status.SADDLE}, Reason.NO_ESCAPE, Status.SADDLE),
        ({"verdict": Status.INCONCLUSIVE}, Reason.SEARCH_UNDECIDED, Status.INCONCLUSIVE),
        ({"verdict": Status.RUNNING}, Reason.SEARCH_UNDECIDED, Status.INCONCLUSIVE),
        (SLOW | {"verdict": Status.NON_FINITE}, Reason.HESSIAN_NOT_FINITE, Status.NON_FINITE),
        (SLOW, Reason.RESUMED, Status.RUNNING),
        (SLOW | {"resumptions": 24}, Reason.OUT_OF_STEPS, Status.STALLED),
        ({"steps": Reason.NO_STEP_HELPS, "advanced": False}, Reason.NO_STEP_HELPS, Status.STALLED),
        (
            {"steps": Reason.GRADIENT_LARGE, "advanced": False},
            Reason.GRADIENT_LARGE,
            Status.STALLED,
        ),
    ],
)
def test_stop_reason(facts, reason, status):
    found = reasons.stop_reason(**arrays(ENDED | facts))
    assert (found, reasons.status_of(found)) == (reason, status)


def test_a_finished_state_remembers_why():
    solver = gose.Solver.deterministic(lambda p: well(p) + 1)
    result = solver.result(solver.run(solver.init(jnp.zeros(3))))
    assert result.status == Status.CERTIFIED
    assert "nothing is left to gain" in str(result) and "flat in some direction" in str(result)
