"""Choose the linear solver: dense, sparse or matrix-free. Refuse a problem that none can take."""

import hashlib
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpareto._numerics.arrays import is_traced, working_dtype
from jaxpareto._path.settings import Algebra
from jaxpareto._problem.problem import Problem

MAX_DENSE_VARIABLES = 10_000
MAX_CONSTRAINTS = 10**6
MAX_JACOBIAN_ENTRIES = 10**8  # Of a dense one.
_MOST_SPARSE_VARIABLES = 10**6
# A Jacobian of more entries stays unformed, unless a factor of so few variables is quick anyway.
_FORMED_UP_TO, _FEW_VARIABLES = 25 * 10**6, 2000
# Past these sizes a few Hessian products cost less than a Hessian. Active sets favour factors.
_DENSE_UP_TO = 200
_CONSTRAINED_DENSE_UP_TO = 1000
_VARIABLES_A_CONSTRAINT = 3  # With fewer, the constraints' own factor is nearly as large.
_SPARSE_FROM = 120  # A dense factor of fewer variables takes less time than a sparse one.
# With no constraints, conjugate gradients are kept but for a narrow band of moderate length.
_NARROW, _SEARCHED_UP_TO = 32, 20_000
_LARGEST_FACTOR = 5 * 10**7  # Variables times the width of their band. A run holds a few dozen.
_RECENT = 8


def choose_algebra(problem: Problem, linear_solver: str) -> Algebra:
    n, k = problem.layout.size, problem.constraint_count
    _refuse_if_too_large(n, k, linear_solver)
    if linear_solver == "dense":
        return Algebra(matrix_free=False)
    most = _MOST_SPARSE_VARIABLES if k else _SEARCHED_UP_TO
    if linear_solver == "auto" and _SPARSE_FROM <= n <= most and (plan := _plan(problem)):
        return Algebra(matrix_free=False, plan=plan)
    dense_up_to = _CONSTRAINED_DENSE_UP_TO if problem.is_constrained else _DENSE_UP_TO
    matrix_free = linear_solver == "cg" or n > max(dense_up_to, _VARIABLES_A_CONSTRAINT * k)
    # Conjugate gradients hold a square matrix of the constraints, beside a formed Jacobian.
    entries = k * max(n, k) if matrix_free else k * n
    if entries > (MAX_JACOBIAN_ENTRIES if n <= _FEW_VARIABLES else _FORMED_UP_TO):
        return Algebra(matrix_free=True, forms_jacobian=False)
    return Algebra(matrix_free)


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


def _plan(problem: Problem) -> Any:
    """The same object for the same program and indices, so that a second call compiles nothing."""
    indices = [
        None if is_traced(a) or not _is_index(a) else np.asarray(a) for a in problem.constants
    ]
    digests = tuple(None if a is None else hashlib.blake2b(a.tobytes()).digest() for a in indices)
    shelf = _shelf(problem.program, len(problem.names), problem.limited, digests)
    if not shelf:
        shelf.append(_make_plan(problem, indices))
    return shelf[0]


def _is_index(array: Any) -> bool:
    dtype = jnp.result_type(array) if not hasattr(array, "dtype") else array.dtype
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, bool)


def _make_plan(problem: Problem, indices: list[Any]) -> Any:
    # SciPy's sparse module is slow to import, and small problems never need it.
    from scipy import sparse

    from jaxpareto._jaxpr.sparsity import detect
    from jaxpareto._linalg.plan import Ordering, Plan

    entries = detect(problem.program.jaxpr, indices, len(problem.names))
    if entries is not None and problem.limited:  # An objective's gradient is taken as dense.
        dense = sparse.csr_array(np.ones((len(problem.limited), problem.layout.size), bool))
        entries = entries._replace(jacobian=sparse.vstack([entries.jacobian, dense], "csr"))
    if entries is None or not (ordering := Ordering(*entries)).is_sparse:
        return None
    fits = problem.layout.size * ordering.block <= _LARGEST_FACTOR
    is_quicker = problem.constraint_count > 0 or ordering.block <= _NARROW
    return Plan(*entries, ordering) if fits and is_quicker else None


@lru_cache(_RECENT)
def _shelf(*key: Any) -> list[Any]:
    return []
