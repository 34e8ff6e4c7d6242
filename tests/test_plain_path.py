"""The plain path stays small, does the easy work alone, and spends few Hessians."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from jaxpareto._runtime import cache as compiling
from tests.common import (
    FINE,
    GRID,
    A,
    B,
    between,
    close,
    cosh_minimisers,
    cosh_objectives,
    logistic,
    quadratics,
    solved,
)  # fmt: skip

_OLDER_JAX = 200 * (jax.__version_info__ < (0, 11))  # It repeats more constants in a program.
DISC = {"bounds": (-2, 2), "ineq": lambda x: x @ x - 6}


@pytest.fixture
def lowered(monkeypatch):
    """The operations in each program that an eager call compiles, by the program's name."""
    sizes, prepare = {}, compiling.Shelf.prepare

    def counting(shelf, name, function, *args):
        label = name[0] if isinstance(name, tuple) else getattr(name, "__name__", name)
        if label not in sizes:
            sizes[label] = jax.jit(function).lower(*args).as_text().count("stablehlo.")
        return prepare(shelf, name, function, *args)

    monkeypatch.setattr(compiling.Shelf, "prepare", counting)
    return sizes


@pytest.mark.parametrize(
    ("options", "programs", "most"),
    [
        ({"weights": GRID}, {"follow"}, 1200),
        ({"weights": FINE}, {"follow", "fill"}, 2050),
        ({"weights": GRID, "linear_solver": "cg"}, {"follow"}, 1650),
        ({"weights": GRID, **DISC}, {"follow"}, 1980),
        ({"points": 20}, {"correct", "finish", "_evaluate_samples"}, 1800),
        ({"points": 20, **DISC}, {"correct_with_probes", "finish", "_evaluate_samples"}, 2950),
    ],
    ids=["coarse", "fine", "matrix-free", "constrained", "points", "constrained points"],
)
@pytest.mark.usefixtures("strict")
def test_an_easy_problem_compiles_a_small_program_and_no_rescue(options, programs, most, lowered):
    solved(jp.trace(cosh_objectives(), [0, 0], **options))
    assert set(lowered) == programs
    assert sum(lowered.values()) <= most + _OLDER_JAX * len(programs)


def test_a_row_that_resists_compiles_the_rescue_and_the_path_goes_on_from_it(lowered):
    objectives = [lambda x: jnp.linalg.norm(x) ** 2, quadratics()[1]]

    def sweep(x0):
        return jp.trace(objectives, x0, weights=GRID)

    eager = solved(sweep(np.zeros(2)))
    assert "rescue" in lowered
    close(eager.x, between(GRID, 0 * A))
    jitted = jax.jit(sweep)(np.zeros(2))
    np.testing.assert_array_equal(jitted.status, eager.status)
    close(jitted.x, eager.x, 1e-12)


def test_a_similar_count_of_weights_compiles_nothing(compilations):
    for first, *others in [(30, 20, 50), (250, 150, 400)]:
        jp.trace(cosh_objectives(), [0, 0], weights=jp.simplex_grid(2, first))
        compilations.clear()
        for divisions in others:
            weights = jp.simplex_grid(2, divisions)
            close(
                solved(jp.trace(cosh_objectives(), [0, 0], weights=weights)).x,
                cosh_minimisers(weights),
            )
        assert compilations == []


def test_old_programs_are_freed(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 2)

    def solve(copies):
        objectives = [lambda x, c=c: jnp.sum((jnp.tile(x, copies) - c) ** 2) for c in (0, 1)]
        close(jp.trace(objectives, 0.0, weights=GRID).x, GRID[:, 1])

    solve(5)
    program = weakref.ref(next(reversed(compiling._shelves.values())).program("fixed"))
    for copies in (6, 7):
        solve(copies)
    gc.collect()
    assert program() is None
    assert len(compiling._shelves) == 2


