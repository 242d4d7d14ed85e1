import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax import plot

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = pytest.mark.filterwarnings("error")

RATE, EPS, ROWS = 0.05, 1e-3, 240
STARTS = np.array([[1.5, 0.0], [0.1, 0.0], [1.0, 0.5], [0.0, 1.0], [-0.7, 2.0]])


def wells(p):
    return p[0] ** 2 + (p[1] ** 2 - 1) ** 2


@pytest.fixture(scope="module")
def batch():
    """The only solve of this file: runs that end at different steps, the fourth at once."""

    def solve(x0):
        return gose.minimize(wells, x0, descent=optax.sgd(RATE), eps=EPS, history=ROWS)

    results = jax.vmap(solve)(jnp.asarray(STARTS))
    assert results.success.all() and len(set(results.counts.steps)) == len(STARTS)
    return results


@pytest.fixture
def run(batch):
    return pick(batch, 0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pick(results, index):
    return jax.tree.map(lambda x: x[index], results)


def with_params(result, convert):
    history = result.history._replace(params=jax.vmap(convert)(result.history.params))
    return dataclasses.replace(result, params=convert(result.params), history=history)


def shortened(result, rows):
    cut = jax.tree.map(lambda x: x.take(jnp.arange(rows), result.status.ndim), result.history)
    return dataclasses.replace(result, history=cut)


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_follows_the_closed_form_to_the_escape(run):
    ax = plot.convergence(run, label="run")
    steps, norms = drawn(ax, "run").T
    # On the ridge each step multiplies x by 1 − 2·RATE, and the gradient is 2x.
    ridge = 3 * (1 - 2 * RATE) ** steps
    saddle = np.argmax(ridge <= EPS)
    np.testing.assert_array_equal(steps, np.arange(run.counts.steps + 1))
    np.testing.assert_allclose(norms[: saddle + 1], ridge[: saddle + 1])
    np.testing.assert_array_equal(drawn(ax, "escape"), drawn(ax, "run")[saddle : saddle + 2])
    assert norms[-1] == run.grad_norm
    assert drawn(ax, "eps")[0, 1] == EPS and ax.get_yscale() == "log"


def test_convergence_of_the_value_ends_at_the_total_cost(run):
    ax = plot.convergence(run, x="calls", y="value", label="run")
    counts = run.counts
    total = counts.values + counts.grads + counts.hvps
    np.testing.assert_allclose(drawn(ax, "run")[[0, -1]], [[1, 3.25], [total, run.value]])
    assert ax.get_yscale() == "linear" and legend(ax) == ["run", "escape"]


def test_a_run_whose_gradient_is_always_zero_can_be_drawn(batch):
    ax = plot.convergence(pick(batch, 3))
    ax.figure.canvas.draw()
    assert legend(ax) == ["eps"]


def test_runs_share_an_axes_and_its_legend(batch):
    _, ax = plt.subplots()
    assert plot.convergence(pick(batch, 0), label="far", ax=ax) is ax
    assert plot.convergence(pick(batch, 1), label="near", ax=ax) is ax
    assert legend(ax) == ["far", "near", "escape", "eps"]
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("x", ["steps", "calls"])
def test_band_is_of_all_runs_even_after_some_have_ended(batch, x):
    ax = plot.band(batch, x=x, y="value", label="runs")
    grid, median = drawn(ax, "runs").T
    outline = ax.collections[0].get_paths()[0].vertices
    values, calls = np.asarray(batch.history.value), np.asarray(batch.history.calls)
    clocks = calls if x == "calls" else np.where(np.isnan(calls), np.nan, np.arange(ROWS))
    assert (grid[0], grid[-1]) == (np.nanmin(clocks), np.nanmax(clocks))
    for at, middle in zip(grid, median, strict=True):
        latest = [value[clock <= at][-1] for value, clock in zip(values, clocks, strict=True)]
        assert middle == np.median(latest)
        assert set(np.percentile(latest, [10, 90])) <= set(outline[outline[:, 0] == at, 1])
    assert (median[0], median[-1]) == (np.median(wells(STARTS.T)), np.median(batch.value))


def test_band_takes_nested_batches(batch):
    nested = jax.tree.map(lambda x: x[:4].reshape(2, 2, *x.shape[1:]), batch)
    label = "median and 10–90 % of 4 runs"
    flat = drawn(plot.band(pick(batch, slice(4))), label)
    np.testing.assert_array_equal(drawn(plot.band(nested), label), flat)


def test_band_leaves_out_a_run_that_is_nan(batch):
    history = batch.history._replace(value=batch.history.value.at[0].set(jnp.nan))
    ax = plot.band(dataclasses.replace(batch, history=history), y="value", label="runs")
    assert drawn(ax, "runs")[0, 1] == pytest.approx(np.median(wells(STARTS[1:].T)))


def test_a_short_history_warns_and_ends_the_picture(batch, run):
    with pytest.warns(UserWarning, match=f"history={run.counts.steps + 1} or more") as caught:
        assert len(drawn(plot.convergence(shortened(run, 10), label="run"), "run")) == 10
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="ends before the run"):
        ax = plot.band(shortened(batch, 10), x="calls", label="runs")
    assert drawn(ax, "runs")[-1, 0] == np.nanmin(batch.history.calls[:, 9])
    plot.convergence(shortened(run, run.counts.steps + 1))


