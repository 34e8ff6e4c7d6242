"""Imports point down the list of layers only."""

import re
from pathlib import Path

import jaxpareto as jp

LAYERS = ["_entry", "_placement", "_formulation", "_path", "_linalg", "_result", "_problem"]


def test_imports_point_down():
    sources = {layer: list((Path(jp.__file__).parent / layer).rglob("*.py")) for layer in LAYERS}
    for number, layer in enumerate(LAYERS):
        text = "".join(path.read_text(encoding="utf-8") for path in sources[layer])
        assert text
        assert set(re.findall(r"(?:from|import) jaxpareto\.(\w+)", text)) <= set(LAYERS[number:])
        assert "jax._src" not in text
