"""Pictures of runs that were made with `history=N`. They need matplotlib, the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the Axes. To compare runs, draw them on
the same Axes, each with a `label`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from gose_jax.core import checks
from gose_jax.objective.base import DETERMINISTIC
from gose_jax.solve.history import History
from gose_jax.solve.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["band", "convergence", "path"]

_Y_LABELS = {"grad_norm": "gradient norm", "value": "value"}
_MARKS = ("escape", "eps", "start", "end")
_BAND_POINTS = 2000  # more than a figure has pixels across
_GRID, _CONTOURS = 101, 14  # enough for smooth curves, and for greys that can be told apart
_MARGIN = 0.3  # of a path's extent, on each side


def convergence(
    result: Result,
    *,
    x: Literal["steps", "calls"] = "steps",
    y: Literal["grad_norm", "value"] = "grad_norm",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the progress of one run. Each escape is a red segment that ends in a star.

    Args:
        result: one run, made with `history=N`.
        x: `"steps"`, or `"calls"`: values, gradients and Hessian products together.
        y: `"grad_norm"`, on a log scale with `eps` marked, or `"value"`. A gradient of exactly zero
            lies below the axis.
        label: the run's name in the legend.
        ax: the matplotlib Axes to draw on; by default those of a new figure.

    Example:
        >>> result = gose.minimize(lambda x: (x**2 - 2) ** 2, 0.0, history=50)
        >>> gose.plot.convergence(result, y="value").get_xlabel()
        'steps'
    """
    _check_columns(x, y)
    history = _history(result, batched=False)
    xs, ys = _curve(history, x, y)
    ax = _axes(ax)
    ax.plot(xs, ys, label=label)
    _mark_escapes(ax, xs, ys, history)
    return _finish_progress(ax, result, x, y)


def band(
    result: Result,
    *,
    x: Literal["steps", "calls"] = "steps",
    y: Literal["grad_norm", "value"] = "grad_norm",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the median of many runs, in a band from the 10th to the 90th percentile.

    A run that has ended keeps its last number, so the band is of all the runs all the way along,
    and not of the slow ones alone. A run whose number is NaN is left out.

    Args:
        result: a batch of runs from `jax.vmap`, made with `history=N`.
        x: `"steps"`, or `"calls"`: values, gradients and Hessian products together.
        y: `"grad_norm"`, on a log scale with the runs' largest `eps` marked, or `"value"`.
        label: the batch's name in the legend; by default, what the line and the band are.
        ax: the matplotlib Axes to draw on; by default those of a new figure.

    Example:
        >>> solve = lambda x0: gose.minimize(lambda x: (x**2 - 2) ** 2, x0, history=50)
        >>> results = jax.vmap(solve)(jnp.linspace(0, 3, 16))
        >>> gose.plot.band(results).get_ylabel()
        'gradient norm'
    """
    _check_columns(x, y)
    history = _history(result, batched=True)
    curves = [_curve(_lane(history, i), x, y) for i in np.ndindex(result.status.shape)]
    grid = _shared_grid([xs for xs, _ in curves], _cut_short(result, history).ravel())
    held = [ys[np.searchsorted(xs, grid, side="right") - 1] for xs, ys in curves]
    low, median, high = np.nanpercentile(held, [10, 50, 90], axis=0)

    ax = _axes(ax)
    label = f"median and 10–90 % of {len(curves)} runs" if label is None else label
    (line,) = ax.step(grid, median, where="post", label=label)
    ax.fill_between(grid, low, high, step="post", color=line.get_color(), alpha=0.25, linewidth=0)
    return _finish_progress(ax, result, x, y)


def path(
    result: Result,
    fun: Callable[..., Any] | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the steps of one run in two variables, over the contours of `fun`. Darker is lower.

    The contours surround the path. To choose the window, set the limits of `ax` beforehand.

    Args:
        result: one run in two real variables, in any pytree, made with `history=N`.
        fun: `fun(params)`, a real scalar; bind any `args` with a lambda. Leave it out to add a path
            to an earlier picture.
        label: the run's name in the legend.
        ax: the matplotlib Axes to draw on; by default those of a new figure.

    Example:
        >>> fun = lambda p: p[0] ** 2 + (p[1] ** 2 - 1) ** 2
        >>> result = gose.minimize(fun, jnp.array([1.0, 0.0]), history=50)
        >>> gose.plot.path(result, fun).get_xlabel()
        'params[0]'
    """
    history = _history(result, batched=False)
    flat, unravel = ravel_pytree(result.params)
    if flat.size != 2 or np.iscomplexobj(flat):
        raise ValueError(
            f"`result` must be of a run in two real variables, not {flat.size} of {flat.dtype}. "
            "For any other, use gose.plot.convergence."
        )
    if fun is not None:
        checks.function("fun", fun)
    columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(history.params)]
    points = np.hstack(columns).astype(float)[_reached(history)]

    ax = _axes(ax)
    if fun is not None:
        _landscape(ax, lambda point: fun(unravel(point.astype(flat.dtype))), points)
    ax.plot(*points.T, marker=".", label=label)
    _mark_escapes(ax, points[:, 0], points[:, 1], history)
    ax.plot(*points[0], "ko", markerfacecolor="white", label="start", zorder=4)
    ax.plot(*points[-1], "ko", label="end", zorder=4)
    xlabel, ylabel = _coordinate_names(result.params)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return _legend(ax)


def _check_columns(x: str, y: str) -> None:
    if x not in ("steps", "calls"):
        raise ValueError(f'`x` must be "steps" or "calls", not {x!r}.')
    if y not in ("grad_norm", "value"):
        raise ValueError(f'`y` must be "grad_norm" or "value", not {y!r}.')


