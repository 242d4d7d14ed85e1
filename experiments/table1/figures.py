"""One figure for each study: its three costs side by side, a curve for each method."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.table1.entrants import DEFAULTS, PRESET
from experiments.table1.plan import OCTOPUS
from experiments.table1.records import Row
from experiments.table1.visits import DEFAULT_PARTS
from gose_jax.objective.base import DETERMINISTIC

_PANELS = {"grads": "gradients", "hvps": "Hessian products", "searches": "curvature searches"}
# Okabe and Ito's colours. Markers differ in size so that curves which coincide stay visible.
_STYLES = {
    PRESET: ("#0072B2", "o", 9),
    DEFAULTS: ("#009E73", "s", 5),
    "ANCM": ("#D55E00", "D", 5),
    "PAGD": ("#CC79A7", "v", 6),
    "perturbed GD": ("#E69F00", "P", 6),
    "GD": ("#555555", "^", 6),
    "Neon2+SVRG": ("#D55E00", "D", 3),
    "Neon2+SCSG": ("#D55E00", "D", 3),
    "FastCubic": ("#56B4E9", "X", 7),
    "Natasha2": ("#CC79A7", "v", 6),
    "StochasticCubic": ("#56B4E9", "X", 7),
    "Mix": ("#CC79A7", "v", 6),
}
_SETTING_COLOURS = ("#0072B2", "#D55E00", "#009E73")
_DPI = 80


def draw(summary: Sequence[Row], study: str, path: Path) -> None:
    rows = [row for row in summary if row["study"] == study]
    curves = {r["method"]: [row for row in rows if row["method"] == r["method"]] for r in rows}
    x = "d" if study == OCTOPUS else "eps"
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    for axes, cost in zip(figure.subplots(1, len(_PANELS)), _PANELS, strict=True):
        _panel(axes, curves, x, cost)
        counts_samples = study not in (DETERMINISTIC, OCTOPUS) and cost != "searches"
        axes.set_ylabel(_PANELS[cost] + (" (single samples)" if counts_samples else ""))

    handles = [_key(name, *_STYLES[name]) for name in curves]
    if any(row["reached"] < row["seeds"] for row in rows):
        handles.append(_key("k/n: only k of n runs arrived; cost so far", "black", "x", 10, ""))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    first = rows[0]
    problem = (
        f"Octopus with d saddles, eps = {first['eps']:g}"
        if study == OCTOPUS
        else f"{study.capitalize()} double wells, d = {first['d']}"
    )
    figure.suptitle(
        f"{problem}: cost of first reaching a second-order point\n"
        f"median and range of {first['seeds']} seeds; lower is better"
    )
    figure.savefig(path, dpi=_DPI)


def draw_visits(rows: Sequence[Row], path: Path) -> None:
    """One panel for each cost, a colour for each setting, and a dashed line for the defaults."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    colours = dict(zip(dict.fromkeys(r["setting"] for r in rows), _SETTING_COLOURS, strict=True))
    saddles = sorted({row["saddles"] for row in rows})
    for axes, cost in zip(figure.subplots(1, len(_PANELS)), _PANELS, strict=True):
        for (setting, parts), group in itertools.groupby(
            rows, lambda r: (r["setting"], r["parts"])
        ):
            style = "s--" if parts == DEFAULT_PARTS else "o-"
            costs = [row[cost] for row in group]
            axes.loglog(
                saddles, costs, style, color=colours[setting], label=f"{setting}, {parts}", ms=4
            )
        axes.set_xticks(saddles, list(map(str, saddles)))
        axes.minorticks_off()
        axes.grid(alpha=0.25)
        unit = "" if cost == "searches" else " (rows, where sampled)"
        axes.set(xlabel="saddles on the way", ylabel=_PANELS[cost] + unit)
    axes.set_yticks(ticks := [n + 1 for n in saddles], list(map(str, ticks)))
    axes.set_title("the three solid lines coincide", fontsize=9)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.suptitle("GOSE on the octopus, certificate included: cost against the saddles visited")
    figure.savefig(path, dpi=_DPI)


def _key(label: str, colour: str, marker: str, size: int, line: Literal["-", ""] = "-") -> Line2D:
    return Line2D([], [], label=label, color=colour, marker=marker, markersize=size, linestyle=line)


def _panel(axes: Axes, curves: dict[str, list[Row]], x: str, cost: str) -> None:
    unused = [name for name, rows in curves.items() if not any(r[f"{cost}_max"] for r in rows)]
    for name, rows in curves.items():
        if name not in unused:
            _curve(axes, rows, x, cost)
    if unused:
        axes.set_title("zero for every method not drawn", fontsize=9)
    ticks = sorted({row[x] for rows in curves.values() for row in rows})
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)  # a count can be zero
    drawn = [row for name, rows in curves.items() if name not in unused for row in rows]
    low = min((row[f"{cost}_min"] for row in drawn), default=0)
    high = max((row[f"{cost}_max"] for row in drawn), default=0)
    # Whole decades, so that at least two ticks are labelled, with room above for a count of runs.
    bottom = 10 ** math.floor(math.log10(low)) if low > 1 else -0.2
    axes.set_ylim(bottom, 10 ** math.ceil(math.log10(2 * max(high, 1))))
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.set_xlabel("dimension d" if x == "d" else "gradient tolerance eps (tighter →)")
    axes.xaxis.set_inverted(x == "eps")


def _curve(axes: Axes, rows: list[Row], x: str, cost: str) -> None:
    colour, marker, size = _STYLES[rows[0]["method"]]
    at, median, low, high = ([r[k] for r in rows] for k in (x, cost, f"{cost}_min", f"{cost}_max"))
    axes.plot(at, median, color=colour, marker=marker, markersize=size)
    axes.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)
    for row in rows:
        if row["reached"] < row["seeds"]:
            axes.plot(row[x], row[cost], "kx", markersize=10)
            share = f"{row['reached']}/{row['seeds']}"
            axes.annotate(
                share, (row[x], row[cost]), (0, 7), textcoords="offset points", ha="center"
            )
