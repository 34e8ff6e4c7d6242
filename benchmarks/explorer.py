"""The explorer's page in Chromium: its size, and how long it takes to open and to redraw."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import duration, header, once, row
from tests.browser import chromium
from tests.shapes import ball

SIZES = [(100, 2, False), (100, 6, False), (10_000, 10, False), (10_000, 10, True)]
VARIABLES, OPENINGS, MOVES = 30, 3, 30

# A frame has been drawn once the next one begins, so each time includes a wait of up to 17 ms.
PROBE = """
const drawn = () => new Promise(r => requestAnimationFrame(() => requestAnimationFrame(r)));
const after = async (began) => { await drawn(); return (performance.now() - began) / 1000; };
addEventListener("load", () => { window.opening = after(0); });
addEventListener("pointermove", () => { window.moving = after(performance.now()); }, true);
"""


def _drag(page: Any, selector: str, path: list[tuple[float, float]]) -> str:
    """The median and the longest time from a move of the pointer until it is drawn."""
    (element := page.locator(selector).first).scroll_into_view_if_needed()
    box, seconds = element.bounding_box(), []
    for step, (x, y) in enumerate(path):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
        seconds.append(page.evaluate("window.moving"))
        if step == 0:
            page.mouse.down()
    page.mouse.up()
    return f"{duration(float(np.median(seconds[1:])))}, {duration(max(seconds[1:]))}"


def main() -> None:
    header("Points", "Objectives", "Shape", "`explore`", "File", "Opens in", "Brush", "Slider")
    with chromium.started() as browser, tempfile.TemporaryDirectory() as folder:
        for points, m, hollow in SIZES:
            front, path = ball(points, m, hollow), Path(folder) / "front.html"
            front = replace(front, x=front.x @ np.random.default_rng(0).normal(size=(m, VARIABLES)))
            writing = once(lambda front=front, path=path: front.explore(path))[0]
            openings = []
            for _ in range(OPENINGS):
                for context in browser.contexts:
                    context.close()
                page = browser.new_page(viewport={"width": 1440, "height": 1400})
                page.add_init_script(PROBE)
                page.goto(path.as_uri())
                openings.append(page.evaluate("window.opening"))
            shares = np.linspace(0.03, 0.97, MOVES)
            slider = _drag(page, ".track", [(share, 0.5) for share in shares])
            # From the end at which the points crowd, until nearly all are selected.
            brush = _drag(
                page, ".strip", [(0.5, share) for share in shares[:: -1 if hollow else 1]]
            )
            size, shape = f"{path.stat().st_size / 1000:,.0f} kB", "concave" if hollow else "convex"
            opening = duration(float(np.median(openings)))
            row(f"{points:,}", m, shape, duration(writing), size, opening, brush, slider)
