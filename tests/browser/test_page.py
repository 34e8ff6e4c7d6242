"""The views, the selection and the files of the page."""

import csv
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import jax
import numpy as np
import pytest
from playwright.sync_api import expect

import jaxpareto as jp
from tests.common import close, make_front
from tests.shapes import ball, failing

STEPS = np.linspace(0, 1, 11)
LINE = make_front(np.column_stack([STEPS, 1 - STEPS]), x={"depth": (STEPS - 0.3) ** 2})


def test_brushes_select_in_every_view(show):
    reader = show(LINE)
    reader.brush("a", 0.25, 0.75)
    assert reader.listed() == reader.selected() == [3, 4, 5, 6, 7]
    assert reader.text("#count") == "5 of 11 points selected"
    reader.brush("a", 0.5, 0.6)  # From inside, which moves the brush.
    assert reader.listed() == [4, 5, 6, 7, 8]
    reader.brush("a", 0.85, 0.65)  # From its end, which resizes it.
    assert reader.listed() == [4, 5, 6]
    reader.brush("b", 0.45, 1.1)
    assert reader.listed() == [4, 5]
    reader.brush("a", 0.1, 0.1)  # A click clears.
    assert reader.listed() == [0, 1, 2, 3, 4, 5]
    reader.page.locator(".chip").click()
    expect(reader.page.locator("#count")).to_have_text("11 points, all selected")


@pytest.mark.parametrize("points", [40, 4000])
def test_only_the_selected_points_are_in_colour(show, points):
    reader = show(ball(points, 2))
    reader.brush("a", 0.2, 0.4)
    reader.brush("a", 0.6, 1.1)
    inked = """(canvas, [left, right]) => {
        const {width, height} = canvas;
        const box = [left * width, 0, (right - left) * width, height];
        const copy = new OffscreenCanvas(width, height).getContext("2d");
        copy.drawImage(canvas, 0, 0);
        const {data} = copy.getImageData(...box);
        const rows = [...data.keys()].filter(at => at % 4 === 3 && data[at]);
        return rows.length ? 1 - rows.at(-1) / data.length : null;
    }"""
    lines, dots = (reader.page.locator(f"{view} canvas").last for view in ("#parallel", "#scatter"))
    assert lines.evaluate(inked, [0.125, 0.127]) == pytest.approx(0.6, abs=0.05)  # Its lowest ink.
    assert dots.evaluate(inked, [0, 0.55]) is None
    assert dots.evaluate(inked, [0.55, 1]) is not None


def test_the_scatter_picks_brushes_and_changes_its_columns(show):
    reader = show(LINE)
    plot = reader.page.locator(".plot")
    reader.drag(plot, (0.21, 0.78), (0.21, 0.78))
    close(reader.design(), [0.2, 0.8])
    reader.keys(plot, "ArrowRight", "ArrowDown")
    close(reader.design(), [0.4, 0.6])
    reader.drag(plot, (0.55, 0.7), (0.84, 0.05))
    assert reader.listed() == [6, 7, 8]
    reader.page.get_by_label("y", exact=True).select_option(label="depth")
    expect(reader.page.locator(".y.title")).to_have_text("depth")


def test_a_log_axis_is_brushed_in_its_logarithm(show):
    reader = show(make_front(np.column_stack([4 ** (4 * STEPS), -STEPS])))
    expect(reader.part("axis", "b").locator(".log")).to_be_disabled()
    reader.press("Logarithmic axis for a", "#parallel")
    reader.brush("a", 0.25, 0.55)
    assert reader.listed() == [3, 4, 5]


def test_an_objective_that_spans_decades_starts_on_a_log_axis_and_its_zero_lies_on_the_end(show):
    reader = show(make_front(np.column_stack([[1e-30, *10.0 ** np.arange(-5, 5)], -STEPS])))
    reader.brush("a", 0.3, 0.6)
    assert reader.listed() == [4, 5, 6]
    reader.brush("a", 0.15, -0.1)
    assert reader.listed() == [0, 1, 2]


