"""The library in fresh processes: installed outside the checkout, and with a persistent cache."""

import os
import re
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.processes


def _run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(source, tmp_path, pytestconfig):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(pytestconfig.rootpath / "jaxpareto", copy / "jaxpareto")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(pytestconfig.rootpath / name, copy)
    if source == "wheel":
        _run(sys.executable, "-m", "build", "--wheel", copy)
        (requirement,) = (copy / "dist").glob("*.whl")
    else:
        git = "git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            _run(*git, *arguments)
        requirement = f"git+{copy.as_uri()}"
    _run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, requirement)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in _run(sys.executable, "-c", "import jaxpareto; print(jaxpareto)", **options)
    output = _run(sys.executable, "-m", "jaxpareto", **options)
    assert "999 converged" in output
    assert float(re.search(r"exact solution: (\S+)", output)[1]) < 1e-6
    assert (tmp_path / "pareto_front.png").read_bytes().startswith(b"\x89PNG")
    assert "mass (kg)" in (tmp_path / "pareto_front.html").read_text("utf-8")
    assert list(site.rglob("widget.js"))  # The page has needed all the other sources.


def test_a_second_process_finds_the_sweep_in_the_persistent_cache(tmp_path, pytestconfig):
    program = """
import jax, jaxpareto as jp
jax.monitoring.register_event_listener(lambda event, **_: print(event))
problem = jp.problems.paper()
jp.trace(problem.objectives, problem.x0, weights=jp.simplex_grid(2, 10))
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        _run(sys.executable, "-c", program, cwd=pytestconfig.rootpath, env=os.environ | cache)
        for _ in range(2)
    )
    assert first.count("cache_misses") == second.count("cache_hits") > 0
    assert "cache_misses" not in second
