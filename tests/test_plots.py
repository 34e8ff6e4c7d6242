"""What the plots hold."""

import io
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.common import close, make_front
from tests.shapes import ball, failing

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


def _legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_stars_are_named():
    front = ball(21, 2)
    assert _legend(front.plot(highlight=front.knee())) == ["knee"]
    ax = front.plot(highlight=[10, 3, front.near({"a": 0.5})])
    assert [text.get_text().strip() for text in ax.texts] == ["knee", "point 3", "chosen"]


def test_objectives_are_picked_in_the_order_given_and_coloured_by_another():
    front = failing(ball(20, 15), [4])
    ax = front.plot(objectives=["d", 1], color_by="c", log=["d", "c"])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale()) == ("d", "b", "log")
    usable, (dots,) = np.delete(front.f, 4, axis=0), ax.collections
    close(dots.get_offsets(), usable[:, [3, 1]])
    close(dots.get_array(), usable[:, 2])
    assert dots.norm(np.sqrt(usable[:, 2].min() * usable[:, 2].max())) == pytest.approx(0.5)
    assert ax.figure.axes[-1].get_ylabel() == "c"
    assert all(line.get_linestyle() == "None" for line in ax.get_lines())  # It is no curve.
    assert front.plot(objectives=[5, 6, 7, 0])[2, 1].get_xlabel() == "g"


@pytest.mark.parametrize("color_by", ["size[1]", "depth", 2 * T])
def test_colour_comes_from_a_metric_a_variable_or_an_array(color_by):
    front = make_front(CURVE, x={"depth": 2 * T, "width": -T})
    front = front.measure({"size": lambda x: np.array([0, -2 * x["width"]])})
    close(front.plot(color_by=color_by).collections[0].get_array(), 2 * T)


def test_parallel_axes_span_every_front_on_them():
    ax = make_front([[1, 10, 5], [2, 100, 5]]).plot(parallel=True, log="b", label="first")
    second = make_front([[5, 1000, 5], [1e9, 10, 5]], failed=[1])
    assert second.plot(ax, parallel=True, highlight=0) is ax
    heights = [np.array(each.get_segments())[..., 1] for each in ax.collections[1:]]
    close(heights[0], [[0, 0, 0.5], [0.25, 0.5, 0.5]])
    close(heights[1], [[1, 1, 0.5]])
    assert 1 < heights[2][0, 0] < 1.1  # The failed point is kept in the picture.
    assert _legend(ax) == ["first", "not converged", "knee"]
    ticks = {text.get_text().strip(): text.get_position() for text in ax.texts}
    close([ticks["3"], ticks["100"]], [(0, 0.5), (1, 0.5)])


def test_parallel_axes_say_which_way_is_better_and_keep_names_as_text():
    ax = ball(9, 3, names=[r"$\nocommand$", "b", "c"], maximized=(1,)).plot(
        parallel=True, color_by=0
    )
    assert [text.get_text() for text in ax.texts[:3]] == ["↓ better", "↑ better", "↓ better"]
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert picture.getvalue().count(r">$\nocommand$<") == 2


@pytest.mark.parametrize("options", [{}, {"parallel": True}])
@pytest.mark.parametrize("rows", [[], [0], [1], [0, 1]])
def test_fronts_with_little_to_draw(options, rows):
    front = failing(ball(2, 3), [1], np.nan)[rows]
    ax = front.plot(color_by="a", highlight=list(range(len(rows))), **options)
    ax.figure.canvas.draw()
    assert (1 in rows) == (ax.get_legend() is not None and "not converged" in _legend(ax))


def test_in_three_dimensions_each_point_drops_to_the_floor():
    ax = (front := ball(10, 3)).plot()
    drops = np.column_stack(ax.get_lines()[1].get_data_3d()).reshape(10, 3, 3)
    close(drops[:, 0], front.f)
    close(drops[:, 1], np.column_stack([front.f[:, :2], np.full(10, ax.get_zlim()[0])]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": "ab"}, "must be a list"),
        ({"objectives": ["a"]}, "2 to 12 objectives, not 1"),
        ({"objectives": ["a", 0]}, "twice"),
        ({"objectives": ["a", "z"]}, "no objective 'z'"),
        ({"color_by": "x[11]"}, r"Did you mean 'x\[1\]'"),
        ({"color_by": [1, 2]}, "each of the 5 points"),
        ({"color_by": "a", "color": "red"}, "not both"),
        ({"parallel": True, "ax": np.zeros((2, 2))}, "one pair of axes"),
    ],
)
def test_wrong_choices_are_refused_before_a_figure_is_made(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ball(5, 3).plot(**options)
    assert plt.get_fignums() == []
