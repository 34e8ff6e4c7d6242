import csv

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser import chromium

expect.set_options(timeout=30_000)


@pytest.fixture(scope="session")
def browser():
    with chromium.started() as started:
        yield started


class Reader:
    """Uses the page as a person does, with the mouse and the keys, and reads what it shows."""

    def __init__(self, page):
        self.page = page

    def settle(self):
        self.page.evaluate(
            "new Promise(r => requestAnimationFrame(() => requestAnimationFrame(r)))"
        )

    def part(self, kind, name):
        return self.page.locator(f'.{kind}[data-name="{name}"]')

    def drag(self, element, start, end, steps=4):
        """Between places given as shares of the element's box, from its lower left."""
        element.scroll_into_view_if_needed()
        box = element.bounding_box()
        (x0, y0), (x1, y1) = (
            (box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"])
            for x, y in (start, end)
        )
        self.page.mouse.move(x0, y0)
        self.page.mouse.down()
        self.page.mouse.move(x1, y1, steps=steps)
        self.page.mouse.up()
        self.settle()

    def brush(self, name, start, end):
        self.drag(self.part("axis", name).locator(".strip"), (0.5, start), (0.5, end))

    def slide(self, name, share, what=".thumb"):
        track = self.part("slider", name).locator(".track")
        box, grip = track.bounding_box(), track.locator(what).bounding_box()
        at = (grip["x"] + grip["width"] * (0.5 if what == ".thumb" else 0.8) - box["x"]) / box[
            "width"
        ]
        own = float(track.locator(what).evaluate("e => e.style.left")[:-1]) / 100
        self.drag(track, (at, 0.5), (share + at - own, 0.5))

    def enter(self, label, value):
        field = self.page.get_by_label(label, exact=True)
        field.fill(str(value))
        field.press("Enter")
        self.settle()

    def press(self, name, within="body"):
        self.page.locator(within).get_by_role("button", name=name, exact=True).click()
        self.settle()

    def keys(self, element, *keys):
        for key in keys:
            element.press(key)
            self.settle()

    def design(self):
        thumbs = self.page.locator(".thumb").all()
        return np.array([float(thumb.get_attribute("aria-valuenow")) for thumb in thumbs])

    def text(self, selector):
        return " ".join(self.page.locator(selector).inner_text().split())

    def listed(self):
        return [
            int(text.split()[0]) for text in self.page.locator("#table tbody th").all_inner_texts()
        ]

    def download(self, within="#table"):
        with self.page.expect_download() as download:
            self.press("Download CSV", within)
        self.file = download.value.path()
        with self.file.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.reader(file))

    def selected(self):
        return [int(line[0]) for line in self.download()[1:]]


@pytest.fixture
def show(browser, tmp_path):
    """Opens a front's file. The console must stay clean, and nothing else may be requested."""
    contexts, faults = [], []

    def opened(front, width=1400, may_complain=False, **options):
        front.explore(path := tmp_path / f"front{len(contexts)}.html")
        contexts.append(browser.new_context(viewport={"width": width, "height": 1300}, **options))
        page = contexts[-1].new_page()
        if not may_complain:
            page.on("console", lambda message: faults.append(message.text))
            page.on("request", lambda r: r.url == path.as_uri() or faults.append(r.url))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        assert faults == []
        (reader := Reader(page)).settle()
        return reader

    yield opened
    for context in contexts:
        context.close()
    assert faults == []
