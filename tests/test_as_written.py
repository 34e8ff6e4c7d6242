"""What is read from the user's functions, and made of them, is true to what they wrote."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy.optimize import brentq, minimize_scalar

import jaxpareto as jp
from jaxpareto._api.report import Outcome, report
from jaxpareto._jaxpr.graph import Graph
from jaxpareto._jaxpr.sparsity import detect
from jaxpareto._nonsmooth.analysis import analyse
from jaxpareto._nonsmooth.audit import start_audit
from jaxpareto._nonsmooth.kinks import find, kinks
from jaxpareto._nonsmooth.kinks.jumps import is_smooth_but_for_kinks, name_jumps
from jaxpareto._problem.problem import build_problem
from jaxpareto._runtime.cache import compile_soon
from jaxpareto._scalarisation.weighted_sum import WeightedSum
from tests.common import close, make_front, solved

HALF = [[0.5, 0.5]]
X = np.array([0.7, -1.3, 2.1])


def _smoothed(function, x, width=0.0):
    """The value and the gradient, with the kinks rounded off."""
    problem = build_problem([function], x, ())
    found = analyse(problem).kinks
    zeros = np.zeros(found.size)

    def value(x):
        return found.smoothed([*found.prepare(problem.constants), x], zeros, zeros + width)[0][0]

    return jax.jit(jax.value_and_grad(value))(x)


def _same_as_written(function, x):
    jax.tree.map(close, _smoothed(function, x), jax.jit(jax.value_and_grad(function))(x))


D, W = np.array([0.5, 4, 9]), np.array([[5, 0, 0], [3, 1, 0], [2, 0, 0.1]])


def test_vmap_of_hypot():
    lengths = lambda x: jnp.sum(W * jax.vmap(lambda a: jnp.hypot(a, D))(x))
    front = jp.trace([lengths, lambda x: jnp.sum((x - D**0 * [1, 2, 3]) ** 2)], X, weights=HALF)
    cost = lambda a, row: W[row] @ np.hypot(a, D) + (a - row - 1) ** 2
    close(solved(front).x[0], [minimize_scalar(cost, args=(row,)).x for row in range(3)])


@pytest.mark.parametrize(
    "lengths",
    [
        lambda x: jax.vmap(jnp.hypot, (1, 0))(W * x, W + x),
        lambda x: jax.vmap(jnp.hypot, (None, 0), 1)(x, D),
        lambda x: jax.vmap(jax.grad(jnp.hypot))(x, D),
        lambda x: jax.jvp(jnp.hypot, (x, D), (D, x))[1],
    ],
)
def test_a_name_identifies_nothing(lengths):
    _same_as_written(lambda x: jnp.sum(W * lengths(x)) + jnp.abs(x[0]), X)


@jax.custom_jvp
def _root(x):
    low, high = -4.0, 4.0
    for _ in range(45):
        middle = (low + high) / 2
        is_past = middle**3 + middle > x
        low, high = jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)
    return middle


_root.defjvps(lambda tangent, root, _: tangent / (3 * root**2 + 1))


def test_a_rule_around_bisections_is_kept():
    cost = lambda x: (_root(x[0]) - 1) ** 2 + x[0] ** 2 + 1e-9 * jnp.abs(x[0] + 5)
    root = brentq(lambda r: (r - 1) / (3 * r**2 + 1) + r**3 + r, 0, 1)
    close(root**3 + root, 0.434, 1e-3)
    close(_smoothed(cost, np.array([root**3 + root]))[1], 0)


def _ruled(function, slope):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda x, t: (ruled(*x), slope(*x) * t[0]))
    return lambda x: ruled(x).sum()


@pytest.mark.parametrize(
    ("function", "slope", "count"),
    [
        (jnp.abs, jnp.sign, 3),
        (lambda x: jnp.maximum(x, X), lambda x: 1.0 * (x > X), 3),
        (lambda x: jnp.where(x > 0, x, 0), lambda x: 1.0 * (x >= 0), 3),
        (lambda x: jnp.clip(x, -1, 1), jnp.ones_like, 0),
        (jnp.abs, lambda x: jnp.where(abs(x) > 100, 0, jnp.sign(x)), 0),
        (jax.nn.relu, jax.nn.sigmoid, 0),
    ],
)
def test_a_rule_is_set_aside_only_if_it_is_the_functions_own_slope(function, slope, count):
    found = analyse(build_problem([_ruled(function, slope)], X, ())).kinks
    assert (found.size if found else 0) == count


def test_a_threshold_reads_the_true_rank():
    def misfit(x):
        return jnp.sum(jnp.where(x >= jnp.sort(x)[-3], 4, 1) * (x - np.arange(6)) ** 2)

    def both(x):
        ranked = jnp.sort(x)
        return ranked[-3:].mean(), jnp.sum(
            jnp.where(x >= ranked[-3], 4, 1) * (x - np.arange(6)) ** 2
        )

    front = solved(jp.trace(both, np.arange(6.0), weights=HALF))
    close(front.x[0], np.arange(6) - (np.arange(6) > 2) / 24)
    close(front.f[0, 1], misfit(front.x[0]))


def test_an_equality_with_a_maximum_survives_its_rounding_off():
    marked = lambda x: 1e-9 * x.max() + jnp.sum((x == x.max()) * x**2)
    close(_smoothed(marked, X, width=5.0)[1], [0, 0, 2 * X[2]])


@pytest.mark.parametrize(
    "size",
    [
        lambda z: jnp.sum(z * jnp.sign(z)),
        lambda z: jnp.sum(jnp.sign(z) / 2 * (2 * z)),
        lambda z: z @ jnp.sign(z),
        lambda z: jnp.sum(z * jnp.copysign(1, z)),
        lambda z: jnp.sum(jnp.where(jnp.signbit(z), -z, z)),
        lambda z: jnp.sum(z * (2 * jnp.heaviside(z, 0.5) - 1)),
        lambda z: jnp.sum(z * (1.0 * (z > 0) - (z < 0))),
    ],
)
def test_spellings_with_a_sign(size):
    """Rounded off over a width, max(z, -z) has a slope that is linear inside that."""
    z = np.array([0.1, -3.0, 2.0])
    close(_smoothed(size, z, width=1.0)[1], [-1 + 4 * 0.1, -1, 1])


def test_a_sign_gives_the_front_of_abs():
    def front(size):
        a = np.array([1.0, -1, 0.5, 0.2, -0.3])
        objectives = [lambda x: size(x - a).sum() + x @ x, lambda x: size(x).sum() + x @ x]
        limits = {"ineq": lambda x: size(x).max() - 0.7, "eq": lambda x: x.sum() - 0.5}
        return solved(jp.trace(objectives, np.zeros(5), weights=[[9, 1], [1, 3]], **limits)).x

    close(front(lambda z: z * jnp.sign(z)), front(jnp.abs))


def _through_ref(values):
    ref = jax.new_ref(jnp.zeros_like(values))
    ref[...] = values
    return ref[...]


def test_a_constraint_through_a_ref():
    objectives = [lambda x: x[0], lambda x: x[1]]
    circle = lambda x: _through_ref(x**2).sum() - 1
    front = solved(jp.trace(objectives, [1, 1], weights=[[3, 4]], ineq=circle))
    close(front.x, [[-0.6, -0.8]])


def test_a_kink_behind_a_ref():
    _same_as_written(lambda x: jnp.sum(_through_ref(jnp.abs(x)) * _through_ref(x)), X)


N = 24
PLACES = np.arange(N)
CHAINS = {
    "log2": lambda x: jnp.log2(2 + x**2),
    "ndtr": special.ndtr,
    "sinc": jnp.sinc,
    "polyval": lambda x: jnp.polyval(X, x),
    "convolve": lambda x: jnp.convolve(x, X, "same"),
    "strided": lambda x: lax.conv_general_dilated(
        x.reshape(1, 12, 2), jnp.ones((2, 1, 4)) + x[0], (2,), [(1, 2)], (2,), (3,),
        ("NWC", "WIO", "NWC"), 2,
    ),
    "subtract": lambda x: x.at[1:].subtract(x[:-1] ** 2),
    "multiply": lambda x: x.at[1:].multiply(x[:-1]).at[:3].max(x[5:8]),
    "map": lambda x: lax.map(lambda pair: pair[0] * pair[1], x.reshape(-1, 2)),
    "map by index": lambda x: lax.map(lambda i: x[i] * x[i + 1], PLACES[:-1]),
    "counter": lambda x: lax.scan(lambda i, z: (i + 1, z * x[i]), 1, x[:-1])[1],
    "loop": lambda x: lax.fori_loop(0, 50, lambda _, z: jnp.cos(z * x), x),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, lambda x: x * jnp.roll(x, 1), x),
    "barrier": lambda x: (lambda i, a, b: a[i] * b)(
        *lax.optimization_barrier((PLACES[::-1], x, x.astype(np.float32)))
    ),
    "rows": lambda x: jnp.cumprod(jax.nn.softmax(x.reshape(-1, 3)), axis=1),
    "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME"),
    "vmap of hypot": lambda x: jax.vmap(jnp.hypot, (1, 0))(x.reshape(4, 6), x.reshape(6, 4)),
    "rule": lambda x: jax.vmap(_ruled(jnp.sin, jnp.cos))(x),
}  # fmt: skip


@pytest.mark.parametrize("chain", CHAINS.values(), ids=CHAINS)
def test_sparsity_is_kept_and_misses_nothing(chain):
    function = lambda x: jnp.sin(chain(x)).ravel()
    problem = build_problem([jnp.sum], np.zeros(N), (), eq=function)
    indices = [a if a.dtype.kind == "i" else None for a in problem.constants]
    jacobian, hessian = (a.toarray() for a in detect(problem.program.jaxpr, indices, 1))
    both = lambda x: (jax.jacfwd(function)(x), jax.hessian(lambda x: function(x).sum())(x))
    true = jax.jit(both)(np.random.default_rng(0).normal(size=N))
    assert jacobian[np.asarray(true[0]) != 0].all() and hessian[np.asarray(true[1]) != 0].all()
    assert jacobian.sum(axis=1).max() <= 3


@pytest.mark.parametrize(
    "special_function", [lambda x: special.betaln(x, x), special.ndtr, jnp.sinc]
)
def test_a_special_function_is_sparse_and_has_no_kinks(special_function):
    function = lambda x: special_function(x).sum() + special.gamma(x).sum()
    problem = build_problem([function], X, ())
    assert detect(problem.program.jaxpr, [None] * len(problem.constants), 1).hessian.nnz == len(X)
    assert analyse(problem).kinks is None
    assert is_smooth_but_for_kinks(Graph(jax.make_jaxpr(function)(X), [True]))


@pytest.mark.parametrize(
    ("function", "is_smooth"),
    [
        (lambda x: jnp.abs(x) + jnp.sort(x) + x * jnp.sign(x) + jnp.where(x > 0, x, 0), True),
        (lambda x: jax.nn.softplus(x) + jnp.maximum(x, 0) ** 2 + jnp.sqrt(jnp.abs(x)), True),
        (lambda x: x + jnp.floor(X), True),
        (jnp.sign, False),
        (jnp.floor, False),
        (lambda x: jnp.where(x > 1, 2 * x - 1, x**2), True),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), True),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(jnp.tile(x, 4))), False),
        (lambda x: jnp.sqrt(jnp.abs(jnp.diff(x))), False),
        (lambda x: lax.cond(True, jax.nn.relu, jnp.sin, x), False),
    ],
)
def test_whether_a_function_is_smooth_but_for_kinks(function, is_smooth):
    assert is_smooth_but_for_kinks(Graph(jax.make_jaxpr(function)(X), [True])) == is_smooth


def _said(function, stuck=None, answers=(X,), bounds=None):
    problem = build_problem([function], X, (), bounds)
    return " ".join(name_jumps(problem, [function], (), None, None, stuck, answers))


@pytest.mark.parametrize(
    ("function", "is_blamed"),
    [
        (lambda x: jnp.sqrt((x - X) ** 2 + 1e-12).sum(), False),
        (lambda x: jnp.linalg.norm(x - X) ** 2, False),
        (lambda x: jnp.sqrt((x - X) ** 4 + 0.0).sum() + jnp.cbrt(x - X).sum(), True),
    ],
)
def test_only_a_root_that_is_not_smooth_is_blamed(function, is_blamed):
    assert ("jumps or turns" in _said(function, [X])) == is_blamed


@pytest.mark.parametrize(
    ("beyond", "is_blamed"),
    [(lambda r: 2 * r - 1, False), (lambda r: 2 * r, True), (lambda r: jnp.exp(3 * r - 3), True)],
    ids=["touches", "jumps", "turns"],
)
def test_a_comparison_is_blamed_only_where_its_pieces_do_not_touch(beyond, is_blamed):
    function = lambda x: jnp.where((r := x - X + 1) < 1, r**2, beyond(r)).sum()
    assert ("jumps or turns" in _said(function, [X + 1e-4 * np.abs(X)])) == is_blamed


@pytest.mark.parametrize(("beyond", "is_blamed"), [(0.0, True), (1e-5, False)])
def test_a_root_is_blamed_only_if_the_bounds_let_it_reach_zero(beyond, is_blamed):
    said = _said(lambda x: jnp.sqrt(x - X + beyond).sum(), [X], bounds=(X, X + 1))
    assert ("jumps or turns" in said) == is_blamed


def _looked_up(x):
    table, t = jnp.cos(jnp.arange(40.0)), 3 * x + 20
    cell = jnp.floor(t).astype(int)
    return table[cell] + (t - cell) * (table[cell + 1] - table[cell])


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.round(x[0]) * x[1] + x @ x, "round"),
        (lambda x: jnp.round(x[0]) + 100 * x.sum(), "round"),
        (lambda x: jnp.ceil(x / 50).sum(), "ceil"),
        (lambda x: jnp.arange(9.0)[x[0].astype(int)] * x[1], "a cast"),
        (lambda x: lax.map(lambda z: jnp.floor(z) + z**2, x).sum(), "floor"),
        (lambda x: _looked_up(x).sum(), None),
        (lambda x: jnp.cos(2 * np.pi * (x - jnp.floor(x))).sum() + jnp.sinc(x).sum(), None),
        (lambda x: jax.scipy.ndimage.map_coordinates(W, [x[:1], x[2:]], 1).sum(), None),
    ],
)
def test_a_rounding_is_named_if_it_hides_a_variable(function, name, bits):
    with jax.enable_x64(bits == 64):
        said = _said(function)
    line = f"test_as_written.py:{function.__code__.co_firstlineno}"
    assert (name in said and line in said) if name else not said


def test_a_rounded_variable_warns_once_though_all_converged():
    objectives = [lambda x: (jnp.round(x[0]) - 3) ** 2 + x @ x, lambda x: jnp.sum((x - 1) ** 2)]
    with pytest.warns(
        jp.ConvergenceWarning, match="by round in .*written.py.*integrality="
    ) as caught:
        solved(jp.trace(objectives, [0.2, 0.2], weights=[[1, 3]]))
    assert len(caught) == 1


def test_only_true_causes_are_named():
    stuck = [np.array([0.0, 1.0, 1.0])]
    assert not _said(lambda x: jnp.sum(jnp.where(x > 0, x, 0) + jnp.maximum(x, 0) ** 2), stuck)
    assert not _said(lambda x: jnp.sqrt(x[1] + x[2]), stuck)
    assert "sqrt" in _said(lambda x: jnp.sqrt(jnp.abs(x[1] - x[2])), [np.array([0.0, 1, 1])])
    assert "sign" in _said(lambda x: (x[0] + 1) * jnp.sign(x[0]), stuck)
    assert not _said(lambda x: lax.clamp(0.0, x[0], 9.0), stuck)


@pytest.mark.parametrize("status", ["MAX_STEPS", "STALLED", "IMPRECISE", "INFEASIBLE"])
def test_a_warning_opens_with_its_cause(status):
    corrector = SimpleNamespace(kkt=SimpleNamespace(advice=None))
    settings = SimpleNamespace(tol=None, corrector=corrector, scalarisation=WeightedSum())
    front = replace(make_front([[1, 2]], x=X[None]), status=np.array([jp.Status[status]]))

    def warning(function):
        with warnings.catch_warnings(record=True, action="always") as caught:
            blame = lambda *rows: list(filter(None, [_said(function, *rows)]))
            report(Outcome(front, settings), None, blame)
        return str(caught[0].message)

    each_value = lambda x: jnp.log1p(jnp.linalg.svdvals(jnp.diag(jnp.tile(x, 3)))).sum()
    assert "svd" in warning(each_value).split("1 of 1")[0]
    assert "jump" not in warning(lambda x: x @ x)


def _audit(function, start, answers, bounds=None):
    problem = build_problem([function, lambda x: x @ x], start, (), bounds)
    return start_audit(problem, compile_soon)(answers)


@pytest.mark.parametrize("bits", [32, 64])
def test_the_audit_raises_no_false_alarm(bits, compilations):
    def function(x):
        missing = jnp.nansum(jnp.abs(x[:2] - np.array([0, np.nan])))
        looped = lax.scan(lambda total, z: (total + jnp.where(z > 0, z, -z), None), 0.0, x)[0]
        sizes = missing + looped + jnp.stack([x, -x]).max(axis=0).sum()
        return sizes + jnp.sort(x + 1e4)[2] - 1e4 + jnp.log(x[3] + 1) + jnp.linalg.norm(x[2:])

    rng = np.random.default_rng(0)
    with jax.enable_x64(bits == 64):
        assert _audit(function, np.zeros(4), np.zeros((0, 4)), (-9e9, 9e9))
        compilations.clear()
        for size in np.geomspace(1e-9, 1e6, 16):
            answers = size * rng.integers(-1, 2, (5, 4))
            assert _audit(function, answers[0], answers, (-9e9, [9e9, 9e9, 9e9, 0]))
        assert _audit(function, np.ones(4), np.full((2, 4), np.nan), (0, [1, 0, 0, 0]))
    assert not compilations


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("fault", ["value", "slope", "rewrite"])
def test_the_audit_sees_a_broken_rewriting(fault, bits, monkeypatch):
    envelope = kinks.envelope
    broken = {
        "value": lambda *given: envelope(*given) + 0.5,
        "slope": lambda *given: lax.stop_gradient(envelope(*given)),
    }
    if fault == "rewrite":
        monkeypatch.setattr(find, "_centred_abs", lambda node: lambda read: read(node.inputs[0]))
        function = lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))))
    else:
        monkeypatch.setattr(kinks, "envelope", broken[fault])
        function = lambda x: jnp.abs(x).sum()
    start = np.zeros(31 + len(fault) + (fault == "slope"))  # A program that no other test shares.
    with jax.enable_x64(bits == 64):
        assert not _audit(function, start, [start - 1])


def test_a_broken_rewriting_gives_way_to_the_functions_as_written(monkeypatch):
    envelope = kinks.envelope
    monkeypatch.setattr(kinks, "envelope", lambda *given: lax.stop_gradient(envelope(*given)))
    objectives = [lambda x: jnp.sum((x - 3) ** 2), lambda x: jnp.abs(x).sum()]
    close(solved(jp.trace(objectives, np.ones(29), weights=HALF)).x, 2.5)


@pytest.mark.parametrize("flag", ["jax_custom_jvp3", "jax_remat3", "jax_scan3"])
def test_jaxs_previews_give_no_wrong_point(flag):
    if not hasattr(jax.config, flag):
        pytest.skip("This JAX has no such flag.")

    def size(x):
        step = lambda total, z: (total + jax.checkpoint(jax.nn.relu)(z) + z**2, None)
        return lax.scan(step, jnp.zeros(()), x)[0]

    weights = np.array([[0.9, 0.1], [0.2, 0.8]])
    jax.config.update(flag, True)
    try:
        with warnings.catch_warnings(action="ignore"):
            front = jp.trace([lambda x: jnp.sum((x - 1) ** 2), size], np.ones(2), weights=weights)
    except NotImplementedError:
        pytest.skip("JAX itself cannot differentiate this yet.")
    finally:
        jax.config.update(flag, False)
    exact, good = np.maximum(weights @ [1, -0.5], 0), np.asarray(front.converged)
    assert good[0]
    close(front.x[good, 0], exact[good])
