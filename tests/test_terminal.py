"""The progress bar and Ctrl-C, in a real terminal."""

import sys

import pytest

import jaxpareto as jp
from tests.common import GRID, quadratics

pexpect = pytest.importorskip("pexpect")

# Each evaluation takes milliseconds, so the whole run would take about a minute.
_PROGRAM = """
import signal
import jax, jax.numpy as jnp, numpy as np
import jaxpareto as jp
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".

def slow(x):
    idle = jax.lax.fori_loop(0, 300_000, lambda _, v: jnp.sin(v), jax.lax.stop_gradient(x[0] + 1))
    return jnp.sum((x - 1) ** 2) + 1e-100 * idle

try:
    jp.trace([slow, lambda x: x @ x], [0, 0], {placement})
except KeyboardInterrupt as interrupt:
    front = interrupt.front
    right = front.converged.all() and np.allclose(front.x[:, 0], front.weights[:, 0], atol=1e-6)
    print(f"kept {{len(front)}} {{right}}.")
"""


@pytest.mark.parametrize("placement", ["weights=jp.simplex_grid(2, 10_000)", "points=10_000"])
@pytest.mark.processes
def test_a_long_run_shows_a_bar_and_keeps_its_points_on_ctrl_c(placement, pytestconfig):
    arguments = ["-c", _PROGRAM.format(placement=placement)]
    with pexpect.spawn(
        sys.executable, arguments, cwd=pytestconfig.rootpath, encoding="utf-8"
    ) as terminal:
        terminal.expect(r"jaxpareto: +\d+%", timeout=120)
        terminal.sendintr()
        terminal.expect(r"kept (\d+) (\w+)\.", timeout=30)
    assert 0 < int(terminal.match[1]) < 9_999
    assert terminal.match[2] == "True"


@pytest.mark.parametrize("progress", [None, False, True])
def test_a_short_run_shows_a_bar_only_on_request(progress, capsys):
    jp.trace(quadratics(), [0, 0], weights=GRID, progress=progress)
    assert ("100%" in capsys.readouterr().err) == bool(progress)
