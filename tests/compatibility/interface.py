"""The public interface as data. As a program, it prints that of the installed release as JSON."""

import dataclasses
import enum
import inspect
import json

import gose_jax as gose
from gose_jax.curvature import finder, products

_FINDER_NAMES = ("Finder", "Finding", "Query", "least_overlap", "verdict")


def _public():
    for module in (gose, gose.paper, gose.plot, gose.problems):
        yield from ((f"{module.__name__}.{n}", getattr(module, n)) for n in module.__all__)
    yield from ((f"{finder.__name__}.{n}", getattr(finder, n)) for n in _FINDER_NAMES)
    yield f"{products.__name__}.Products", products.Products


def _parameters(fun):
    def default(p):
        plain = isinstance(p.default, int | float | str | tuple | None)
        return "required" if p.default is p.empty else repr(p.default) if plain else "object"

    parameters = inspect.signature(fun).parameters.values()
    return [[p.name, p.kind.name, default(p).partition("(")[0]] for p in parameters]


def describe():
    """Each public name, with its parameters if it is a function and its number if a status."""
    found = {}
    for name, item in _public():
        found[name] = _parameters(item) if inspect.isfunction(item) else None
        if isinstance(item, enum.EnumType):
            found |= {f"{name}.{member.name}": int(member) for member in item}
        elif inspect.isclass(item):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            for member in {*dir(item), *(field.name for field in fields)} - {"count", "index"}:
                if not member.startswith("_"):
                    value = getattr(item, member, None)
                    routine = inspect.isroutine(value) and item is not products.Products
                    found[f"{name}.{member}"] = _parameters(value) if routine else None
    return dict(sorted(found.items()))


if __name__ == "__main__":
    lines = (f"  {json.dumps(name)}: {json.dumps(item)}" for name, item in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
