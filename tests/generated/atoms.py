"""Convex functions of a vector r, each written for JAX and for CVXPY.

An atom returns a number or a vector. An objective sums a vector; a constraint limits each entry.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

ROWS = 8  # The length of r, where it is a matrix times the variables.


@dataclass(frozen=True)
class Atom:
    kind: str  # "smooth", "linear", "kink", or "pole", which is given only r >= 0.
    jax: Callable
    cvxpy: Callable
    entrywise: bool = False  # It ties no entries together, so a chain stays sparse.
    all_rows: bool = False  # It needs r to have ROWS entries.
    endless: bool = False  # It keeps falling along some ray in r.
    curvature: float = 0.0  # A lower bound on the eigenvalues of its sum's Hessian.


def _each(kind, in_jax, in_cvxpy, **traits):
    return Atom(kind, in_jax, in_cvxpy, entrywise=True, **traits)


def _pairs(r):
    return cp.reshape(r, (-1, 2), order="C")


def _pair_norms(r):
    return cp.norm(_pairs(r), axis=1)


def _pinball(r):
    return cp.maximum(0.75 * r, -0.25 * r)


def _log_sum_exp(r):
    top = r.max()
    return top + jnp.log(jnp.exp(r - top).sum())


ATOMS = {
    # Smooth. The matrix before an atom may lack rank or columns, which makes any of them singular.
    "squares": _each("smooth", lambda r: r**2, cp.square, curvature=2),
    "dot": Atom("smooth", lambda r: r @ r, cp.sum_squares, curvature=2),
    "squared norm": Atom("smooth", lambda r: jnp.linalg.norm(r) ** 2, cp.sum_squares, curvature=2),
    "quartic": _each("smooth", lambda r: r**4 / 4, lambda r: r**4 / 4),
    "exp": _each("smooth", jnp.exp, cp.exp, endless=True),
    "cosh": _each("smooth", jnp.cosh, lambda r: (cp.exp(r) + cp.exp(-r)) / 2, curvature=1),
    "softplus": _each("smooth", jax.nn.softplus, cp.logistic, endless=True),
    "logaddexp": _each("smooth", lambda r: jnp.logaddexp(0, r), cp.logistic, endless=True),
    "logsumexp": Atom("smooth", jax.nn.logsumexp, cp.log_sum_exp, endless=True),
    "logsumexp by hand": Atom("smooth", _log_sum_exp, cp.log_sum_exp, endless=True),
    "squared hinge": _each("smooth", lambda r: jnp.maximum(r, 0) ** 2, lambda r: cp.pos(r) ** 2),
    "huber": _each(
        "smooth", lambda r: jnp.where(jnp.abs(r) < 1, r**2, 2 * jnp.abs(r) - 1), cp.huber
    ),
    "rounded abs": _each(
        "smooth",
        lambda r: jnp.sqrt(r**2 + 0.25),
        lambda r: cp.norm(cp.vstack([r, [0.5] * r.size]), axis=0),
    ),
    "linear": _each("linear", lambda r: r, lambda r: r, endless=True),
    # Kinks, entry by entry.
    "abs": _each("kink", jnp.abs, cp.abs),
    "abs by maximum": _each("kink", lambda r: jnp.maximum(r, -r), cp.abs),
    "abs in jit": _each("kink", jax.jit(jnp.abs), cp.abs),
    "abs in checkpoint": _each("kink", jax.checkpoint(jnp.abs), cp.abs),
    "relu": _each("kink", jax.nn.relu, cp.pos),
    "hinge by maximum": _each("kink", lambda r: jnp.maximum(1 - r, 0), lambda r: cp.pos(1 - r)),
    "hinge by minimum": _each("kink", lambda r: -jnp.minimum(r, 0), cp.neg),
    "leaky relu": _each(
        "kink", lambda r: jax.nn.leaky_relu(r, 0.25), lambda r: cp.maximum(r, r / 4), endless=True
    ),
    "dead zone": _each(
        "kink", lambda r: jnp.clip(jnp.abs(r) - 0.5, min=0), lambda r: cp.pos(cp.abs(r) - 0.5)
    ),
    "elastic net": _each(
        "kink", lambda r: jnp.abs(r) + r**2 / 2, lambda r: cp.abs(r) + r**2 / 2, curvature=1
    ),
    "floored squares": _each(
        "kink", lambda r: jnp.maximum(r**2, jnp.abs(r)), lambda r: cp.maximum(r**2, cp.abs(r))
    ),
    # Kinks written with a comparison.
    "abs by where": _each("kink", lambda r: jnp.where(r < 0, -r, r), cp.abs),
    "pinball by where": _each("kink", lambda r: jnp.where(r > 0, 0.75 * r, -0.25 * r), _pinball),
    "pinball by product": _each("kink", lambda r: r * (0.75 - (r < 0)), _pinball),
    # Kinks over an axis.
    "max": Atom("kink", jnp.max, cp.max, endless=True),
    "min": Atom("kink", lambda r: -r.min(), lambda r: -cp.min(r), endless=True),
    "range": Atom("kink", jnp.ptp, lambda r: cp.max(r) - cp.min(r), all_rows=True),
    "1-norm": Atom("kink", lambda r: jnp.linalg.norm(r, 1), cp.norm1),
    "1-norm in scan": Atom(
        "kink",
        lambda r: jax.lax.scan(lambda s, a: (s + jnp.abs(a), None), jnp.zeros_like(r[0]), r)[0],
        cp.norm1,
    ),
    "squared 1-norm": Atom(
        "kink", lambda r: jnp.abs(r).sum() ** 2 / 8, lambda r: cp.norm1(r) ** 2 / 8
    ),
    "inf-norm": Atom("kink", lambda r: jnp.linalg.norm(r, jnp.inf), cp.norm_inf),
    "max of abs": Atom("kink", lambda r: jnp.abs(r).max(), cp.norm_inf),
    "max of squares": Atom("kink", lambda r: jnp.max(r**2), lambda r: cp.max(r**2)),
    "row maxima": Atom(
        "kink",
        lambda r: jnp.abs(r).reshape(-1, 2).max(axis=1),
        lambda r: cp.max(_pairs(cp.abs(r)), axis=1),
        all_rows=True,
    ),
    # 2-norms.
    "2-norm": Atom("kink", jnp.linalg.norm, cp.norm2),
    "root of sum": Atom("kink", lambda r: jnp.sqrt(jnp.sum(r**2)), cp.norm2),
    "root of mean": Atom(
        "kink", lambda r: jnp.sqrt(jnp.mean(r * r)), lambda r: cp.norm2(r) / r.size**0.5
    ),
    "std": Atom("kink", jnp.std, lambda r: cp.norm2(r - cp.mean(r)) / ROWS**0.5, all_rows=True),
    "hypot": Atom("kink", lambda r: jnp.hypot(r[::2], r[1::2]), _pair_norms, all_rows=True),
    "complex abs": Atom(
        "kink", lambda r: jnp.abs(jax.lax.complex(r[::2], r[1::2])), _pair_norms, all_rows=True
    ),
    "row norms": Atom(
        "kink", lambda r: jnp.linalg.norm(r.reshape(-1, 2), axis=1), _pair_norms, all_rows=True
    ),
    "norms in vmap": Atom(
        "kink", lambda r: jax.vmap(jnp.linalg.norm)(r.reshape(-1, 2)), _pair_norms, all_rows=True
    ),
    # Ranks.
    "top_k": Atom(
        "kink",
        lambda r: jax.lax.top_k(jnp.abs(r), 3)[0].sum(),
        lambda r: cp.sum_largest(cp.abs(r), 3),
        all_rows=True,
    ),
    "tail mean": Atom(
        "kink",
        lambda r: jnp.sort(r)[-3:].mean(),
        lambda r: cp.sum_largest(r, 3) / 3,
        all_rows=True,
        endless=True,
    ),
    "weighted ranks": Atom(
        "kink",
        lambda r: jnp.sort(jnp.abs(r)) @ jnp.arange(ROWS, dtype=r.dtype) / ROWS,
        lambda r: cp.dotsort(cp.abs(r), list(range(ROWS))) / ROWS,
        all_rows=True,
    ),
    "about the median": Atom(
        "kink",
        lambda r: jnp.abs(r - jnp.median(r)).sum(),
        lambda r: cp.sum_largest(r, ROWS // 2) - cp.sum_smallest(r, ROWS // 2),
        all_rows=True,
    ),
    "top quantile": Atom(
        "kink",
        lambda r: jnp.quantile(jnp.abs(r), 1 - 0.25 / (ROWS - 1)),
        lambda r: cp.norm_inf(r) / 2 + cp.sum_largest(cp.abs(r), 2) / 4,
        all_rows=True,
    ),
    "cummax": Atom(
        "kink", lambda r: jax.lax.cummax(jnp.abs(r)), lambda r: cp.cummax(cp.abs(r)), all_rows=True
    ),
    "cummin": Atom(
        "kink", lambda r: -jax.lax.cummin(r), lambda r: cp.cummax(-r), all_rows=True, endless=True
    ),
    # Poles at zero, of the value or of the slope.
    "inverse": _each("pole", lambda r: 1 / r, cp.inv_pos),
    "inverse square": _each("pole", lambda r: r**-2, lambda r: r**-2),
    "minus log": _each("pole", lambda r: -jnp.log(r), lambda r: -cp.log(r)),
    "minus root": _each("pole", lambda r: -jnp.sqrt(r), lambda r: -cp.sqrt(r)),
    "entropy": _each("pole", lambda r: xlogy(r, r), lambda r: -cp.entr(r)),
    "stress": Atom("pole", lambda r: jnp.max(1 / r), lambda r: cp.max(cp.inv_pos(r))),
    "stress by min": Atom("pole", lambda r: 1 / r.min(), lambda r: cp.inv_pos(cp.min(r))),
}
