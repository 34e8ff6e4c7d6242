"""Call `trace` on instances, have the results checked, and write a script for each fault."""

import textwrap
import time
import traceback
import warnings
from collections import Counter
from typing import NamedTuple

import jax

import jaxpareto as jp
from tests.generated import between, checks, discrete
from tests.generated.instances import draw_instance
from tests.generated.structures import Structure

_DISCRETE_EVERY = 7
_SCRIPT = """\
{comments}
import jaxpareto as jp
from tests.generated import draw_instance, draw_structure

instance = draw_instance({recipe}, {index})
with instance.precision():
    objectives, x0, options = instance.call()
    front = jp.trace(objectives, x0, **options)
print(front.status, front.x, front.f, sep="\\n")
"""


class Outcome(NamedTuple):
    """Of the instances of one structure."""

    structure: Structure
    verdicts: dict[int, checks.Verdict]
    scripts: list[str]  # One for each instance with a fatal finding.
    seconds: float  # Of CPU time.


def run_instance(instance):
    """The front, or None if `trace` raised, and the verdict on it."""
    try:
        with instance.precision():
            objectives, x0, options = instance.call()
            with warnings.catch_warnings(record=True, action="ignore") as caught:
                for category in (jp.ConvergenceWarning, UserWarning, RuntimeWarning):
                    warnings.simplefilter("always", category)
                front = jp.trace(objectives, x0, **options)
    except Exception as error:
        verdict = checks.Verdict(counts=Counter())
        is_promised = isinstance(error, ValueError) and instance.starts_on_pole
        if "The front may go on beyond that, where solves fail" in str(error):
            verdict.add(checks.EXTENT, None, "no point within the limits was reached")
        elif not is_promised:
            place = traceback.extract_tb(error.__traceback__)[-1]
            text = f"{type(error).__name__} in {place.name}: {str(error)[:400]}"
            verdict.add(checks.CRASH, None, text)
        return None, verdict
    verdict = checks.check(instance, front.x, front.f, front.status, caught)
    if not caught and not verdict.findings:
        between.check(instance, front, verdict)
    return front, verdict


def run_structure(structure, indices):
    began, verdicts, scripts = time.process_time(), {}, []
    for index in indices:
        instance = draw_instance(structure, index)
        _, verdicts[index] = run_instance(instance)
        if faults := verdicts[index].of(*checks.FATAL):
            scripts.append(script(instance, faults))
    # Each program holds hundreds of memory maps, and a process may have only so many.
    jax.clear_caches()
    return Outcome(structure, verdicts, scripts, time.process_time() - began)


def run_with_discrete(structure, indices):
    """Some seeds also draw a problem with discrete variables, and add its verdicts to their own."""
    outcome = run_structure(structure, indices)
    for index in indices if structure.seed % _DISCRETE_EVERY == 0 else ():
        verdict = discrete.check(structure.seed, index)
        outcome.verdicts[index].findings += verdict.findings
        outcome.verdicts[index].counts += verdict.counts
        if verdict.findings:
            outcome.scripts.append(discrete.script(structure.seed, index, verdict.findings))
    return outcome


def script(instance, findings):
    """Its comments give values in the plain form, without the scales of the disguise."""
    lines = [
        line
        for note in (instance.structure, instance, *findings)
        for line in textwrap.wrap(str(note), 100, initial_indent="# ", subsequent_indent="#     ")
    ]
    recipe = instance.structure.recipe
    return _SCRIPT.format(comments="\n".join(lines), recipe=recipe, index=instance.index)
