"""Choose the linear solver: dense, sparse or matrix-free. Refuse a problem that none can take."""

import hashlib
from functools import lru_cache
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxpareto._jaxpr.derivatives import fits_in_memory
from jaxpareto._kkt.banded import Banded
from jaxpareto._kkt.dense import Dense
from jaxpareto._kkt.interface import KKTSolver
from jaxpareto._kkt.lagged import Lagged
from jaxpareto._kkt.matrix_free import MatrixFree
from jaxpareto._numerics.arrays import Values, is_traced, working_dtype
from jaxpareto._problem.problem import Problem
from jaxpareto._scalarisation.subproblem import Subproblem

if TYPE_CHECKING:  # SciPy's sparse module is slow to import, and small problems never need it.
    from jaxpareto._kkt.plan import Plan

MAX_DENSE_VARIABLES = 10_000
MAX_CONSTRAINTS = 10**6
MAX_JACOBIAN_ENTRIES = 10**8  # Of a dense one.
_MOST_SPARSE_VARIABLES = 10**6
# A Jacobian of more entries stays unformed, unless a factor of so few variables is quick anyway.
_FORMED_UP_TO, _FEW_VARIABLES = 25 * 10**6, 2000
# Past these sizes a few Hessian products cost less than a Hessian. Active sets favour factors,
# and so does abrupt curvature, which makes conjugate gradients find new scales at every step.
_DENSE_UP_TO, _ABRUPT_DENSE_UP_TO, _CONSTRAINED_DENSE_UP_TO = 200, 400, 1000
_VARIABLES_A_CONSTRAINT = 3  # With fewer, the constraints' own factor is nearly as large.
_SPARSE_FROM = 120  # A dense factor of fewer variables takes less time than a sparse one.
# With no constraints, conjugate gradients are kept but for a narrow band of moderate length.
_NARROW, _SEARCHED_UP_TO = 32, 20_000
_LARGEST_FACTOR = 5 * 10**7  # Variables times the width of their band. A run holds a few dozen.
_DEAR = 2**13  # A Hessian that computes fewer numbers costs less than the rest of a Newton step.
_LARGE = 40  # So does a factor of fewer variables.


def choose_solver(subproblem: Subproblem, name: str, tuned: bool = True) -> KKTSolver:
    """Unless `tuned`, it takes every derivative anew at each step, as in the paper."""
    _refuse_if_too_large(subproblem.problem.layout.size, subproblem.constraint_count, name)
    return SOLVERS[name](subproblem, tuned)


def _by_size(subproblem: Subproblem, tuned: bool) -> KKTSolver:
    n, k = subproblem.problem.layout.size, subproblem.constraint_count
    most = _MOST_SPARSE_VARIABLES if k else _SEARCHED_UP_TO
    if _SPARSE_FROM <= n <= most and (plan := _plan(subproblem)):
        return Banded(plan, keeps_factor=tuned)
    dense_up_to = _ABRUPT_DENSE_UP_TO if subproblem.is_abrupt else _DENSE_UP_TO
    dense_up_to = _CONSTRAINED_DENSE_UP_TO if subproblem.is_constrained else dense_up_to
    is_small = n <= max(dense_up_to, _VARIABLES_A_CONSTRAINT * k) and _can_form(k * n, n)
    return (_dense if is_small else _matrix_free)(subproblem, tuned)


def _matrix_free(subproblem: Subproblem, tuned: bool) -> KKTSolver:
    n, k = subproblem.problem.layout.size, subproblem.constraint_count
    if not _can_form(k * max(n, k), n):  # It also holds a square matrix of the constraints.
        return MatrixFree(forms_jacobian=False)
    return MatrixFree(has_fixed_jacobian=tuned and _has_linear_constraints(subproblem))


