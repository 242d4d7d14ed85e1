"""Imports point down the diagram of docs/architecture.md."""

import ast

from tests.support import ROOT

LAYERS = [
    {"__init__"},
    {"paper", "plot", "problems", "formats"},
    {"solve", "training"},
    {"switch", "trust_region"},
    {"descent", "curvature", "escape"},
    {"objective"},
    {"compile"},
    {"core"},
]
DEPTH = {unit: depth for depth, layer in enumerate(LAYERS) for unit in layer}


def imported_units(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "gose_jax":
                    yield rest[0] if rest and rest[0] in DEPTH else "__init__"


def test_no_import_points_up_or_sideways():
    package = ROOT / "gose_jax"
    for path in package.rglob("*.py"):
        unit = path.relative_to(package).parts[0].removesuffix(".py")
        wrong = {u for u in imported_units(path) if u != unit and DEPTH[u] <= DEPTH[unit]}
        assert not wrong, f"{path} imports {wrong}"
