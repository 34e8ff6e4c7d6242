"""The same front from one device, from several, and from two processes."""

import socket
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import FINE, GRID, A, close, cosh_minimisers, cosh_objectives, quadratics, solved


@pytest.mark.parametrize(
    "weights", [GRID[:2], GRID, FINE[:200]], ids=["two rows", "coarse", "fine"]
)
def test_any_number_of_rows_is_shared_among_devices(weights):
    assert len(jax.devices()) == 3
    weights = np.random.default_rng(0).permutation(weights)
    front = jp.trace(
        cosh_objectives(), [0, 0], weights=weights, bounds=(None, 2), devices=jax.devices()
    )
    close(solved(front).x, np.minimum(cosh_minimisers(weights), 2))
    assert front.stats.gradients >= len(weights)


def test_points_are_the_same_on_several_devices():
    one, several = (
        solved(jp.trace(cosh_objectives(), [0, 0], points=20, devices=devices))
        for devices in (None, jax.devices())
    )
    close(several.x, one.x)
    close(several.x, cosh_minimisers(several.weights))


def test_a_shared_sweep_is_differentiated():
    def total(a):
        return jp.trace(quadratics(a), [0, 0], weights=GRID, devices=jax.devices()).x.sum()

    close(jax.jit(jax.grad(total))(A), GRID[:, 0].sum())


_WORKER = """
    import sys
    import jax, jax.numpy as jnp, numpy as np
    import jaxpareto as jp
    from tests.common import FINE, cosh_objectives

    port, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, rank, coordinator_bind_address=f"127.0.0.1:{port}",
        cluster_detection_method="deactivate", heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
    )
    def trace(**placement):
        return jp.trace(cosh_objectives(), [0, 0], devices=jax.devices(), **placement)
"""


@pytest.fixture
def two_processes(tmp_path, pytestconfig):
    processes = []

    def start(code):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        program = textwrap.dedent(_WORKER) + textwrap.dedent(code)
        for rank in range(2):
            command = [sys.executable, "-c", program, str(port), str(rank), tmp_path / str(rank)]
            processes.append(
                subprocess.Popen(
                    command, cwd=pytestconfig.rootpath, stdout=subprocess.PIPE, text=True
                )
            )
        return processes

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.processes
def test_each_of_two_processes_gets_the_whole_front(two_processes, tmp_path):
    processes = two_processes("""
        noisy = [lambda x, key, f=f: f(x) + jax.random.normal(key) for f in cosh_objectives()]
        given = {"weights": FINE, "args": (jax.random.key(0),), "devices": jax.devices()}
        jp.trace(noisy, [0, 0], **given).save(path + "-weights.npz")
        trace(points=15).save(path + "-points.npz")
    """)
    assert [process.wait(240) for process in processes] == [0, 0]
    for kind, count in (("weights", len(FINE)), ("points", 15)):
        first, second = (solved(jp.load(tmp_path / f"{rank}-{kind}.npz")) for rank in range(2))
        assert len(first) == count
        np.testing.assert_array_equal(first.x, second.x)
        close(first.x, cosh_minimisers(first.weights))


@pytest.mark.processes
def test_a_process_ends_with_an_error_when_its_peer_is_killed(two_processes):
    survivor, victim = two_processes("""
        trace(weights=FINE[:5])
        print("running", flush=True)
        while True:
            trace(weights=FINE[:5])
    """)
    assert any("running" in line for line in victim.stdout)
    victim.kill()
    assert survivor.wait(90) != 0


def test_args_that_are_sharded_over_devices():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    centres = np.arange(6.0)
    sharded = jax.device_put(centres, jax.NamedSharding(mesh, jax.P("rows")))
    objectives = [lambda x, c: jax.numpy.cosh(x - c).sum(), lambda x, c: jax.numpy.cosh(x).sum()]
    front = jp.trace(objectives, np.zeros(6), weights=FINE, args=(sharded,))
    close(solved(front).x, cosh_minimisers(FINE, centres, 0 * centres))
