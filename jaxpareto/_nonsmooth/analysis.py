"""What in a program is not smooth, found once and kept with it."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import or_
from typing import cast

from jax import Array

from jaxpareto._jaxpr.graph import Graph
from jaxpareto._jaxpr.program import Program
from jaxpareto._jaxpr.structure import primitives
from jaxpareto._nonsmooth import poles
from jaxpareto._nonsmooth.kinks.cusps import Cusps
from jaxpareto._nonsmooth.kinks.find import SOUGHT, Found, find_sites
from jaxpareto._nonsmooth.kinks.jumps import is_smooth_but_for_kinks
from jaxpareto._nonsmooth.kinks.kinks import Kinks
from jaxpareto._nonsmooth.switches import Switches
from jaxpareto._problem.problem import Problem


class Analysis:
    """The program's last results are `limits` inequalities."""

    def __init__(self, program: Program, limits: int) -> None:
        self.graph = program.graph if primitives(program.jaxpr) & SOUGHT else None
        self._guard, self.limits = program.guard, limits
        self._whole_graph = partial(Graph, program.jaxpr, program.is_x)

    @cached_property
    def found(self) -> Found:
        return find_sites(self.graph, self.limits) if self.graph else Found({}, {}, {})

    @cached_property
    def rewriting(self) -> Kinks | None:
        is_needed = self.found.sites or self.found.rewrites
        return Kinks(self.graph, self.found, self._guard) if self.graph and is_needed else None

    @property
    def kinks(self) -> Kinks | None:
        return self.rewriting if self.rewriting and self.rewriting.size else None

    @cached_property
    def mended(self) -> Callable[..., list[Array]] | None:
        """The program with the right slopes, if JAX's own are wrong where it is smooth."""
        is_needed = self.rewriting is not None and self.rewriting.has_rewrites
        return self._guard(self.rewriting.as_written) if self.rewriting and is_needed else None

    @cached_property
    def cusps(self) -> Cusps | None:
        return Cusps(self.graph) or None if self.graph else None

    @cached_property
    def switches(self) -> Switches | None:
        return Switches(self.graph, self.found.sites) or None if self.graph else None

    @cached_property
    def passes_pole(self) -> Callable[..., Array] | None:
        """From the constants and the two ends of a move."""
        tests: list[Callable[..., Array]] = []
        if self.graph is not None and (matrices := poles.log_determinants(self.graph)):
            tests.append(partial(poles.passes_pole, self.graph, matrices))
        if self.switches and self.switches.guards:
            tests.append(self.switches.lands_on_guard)
        return (lambda *given: reduce(or_, (test(*given) for test in tests))) if tests else None

    @cached_property
    def has_roots(self) -> bool:
        """Whether a slope can be infinite where the values are finite."""
        nodes = self.graph.walk() if self.graph else ()
        return any(node.name in ("sqrt", "pow", "cbrt") and node.out.is_live for node in nodes)

    @cached_property
    def is_smooth_between_kinks(self) -> bool:
        """Whether no jump or untreated kink can hide what a step would do."""
        return is_smooth_but_for_kinks(self.graph or self._whole_graph(), self.limits)


def analyse(problem: Problem) -> Analysis:
    known, key = problem.program.analyses, (Analysis, problem.inequality_arrays)
    if key not in known:
        known[key] = Analysis(problem.program, problem.inequality_arrays)
    return cast(Analysis, known[key])


def treated_kinks(problem: Problem) -> Kinks | None:
    return analyse(problem).kinks if problem.treats_kinks and not problem.avoids_kinks else None