def _dense(subproblem: Subproblem, tuned: bool) -> KKTSolver:
    if not tuned:
        return Dense()
    program, n = subproblem.problem.program, subproblem.problem.layout.size
    degrees, hoists = subproblem.degrees.objectives, program.has_products
    quadratic = tuple(i for i, degree in enumerate(degrees) if degree <= 2)
    quadratic = quadratic if fits_in_memory(len(quadratic), n**2) else ()
    # Under constraints or a blend that bends, the directions that matter change on the way.
    is_steady = subproblem.scalarisation.is_linear and not subproblem.is_constrained
    is_dear, is_large = n * program.footprint >= _DEAR, n >= _LARGE
    if is_dear and is_steady and not subproblem.is_abrupt and len(quadratic) < len(degrees):
        return Lagged(quadratic, False, hoists, keeps_factor=is_large)
    is_linear = _has_linear_constraints(subproblem)
    return Dense(quadratic, is_linear, hoists, keeps_factor=is_dear or is_large)


SOLVERS = {"auto": _by_size, "dense": _dense, "cg": _matrix_free}  # By `linear_solver`.


def _can_form(entries: int, n: int) -> bool:
    return entries <= (MAX_JACOBIAN_ENTRIES if n <= _FEW_VARIABLES else _FORMED_UP_TO)


def _has_linear_constraints(subproblem: Subproblem) -> bool:
    return subproblem.constraint_count > 0 and subproblem.degrees.constraints <= 1


def _refuse_if_too_large(n: int, k: int, linear_solver: str) -> None:
    if k > MAX_CONSTRAINTS:
        raise ValueError(
            f"{k:,} constraints are past the limit of {MAX_CONSTRAINTS:,}. "
            "Give simple limits as bounds=, which do not count."
        )
    if linear_solver == "dense" and n > MAX_DENSE_VARIABLES:
        raise ValueError(
            f'linear_solver="dense" takes at most {MAX_DENSE_VARIABLES:,} variables, not {n:,}: '
            f'one Hessian would fill {n * n * working_dtype().itemsize / 1e9:,.1f} GB. Use "cg".'
        )
    if linear_solver == "dense" and k * n > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f'{k:,} constraints on {n:,} variables are past the limit of linear_solver="dense": '
            f'{MAX_JACOBIAN_ENTRIES:,} for the two counts\' product. Use "auto".'
        )


def _plan(subproblem: Subproblem) -> "Plan | None":
    """The same object for the same program and indices, so that a second call compiles nothing."""
    problem, limited = subproblem.problem, subproblem.scalarisation.limited
    indices = [
        None if is_traced(a) or not _is_index(a) else np.asarray(a) for a in problem.constants
    ]
    digests = tuple(None if a is None else hashlib.blake2b(a.tobytes()).digest() for a in indices)
    shelf = _shelf(problem.program, len(problem.names), limited, digests)
    if not shelf:
        shelf.append(_make_plan(problem, len(limited), indices))
    return shelf[0]


def _is_index(array: Values) -> bool:
    dtype = jnp.result_type(array) if not hasattr(array, "dtype") else array.dtype
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, bool)


def _make_plan(problem: Problem, limits: int, indices: list[Values]) -> "Plan | None":
    from scipy import sparse

    from jaxpareto._jaxpr.sparsity import detect
    from jaxpareto._kkt.plan import Ordering, Plan

    entries = detect(problem.program.jaxpr, indices, len(problem.names))
    if entries is not None and limits:  # An objective's gradient is taken as dense.
        dense = sparse.csr_array(np.ones((limits, problem.layout.size), bool))
        entries = entries._replace(jacobian=sparse.vstack([entries.jacobian, dense], "csr"))
    if entries is None or not (ordering := Ordering(*entries)).is_sparse:
        return None
    fits = problem.layout.size * ordering.width <= _LARGEST_FACTOR
    is_quicker = problem.constraint_count + limits > 0 or ordering.width <= _NARROW
    return Plan(*entries, ordering) if fits and is_quicker else None


@lru_cache(8)
def _shelf(*key: object) -> list["Plan | None"]:
    return []
