"""Algorithm 1 of Bergou, Diouane and Kungurtsev: follow x(w), the minimiser of Σ wᵢ fᵢ(x).

Solve the first weight by any method. Then go from each weight w to a neighbour w′:

    1. Predict   x̄ = x - H(x, w)⁻¹ Σ (w′ᵢ - wᵢ) ∇fᵢ(x).
    2. Correct   with Newton's method on Σ w′ᵢ fᵢ from x̄, until the point is certified.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.system import Effort
from jaxpareto._numerics.vectors import once_if
from jaxpareto._path import face, newton, survey
from jaxpareto._path.family import Family
from jaxpareto._path.newton import RUNNING, Anchor, Iterate, Task
from jaxpareto._path.settings import Settings

_PREDICTION_RESIDUAL = 1e-4  # Solving more exactly would gain nothing on the predictor's own error.

Corrector = Callable[[Family, Settings, Task], Iterate]


def predict(family: Family, settings: Settings, anchor: Anchor, weights: Array) -> Array:
    """Step 1, Euler's prediction of x and y: equation (10). Equation (5) prints the wrong sign."""
    model, hessian = anchor.insight.model.with_products(family, anchor.x), anchor.insight.step.face
    _, product = survey.evaluate(family, settings, anchor.x, anchor.y, anchor.theta)
    slopes = survey.jacobian_of(family, 0, anchor.x) if settings.matrix_free else model.slopes
    effort = Effort(_PREDICTION_RESIDUAL, 0.0, face.iteration_limit(len(anchor.x)))
    pull, push = family.change(weights - anchor.theta, slopes)
    step = face.solve(model, hessian, pull, push, product, effort)
    change = jnp.concatenate([step.move, step.change])
    change = jnp.pad(change, (0, family.problem.slope_count)) if anchor.kinks else change
    has_tangent = anchor.is_regular & step.positive & jnp.isfinite(change)
    return anchor.values + jnp.where(has_tangent, change, 0)


def correct(family: Family, settings: Settings, task: Task) -> Iterate:
    """Step 2, damped Newton. Any status but CONVERGED hands the row back."""

    def turn(state: Iterate) -> Iterate:
        point, product, trial = newton.attempt(family, settings, task, state)
        return lax.cond(
            trial.passed,
            lambda: newton.go_on(family, settings, task, state, point, product)[0],
            lambda: newton.back_off(family, task, state, point, trial),
        )

    return lax.while_loop(
        lambda state: state.status == RUNNING, turn, newton.begin(family, settings, task)
    )


class Guide(Protocol):
    """Chooses the weights to visit and the predictor, and keeps the results."""

    def is_due(self, state: Any) -> Array: ...
    def predict(self, state: Any) -> Task: ...
    def record(self, state: Any, task: Task, result: Iterate) -> Any: ...


def follow(
    family: Family, settings: Settings, guide: Guide, state: Any, visits: int,
    correct: Corrector = correct,
) -> Any:  # fmt: skip
    """Visit the next weights, for as long as one is due."""

    def visit(state: Any) -> Any:
        task = guide.predict(state)
        return guide.record(state, task, correct(family, settings, task))

    def step(state: Any, _: None) -> tuple[Any, None]:
        return once_if(guide.is_due(state), visit, state), None

    return lax.scan(step, state, length=visits)[0]
