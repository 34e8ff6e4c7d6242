import jax, jax.numpy as jnp, numpy as np
from jax import lax
from jaxpareto._problem.problem import build_problem
from jaxpareto._formulation.weighted_sum import weighted_sum
from jaxpareto._path import sweep, skeleton
from jaxpareto._path.settings import Settings
from jaxpareto._placement.route import plan_route
from jaxpareto._result.front import *

@jax.jit
def _run(problem, settings, weights):
    weights = weights/jnp.sum(weights,axis=1,keepdims=True)
    family = weighted_sum(problem)
    route, order, in_order = plan_route(weights)
    if settings.tuned and len(weights)>32:
        sol, work = skeleton.sweep(family, settings, route, problem.start)
    else:
        sol, work = sweep.sweep(family, settings, route.thetas, problem.start)
    sol = lax.cond(in_order, lambda: sol, lambda: jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a), sol))
    return Front(problem.layout.unflatten(sol.x), sol.outputs, weights, sol.residual, sol.status, Multipliers(sol.y,sol.y,None,None), Stats(*work), problem.names)

def trace(objectives, x0, *, weights, args=(), bounds=None, eq=None, ineq=None, tol=None, max_steps=200, method="auto"):
    problem = build_problem(objectives, x0, args, bounds, eq, ineq)
    return _run(problem, Settings(tol, np.int32(max_steps), method=="auto"), weights)