def test_axes_say_which_way_is_better(show):
    reader = show(ball(9, 2, maximized=(1,)))
    captions = reader.page.locator(".axis.objective .caption").all_inner_texts()
    assert captions == ["↓ better", "better ↑"]


def test_the_table_sorts_and_grows_and_the_download_follows_it(show):
    front = ball(60, 3, maximized=(1,))
    reader = show(front)
    reader.press("b", "#table")
    order = np.argsort(-front.f[:, 1]).tolist()  # The best come first.
    assert reader.listed()[:12] == order[:12]
    reader.press("b", "#table")
    header, *lines = reader.download()
    assert header == ["point", "a", "b", "c", "x[0]", "x[1]", "x[2]", "status"]
    numbers = np.array([line[:-1] for line in lines], float)
    assert np.array_equal(numbers, np.column_stack([range(60), front.f, front.x])[order[::-1]])
    reader.page.locator("#table tbody tr").first.click()
    for _ in range(25):
        reader.page.keyboard.press("ArrowDown")
    reader.settle()
    close(reader.design(), front.f[order[-26]])


def test_single_precision_is_written_as_it_reads(show):
    single = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == float else a, LINE)
    assert show(single).download()[2][:3] == ["1", "0.1", "0.9"]


def test_columns_can_be_hidden_and_the_others_of_many_are_owned_up_to(show):
    x = np.outer(STEPS, np.arange(1000))
    reader = show(make_front(LINE.f, x=x))
    assert "the 100 of 1,000 variables that change most" in reader.text("#table .head")
    assert reader.download()[0][3:-1] == [f"x[{column}]" for column in range(900, 1000)]
    reader.page.get_by_text("Columns", exact=True).click()
    reader.page.get_by_role("checkbox", name="x[900]").check()
    reader.page.get_by_role("checkbox", name="a", exact=True).uncheck()
    for name in ("x[900]", "x[999]"):  # The second changes most, and was shown from the start.
        expect(reader.part("axis", name)).to_be_visible()
    expect(reader.part("axis", "a")).to_be_hidden()


def test_pinned_designs_are_compared_and_downloaded(show):
    reader = show(LINE)
    for level in (0.2, 0.45):
        reader.enter("Value of a", level)
        reader.press("Pin")
    assert "0.45 +0.25 worse 0.55 −0.25 better" in reader.text("#pins tbody tr:last-child")
    first, second = reader.download("#pins")[1:]
    assert (first[0], first[-1], second[0], second[-1]) == ("A", "converged", "B", "interpolated")
    close(np.array(second[1:-1], float), [0.45, 0.55, (0.1**2 + 0.2**2) / 2])
    reader.page.get_by_title("Go to this design").first.click()
    reader.settle()
    close(reader.design(), [0.2, 0.8])
    reader.press("Unpin A", "#design")
    reader.press("Unpin B", "#pins")
    expect(reader.page.locator("#pins")).to_be_hidden()


HOSTILE = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)><!--",
    '=HYPERLINK("x"),"\n+1',
    " @SUM(1);=2\t-3",
    "\t＝1 \\ ${a} &amp; \u2028\u202eé😀",
    "__proto__",
    "status",
    "w" * 500,
]


def test_names_stay_text(show):
    front = ball(60, len(HOSTILE), names=HOSTILE)
    front = replace(front, x={"-x<b>": front.x[:, 0]}).measure({"+<i>": lambda x: 1.0})
    reader = show(front)
    reader.press("Pin")
    reader.keys(reader.page.locator(".thumb").first, "PageDown")
    assert reader.page.locator(".slider .name").all_text_contents() == HOSTILE
    assert reader.page.locator("img, script, .name *").count() == 0
    assert reader.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert reader.text("#code").startswith("front.near(")
    close(eval(reader.page.locator("#code").text_content(), {"front": front}).f, reader.design())

    header = [cell.replace("'", "") for cell in reader.download()[0]]
    assert header == ["point", *HOSTILE, "+<i>", "-x<b>", "status_"]
    lines = reader.file.read_text("utf-8-sig").splitlines(keepends=True)
    for delimiter in ",;\t":
        cells = [cell for line in csv.reader(lines, delimiter=delimiter) for cell in line]
        assert [cell for cell in cells if cell.strip().startswith(tuple("=+-@＝"))] == []


