"""`simplex_grid`, against counting."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp


@given(m=st.integers(1, 6), spare=st.integers(0, 7), boundary=st.booleans())
def test_every_row_appears_once_beside_a_nearest_neighbour(m, spare, boundary):
    divisions = m + spare
    units = jp.simplex_grid(m, divisions, boundary=boundary) * divisions
    np.testing.assert_allclose(units, np.rint(units), atol=1e-12)
    units = np.rint(units)
    count = math.comb(divisions + m - 1 if boundary else divisions - 1, m - 1)
    assert len(units) == len(np.unique(units, axis=0)) == count
    assert np.all(units.sum(axis=1) == divisions)
    assert units.min() >= (not boundary)
    assert np.all(np.abs(np.diff(units, axis=0)).sum(axis=1) == 2)


def test_the_papers_grid():
    np.testing.assert_allclose(jp.simplex_grid(2, 1000)[:, 0], np.arange(1, 1000) / 1000)


@pytest.mark.parametrize(
    ("m", "divisions", "message"),
    [
        (30, 100, f"{math.comb(99, 29):,} rows; the limit"),
        (10**6, 10**9, "the limit"),
        (3, 2, "boundary=True"),
        (0, 5, "m must be at least 1"),
        (2, 0.01, "divisions must be an integer"),
    ],
)
def test_a_wrong_grid_is_refused(m, divisions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.simplex_grid(m, divisions)
