"""What `Front.explore` returns."""

import importlib
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxpareto._result import saving
from jaxpareto._result.explorer import content, page
from jaxpareto._result.tables import counted


class Explorer:
    """An interactive page of a front. A notebook shows it, and `save` writes it as one file."""

    def __init__(self, front: Any) -> None:
        content.check(front)
        self._front = front
        self._page = page.page(f"Pareto front: {', '.join(front.names)}", content.content(front))

    @property
    def selected(self) -> Any:
        """The points within the brushes and clamps of the page in the notebook, as a `Front`."""
        if not _has_anywidget():
            raise ImportError(
                "selected needs anywidget, to hear from the page: pip install anywidget, then "
                "restart the kernel and reload the notebook. Without it, use Download CSV."
            )
        rows = self._widget.rows if "_widget" in vars(self) else None
        return self._front[slice(None) if rows is None else np.array(rows, int)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to exactly `path`, as one HTML file that works offline."""
        saving.write_atomically(
            Path(path).expanduser(), lambda file: file.write(self._page.encode())
        )

    def __repr__(self) -> str:
        return (
            f"Explorer of {counted(len(self._front), 'point')}. A notebook shows it; "
            'elsewhere, call save("front.html") and open that file in a browser.'
        )

    def _repr_html_(self) -> str:
        return page.frame(self._page)

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The HTML stays beside the widget, for viewers that have no kernel."""
        widget, metadata = (_has_anywidget() and self._widget._repr_mimebundle_()) or ({}, {})
        return widget | {"text/plain": repr(self), "text/html": self._repr_html_()}, metadata

    @cached_property
    def _widget(self) -> Any:
        import anywidget
        import traitlets

        class Widget(anywidget.AnyWidget):
            _esm = page.source("widget.js")
            frame = traitlets.Unicode(page.frame(self._page)).tag(sync=True)
            limits = traitlets.Unicode().tag(sync=True)  # The page's own record of its brushes.
            rows = traitlets.Any(None).tag(sync=True)

        return Widget()


def _has_anywidget() -> bool:
    try:
        importlib.import_module("anywidget")
    except ImportError:
        return False
    return True
