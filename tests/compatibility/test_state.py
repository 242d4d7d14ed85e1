"""Checkpoints. The files in `saved/` were written by released versions: never rewrite them."""

import jax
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


@pytest.mark.parametrize("name", RUNS)
def test_format_1_opens_whole_and_runs_to_the_end(name):
    saved, run = (ROOT / "tests" / "saved" / f"v1-{name}.msgpack").read_bytes(), RUNS[name]
    template = run.init(X0)
    state = serialization.from_bytes(template, saved)
    assert serialization.to_bytes(state) == saved
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, template)
    assert run.result(state).counts.steps == 1 and run.result(run.run(state)).success


def test_a_finished_state_stays_and_a_cut_one_goes_on():
    solver = RUNS["dense"]
    cut = gose.Solver.deterministic(well, history=8, max_steps=2)
    state = cut.run(cut.init(X0))
    assert cut.done(state) and cut.result(state).status == gose.Status.MAX_STEPS
    finished = solver.run(state)
    assert solver.result(finished).success
    assert serialization.to_bytes(solver.step(finished)) == serialization.to_bytes(finished)
    with pytest.raises(ValueError, match="newer gose-jax"):
        solver.run(state._replace(format_version=2))
