"""Markdown tables, printed a row at a time so that a long run shows its progress."""

import importlib.metadata
import os
import pathlib
import platform
import re
from collections.abc import Iterable, Sequence

import numpy as np


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> None:
    print()
    print_row(header)
    print_row("---" for _ in header)
    for row in rows:
        print_row(row)


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def print_machine() -> None:
    info = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ("jax", "optax", "optimistix", "scipy")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    processor = model[1] if model else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}")