@pytest.mark.parametrize(
    "placement", [{"weights": FINE}, {"points": 20}], ids=["weights", "points"]
)
def test_constant_hessians_and_jacobians_are_taken_once(placement):
    a, b = np.eye(5)[:2]
    front = jp.trace(quadratics(a, b), np.zeros(5), eq=lambda x: x[3] - x[4] - 1, **placement)
    close(solved(front).x, between(front.weights, a, b) + np.array([0, 0, 0, 0.5, -0.5]))
    assert front.stats.hessians == 1


def test_even_points_take_hessians_at_the_nodes_of_the_path_only():
    few, many = (solved(jp.trace(logistic(), np.zeros(30), points=count)) for count in (100, 1000))
    assert few.stats.hessians < 180 and many.stats.hessians < 1.5 * few.stats.hessians


def test_a_coarse_grid_spends_gradients_rather_than_dear_hessians():
    weights = jp.simplex_grid(2, 31)
    front = solved(jp.trace(logistic(), np.zeros(30), weights=weights, tol=1e-7))
    assert front.stats.hessians < len(weights) / 3
    assert front.stats.gradients < 3 * len(weights)


def test_a_fine_grid_takes_a_gradient_a_row_and_a_few_hessians():
    weights = jp.simplex_grid(2, 1000)
    front = solved(jp.trace(logistic(), np.zeros(30), weights=weights, tol=1e-7))
    assert front.stats.hessians < 15 and front.stats.newton_steps < 100
    assert front.stats.gradients < 1.25 * len(weights)


def test_a_tiny_quadratic_compiles_no_newton_loop(lowered):
    solved(jp.trace(quadratics(), [0, 0], weights=FINE))
    assert set(lowered) == {"fixed", "open"}
    assert sum(lowered.values()) <= 720 + _OLDER_JAX


@pytest.mark.parametrize("weights", [jp.simplex_grid(2, 31), FINE], ids=["coarse", "fine"])
def test_a_kept_hessian_hides_no_saddle(weights):
    """By symmetry x₂ = 0 stays stationary, but it turns into a ridge once x₁ passes 0.6."""
    shares = np.full(5000, 1 / 5000)  # So that a Hessian is dear.

    def wells(x):
        return (
            shares @ jnp.cosh(shares * 5000 * (x[0] - 1)) + x[1] ** 4 + (0.6 - x[0]) * x[1] ** 2 / 5
        )

    front = jp.trace([wells, lambda x: x[0] ** 2], [0, 0], weights=weights[1:-1])
    close(solved(front).x[:, 1] ** 2, np.maximum(front.x[:, 0] - 0.6, 0) / 10, 1e-6)
    assert front.x[-1, 0] > 0.8


@pytest.mark.usefixtures("strict")
def test_three_objectives_under_strict_promotion():
    centres, weights = np.array([A, B, -B]), jp.simplex_grid(3, 20)
    objectives = [lambda x, c=c: jnp.sum(jnp.cosh(x - c)) for c in centres]
    exact = np.log((weights @ np.exp(centres)) / (weights @ np.exp(-centres))) / 2
    sweep = jax.jit(lambda weights: jp.trace(objectives, [0, 0], weights=weights))
    close(solved(sweep(weights)).x, exact)


def _zdt6(x):
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * jnp.mean(x[1:]) ** 0.25
    return first, g * (1 - (first / g) ** 2)


def test_an_end_that_the_samples_confirm_compiles_no_rescue(lowered):
    f = solved(jp.trace(_zdt6, np.full(10, 0.3), bounds=(0, 1))).f
    close(f[:, 1], 1 - f[:, 0] ** 2)
    close(f[np.array([0, -1]), 0], [0.2807753, 1], 1e-3)
    assert "rescue" not in lowered


def test_a_corner_of_a_surface_compiles_no_rescue(lowered):
    problem = jp.problems.dtlz2()
    front = solved(jp.trace(problem.objectives, problem.x0, **problem.constraints))
    assert np.min(np.max(front.f, axis=0)) > 0.999 and "rescue" not in lowered
