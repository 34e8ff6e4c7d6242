"""pymoo on the problems with discrete variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2, RankAndCrowding
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.variable import Binary, Integer, Real
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.optimize import minimize

from benchmarks.discrete_cases import Case

POPULATION, EVALUATIONS = 100, 50_000


class _Coded:
    """A catalogue's variable is its index. A whole population goes through one compiled call."""

    def __init__(self, case: Case) -> None:
        self.case, self.lower, self.upper = case, case.lower.copy(), case.upper.copy()
        self.is_integer = np.broadcast_to(case.integrality, len(case.lower)).astype(bool)
        for column, values in (case.choices or {}).items():
            self.is_integer[column], self.lower[column] = True, 0
            self.upper[column] = len(values) - 1

        def values(x: Any) -> Any:
            for column, allowed in (case.choices or {}).items():
                x = x.at[column].set(jnp.asarray(allowed)[x[column].astype(int)])
            return jnp.hstack([*case.objectives(x), *([case.ineq(x)] if case.ineq else [])])

        self._values = jax.jit(jax.vmap(values))
        self.sizes = {"n_obj": 2, "n_ieq_constr": len(self.values(self.lower[None])[0]) - 2}

    def values(self, x: np.ndarray) -> np.ndarray:
        padded = np.resize(x, (POPULATION, x.shape[1]))  # One shape, so that nothing compiles.
        return np.array(self._values(padded))[: len(x)]

    def repaired(self, x: np.ndarray) -> np.ndarray:
        x = np.where(self.is_integer, np.rint(x), x)
        return self.case.repair(x) if self.case.repair else x

    def evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
        out["F"], limits = np.hsplit(self.values(x), [2])
        if limits.size:
            out["G"] = limits


class _Rounding(Repair):
    def _do(self, problem: Any, x: np.ndarray, **_: Any) -> np.ndarray:
        return problem.coded.repaired(x)


class _InVectors(Problem):
    def __init__(self, coded: _Coded) -> None:
        room = 0.499 * coded.is_integer  # So that rounding reaches the bounds as often as the rest.
        sides = {"xl": coded.lower - room, "xu": coded.upper + room}
        super().__init__(n_var=len(room), **sides, **coded.sizes)
        self.coded = coded

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        self.coded.evaluate(x, out)


class _InDicts(Problem):
    def __init__(self, coded: _Coded) -> None:
        def variable(is_integer: bool, low: float, high: float) -> Any:
            if not is_integer:
                return Real(bounds=(low, high))
            return Binary() if (low, high) == (0, 1) else Integer(bounds=(int(low), int(high)))

        each = map(variable, coded.is_integer, coded.lower, coded.upper)
        super().__init__(vars={f"x{i}": kind for i, kind in enumerate(each)}, **coded.sizes)
        self.coded = coded

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        rows = np.array([[row[name] for name in self.vars] for row in x], float)
        self.coded.evaluate(self.coded.repaired(rows), out)


def peers(case: Case) -> dict[str, Any]:
    """Each takes a seed, and gives the objectives' values on its front."""
    coded = _Coded(case)

    def run(problem: Problem, algorithm: Any, seed: int) -> np.ndarray:
        return minimize(problem, algorithm, ("n_eval", EVALUATIONS), seed=seed).F

    # pymoo's guide to integers advises wide moves, which rounding does not undo.
    wide = {"crossover": SBX(prob=1.0, eta=3.0), "mutation": PM(prob=1.0, eta=3.0)}
    integer = NSGA2(POPULATION, repair=_Rounding(), **(wide if coded.is_integer.all() else {}))
    mixed = MixedVariableGA(POPULATION, survival=RankAndCrowding())
    return {
        "NSGA-II": lambda seed: run(_InVectors(coded), integer, seed),
        "MixedVariableGA": lambda seed: run(_InDicts(coded), mixed, seed),
    }
