import os
import threading
from contextlib import contextmanager
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

import jaxpareto as jp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
# Compiling is most of the suite's time. The README and the demo run fully optimised code.
jax.config.update("jax_disable_most_optimizations", True)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


class _Compiled(list):
    def clear(self):
        """A call may return while a program that it did not need is still compiling."""
        for thread in threading.enumerate():
            if thread.name.startswith("jaxpareto"):
                thread.join()
        super().clear()


_compiled = _Compiled()


def _record(event, _seconds, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_record)


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs():
    """Many tests compile the same program, in one worker or in several, and so do later runs."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpareto-tests"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()


@pytest.fixture
def compilations():
    """The names of the programs compiled since the test began."""
    _compiled.clear()
    return _compiled


@contextmanager
def _no_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def strict():
    """As a user who has turned off JAX's implicit promotions."""
    with _no_promotion():
        yield


@pytest.fixture
def strict_calls(monkeypatch):
    """The same inside `trace` alone, so that a test's own checks may broadcast."""
    monkeypatch.setattr(jp, "trace", _no_promotion()(jp.trace))


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each program holds hundreds of memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
