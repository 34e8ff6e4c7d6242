"""Rows that are judged with a neighbour's curvature are still minimisers, and accurate."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import close, solved

WEIGHTS = jp.simplex_grid(3, 41)
# Where w₁(d² - 1)² + 2(1 - w₁)d² is least. Past w₁ = ½, d = 0 is a maximum.
WELL = np.sqrt(np.maximum(2 * WEIGHTS[:, 0] - 1, 0) / WEIGHTS[:, 0])


def _wells(d):
    return jnp.array([(d**2 - 1) ** 2, 2 * d**2, 2 * d**2])


@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_with_no_load_hides_no_saddle_from_chord_steps(side):
    front = jp.trace(
        lambda x: (x[0] - jnp.array([1, 2, 3])) ** 2 + _wells(x[1]),
        [1, side / 2],
        weights=WEIGHTS,
        bounds=([-9, min(9 * side, 0)], [9, max(9 * side, 0)]),
    )
    close(side * solved(front).x[:, 1], WELL, 1e-6)


def test_a_saddle_that_parts_two_like_variables_is_left():
    def objectives(x):
        shared = (x[0] - jnp.array([10, 20, 30])) ** 2 + 10 * (x[1] + x[2] - 2) ** 2
        return shared + _wells(x[1] - x[2])

    x = solved(jp.trace(objectives, np.zeros(3), weights=WEIGHTS)).x
    close(np.abs(x[:, 1] - x[:, 2]), WELL, 1e-5)


@pytest.mark.parametrize(("stiff", "soft"), [(1e6, 1e-4), (1e12, 1e-7)])
def test_a_stiff_variable_excuses_no_error_in_a_soft_pair(stiff, soft):
    gains, places, weights = np.array([1, 3, 0.3]), np.array([-1.0, 0, 1]), jp.simplex_grid(3, 21)

    def objectives(x):
        shared = stiff * (x[0] - 1) ** 2 + (x[1] + x[2] - 2) ** 2 + (x[3] - 1) ** 2
        return shared + soft * gains * (x[1] - x[2] - places) ** 2

    x = solved(jp.trace(objectives, np.zeros(4), weights=weights)).x
    close(x[:, 1] - x[:, 2], weights @ (gains * places) / (weights @ gains), 1e-6)


def test_curvature_is_examined_where_the_targets_are_crowded():
    """The path x₂ = 0 is straight, and a ridge only over 1% of the targets' range."""
    targets = np.geomspace(1e-2, 1e2, 300)
    objectives = [
        lambda x: (x[0] - 200) ** 2 + x[1] ** 2 * ((x[0] - 1) ** 2 - 0.25) + x[1] ** 4,
        lambda x: x[0],
    ]
    x = solved(jp.trace(objectives, [50, 0], targets={1: targets})).x
    close(x[:, 1] ** 2, np.maximum(0.25 - (targets - 1) ** 2, 0) / 2, 1e-6)
