"""Algorithm 1 of Bergou, Diouane and Kungurtsev: follow x(w), the minimiser of Σ wᵢ fᵢ(x).

Solve the first weight by any method. Then go from each weight w to a neighbour w′:

    1. Predict   x̄ = x - H(x, w)⁻¹ Σ (w′ᵢ - wᵢ) ∇fᵢ(x).
    2. Correct   with Newton's method on Σ w′ᵢ fᵢ from x̄, until the judge passes the point.

Any other scalarisation goes the same way, with its θ in the place of w.
"""

from typing import Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._corrector.interface import Corrector, Result, Stop, Task, Warm
from jaxpareto._kkt.interface import Effort, KKTSolver
from jaxpareto._numerics.vectors import once_if
from jaxpareto._scalarisation.subproblem import Subproblem

State = TypeVar("State")
_PREDICTION = Effort(1e-4)  # Solving more exactly would gain nothing on the predictor's own error.
_VISITS = 4  # In one scan. Those that find no row due still cost a little.


def predict(family: Subproblem, kkt: KKTSolver, warm: Warm, theta: Array) -> Array:
    """Step 1, Euler's prediction of x and y: equation (10). Equation (5) prints the wrong sign."""
    before, at, k = family.at(warm.theta), warm.linearisation, family.constraint_count
    product = None if kkt.is_exact else kkt.evaluate(before, warm.x, warm.y[:k])[1]
    model = kkt.bind(before, at.model, warm.x, product)
    pushes = family.scalarisation.tangent(
        theta - warm.theta, kkt.gradients(before, model, warm.x), k
    )
    tangent = kkt.solve_on(model, at.step.working, *pushes, _PREDICTION)
    change = jnp.concatenate([tangent.move, tangent.change, jnp.zeros_like(warm.y[k:])])
    has_tangent = warm.is_regular & tangent.positive & jnp.isfinite(change)
    return warm.values + jnp.where(has_tangent, change, 0)


class Guide(Protocol[State]):
    """Chooses the weights to visit and the predictor, and keeps the results."""

    def is_due(self, state: State) -> Array: ...

    def predict(self, state: State) -> tuple[State, Task]: ...

    def record(self, state: State, task: Task, result: Result) -> State: ...


def follow(
    family: Subproblem, corrector: Corrector, stop: Stop, guide: Guide[State], state: State
) -> State:
    """Visit the next weights, for as long as one is due."""

    def visit(state: State) -> State:
        state, task = guide.predict(state)
        return guide.record(state, task, corrector.correct(family, task, stop))

    def step(state: State, _: None) -> tuple[State, None]:
        return once_if(guide.is_due(state), visit, state), None

    return lax.while_loop(guide.is_due, lambda s: lax.scan(step, s, length=_VISITS)[0], state)