def test_path_runs_from_the_start_over_the_saddle_to_a_minimum(run):
    ax = plot.path(run, wells, label="run")
    np.testing.assert_array_equal(drawn(ax, "run"), run.history.params[: run.counts.steps + 1])
    np.testing.assert_array_equal(drawn(ax, "start"), STARTS[:1])
    np.testing.assert_allclose(drawn(ax, "escape")[0], [0, 0], atol=EPS)
    np.testing.assert_allclose(abs(drawn(ax, "end")), [[0, 1]], atol=EPS)


def test_contours_are_level_sets_in_the_window_given(run):
    _, ax = plt.subplots()
    ax.set(xlim=(-1, 2), ylim=(-1.5, 1.25))
    (contours,) = plot.path(run, wells, ax=ax).collections
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 2), (-1.5, 1.25))
    lowest = contours.get_paths()[0]
    np.testing.assert_allclose(wells(lowest.vertices.T), contours.levels[1], atol=5e-3)
    assert lowest.vertices[:, 1].min() < -1 and lowest.vertices[:, 1].max() > 1


def test_path_takes_a_pytree_and_a_loss_with_aux(run):
    named = with_params(run, lambda p: {"a": p[0], "b": p[1:]})
    ax = plot.path(named, lambda p: (wells([p["a"], p["b"][0]]), "aux"), label="run")
    plain = plot.path(run, wells, label="run")
    np.testing.assert_array_equal(drawn(ax, "run"), drawn(plain, "run"))
    np.testing.assert_allclose(ax.collections[0].levels, plain.collections[0].levels)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("params['a']", "params['b'][0]")


@pytest.mark.parametrize("fun", [None, lambda p: 0 * p[0], lambda p: jnp.nan * p[0]])
def test_path_without_a_landscape(run, fun):
    assert not plot.path(run, fun).collections


def test_a_path_that_does_not_move_has_a_landscape(batch):
    left, right = plot.path(pick(batch, 3), wells).get_xlim()
    assert left < -0.5 and right > 0.5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r, b: plot.convergence(r.history), TypeError, "`result` must be a gose.Result"),
        (lambda r, b: plot.path(dataclasses.replace(r, history=None)), ValueError, "history="),
        (lambda r, b: plot.convergence(b), ValueError, "batch of 5 runs.*band"),
        (lambda r, b: plot.path(b), ValueError, "batch of 5 runs"),
        (lambda r, b: plot.band(r), ValueError, "single run.*vmap"),
        (lambda r, b: jax.jit(plot.convergence)(r), TypeError, "`result` is traced"),
        (lambda r, b: plot.convergence(r, x="time"), ValueError, "`x` must be"),
        (lambda r, b: plot.band(b, y="loss"), ValueError, "`y` must be"),
        (lambda r, b: plot.band(b, ax="left"), TypeError, "`ax` must be"),
        (lambda r, b: plot.path(r, 1.0), TypeError, "`fun` must be a function"),
        (lambda r, b: plot.path(r, lambda p: p), ValueError, "`fun` must return a real scalar"),
        (lambda r, b: plot.path(with_params(r, jnp.sum)), ValueError, "two real variables"),
        (lambda r, b: plot.path(with_params(r, lambda p: 1j * p)), ValueError, "two real"),
    ],
)
def test_errors_name_the_argument(run, batch, call, error, message):
    with pytest.raises(error, match=message):
        call(run, batch)


def test_missing_matplotlib_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"gose-jax\[plot\]"):
        plot.convergence(run)


def test_importing_does_not_import_matplotlib():
    code = "import sys, gose_jax.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
