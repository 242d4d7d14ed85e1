"""Programs and pickles of earlier releases. `saved/v1-*` came from them: never rewrite them."""

import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax.curvature.finder import Finder, Finding, verdict
from gose_jax.curvature.products import Products
from tests.compatibility.interface import describe
from tests.support import ROOT, well

SAVED = ROOT / "tests" / "saved"


def unpickle(name):
    return pickle.loads((SAVED / f"v1-{name}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["interface", "second-interface", "third-interface"])
def test_every_public_name_and_signature_is_kept(release):
    released, current = json.loads((SAVED / f"v1-{release}.json").read_text()), describe()
    assert not released.keys() - current.keys()
    for name, old in released.items():
        new = current[name]
        if not isinstance(old, list):
            assert new == old, name
            continue
        assert [p for p in new if p in old] == old, name
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(p[2] != "required" for p in new if p not in old), name


@dataclasses.dataclass(frozen=True)
class DenseFinder(Finder):
    """As printed in the first release's manual."""

    settings = ("deterministic",)

    def search(self, objective, params, query):
        hessian = jax.vmap(Products().at(objective, params))(jnp.eye(params.size))
        values, vectors = jnp.linalg.eigh(hessian)
        error = params.size * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
        status = verdict(
            finite=jnp.isfinite(error),
            certified=values[0] - error >= -query.eps_h,
            curvature=values[0],
            error=error,
            eps_h=query.eps_h,
        )
        return Finding(status, vectors[:, 0], values[0], Products().price(objective, params.size))


def test_the_custom_finder_of_its_manual():
    result = gose.minimize(
        lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(3), curvature=DenseFinder()
    )
    assert result.success and result.min_curvature == pytest.approx(8, rel=1e-5)
    np.testing.assert_allclose(np.abs(result.params), 1, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["dense", "transform", "compact", "agd", "sgd", "finite_sum", "stochastic"]
)
def test_a_pickled_state_opens_whole(name):
    """It equals the state of the same run in `test_state.py`, which runs that one to its end."""
    serialization = pytest.importorskip("flax.serialization")
    from tests.programs.resume import RUNS, X0

    state = unpickle(name)
    assert jax.tree.structure(state) == jax.tree.structure(jax.eval_shape(RUNS[name].init, X0))
    saved = serialization.msgpack_restore((SAVED / f"v1-{name}.msgpack").read_bytes())
    upgraded = gose.upgrade(saved, RUNS[name].init(X0))
    assert serialization.to_bytes(state) == serialization.to_bytes(upgraded)


def test_a_pickled_descent_runs_on():
    x, state = unpickle("lbfgs_transform")
    updates, _ = gose.lbfgs().update(jax.grad(well)(x), state, x, value_fn=well)
    assert well(optax.apply_updates(x, updates)) < state.value == pytest.approx(well(x))


def test_pickled_outputs_open():
    result, verdict, status = unpickle("outputs")
    assert result.success and str(result).startswith("CERTIFIED") and result.history.value[0] == 10
    assert verdict.success and verdict.counts.escapes == 1 and status is gose.Status.SADDLE


def test_pickles_of_the_second_release_open():
    from tests.programs.resume import RUNS

    states, result = unpickle("second-release")
    assert result.success and str(result).startswith("CERTIFIED")
    for name, state in states.items():
        run = RUNS.get(name, RUNS["dense"])
        assert run.result(run.run(state)).success, name


@pytest.mark.parametrize("how", ["pickle", "flax"])
def test_what_format_1_hid_in_digits_and_signs_is_kept(how):
    solver = gose.Solver.deterministic(lambda p: well(p) + 1)
    states = unpickle("third-release")
    if how == "flax":
        serialization = pytest.importorskip("flax.serialization")
        saved = serialization.msgpack_restore((SAVED / "v1-third-release.msgpack").read_bytes())
        states = gose.upgrade(saved, jax.tree.map(jnp.zeros_like, states))
    result = solver.result(states["finished"])
    assert result.success and result.reason == gose.Reason.NOTHING_TO_GAIN
    assert result.undetermined.all() and result.value == 1
    assert (states["leaving"].stalls.idle_steps, states["leaving"].stalls.grace_steps) == (0, 15)
    assert jax.vmap(solver.done)(states["batch"]).tolist() == [True, False]
    assert jax.vmap(lambda state: solver.result(solver.run(state)))(states["batch"]).success.all()
