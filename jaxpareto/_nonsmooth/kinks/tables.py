"""`interp`, as a straight line and a hinge at each knot."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Node, Read
from jaxpareto._jaxpr.library import interp_ends
from jaxpareto._nonsmooth.kinks.sets import Interval
from jaxpareto._nonsmooth.kinks.site import Kink, Site


def interp_site(node: Node) -> Site | None:
    if (extrapolates := interp_ends(node.eqn)) is None:
        return None
    x, like = node.inputs[0], node.out.aval

    def table(read: Read) -> list[Array]:
        return [jnp.asarray(read(value), like.dtype) for value in node.inputs[1:]]

    def past_knots(read: Read) -> Array:
        return (jnp.reshape(read(x), (-1, 1)) - table(read)[0][None]).reshape(1, -1)

    def jumps(read: Read) -> Array:
        knots, heights = table(read)
        return ~(jnp.all(jnp.diff(knots) > 0) & jnp.all(jnp.isfinite(heights)))

    def apply(read: Read, kink: Kink) -> Array:
        (knots, heights), is_broken = table(read), jumps(read)
        inner = jnp.where(is_broken, 0, jnp.diff(heights)) / jnp.where(
            is_broken, 1, jnp.diff(knots)
        )
        outer = inner[np.array([0, -1])] * np.array(extrapolates, like.dtype)
        turns = jnp.diff(jnp.concatenate([outer[:1], inner, outer[1:]]))
        hinges = kink(past_knots(read)).reshape(like.size, -1)
        line = heights[0] + outer[0] * (jnp.ravel(read(x)) - knots[0])
        value = (line + jnp.sum(hinges * turns[None], axis=1)).reshape(like.shape)
        return jnp.where(is_broken, node.apply(*map(read, node.inputs))[0], value)

    terms = () if node.inputs[1].depends else (x,)
    columns = like.size * node.inputs[1].aval.size
    return Site(Interval(0), 1, columns, apply, terms, past_knots, jumps)
