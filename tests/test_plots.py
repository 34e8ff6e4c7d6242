"""What the plots hold."""

import io
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.common import close, make_front

T = np.linspace(0.05, 1, 20)
CURVE = np.column_stack([T, 1.1 - T])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def _marked(ax, marker):
    return [line.get_xydata() for line in ax.get_lines() if line.get_marker() == marker]


def test_failed_points_are_marked_and_break_the_line():
    front = make_front(CURVE, failed=[7])
    ax = front.plot(highlight=[3, front[9]])
    close(_marked(ax, "x"), [CURVE[[7]]])
    close(_marked(ax, "*"), [CURVE[[3, 9]]])
    assert np.flatnonzero(np.isnan(_marked(ax, "o")[0][:, 0])).tolist() == [7]


def test_no_line_crosses_a_gap():
    (line,) = _marked(make_front(np.delete(CURVE, range(6, 13), axis=0)).plot(), "o")
    assert np.flatnonzero(np.isnan(line[:, 0])).tolist() == [6]


def test_several_fronts_share_axes_with_log_scales():
    ax = make_front(CURVE).plot(label="first", log="b")
    assert make_front(2 * CURVE).plot(ax, label="_second") is ax
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "_second"]
    assert len({line.get_color() for line in ax.get_lines()}) == 2


@pytest.mark.parametrize("m", [2, 3, 4])
def test_names_stay_text(m):
    names = [r"$\nocommand$ <é>", "US$ or A$", "c", "d"][:m]
    front = make_front(np.random.default_rng(0).random((9, m)), failed=[2], names=names)
    axes = front.plot(highlight=front.knee(), label=r"$\nocommand$")
    assert np.shape(axes) == ((3, 3) if m == 4 else ())
    with plt.rc_context({"svg.fonttype": "none"}):
        np.ravel(axes)[0].figure.savefig(picture := io.StringIO(), format="svg")
    assert r"$\nocommand$ &lt;é&gt;" in picture.getvalue()
    assert "US$ or A$" in picture.getvalue()


def test_variables_are_drawn_along_the_front():
    ax = make_front(CURVE, x={"depth": T**2, "width": -T}).plot_variables(along="b")
    assert [line.get_label() for line in ax.get_lines()] == ["depth", "width"]
    close(ax.get_lines()[0].get_xydata(), np.column_stack([1.1 - T, T**2])[::-1])
    close(make_front(CURVE, x=3000 * T).plot_variables(rescale=True).get_lines()[0].get_ydata(), T)


def test_axes_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match='projection="3d"'):
        make_front(np.eye(3)).plot(plt.subplots()[1])


def test_importing_loads_no_plotting_library_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxpareto; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "assert not {'matplotlib', 'pandas', 'optax', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("maximized", [(), (0,), (1,), (2,), (0, 2)])
def test_a_surface_faces_the_reader(maximized):
    signs = np.where(np.isin(range(3), maximized), -1, 1)
    ax = replace(make_front(np.eye(3) * signs), _maximized=maximized).plot()
    up, around = np.radians([ax.elev, ax.azim])
    toward = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    assert abs(signs @ toward) > 0.9 * 3**0.5
