"""The judge and the backward error, on plain numbers."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp
from jaxpareto import Status
from jaxpareto._corrector.judge import Errors, Findings, Trend, judge

FAR = {"forward": 1e6, "step": 0.5}
STALLED, SPENT = {"stagnant": 3.0}, {"is_spent": np.True_}


def _judge(errors=(), trend=(), findings=None, tol=None):
    findings = None if findings is None else Findings(**dict.fromkeys(findings, np.True_))
    errors = Errors._make(map(np.float64, Errors(**dict(errors))))
    return judge(errors, Trend(**dict(trend)), findings, tol)


@pytest.mark.parametrize(
    ("errors", "trend", "findings", "tol", "status"),
    [
        ({"forward": 0.9, "backward": 0.9}, {}, None, None, "CONVERGED"),
        ({"forward": 1e3, "step": 1e-3, "noise": 0.5}, {}, None, None, "CONVERGED"),
        ({"forward": 50, "step": 0.5}, STALLED, None, None, "CONVERGED"),
        ({"curvature": 0}, {"is_level": np.True_}, None, None, "CONVERGED"),
        ({"forward": 1e4, "step": 1e-4, "residual": 1e-4}, {}, None, 1e-3, "CONVERGED"),
        ({"backward": 240}, STALLED, None, None, "STALLED"),
        ({"backward": 240, "noise": 0.5}, STALLED, None, 1e-3, "STALLED"),
        ({"backward": np.nan}, STALLED, None, None, "STALLED"),
        ({"curvature": 0}, {}, None, None, "STALLED"),
        ({"curvature": -1}, {}, [], None, "STALLED"),
        ({"rounding": 0.1}, {}, None, None, "STALLED"),
        ({"curvature": -1}, {}, ["has_lower_point"], None, "SADDLE"),
        ({"rounding": 0.1}, {}, ["is_imprecise"], None, "IMPRECISE"),
        ({"residual": 1e-6}, STALLED, None, 1e-9, "IMPRECISE"),
        (FAR, {}, ["is_stuck", "is_infeasible"], None, "INFEASIBLE"),
        ({}, {}, ["is_diverging", "is_endless"], 1e-3, "UNBOUNDED"),
        (FAR, SPENT, ["is_diverging"], None, "MAX_STEPS"),
        ({}, {"is_finite": np.False_}, None, None, "NOT_FINITE"),
    ],
)
def test_each_status_follows_from_its_numbers(errors, trend, findings, tol, status):
    verdict = _judge(errors, trend, findings, tol)
    assert verdict.is_over and verdict.status == Status[status]


@pytest.mark.parametrize(
    ("errors", "trend", "tol"),
    [
        (FAR, {}, None),
        ({"forward": 50}, {}, None),
        ({"forward": 0.1}, {"is_converging": np.False_}, None),
        ({"forward": 0.1, "backward": 2}, {}, None),
        ({"forward": 1e4, "step": 1e-3}, {"is_near": np.False_}, 1e-3),
        ({"residual": 1e-2}, {}, 1e-3),
    ],
)
def test_more_steps_are_taken_while_they_can_help(errors, trend, tol):
    assert not _judge(errors, trend, None, tol).is_over


SIZES = st.sampled_from([0, 1e-9, 1e-3, 0.5, 2, 1e3, np.inf, np.nan])
FLAGS = st.booleans().map(np.bool_)


@given(
    st.builds(Errors, *[SIZES] * 5, st.sampled_from([-1, 0, 1]), SIZES),
    st.builds(Trend, st.sampled_from([0, 3]), *[FLAGS] * 5),
    st.sampled_from([None, 1e-2]),
    st.sampled_from(["backward", "rounding", "curvature", "residual"]),
)
def test_no_other_number_makes_up_for_a_bad_one(errors, trend, tol, name):
    bad = {"backward": 1.01, "rounding": 0.011, "curvature": -1, "residual": 0.011}[name]
    tol = 1e-2 if name == "residual" else tol
    errors = Errors._make(map(np.float64, errors._replace(**{name: bad})))
    assert judge(errors, trend, Findings(), tol).status != Status.CONVERGED


def test_only_the_judge_writes_a_status():
    """Other code may compare a status with a member, look up its advice, or claim no verdict."""
    written = re.compile(r"(?<![=!]= )(?<!USABLE = )Status\.(?!APPROXIMATE)[A-Z_]+\b(?!: [\"(])")
    texts = {path.name: path.read_text("utf-8") for path in Path(jp.__file__).parent.rglob("*.py")}
    code = {name: re.sub(r"isin\(.*|`.*`", "", text) for name, text in texts.items()}
    assert [name for name, text in code.items() if written.search(text)] == ["judge.py"]
