"""Choose the linear solver: dense, sparse or matrix-free. Refuse a problem that none can take."""

import hashlib
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpareto._path.settings import Algebra
from jaxpareto._problem.layout import is_traced, working_dtype
from jaxpareto._problem.problem import Problem

MAX_DENSE_VARIABLES = 10_000
MAX_CONSTRAINTS = 10_000  # With no sparse structure.
MAX_JACOBIAN_ENTRIES = 10**8
MAX_SPARSE = 10**6  # Variables, or constraints.
# Past these sizes a few Hessian products cost less than a Hessian. Active sets favour factors.
_DENSE_UP_TO = 200
_CONSTRAINED_DENSE_UP_TO = 500
_VARIABLES_A_CONSTRAINT = 3  # With fewer, the constraints' own factor is nearly as large.
_SPARSE_FROM = 120  # A dense factor of fewer variables takes less time than a sparse one.
# With no constraints, conjugate gradients are kept but for a narrow band of moderate length.
_NARROW, _SEARCHED_UP_TO = 32, 20_000
_LARGEST_FACTOR = 5 * 10**7  # Variables times the width of their band. A run holds a few dozen.
_RECENT = 8


def choose_algebra(problem: Problem, linear_solver: str, by_points: bool = False) -> Algebra:
    n, k = problem.layout.size, problem.constraint_count
    most = MAX_SPARSE if k else _SEARCHED_UP_TO
    # An aim or a dense constraint adds dense terms. Those are solved inaccurately if the band is
    # singular without them, so they are risked only where a dense Jacobian would be dear.
    allows_dense_terms = k >= _SPARSE_FROM
    is_worth_a_look = (
        n >= _SPARSE_FROM and max(n, k) <= most and (allows_dense_terms or not by_points)
    )
    plan = _plan(problem) if linear_solver == "auto" and is_worth_a_look else None
    if plan and (allows_dense_terms or not len(plan.dense_rows)):
        return Algebra(matrix_free=False, plan=plan)
    if k > MAX_CONSTRAINTS or k * n > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"{k:,} constraints on {n:,} variables are past the limit: {MAX_CONSTRAINTS:,} "
            f"constraints, and {MAX_JACOBIAN_ENTRIES:,} for the two counts' product. "
            f'A sparse problem may have {MAX_SPARSE:,} of each, under linear_solver="auto". '
            "Give simple limits as bounds=, which do not count."
        )
    if linear_solver == "dense" and n > MAX_DENSE_VARIABLES:
        raise ValueError(
            f'linear_solver="dense" takes at most {MAX_DENSE_VARIABLES:,} variables, not {n:,}: '
            f'one Hessian would fill {n * n * working_dtype().itemsize / 1e9:,.1f} GB. Use "cg".'
        )
    if linear_solver != "auto":
        return Algebra(linear_solver == "cg")
    dense_up_to = _CONSTRAINED_DENSE_UP_TO if problem.is_constrained else _DENSE_UP_TO
    return Algebra(n > max(dense_up_to, min(_VARIABLES_A_CONSTRAINT * k, MAX_DENSE_VARIABLES)))


def _plan(problem: Problem) -> Any:
    """The same object for the same program and indices, so that a second call compiles nothing."""
    indices = [
        None if is_traced(a) or not _is_index(a) else np.asarray(a) for a in problem.constants
    ]
    digests = tuple(None if a is None else hashlib.blake2b(a.tobytes()).digest() for a in indices)
    shelf = _shelf(problem.program, len(problem.names), problem.is_constrained, digests)
    if not shelf:
        shelf.append(_make_plan(problem, indices))
    return shelf[0]


def _is_index(array: Any) -> bool:
    dtype = jnp.result_type(array) if not hasattr(array, "dtype") else array.dtype
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, bool)


def _make_plan(problem: Problem, indices: list[Any]) -> Any:
    # SciPy's sparse module is slow to import, and small problems never need it.
    from jaxpareto._linalg.plan import Ordering, Plan
    from jaxpareto._problem.sparsity.detect import detect

    entries = detect(problem.program.jaxpr, indices, len(problem.names))
    if entries is None or not (ordering := Ordering(*entries)).is_sparse:
        return None
    fits = problem.layout.size * ordering.block <= _LARGEST_FACTOR
    is_quicker = problem.constraint_count > 0 or ordering.block <= _NARROW
    return Plan(*entries, ordering) if fits and is_quicker else None


@lru_cache(_RECENT)
def _shelf(*key: Any) -> list[Any]:
    return []
