"""Imports point down the list of layers only, and never in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import jaxpareto as jp

LAYERS = [
    "_api",
    "_training",
    "_discrete",
    "_placement",
    "_search",
    "_runtime",
    "_continuation",
    "_sensitivity",
    "_nonsmooth",
    "_corrector",
    "_kkt",
    "_scalarisation",
    "_result",
    "_problem",
    "_jaxpr",
    "_numerics",
]


def test_imports_point_down():
    sources = {layer: list((Path(jp.__file__).parent / layer).rglob("*.py")) for layer in LAYERS}
    for number, layer in enumerate(LAYERS):
        text = "".join(path.read_text(encoding="utf-8") for path in sources[layer])
        assert text
        assert set(re.findall(r"(?:from|import) jaxpareto\.(\w+)", text)) <= set(LAYERS[number:])
        assert "jax._src" not in text


def _imported(path, package, modules):
    """Wherever the statement stands: in a function, or under TYPE_CHECKING, too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield name if (name := f"{source}.{alias.name}") in modules else source


def test_no_module_is_in_an_import_circle():
    root, modules = Path(jp.__file__).parent, {}
    for path in root.rglob("*.py"):
        package = ".".join(path.parent.relative_to(root.parent).parts)
        modules[package if path.stem == "__init__" else f"{package}.{path.stem}"] = path, package
    graph = {name: set(_imported(*place, modules)) for name, place in modules.items()}
    assert "jaxpareto._result.plots" in graph["jaxpareto._result.front"]  # A lazy import.
    TopologicalSorter(graph).prepare()  # Its CycleError lists the circle.
