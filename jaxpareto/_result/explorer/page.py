"""One HTML file that holds the data, the script and the style, and may load nothing else."""

import base64
import hashlib
import html
import json
import re
from functools import cache
from graphlib import TopologicalSorter
from importlib.resources import files
from typing import Any

_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./(\w+)\.js";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:const|function|class) (\w+))", re.MULTILINE)
_UNREAD = re.compile(r"/\*.*?\*/|^ *//[^\n]*", re.MULTILINE | re.DOTALL)
_FRAME_PIXELS = 1150  # Until the page has measured itself.


def source(name: str) -> str:
    return (files(__package__) / "web" / name).read_text(encoding="utf-8")


def _short(text: str) -> str:
    """Without comments and indents. No string in the sources spans lines or holds a comment."""
    return "\n".join(filter(None, map(str.strip, _UNREAD.sub("", text).split("\n"))))


@cache
def script(entry: str = "main") -> str:
    """A module and all that it imports, each in a scope of its own and under the name $module.

    A page in one file cannot import, and linking here leaves nothing to build or to go stale.
    """
    texts: dict[str, str] = {}
    needs: dict[str, list[str]] = {}
    waiting = [entry]
    while waiting:
        if (name := waiting.pop()) not in texts:
            texts[name] = source(f"{name}.js")
            needs[name] = [module for _, module in _IMPORT.findall(texts[name])]
            waiting += needs[name]
    linked = []
    for name in TopologicalSorter(needs).static_order():
        exports = ", ".join(found for _, found in _EXPORT.findall(texts[name]))
        body = _EXPORT.sub(r"\1", _IMPORT.sub(r"const \1 = $\2;", texts[name]))
        linked.append(f"const ${name} = (() => {{\n{_short(body)}\nreturn {{{exports}}};\n}})();")
    return "\n".join(linked)


def _allowed(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def page(title: str, content: dict[str, Any]) -> str:
    style = _short(source("page.css"))
    policy = (
        f"default-src 'none'; script-src {_allowed(script())}; style-src {_allowed(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    # With no "<" in the data, no name can end their element.
    data = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    title = html.escape(title).encode("ascii", "xmlcharrefreplace").decode()
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
<p>This page needs JavaScript. If you see a preview, open the file in a browser.</p>
<script type="application/json" id="front">{data}</script>
<script type="module">{script()}</script>
</body>
</html>
"""


def frame(text: str) -> str:
    """In a frame of its own, the page shares neither styles nor keys with a notebook."""
    style = f"display: block; width: 100%; height: {_FRAME_PIXELS}px; border: 0"
    return f'<iframe title="Pareto front" style="{style}" srcdoc="{html.escape(text)}"></iframe>'
