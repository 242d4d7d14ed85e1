"""Checkpoints. The files in `saved/` were written by released versions: never rewrite them."""

import collections
import pickle

import jax
import numpy as np
import pytest

import gose_jax as gose
from tests.support import ROOT, output_of, start_program, well

serialization = pytest.importorskip("flax.serialization")

from tests.programs.resume import RUNS, X0, with_orbax  # noqa: E402


@pytest.mark.parametrize("name", ["dense", "transform"])
@pytest.mark.slow
def test_a_run_resumed_in_a_new_process_has_the_same_bits(name, tmp_path):
    run = RUNS[name]
    state, steps = run.init(X0), 0
    while run.result(following := run.run(state, 1)).counts.escapes == 0:
        state, steps = following, steps + 1
    (tmp_path / "saved").write_bytes(serialization.to_bytes(state))
    with_orbax(tmp_path / "checkpoint", state)
    output_of(start_program("resume", tmp_path, name))

    unbroken = run.run(run.init(X0), steps + 200)
    assert steps > 0 and run.result(unbroken).success
    for how in ("flax", "orbax"):
        assert (tmp_path / how).read_bytes() == serialization.to_bytes(unbroken)


def read(version, name):
    return (ROOT / "tests" / "saved" / f"v{version}-{name}.msgpack").read_bytes()


def contents(tree):
    return collections.Counter(np.asarray(x).tobytes() for x in jax.tree.leaves(tree))


@pytest.mark.parametrize("name", RUNS)
def test_format_1_opens_whole_and_runs_to_the_end(name):
    saved, run = serialization.msgpack_restore(read(1, name)), RUNS[name]
    template = run.init(X0)
    state = gose.upgrade(saved, template)
    assert contents(saved) - contents(state) <= contents(np.int32(1))  # the version
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, template)
    assert run.result(state).counts.steps == 1 and run.result(run.run(state)).success


@pytest.mark.parametrize("name", ["compact", "transform"])
def test_format_1_opens_from_orbax(name, tmp_path):
    import orbax.checkpoint as ocp

    saved, template = serialization.msgpack_restore(read(1, name)), RUNS[name].init(X0)
    with_orbax(tmp_path / "old", as_format_1_held_it(saved))
    with ocp.StandardCheckpointer() as checkpointer:
        state = gose.upgrade(checkpointer.restore(tmp_path / "old"), template)
    assert serialization.to_bytes(state) == serialization.to_bytes(gose.upgrade(saved, template))


def as_format_1_held_it(node):
    """Named tuples and tuples, where flax has written dicts."""
    if not isinstance(node, dict):
        return node
    children = [as_format_1_held_it(child) for child in node.values()]
    return tuple(children) if "0" in node else collections.namedtuple("Node", node)(*children)


@pytest.mark.parametrize("name", RUNS)
def test_format_2_opens_as_it_is(name):
    template = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(RUNS[name].init, X0)
    )
    state = serialization.from_bytes(template, read(2, name))
    assert serialization.to_bytes(state) == read(2, name)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, template)
    pickled = pickle.loads((ROOT / "tests" / "saved" / "v2-states.pickle").read_bytes())
    assert serialization.to_bytes(pickled[name]) == read(2, name)


def test_upgrade_names_what_a_checkpoint_lacks():
    saved = serialization.msgpack_restore(read(1, "dense")) | {"history": None}
    with pytest.raises(ValueError, match="`saved` has no `history.value`"):
        gose.upgrade(saved, RUNS["dense"].init(X0))


def test_a_state_runs_on_with_the_memory_that_it_has():
    solver = gose.Solver.deterministic(well)
    assert solver.result(solver.run(RUNS["compact"].init(X0))).success


def test_a_finished_state_stays_and_a_cut_one_goes_on():
    solver = RUNS["dense"]
    cut = gose.Solver.deterministic(well, history=8, max_steps=2)
    state = cut.run(cut.init(X0))
    assert cut.done(state) and cut.result(state).status == gose.Status.MAX_STEPS
    finished = solver.run(state)
    assert solver.result(finished).success
    assert serialization.to_bytes(solver.step(finished)) == serialization.to_bytes(finished)
    with pytest.raises(ValueError, match="newer gose-jax"):
        solver.run(state._replace(format_version=3))
