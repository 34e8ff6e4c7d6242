"""Exact, evenly covered Pareto fronts, from plain JAX functions."""

from jaxpareto import problems
from jaxpareto._api.solve_each import solve_each
from jaxpareto._api.trace import trace
from jaxpareto._api.train import train
from jaxpareto._placement.grid import simplex_grid
from jaxpareto._result.front import Front
from jaxpareto._result.status import ConvergenceWarning, Status
from jaxpareto._result.storage import load

__all__ = [
    "ConvergenceWarning",
    "Front",
    "Status",
    "load",
    "problems",
    "simplex_grid",
    "solve_each",
    "trace",
    "train",
]
__version__ = "0.1.0"
