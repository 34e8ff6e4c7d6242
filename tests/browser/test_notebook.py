"""The explorer in JupyterLab, with anywidget and without."""

import json
import os
import secrets
import socket
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect

from tests.browser.conftest import Reader
from tests.browser.test_page import LINE

PATIENCE = 180  # Seconds, for a machine that is busy.
CELLS = [
    "import jaxpareto as jp\nfront = jp.load('front.npz')\nexplorer = front.explore()\nexplorer",
    "print('selected', explorer.selected.f[:, 0].round(1).tolist())",
    "import sys\nsys.modules['anywidget'] = None\nfront.explore()",
]


def _until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "It took too long."
        time.sleep(0.1)
    return found


@pytest.fixture
def lab(tmp_path, pytestconfig):
    """The address of a notebook, on a server that listens on loopback and calls no other."""
    LINE.save(tmp_path / "front.npz")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    cells = list(map(nbformat.v4.new_code_cell, CELLS))
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "a.ipynb")
    folders = "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"
    env = {name: str(tmp_path / name) for name in folders}
    env["PYTHONPATH"] = str(pytestconfig.rootpath)
    env["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    token = secrets.token_hex()
    options = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"),
        f"--IdentityProvider.token={token}",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    command = [sys.executable, "-m", "jupyterlab", *options]
    server = subprocess.Popen(command, cwd=tmp_path, env=os.environ | env)

    def port():
        assert server.poll() is None, "JupyterLab stopped."
        try:
            (record,) = (tmp_path / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")
            number = json.loads(record.read_text())["port"]
            socket.create_connection(("127.0.0.1", number)).close()
        except (OSError, ValueError):
            return None
        return number

    try:
        yield f"http://127.0.0.1:{_until(port)}/lab/tree/a.ipynb?token={token}"
    finally:
        server.terminate()
        try:
            server.wait(30)
        finally:
            server.kill()


def test_a_frame_takes_the_theme_around_it_and_the_height_it_needs(browser):
    page = browser.new_page()
    page.set_content(f'<body style="color: #eee">{LINE.explore()._repr_html_()}</body>')
    root = page.frame_locator("iframe").locator("html")
    expect(root).to_have_class("dark")
    _until(lambda: abs(root.evaluate("document.body.offsetHeight - innerHeight")) <= 1)
    page.close()


def test_selected_follows_the_brushes(browser, lab):
    context = browser.new_context(viewport={"width": 1600, "height": 3600})
    context.set_default_timeout(1000 * PATIENCE)
    page = context.new_page()
    page.goto(lab)
    cells = page.locator(".jp-Notebook .jp-CodeCell")
    kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
    _until(lambda: page.evaluate(f"{kernel}?.connectionStatus") == "connected")

    def run(index):
        page.evaluate(
            """async (index) => {
                jupyterapp.shell.currentWidget.content.activeCellIndex = index;
                await jupyterapp.commands.execute("notebook:run-cell");
            }""",
            index,
        )
        return cells.nth(index).locator(".jp-OutputArea")

    def selects(levels):
        _until(lambda: f"selected {levels}" in run(1).inner_text())

    def brush(frame):
        expect(frame.locator("#count")).to_be_visible(timeout=1000 * PATIENCE)
        Reader(page).drag(frame.locator(".strip").first, (0.5, 0.25), (0.5, 0.55))
        expect(frame.locator("#count")).to_have_text("3 of 11 points selected")

    frame = run(0).frame_locator("iframe")
    selects([round(0.1 * step, 1) for step in range(11)])
    brush(frame)
    selects([0.3, 0.4, 0.5])
    # Shown again, as when a notebook moves the cell, the page has its brushes still.
    frame.locator("body").evaluate(
        "body => { body.replaceChildren(); setTimeout(() => location.reload()); }"
    )
    expect(frame.locator("#count")).to_have_text("3 of 11 points selected")
    frame.get_by_role("button", name="Clamp b").click()
    selects([0.5])

    brush(run(2).frame_locator("iframe"))
    expect(run(1)).to_contain_text("pip install anywidget")
    context.close()