def test_the_page_cannot_reach_a_server(show):
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    attempts = """url => Promise.allSettled([
        fetch(url, {mode: "no-cors"}), import(url), Object.assign(new Image(), {src: url}).decode()
    ])"""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        show(LINE, may_complain=True).page.evaluate(
            attempts, f"http://127.0.0.1:{server.server_port}"
        )
        server.shutdown()
    assert asked == []


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_front_of_one_point(show, m):
    reader = show(make_front([[1.5, -2.0, 0.0][:m]]))
    reader.slide("a", 0.9)
    reader.brush("a", 0.2, 0.3)
    reader.press("Pin")
    close(reader.design(), [1.5, -2.0, 0.0][:m])
    assert reader.selected() == [0]
    assert "NaN" not in reader.page.locator("body").inner_html()


def test_failed_points_are_told_apart_and_never_navigated_to(show):
    front = failing(ball(11, 2), [3, 4, 5], [[-5, -5], [np.nan, np.inf], [1e30, -np.inf]])
    reader = show(front)
    assert (
        reader.page.locator("#table tr.failed td:last-child").all_inner_texts() == ["✕ stalled"] * 3
    )
    assert [line[1:3] for line in reader.download()[5:7]] == [["", ""], ["1e+30", ""]]
    reader.keys(reader.page.locator(".thumb").first, "Home")
    close(reader.design(), [0, 1])
    reader.page.locator("#table tr.failed").nth(1).click()
    expect(reader.page.locator("#source")).to_contain_text("Failed Point 4: stalled")
    reader.enter("Value of a", front.f[8, 0])
    close(reader.design(), front.f[8])
    reader.page.get_by_label("show 3 failed points").uncheck()
    reader.settle()
    assert reader.selected() == [0, 1, 2, 6, 7, 8, 9, 10]


def test_a_front_on_which_nothing_converged(show):
    reader = show(failing(ball(5, 3), slice(None), np.nan))
    assert "No point converged" in reader.text("#sliders")
    assert reader.selected() == [0, 1, 2, 3, 4]


def test_an_approximate_point_says_so(show):
    reader = show(replace(LINE, status=np.full(11, jp.Status.APPROXIMATE, np.int32)))
    assert reader.text("#source").startswith("Approximate")


def test_a_finger_brushes_and_taps_a_slider(show):
    reader = show(LINE, width=380, has_touch=True, is_mobile=True)
    (track := reader.page.locator(".track").first).tap(
        position={"x": 0.25 * track.bounding_box()["width"], "y": 12}
    )
    reader.settle()
    close(reader.design(), [0.25, 0.75], 0.01)
    (strip := reader.page.locator(".strip").first).scroll_into_view_if_needed()
    box, screen = strip.bounding_box(), reader.page.context.new_cdp_session(reader.page)
    for kind, share in [("Start", 0.25), ("Move", 0.4), ("Move", 0.55), ("End", 0.55)]:
        finger = {"x": box["x"] + box["width"] / 2, "y": box["y"] + share * box["height"]}
        screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": [finger]})
    expect(reader.page.locator("#table tbody th")).to_have_text(["5 ★ knee", "6", "7"])


def test_a_brush_works_from_the_keyboard(show):
    reader = show(LINE)
    low, high = reader.part("axis", "a").get_by_role("slider").all()
    reader.keys(low, "PageUp", "PageUp", "ArrowUp")
    reader.keys(high, "PageDown", "ArrowDown")
    assert reader.listed() == [3, 4, 5, 6, 7, 8]
    reader.keys(high, "Escape")
    assert len(reader.listed()) == 11


@pytest.mark.parametrize("width", [340, 800, 1900])
def test_it_fits_the_window_and_follows_the_theme(show, width):
    reader = show(ball(30, 6), width=width, color_scheme="dark")
    reader.press("Pin")
    reader.press("Clamp a")
    assert reader.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    red = "Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/))"
    assert reader.page.evaluate(red) < 50
    reader.press("Light")
    assert reader.page.evaluate(red) > 200
