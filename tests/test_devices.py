import json
import socket

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax.compile.tracing import equations
from tests.support import centred_rows, noise, noisy_well, output_of, start_program, train, well


@pytest.mark.parametrize("what", ["parameters", "bounded", "data", "transform"])
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.slow
def test_sharding_on_four_devices(what, axis_type):
    report = json.loads(output_of(start_program("sharded", what, axis_type, devices=4)))
    assert report["error"] < 1e-4 and report["keeps_sharding"]
    assert report["largest_collective"] < report["whole"] / 8
    assert not report["holds_a_whole_array"]


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    processes = [start_program("distributed", 2, rank, port) for rank in range(2)]
    processes.append(start_program("distributed", 1, 0, port))
    try:
        first, second, alone = (json.loads(output_of(p).splitlines()[-1]) for p in processes)
    finally:
        for process in processes:
            process.kill()
    assert first == second and first["success"] and alone["success"]
    assert (first["local_rows"], alone["local_rows"]) == (3000, 6000)
    np.testing.assert_allclose(first["params"], alone["params"], atol=1e-6)


@pytest.mark.parametrize(
    "run",
    [
        lambda x: gose.minimize(well, x).params,
        lambda x: gose.minimize_finite_sum(noisy_well, x, centred_rows(5000)).params,
        lambda x: gose.minimize_stochastic(noisy_well, x, noise).params,
        lambda x: train(gose.escape_saddles(optax.adam(0.1)), well, x, steps=2)[0],
    ],
    ids=["deterministic", "finite sum", "stochastic", "transform"],
)
@pytest.mark.slow
def test_lowers_for_accelerators(run, float32):
    with jax.default_matmul_precision("highest"):
        exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(jnp.zeros(2))
    assert exported.platforms == ("cuda", "tpu")
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)


def traced_solve():
    return jax.jit(lambda x: gose.minimize(lambda x: well(jnp.eye(2) @ x), x).params).trace(
        jnp.zeros(2)
    )


def precisions(traced):
    products = [op for op in equations(traced.jaxpr.jaxpr) if op.primitive.name == "dot_general"]
    return {op.params["precision"] for op in products}


def test_an_accelerator_is_asked_for_its_highest_precision(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert precisions(traced_solve()) == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_cpu_is_not_asked_and_its_program_lowers_for_no_accelerator():
    traced = traced_solve()
    assert precisions(traced) == {None}
    with pytest.raises(NotImplementedError, match="tpu"):
        traced.lower(lowering_platforms=("tpu",))


@pytest.mark.slow
def test_replicas_stay_equal_and_shards_solve_apart():
    report = json.loads(output_of(start_program("replicas", devices=2)))
    np.testing.assert_allclose(np.abs(report.pop("solves")), [0.5, 2])
    for first, second in report.values():
        assert first == second and abs(first) == pytest.approx(2.125**0.5)
