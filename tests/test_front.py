"""Choosing from a front, and showing it as text."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.common import close, make_front

STAIRS = make_front([[0, 9], [1, 3], [2, 4], [4, 1], [-5, -5], [9, 0]], failed=[4])


def test_indexing_gives_a_point_or_a_smaller_front():
    point = STAIRS[-3]
    close([point.f, point.x], [[4, 1], [6, 7]])
    close(STAIRS[STAIRS.converged].f[:, 0], [0, 1, 2, 4, 9])
    close(STAIRS[1::2].f, STAIRS[[1, 3, 5]].f)
    assert [bool(point.converged) for point in STAIRS] == [1, 1, 1, 1, 0, 1]
    assert len(STAIRS[[]]) == 0


@pytest.mark.parametrize(
    ("index", "error"),
    [(6, IndexError), ([True], IndexError), ("a", TypeError), ((0, 1), TypeError)],
)
def test_a_wrong_index_is_refused(index, error):
    with pytest.raises(error):
        STAIRS[index]


def test_a_front_is_an_immutable_pytree():
    with pytest.raises(dataclasses.FrozenInstanceError):
        STAIRS.f = None
    passed = jax.jit(lambda front: front)(STAIRS)
    assert passed.names == STAIRS.names
    close(passed.f, STAIRS.f)
    with pytest.raises(TypeError, match="not known under jit"):
        jax.jit(lambda front: front.knee())(STAIRS)


@given(scales=arrays(float, 2, elements=st.floats(1e-9, 1e9)), offset=st.floats(-100, 100))
def test_the_knee_is_free_of_units(scales, offset):
    assert make_front((STAIRS.f + offset) * scales, failed=[4]).knee().x[0] == 2


@pytest.mark.parametrize("m", [2, 3, 5])
@pytest.mark.parametrize("power", [0.5, 1, 2], ids=["concave", "flat", "convex"])
def test_the_knee_of_a_symmetric_front_is_its_middle(m, power):
    shares = np.vstack([np.eye(m), np.random.default_rng(0).dirichlet(np.ones(m), 50), [1 / m] * m])
    close(make_front(shares**power).knee().f, (1 / m) ** power)


def test_best_keeps_to_the_limits():
    close(STAIRS.best("b").f, [9, 0])
    close(STAIRS.best(1, at_most={"a": 3.5}).f, [1, 3])
    with pytest.raises(ValueError, match=r"'a' is limited to 0\.5.* is 0, or 4 within the other"):
        STAIRS.best("b", at_most={"a": 0.5, "b": 2})
    with pytest.raises(ValueError, match=r"no objective 'c'.*\['a', 'b'\]"):
        STAIRS.best("c")
    with pytest.raises(ValueError, match="no converged point"):
        STAIRS[[4]].best(0)


@given(arrays(int, st.tuples(st.integers(1, 12), st.integers(1, 4)), elements=st.integers(0, 5)))
def test_dominance_and_hypervolume_against_counting(f):
    front, good, m = make_front(f, failed=[0]), f[1:], f.shape[1]
    beaten = [np.any(np.all(good <= row, axis=1) & np.any(good < row, axis=1)) for row in good]
    np.testing.assert_array_equal(front.nondominated().f, good[~np.array(beaten, bool)])
    cells = itertools.product(range(4), repeat=m)
    covered = sum(np.all(good <= cell, axis=1).any() for cell in cells)
    assert front.hypervolume([4] * m) == pytest.approx(covered)


def test_the_reference_point_may_go_by_name():
    assert STAIRS.hypervolume({"b": 5, "a": 6}) == 3 * 2 + 2 * 4
    with pytest.raises(ValueError, match="one finite number for each"):
        STAIRS.hypervolume([6])


def test_the_repr_is_short_and_counts_failures():
    assert repr(STAIRS).splitlines()[:2] == [
        "Front of 6 points (5 converged, 1 stalled), 2 objectives, 2 variables",
        "  a: 0 to 9",
    ]
    assert "a = 1, b = 3" in repr(STAIRS[1])
    assert "empty" in repr(STAIRS[[]])


def test_names_stay_text_in_a_compact_html_table():
    front = make_front(
        np.ones((500, 2)), names=["<b>coût</b>", "$ & $"], x={"<i>": np.ones((500, 90))}
    )
    html = front._repr_html_()
    assert all(text in html for text in ["&lt;b&gt;coût", "$ &amp; $", "&lt;i&gt;[0]"])
    assert html.count("<tr>") <= 10


def test_a_dataframe_has_readable_columns():
    x = {"layer": {"w": np.arange(4.0).reshape(2, 1, 2)}, "cost": np.array([7.0, 8.0])}
    table = make_front([[1, 2], [3, 4]], failed=[1], names=["cost", "status"], x=x).to_dataframe()
    assert table.iloc[1].to_dict() == {
        "cost": 3, "status": 4, "weight[cost]": 0, "weight[status]": 1, "cost_": 8,
        "layer.w[0, 0]": 2, "layer.w[0, 1]": 3, "residual": 1e-9, "status_": "stalled",
        "converged": False,
    }  # fmt: skip
