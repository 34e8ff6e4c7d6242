"""Answers the Maratos effect: curved constraints make a good step look bad, and steps crawl."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.vectors import totals
from jaxpareto._path import face
from jaxpareto._path.family import Point
from jaxpareto._path.newton import Iterate


def onto_constraints(state: Iterate, trial: Point) -> tuple[Array, Array]:
    """The second-order correction of a full step that failed, and whether it is worth a try."""
    model, start = state.insight.model, state.point
    move, root = state.ray.x - start.x, jnp.sqrt(model.metric)
    missed = trial.constraints - start.constraints - model.jacobian @ move
    repair = face.solve(model, state.insight.step.face, jnp.zeros_like(move), missed).move
    bend, length = totals(largest=[repair * root, move * root])
    return repair, (state.ray.share == 1) & (state.steps >= 0) & (bend > 0) & (bend < length)
