"""Random convex compositions of kinks, each written for JAX and for CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

ROWS, N = 12, 5

# Each maps an affine vector to a number.
TERMS = {
    "1-norm": (lambda z: jnp.linalg.norm(z, 1), cp.norm1),
    "2-norm": (jnp.linalg.norm, cp.norm2),
    "inf-norm": (lambda z: jnp.linalg.norm(z, jnp.inf), cp.norm_inf),
    "hinge": (lambda z: jax.nn.relu(1 - z).sum(), lambda z: cp.sum(cp.pos(1 - z))),
    "row norms": (
        lambda z: jax.vmap(jnp.linalg.norm)(z.reshape(-1, 2)).sum(),
        lambda z: cp.sum(cp.norm(cp.reshape(z, (-1, 2), order="C"), axis=1)),
    ),
    "row maxima": (
        lambda z: jnp.abs(z).reshape(-1, 3).max(axis=1).sum(),
        lambda z: cp.sum(cp.max(cp.reshape(cp.abs(z), (-1, 3), order="C"), axis=1)),
    ),
    "least": (lambda z: -jnp.minimum(z, -z / 2).min(), lambda z: -cp.min(cp.minimum(z, -z / 2))),
    "top three": (
        lambda z: jax.lax.top_k(jnp.abs(z), 3)[0].sum(),
        lambda z: cp.sum_largest(cp.abs(z), 3),
    ),
    "spread": (
        lambda z: jnp.sort(z)[-4:].mean() - jnp.sort(z)[:2].mean(),
        lambda z: cp.sum_largest(z, 4) / 4 - cp.sum_smallest(z, 2) / 2,
    ),
    "dead zone": (
        lambda z: jnp.clip(jnp.abs(z) - 0.5, min=0).sum(),
        lambda z: cp.sum(cp.pos(cp.abs(z) - 0.5)),
    ),
    "pinball": (
        lambda z: jnp.where(z > 0, 0.8 * z, -0.2 * z).sum(),
        lambda z: cp.sum(cp.maximum(0.8 * z, -0.2 * z)),
    ),
    "squared 1-norm": (lambda z: jnp.abs(z).sum() ** 2 / 9, lambda z: cp.norm1(z) ** 2 / 9),
    "floored squares": (
        lambda z: jnp.maximum(z**2, jnp.abs(z[::-1])).sum(),
        lambda z: cp.sum(cp.maximum(z**2, cp.abs(z[::-1]))),
    ),
    "squares": (lambda z: z @ z, cp.sum_squares),
}


class Composition:
    """The structure follows `seed`. `draw` gives data for it, so one compilation serves many."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        names = list(TERMS)
        self.names = [names[seed % len(names)], *rng.choice(names, 3)]
        self.has_limit, self.bounds = seed % 3 == 1, (-0.4, 0.7) if seed % 4 == 2 else None

    def draw(self):
        """Rows of zeros and ones among the others put solutions on several kinks at once."""
        matrices, offsets = self.rng.normal(size=(4, ROWS, N)), self.rng.normal(size=(4, ROWS))
        matrices[1, :N], offsets[1, : self.rng.choice([N, ROWS])] = np.eye(N), 0
        return matrices, offsets

    def _terms(self, side, x, matrices, offsets):
        return [TERMS[n][side](matrices[i] @ x - offsets[i]) for i, n in enumerate(self.names)]

    def _functions(self, side, x, *data):
        first, second, third, limited = self._terms(side, x, *data)
        at_zero = self._terms(0, jnp.zeros(N), *data)[3]
        at_zero = at_zero if side == 0 else float(at_zero)
        return [first + third / 4, second], limited - 1.05 * at_zero

    def options(self):
        """Arguments for `trace`, but for `args`."""
        limit = (lambda *given: self._functions(0, *given)[1]) if self.has_limit else None
        objectives = lambda *given: self._functions(0, *given)[0]
        return {"objectives": objectives, "x0": np.zeros(N), "bounds": self.bounds, "ineq": limit}

    def least_values(self, weights, data):
        x, w = cp.Variable(N), cp.Parameter(2, nonneg=True)
        f, limit = self._functions(1, x, *data)
        constraints = [limit <= 0] * self.has_limit
        constraints += [x >= self.bounds[0], x <= self.bounds[1]] if self.bounds else []
        problem = cp.Problem(cp.Minimize(w[0] * f[0] + w[1] * f[1]), constraints)

        def least(row):
            w.value = row
            return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)

        return np.array([least(row) for row in np.asarray(weights, float)])
