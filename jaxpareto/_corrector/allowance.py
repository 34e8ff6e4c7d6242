"""Judge a point by its own gradient, with the curvature of a solved neighbour."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._corrector.backward import Sizes, leeway
from jaxpareto._corrector.errors import ratio
from jaxpareto._corrector.judge import Errors, Trend, judge
from jaxpareto._kkt.interface import Linearisation
from jaxpareto._numerics.precision import MARGIN, SHORT, promised_accuracy, variable_tolerance
from jaxpareto._numerics.vectors import norm, totals
from jaxpareto._scalarisation.subproblem import Point, Subproblem


class Allowance(NamedTuple):
    """The residual that a point near a solved one may have, and be as accurate as it must."""

    gradient: Array
    constraints: Array


def _accuracy(x: Array, tol: Array | None) -> float:
    return promised_accuracy(x.dtype) if tol is None else SHORT


def allowance_near(at: Linearisation, sizes: Sizes, tol: Array | None) -> Allowance:
    x, model = at.step.x, at.model
    accuracy, root = _accuracy(x, tol), jnp.sqrt(model.metric)
    gain, size, plain = totals([at.eigenvector**2], [x * root, x])
    share = accuracy / jnp.maximum(jnp.sqrt(gain), 1)
    # The error must be a small share of x both in the metric and in the user's units.
    budget = share * jnp.minimum(size, plain * root) * root
    # That follows the largest variable, which must not hide the error of a small one.
    own = variable_tolerance(x, model.metric, accuracy / MARGIN / 2) * model.metric + model.rounding
    slack = model.constraint_norms
    if len(slack):
        slack = MARGIN * share * size * slack
        slack = jnp.minimum(slack, leeway(sizes)) if tol is None else slack
    return Allowance(jnp.minimum(budget, own), slack)


def forward_error(subproblem: Subproblem, point: Point, allowance: Allowance) -> Array:
    """A bound on that of `point`, over what is allowed. NaN unless the functions are finite."""
    errors, allowed = subproblem.free_gradient(point), allowance.gradient
    if subproblem.constraint_count:
        errors = jnp.concatenate([errors, subproblem.slack_error(point)])
        allowed = jnp.concatenate([allowed, allowance.constraints])
    return norm(ratio(errors, allowed)) + 0 * point.value


def excess(subproblem: Subproblem, point: Point, allowance: Allowance, tol: Array | None) -> Array:
    """How many times too large its errors are."""
    error = forward_error(subproblem, point, allowance)
    return error if tol is None else jnp.maximum(error, subproblem.residual(point) / tol)


def status_within(
    forward: Array, residual: Array, tol: Array | None, rounding: Array | float = 0.0
) -> tuple[Array, Array]:
    """The judge's status for a point with this `forward_error`, and the bound on x's error."""
    errors = Errors(forward, step=jnp.inf, rounding=rounding, residual=residual)
    return judge(errors, Trend(), None, tol).status, _accuracy(forward, tol) * forward
