"""A result is about the loss and the data as they are at that call, and keeps neither alive."""

import dataclasses
import gc
import json
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from gose_jax.compile.snapshot import Opaque, snapshot
from tests.support import output_of, start_program

TARGET = 1.0


def target():
    return TARGET


def test_a_reassigned_global(monkeypatch):
    def fun(x):
        return (x - target()) ** 2

    assert gose.minimize(fun, 0.0, eps=1e-9).params == pytest.approx(1)
    monkeypatch.setitem(globals(), "TARGET", 5.0)
    assert gose.minimize(fun, 0.0, eps=1e-9).params == pytest.approx(5)


class Slotted:
    """As opaque as a DataFrame."""

    __slots__ = ("y",)


def test_an_opaque_argument_that_changes(caplog):
    def fun(x, table):
        return jnp.sum((x - table.y) ** 2)

    def solve():
        return gose.minimize(fun, 0.0, args=(table,), eps=1e-9).params

    table = Slotted()
    table.y = np.ones(2000)
    assert solve() == pytest.approx(1)
    with jax.log_compiles():
        solve()
    assert "Finished XLA compilation" not in caplog.text
    table.y[1000] = 8001
    assert solve() == pytest.approx(5)


def test_a_snapshot_sees_each_kind_of_change():
    @dataclasses.dataclass
    class Model:
        y: float
        scale = 1.0

        def loss(self, x):
            return self.scale * (x - self.y - array.sum() - table["y"][0] - settings.y) ** 2

    model, array, table = Model(1.0), np.zeros(3), {"y": [jnp.zeros(())]}
    settings = types.ModuleType("settings")
    settings.y = 0
    for change in (
        lambda: setattr(model, "y", 2.0),
        lambda: setattr(Model, "scale", 2.0),
        lambda: setattr(settings, "y", 1),
        lambda: array.fill(1),
        lambda: table["y"].insert(0, jnp.ones(())),
    ):
        before = snapshot(model.loss)
        assert before == snapshot(model.loss)
        change()
        assert before != snapshot(model.loss)
    with pytest.raises(Opaque):
        snapshot(lambda: globals()["TARGET"])


@pytest.mark.parametrize("solve", [gose.minimize, gose.certify])
def test_data_is_freed_with_its_loss(solve):
    def run():
        data = jnp.arange(1000.0)
        result = solve(lambda x: jnp.sum(jnp.abs(x - data) ** 2), 0.0)
        assert np.isfinite(result.value)
        return weakref.ref(data)

    data = run()
    gc.collect()
    assert data() is None


def test_a_large_python_integer(float32):
    result = gose.minimize(lambda x, n: (x - n / 1e9) ** 2, 0.0, args=(10**10,), eps=1e-4)
    assert result.params == pytest.approx(10)


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    first, second = (json.loads(output_of(start_program("cached", tmp_path))) for _ in range(2))
    assert first["cache_misses"] > 0 and second["cache_misses"] == 0
    assert second["cache_hits"] >= first["cache_misses"]


def test_a_loss_that_logs_its_calls_compiles_once():
    log = types.SimpleNamespace(traces=0, calls=0)

    def count():
        log.calls += 1

    def fun(x):
        log.traces += 1
        jax.debug.callback(count)
        return jnp.cosh(x)

    solver = gose.Solver.deterministic(fun, eps=1e-9)
    state = solver.step(solver.init(3.0))
    traces, calls = log.traces, log.calls
    solver.step(solver.step(state))
    assert log.traces == traces and log.calls > calls
