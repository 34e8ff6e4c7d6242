"""Convex functions of a vector r, each written for JAX and for CVXPY.

An atom returns a number or a vector. An objective sums a vector; a constraint limits each entry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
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
    only_limits: bool = False  # CVXPY's form is its largest entry, so it suits no objective.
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


def _basis():
    """Of symmetric matrices with no trace, whose largest eigenvalue therefore cannot fall far."""
    basis = np.zeros((ROWS, 4, 4))
    basis[np.arange(6), *np.triu_indices(4, 1)] = 1
    basis[6:] = np.diag([0.5, -0.5, 0, 0]), np.diag([0, 0, 0.5, -0.5])
    return (basis + basis.transpose(0, 2, 1)).reshape(ROWS, -1)


def _of_eigenvalues(in_jax, in_cvxpy, decompose=jnp.linalg.eigvalsh, **traits):
    return Atom(
        "kink",
        lambda r: in_jax(decompose((r @ _basis().astype(r.dtype)).reshape(4, 4))),
        lambda r: in_cvxpy(cp.reshape(r @ _basis(), (4, 4), order="C")),
        all_rows=True,
        **traits,
    )


def _of_matrix(in_jax, in_cvxpy):
    return Atom(
        "kink", lambda r: in_jax(r.reshape(-1, 2)), lambda r: in_cvxpy(_pairs(r)), all_rows=True
    )


_FACTOR = np.sin(np.arange(3.0 * ROWS) ** 2).reshape(3, ROWS)
_SEGMENTS = np.array([0, 2, 1, 0, 2, 2, 1, 0])
_svdvals = partial(jnp.linalg.svd, compute_uv=False)


def _of_form(factor):
    form = factor.T @ factor
    return Atom(
        "kink",
        lambda r: jnp.sqrt(r @ form.astype(r.dtype) @ r),
        lambda r: cp.norm2(factor @ r),
        all_rows=True,
    )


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

# Kinks that fewer problems have.
RARE = {
    "clamp": _each("kink", lambda r: jax.lax.clamp(0 * r, r, jnp.full_like(r, jnp.inf)), cp.pos),
    "fmax": _each("kink", lambda r: jnp.fmax(r, 0), cp.pos),
    "interp": _each(
        "kink",
        lambda r: jnp.interp(
            r, np.arange(-1, 3), np.array([1, 0, 0, 2]), left="extrapolate", right="extrapolate"
        ),
        lambda r: cp.neg(r) + 2 * cp.pos(r - 1),
    ),
    "chain of maxima": _each(
        "kink",
        lambda r: reduce(jnp.maximum, [-r, r / 4, 2 * r - 1, r**2 - 2]),
        lambda r: cp.maximum(-r, r / 4, 2 * r - 1, r**2 - 2),
    ),
    "segment maxima": Atom(
        "kink",
        lambda r: jax.ops.segment_max(jnp.abs(r), _SEGMENTS, 3),
        lambda r: cp.hstack([cp.norm_inf(r[i == _SEGMENTS]) for i in range(3)]),
        all_rows=True,
    ),
    "max pooling": Atom(
        "kink",
        lambda r: jax.lax.reduce_window(jnp.abs(r), -np.inf, jax.lax.max, (3,), (2,), [(0, 1)]),
        lambda r: cp.hstack([cp.norm_inf(r[i : i + 3]) for i in range(0, ROWS, 2)]),
        all_rows=True,
    ),
    # Matrices.
    "largest eigenvalue": _of_eigenvalues(lambda v: v[-1], cp.lambda_max),
    "least eigenvalue": _of_eigenvalues(
        lambda v: -v[0].min(), lambda a: -cp.lambda_min(a), jnp.linalg.eigh
    ),
    "two eigenvalues": _of_eigenvalues(
        lambda v: v[-2:].sum(), lambda a: cp.lambda_sum_largest(a, 2)
    ),
    "spectral radius": _of_eigenvalues(lambda v: jnp.abs(v).max(), cp.sigma_max),
    "sizes of eigenvalues": _of_eigenvalues(lambda v: jnp.abs(v).sum(), cp.normNuc),
    "all eigenvalues": _of_eigenvalues(lambda v: v, cp.lambda_max, only_limits=True),
    "nuclear norm": _of_matrix(lambda a: jnp.linalg.norm(a, "nuc"), cp.normNuc),
    "nuclear norm by svd": _of_matrix(lambda a: jnp.linalg.svd(a.T, False)[1].sum(), cp.normNuc),
    "spectral norm": _of_matrix(lambda a: jnp.linalg.norm(a, 2), cp.sigma_max),
    "gains": _of_matrix(
        lambda a: _svdvals(a.reshape(2, 2, 2))[:, 0],
        lambda a: cp.hstack([cp.sigma_max(a[:2]), cp.sigma_max(a[2:])]),
    ),
    "root of a form": _of_form(np.vstack([_FACTOR, np.eye(ROWS)]) / 2),
    "root of a singular form": _of_form(_FACTOR),
}
ATOMS |= RARE
