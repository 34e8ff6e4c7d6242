"""Run a call that gives `weights`: whole under a transformation, else in watched stages."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpareto._entry import arguments
from jaxpareto._entry.assemble import assemble, void_invalid
from jaxpareto._entry.watch import watch
from jaxpareto._path.progress import PENDING, Progress
from jaxpareto._path.settings import Settings
from jaxpareto._placement import weights as placement
from jaxpareto._placement.devices import Devices
from jaxpareto._problem.layout import is_staged_out, is_traced
from jaxpareto._problem.problem import Problem
from jaxpareto._problem.program import stage
from jaxpareto._result.front import Front


def sweep_weights(
    problem: Problem,
    settings: Settings,
    weights: Any,
    first_solver: Any,
    devices: Devices,
    progress: bool | None,
) -> Front:
    weights, valid = arguments.check_weights(weights, problem)
    if first_solver is not None:
        guess = stage(placement.first_guess, first_solver, problem, settings.tol, weights[0])
        settings = replace(settings, first_guess=guess)
    plan = placement.choose_plan(settings, weights.shape, devices)
    job = placement.make_job(plan, problem, settings, weights)
    if is_traced(job) or is_staged_out():
        rows, counts = placement.solve_whole(plan, job)
        return assemble(problem, *void_invalid(rows, weights, valid), counts)

    latest: list[Progress] = []

    def so_far() -> Front:
        rows, counts = placement.collect(plan, job, latest[0])
        return assemble(problem, rows, weights, counts)

    def salvage() -> Front | None:
        front = so_far() if latest else None
        return front and front[np.asarray(front.status) != PENDING]

    with watch(progress, salvage) as show:
        for record in placement.solve_in_stages(plan, job):
            latest[:] = [record]
            show(float(np.mean(np.asarray(record.share))))
    return so_far()
