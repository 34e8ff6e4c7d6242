"""Problems for `points=`, each with a dense true front that owes nothing to the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize
from scipy.spatial import KDTree

import jaxpareto as jp
from benchmarks import cases


class Known(NamedTuple):
    objectives: list[Callable[[Array], Array]]
    x0: np.ndarray
    constraints: dict[str, Any]
    box: tuple[Any, Any]  # The bounds that an evolutionary method searches.
    front: np.ndarray


def stacked(objectives: list[Callable[[Array], Array]]) -> Callable[[Array], Array]:
    return lambda x: jnp.stack([objective(x) for objective in objectives])


def _thinned(f: np.ndarray, radius: float) -> np.ndarray:
    """Points at least `radius` apart, scaled, so that the sample is about uniform."""
    scaled = f / np.ptp(f, axis=0)
    tree, kept = KDTree(scaled), np.ones(len(f), bool)
    for row in range(len(f)):
        if kept[row]:
            kept[tree.query_ball_point(scaled[row], radius)] = False
            kept[row] = True
    return f[kept]


def _of(problem: jp.problems.Problem, box: tuple[Any, Any] | None = None) -> Known:
    box = box or problem.constraints["bounds"]
    return Known(problem.objectives, problem.x0, problem.constraints, box, problem.front(10_000))


def _convex_surface(problem: jp.problems.Problem, bound: float) -> Known:
    """Weighted sums, by SciPy, at random weights of which many are tiny."""
    values, rng = jax.jit(stacked(problem.objectives)), np.random.default_rng(0)
    weighted = jax.jit(jax.value_and_grad(lambda x, w: w @ values(x)))
    options = {"bounds": [(-bound, bound)] * len(problem.x0), "jac": True, "tol": 1e-13}

    def solve(w: np.ndarray) -> np.ndarray:
        return values(minimize(lambda x: jax.device_get(weighted(x, w)), problem.x0, **options).x)

    ranges = np.ptp([solve(w + 1e-9) for w in np.eye(3)], axis=0)
    weights = np.vstack([rng.dirichlet([spread] * 3, 1500) for spread in (1, 0.4, 0.15)]) + 1e-9
    front = _thinned(np.array([solve(w / ranges) for w in weights]), 0.012)
    return Known(
        problem.objectives, problem.x0, {"bounds": (-bound, bound)}, (-bound, bound), front
    )


def _logistic() -> Known:
    """Weighted sums, by SciPy's Newton method, down to a weight of zero on the size."""
    case = cases.logistic(1)
    value, hessian = jax.jit(jax.value_and_grad(case.weighted)), jax.jit(jax.hessian(case.weighted))
    path = [case.x0]
    for share in [*np.geomspace(1e3, 1e-12, 300), 0.0]:
        w = np.array([1, share])
        options = {"jac": True, "hess": hessian, "method": "trust-exact", "tol": 1e-13}
        path.append(minimize(value, path[-1], (w,), **options).x)
    between = np.linspace(0, len(path) - 1, 100_000)
    x = np.column_stack([np.interp(between, range(len(path)), each) for each in np.transpose(path)])
    front = _thinned(np.asarray(jax.lax.map(stacked(case.objectives), x, batch_size=1000)), 2e-4)
    reach = 1.1 * np.abs(x).max()
    return Known(case.objectives, case.x0, {}, (-reach, reach), front)


def _kursawe() -> Known:
    """The best of a fine grid over the region that holds the front."""
    import moocore

    problem, axis = jp.problems.kursawe(), np.linspace(-1.6, 0, 161)
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    front = moocore.filter_dominated(np.asarray(jax.vmap(stacked(problem.objectives))(grid)))
    return Known(
        problem.objectives, problem.x0, problem.constraints, (-5, 5), _thinned(front, 1e-3)
    )


KNOWN: dict[str, Callable[[], Known]] = {
    "JOS1": lambda: _of(jp.problems.jos1(), (-5, 5)),
    "Logistic": _logistic,
    "Fonseca–Fleming": lambda: _of(jp.problems.fonseca_fleming()),
    "ZDT2": lambda: _of(jp.problems.zdt2()),
    "ZDT3": lambda: _of(jp.problems.zdt3()),
    "BNH": lambda: _of(jp.problems.bnh()),
    "SRN": lambda: _of(jp.problems.srn()),
    "DTLZ2": lambda: _of(jp.problems.dtlz2()),
    "FDS": lambda: _convex_surface(jp.problems.fds(), 2.0),
    "SLCDT2": lambda: _convex_surface(jp.problems.slcdt2(), 1.0),
    "Kursawe": _kursawe,
}
