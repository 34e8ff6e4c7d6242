"""A run that is stopped, by `time_limit` or Ctrl-C, keeps its finished points.

The tests choose the moment by a count of stages, so none depends on the machine's speed.
"""

import io
import itertools
import re
import threading
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpareto as jp
from jaxpareto._runtime import executor, watch
from jaxpareto._runtime.bar import Bar
from jaxpareto._runtime.cache import Shelf
from tests.common import FINE, GRID, A, B, between, close, cosh_minimisers, quadratics, solved
from tests.common import cosh_objectives as cosh

HOUR = 3600.0


@pytest.fixture
def stop_after(monkeypatch):
    """Each stage does one solve, and after so many the time is up, or the user interrupts."""
    monkeypatch.setattr(executor.Executor, "effort", lambda *_: 1.0)
    run, now = executor.Executor.run, time.monotonic

    def arrange(stages, interrupts=False):
        counter = itertools.count(1)
        monkeypatch.setattr(watch, "monotonic", now)

        def counted(*arguments):
            result = run(*arguments)
            if next(counter) == stages:
                if interrupts:
                    raise KeyboardInterrupt
                monkeypatch.setattr(watch, "monotonic", lambda: now() + HOUR)
            return result

        monkeypatch.setattr(executor.Executor, "run", counted)

    return arrange


def _cut_short(objectives, x0=(0.0, 0.0), time_limit=HOUR, **options):
    with pytest.warns(jp.ConvergenceWarning, match="time_limit=.* ran out") as caught:
        front = jp.trace(objectives, np.array(x0), time_limit=time_limit, **options)
    assert len(caught) == 1
    assert f"only the {len(front)} point" in str(caught[0].message)
    return solved(front)


def _is_a_front(f):
    """No row is as good as another in every objective, so none is repeated either."""
    return np.all(f[:, None] <= f[None], axis=2).sum() == len(f)


@pytest.mark.parametrize("devices", [None, 2])
def test_given_rows_keep_those_that_are_finished(stop_after, devices):
    stop_after(4)
    rows = np.random.default_rng(0).permutation(FINE)
    options = {"method": "euler-newton", "devices": devices and jax.devices()[:devices]}
    front = _cut_short(cosh(), weights=rows, **options)
    assert 0 < len(front) < len(rows)
    close(front.x, cosh_minimisers(front.weights))


def test_targets_keep_those_that_are_finished(stop_after):
    stop_after(4)
    targets = np.linspace(0.5, 9, 40)
    front = _cut_short(quadratics(), targets={1: targets}, method="euler-newton")
    assert 0 < len(front) < len(targets)
    close(np.abs(front.f[:, 1:] - targets).min(axis=1), 0)
    close(np.sqrt(front.f).sum(axis=1), np.linalg.norm(A - B))


def test_points_keep_a_spread_of_those_that_are_finished_and_go_on_from_them(stop_after):
    stop_after(18)
    front = _cut_short(quadratics(), points=8)
    assert len(front) == 8 and _is_a_front(np.asarray(front.f))
    close(front.x, between(front.weights))
    close(np.asarray(front.x)[[0, -1]], [A, B])
    stop_after(0)
    assert len(solved(jp.trace(quadratics(), front, points=20, time_limit=HOUR))) == 20


def test_points_that_are_kept_lie_within_the_limits(stop_after):
    stop_after(26)
    front = _cut_short(quadratics(), points=200, within={0: (1, 6)})
    assert len(front) and np.all((front.f[:, 0] >= 1) & (front.f[:, 0] <= 6))


@pytest.mark.parametrize("placement", [{}, {"weights": GRID}, {"targets": {1: [1.0, 2.0]}}])
def test_with_no_time_at_all_the_front_is_empty_and_nothing_compiles(
    placement, compilations, tmp_path
):
    objectives = [quadratics()[0], lambda x: jnp.abs(x).sum()]
    front = _cut_short(objectives, time_limit=1e-9, bounds=(-5, 5), ineq=jnp.sum, **placement)
    assert compilations == []
    assert front.x.shape == front.f.shape == (0, 2) and front.multipliers.ineq.shape == (0, 1)
    assert "0 points" in repr(front) and len(front.to_dataframe()) == 0
    with pytest.raises(ValueError, match="no converged point"):
        front.knee()
    front.save(tmp_path / "none.npz")
    assert len(jp.load(tmp_path / "none.npz")) == 0
    plt.close(front.plot().figure)


def test_the_limit_ends_a_wait_for_the_compiler_and_says_so(monkeypatch):
    class Endless:
        def exception(self, timeout):
            monkeypatch.setattr(watch, "monotonic", lambda: time.monotonic() + timeout)
            raise TimeoutError

    def prepare(shelf, name, *_):
        monkeypatch.setitem(shelf.programs, name, (Endless(), None))

    monkeypatch.setattr(Shelf, "prepare", prepare)
    with pytest.warns(jp.ConvergenceWarning, match="only the 0 points.*Compiling took"):
        jp.trace(cosh(), np.zeros(2), points=5, starts=0, time_limit=HOUR)


def test_a_limit_that_is_not_reached_changes_nothing():
    limited = jp.trace(cosh(), np.zeros(2), weights=FINE, time_limit=HOUR, method="euler-newton")
    close(solved(limited).x, cosh_minimisers(FINE))


def test_a_transformed_call_refuses_a_limit():
    with pytest.raises(ValueError, match="time_limit does not work under jit"):
        jax.jit(lambda x0: jp.trace(quadratics(), x0, weights=GRID, time_limit=5).x)(A)


def test_ctrl_c_keeps_none_or_at_most_the_points_asked_for(stop_after):
    fronts = []
    for stages in itertools.count(1):  # At each stage in turn, until there is none left.
        stop_after(stages, interrupts=True)
        try:
            jp.trace(quadratics(), np.zeros(2), points=8)
            break
        except KeyboardInterrupt as interrupt:
            fronts.append(interrupt.front)
    assert fronts[0] is None and len(fronts[-1]) == 8
    for front in [each for each in fronts if each is not None]:
        assert 0 < len(solved(front)) <= 8 and _is_a_front(np.round(front.f, 8))
        close(front.x, between(front.weights))


def test_ctrl_c_while_the_functions_are_read_keeps_none():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jp.trace([interrupted, jnp.sum], np.zeros(2))
    assert caught.value.front is None


class _Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, pattern):
        with self.changed:
            return self.changed.wait_for(lambda: re.search(pattern, self.getvalue()), 30)


def test_the_bar_says_what_the_call_is_doing_and_its_clock_runs_by_itself(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := _Terminal())
    bar = Bar(None, time.monotonic() - 70)
    bar.is_compiling = True
    bar.open()
    try:
        first = terminal.shows(r"jaxpareto: compiling (01:\d\d)")
        assert first and terminal.shows(rf"jaxpareto: compiling (?!{first[1]})\d\d:\d\d")
        bar.share = 0.25
        assert terminal.shows(r"25%\|.*, compiling")
        bar.is_compiling = False
        assert terminal.shows(r"25%\|.*\| \d\d:\d\d<")
    finally:
        bar.close()
    assert "jaxpareto bar" not in [thread.name for thread in threading.enumerate()]