def _history(result: Result, batched: bool) -> History:
    """The history in NumPy arrays, if `result` is of the kind that the picture needs."""
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be a gose.Result, not {type(result).__name__}. "
            "Pass what gose.minimize returns."
        )
    if result.history is None:
        raise ValueError("`result` has no history. Solve again with, for example, history=1000.")
    if isinstance(result.status, jax.core.Tracer):
        raise TypeError("`result` is traced. Return it from jit or vmap, and plot it outside.")
    if batched and not result.status.ndim:
        raise ValueError(
            "`result` is a single run. Make a batch with jax.vmap, or use gose.plot.convergence."
        )
    if result.status.ndim and not batched:
        raise ValueError(
            f"`result` is a batch of {result.status.size} runs. Use gose.plot.band, or pick one "
            "with jax.tree.map(lambda x: x[0], result)."
        )
    history = jax.tree.map(np.asarray, result.history)
    if _cut_short(result, history).any():
        warnings.warn(
            "The history of `result` ends before the run does, and so does the picture. "
            f"Solve again with history={np.max(result.counts.steps) + 1} or more.",
            stacklevel=3,
        )
    return history


def _cut_short(result: Result, history: History) -> np.ndarray:
    return np.asarray(result.counts.steps >= history.value.shape[-1])


def _lane(history: History, index: tuple[int, ...]) -> History:
    return jax.tree.map(lambda column: column[index], history)


def _reached(history: History) -> np.ndarray:
    """The rows that the run wrote. A value can be NaN in one of those too, but a count cannot."""
    return np.flatnonzero(~np.isnan(history.calls))


def _curve(history: History, x: str, y: str) -> tuple[np.ndarray, np.ndarray]:
    rows = _reached(history)
    xs = rows if x == "steps" else history.calls[rows]
    return np.asarray(xs, float), np.asarray(getattr(history, y)[rows], float)


def _shared_grid(runs: list[np.ndarray], cut_short: np.ndarray) -> np.ndarray:
    """Where any run takes a step, within the range in which the state of every run is known."""
    first = max(xs[0] for xs in runs)
    last = min(xs[-1] if cut else np.inf for xs, cut in zip(runs, cut_short, strict=True))
    grid = np.unique(np.clip(np.concatenate(runs), first, max(first, last)))
    return grid[np.linspace(0, grid.size - 1, min(grid.size, _BAND_POINTS)).round().astype(int)]


def _axes(ax: Axes | None) -> Axes:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "gose.plot needs matplotlib: run `pip install matplotlib`, or install gose-jax[plot]."
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"`ax` must be one matplotlib Axes, not {type(ax).__name__}. "
            "Pass one of those from plt.subplots(), or leave `ax` out."
        )
    return ax


def _mark_escapes(ax: Axes, xs: np.ndarray, ys: np.ndarray, history: History) -> None:
    for k in np.flatnonzero(history.escaped[_reached(history)]):
        step = xs[k - 1 : k + 1], ys[k - 1 : k + 1]
        ax.plot(*step, "*-", c="crimson", lw=2, ms=11, markevery=[1], label="escape", zorder=3)


def _finish_progress(ax: Axes, result: Result, x: str, y: str) -> Axes:
    if y == "grad_norm":
        ax.axhline(float(np.max(result.eps)), color="grey", linestyle=":", label="eps")
        ax.set_yscale("log")
    unit = "" if result._setting == DETERMINISTIC else " (in samples)"
    calls = f"values + gradients + Hessian products{unit}"
    ax.set(xlabel="steps" if x == "steps" else calls, ylabel=_Y_LABELS[y])
    if x == "steps" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return _legend(ax)


def _landscape(ax: Axes, fun: Callable[[jax.Array], Any], points: np.ndarray) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    # A square window, so that a straight path has a landscape too.
    reach = (0.5 + _MARGIN) * (np.max(high - low) or 1.0)
    around = np.add.outer((low + high) / 2, [-reach, reach])
    left, right = around[0] if ax.get_autoscalex_on() else ax.get_xlim()
    bottom, top = around[1] if ax.get_autoscaley_on() else ax.get_ylim()
    xs, ys = np.linspace(left, right, _GRID), np.linspace(bottom, top, _GRID)

    def height(point: jax.Array) -> jax.Array:
        output = fun(point)
        return checks.scalar_loss("fun", output, has_aux=isinstance(output, tuple | list))[0]

    grid = np.stack(np.meshgrid(xs, ys), axis=-1)
    heights = np.asarray(jax.lax.map(jax.vmap(height), grid), float)
    finite = heights[np.isfinite(heights)]
    if not finite.size or not np.ptp(finite):
        return
    # Levels by rank, closer near the bottom: evenly spaced ones would show only the walls.
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, _CONTOURS) ** 1.5))
    greys = [str(grey) for grey in np.linspace(0.62, 1, len(levels) - 1)]
    ax.contourf(xs, ys, heights, levels, colors=greys)


def _coordinate_names(params: Any) -> list[str]:
    return [
        f"params{jax.tree_util.keystr(keys)}{list(index) or ''}"
        for keys, leaf in jax.tree.leaves_with_path(params)
        for index in np.ndindex(leaf.shape)
    ]


def _legend(ax: Axes) -> Axes:
    """One entry for each label, however many lines share it: the runs first, then the marks."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        labels = sorted(entries, key=lambda label: label in _MARKS)
        ax.legend([entries[label] for label in labels], labels)
    return ax
