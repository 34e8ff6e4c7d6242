"""The placement of `points=`, on fronts in closed form. SciPy solves, so nothing compiles."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

import jaxpareto as jp
from jaxpareto._continuation.aims import point_columns
from jaxpareto._placement.even import curve
from jaxpareto._placement.even.chart import Axes, Chart
from jaxpareto._placement.even.cubics import doubts, extrapolate, mix, stencils
from jaxpareto._placement.even.ends import End, Reason
from jaxpareto._placement.even.limits import onto_limits
from jaxpareto._placement.even.pieces import Envelope, Piece
from jaxpareto._placement.even.placer import EmptyWindowError
from jaxpareto._placement.even.points import Aims, Points, run_together
from jaxpareto._placement.even.spread import Request, spread
from tests.common import close


class Analytic:
    """A `Solve` for objectives of x in the unit box. It fails wherever `fails(x)`."""

    dtype, lends, is_tired = np.dtype(float), False, False

    def __init__(self, objectives, start, fails=lambda x: False):
        self.objectives, self.start, self.fails = objectives, np.array(start, float), fails
        n, m = len(self.start), len(objectives(self.start))
        self.bounds, self.calls = (np.zeros(n), np.ones(n)), []
        self.none = Points.of(point_columns(m, n, 0, 0, False), 0)

    def __call__(self, aims):
        self.calls.append(len(aims))
        return self.none.then(*(self._solve(aims.take(row)) for row in range(len(aims))))

    def finish(self, aims):
        return self(aims)

    def _solve(self, aim):
        def blend(x):
            f = np.array(self.objectives(x))
            excess, shares = (f - aim.target) / aim.scale, aim.weights
            value = shares @ excess
            if aim.sharpness:
                exponents = np.log(shares) + aim.sharpness * excess
                value, shares = logsumexp(exponents) / aim.sharpness, softmax(exponents)
            return f, value, shares / aim.scale

        def value_and_gradient(x):
            _, value, weights = blend(x)
            slopes = [np.imag(self.objectives(x + 1e-30j * e)) * 1e30 for e in np.eye(len(x))]
            return value, np.array(slopes) @ weights

        x = aim.x.clip(0, 1)
        for _ in range(100 * bool(aim.budget)):  # In short moves, so that it stays in its basin.
            box = np.column_stack([x - 0.02, x + 0.02]).clip(0, 1)
            options = {"ftol": 1e-16, "gtol": 1e-13}
            before, x = x, minimize(value_and_gradient, x, jac=True, bounds=box, options=options).x
            if np.abs(x - before).max() < 0.019:
                break
        f, _, weights = blend(x)
        is_solved = not self.fails(x)
        return Points.of(
            self.none.columns, 1, x=x, f=f, weights=weights / weights.sum(), swing=1, blur=1e-14,
            is_usable=is_solved, is_sole=is_solved, status=0 if is_solved else jp.Status.STALLED,
        )  # fmt: skip


@pytest.fixture(autouse=True)
def _nothing_compiles(compilations):
    yield
    assert compilations == []


def _place(solve, count, **axes):
    m = solve.none.f.shape[1]
    axes = Axes.plain(m)._replace(**{name: np.array(a, float) for name, a in axes.items()})
    return spread(solve, Request(count, axes), None).placed


def _distances(f):
    return np.linalg.norm(np.diff(f / np.ptp(f, axis=0), axis=0), axis=1)


def _convex(x):
    return x[0] ** 2, (1 - x[0]) ** 2


def _waves(x):
    """ZDT3 on its front's own curve, with x the root of f₁."""
    return x[0] ** 2, 1 - x[0] - x[0] ** 2 * np.sin(10 * np.pi * x[0] ** 2)


@pytest.mark.parametrize(
    "objectives",
    [_convex, lambda x: (x[0], 1 - x[0] ** 2), lambda x: (1e6 * x[0], 1e-3 * (1 - x[0]))],
    ids=["convex", "concave", "straight"],
)
@pytest.mark.parametrize("count", [2, 7, 40])
def test_a_curve_is_even_from_end_to_end(objectives, count):
    placed = _place(Analytic(objectives, [0.3]), count)
    distances = _distances(placed.points.f)
    assert len(distances) == count - 1 and distances.max() < 1.07 * distances.min()
    close(placed.points.x[[0, -1], 0], [0, 1])
    assert not placed.losses and not placed.piece.any()
    assert not placed.branch.any()


def test_a_curve_is_followed_once_and_filled_in_one_batch():
    solve = Analytic(_convex, [0.3])
    _place(solve, 100)
    assert max(solve.calls) >= 95 and sum(solve.calls) < 125


def _from_the_outer_waves():
    solve = Analytic(_waves, [0.2])
    front = curve.Curve(
        solve, Chart.rough(Axes.plain(2), np.ones(2), solve.dtype), np.zeros((0, 2))
    )
    front.add(solve(Aims.beside(solve.none.unsolved(np.array([[0.2], [0.92]])), np.ones(2), 1)))
    return front.place(50)


def test_pieces_are_found_across_gaps_and_no_branch_spans_one():
    placed = _from_the_outer_waves()
    true = jp.problems.zdt3().front(20_000)
    assert len(placed.points) == 50 and placed.piece.tolist() == sorted(placed.piece)
    assert len(set(placed.piece)) == 5 and not placed.losses
    assert KDTree(true).query(placed.points.f)[0].max() < 2e-3
    assert KDTree(placed.points.f).query(true)[0].max() < 0.03
    np.testing.assert_array_equal(placed.branch, placed.piece)


def test_without_probes_a_piece_between_the_others_is_missed(monkeypatch):
    monkeypatch.setattr(curve.Curve, "_probe_gaps", lambda self: self._solve.none)
    assert len(set(_from_the_outer_waves().piece)) < 5


def test_limits_are_a_range_and_logarithms_a_measure_of_length():
    solve = Analytic(_convex, [0.3])
    f = _place(solve, 12, low=[1e-4, -np.inf], high=[0.25, np.inf], logs=[1, 0]).points.f
    close(f[[0, -1], 0] / [1e-4, 0.25], 1, 1e-5)
    distances = _distances(np.column_stack([np.log(f[:, 0]), f[:, 1]]))
    assert len(f) == 12 and distances.max() < 1.07 * distances.min()
    with pytest.raises(EmptyWindowError):
        _place(solve, 12, low=[2, -np.inf])


def test_a_front_that_is_one_point_has_lost_nothing():
    placed = _place(Analytic(lambda x: ((x[0] - 0.4) ** 2, 3 * (x[0] - 0.4) ** 2), [0.9]), 10)
    close(placed.points.x, [[0.4]])
    assert not placed.losses


def test_an_end_where_solves_fail_is_recorded_with_its_status():
    placed = _place(Analytic(_convex, [0.3], fails=lambda x: x[0] > 0.7), 10)
    ((end, objective, value, is_outer, _),) = placed.losses
    assert (end, objective, is_outer) == (End(Reason.FAILURE, jp.Status.STALLED), 1, True)
    close(value, 0.09, 5e-3)
    assert placed.points.is_usable.all() and len(placed.points) == 10


def test_a_log_axis_that_blurs_far_from_its_minimum_has_lost_the_rest():
    class Blurred(Analytic):
        def _solve(self, aim):
            point = super()._solve(aim)
            return point.replace(blur=np.where(point.x[:, 0] > 0.7, 0.1, 1e-14))

    solve = Blurred(lambda x: (x[0] ** 2, 0.01 + (1 - x[0]) ** 2), [0.3], lambda x: x[0] > 0.95)
    ((end, objective, value, *_),) = _place(solve, 10, logs=[0, 1]).losses
    assert (end, objective) == (End(Reason.FAILURE, jp.Status.IMPRECISE), 1)
    close(value, 0.1, 0.02)


@pytest.mark.parametrize("limit", [0.2, 0.31, 0.5, 0.77])
def test_a_limit_is_reached_by_a_solver_that_makes_a_thirtieth_of_each_short_move(limit):
    class Sluggish(Analytic):
        """As in float32, where rounding caps an aim's sharpness."""

        def _solve(self, aim):
            point = super()._solve(aim)
            move = point.x - aim.origin
            if not aim.sharpness or np.abs(move) > 0.02:
                return point
            x = np.ravel(aim.origin + move / 30 * (np.abs(move) > 1e-3))
            return point.replace(x=x, f=self.objectives(x), weights=[1 - x[0], x[0]])

    solve = Sluggish(_convex, [0.3])
    chart = Chart.rough(Axes.plain(2)._replace(high=np.array([limit, np.inf])), np.ones(2), float)
    outside = np.sqrt(limit) + 0.015
    start = solve(
        Aims.beside(solve.none.unsolved(np.zeros((1, 1))), np.array([1 - outside, outside]), 1)
    )
    assert 0.99 * limit < onto_limits(solve, start, chart).f[0, 0] <= limit


def test_a_range_beyond_failures_on_the_way_to_an_endless_end_is_not_called_empty():
    class Endless(Analytic):
        def _solve(self, aim):
            point = super()._solve(aim)
            return point.replace(status=jp.Status.UNBOUNDED) if point.x > 0.99 else point

    solve = Endless(_convex, [0.3], fails=lambda x: x[0] > 0.6)
    with pytest.raises(EmptyWindowError) as caught:
        _place(solve, 10, low=[0.7, -np.inf])
    assert caught.value.args[1]


def test_a_surface_whose_end_cannot_be_brought_onto_a_limit_records_a_loss():
    corners = np.array([[0.1, 0.1], [0.9, 0.1], [0.5, 0.8]])
    distances = lambda x: np.sum((x - corners) ** 2, axis=1)
    is_on_the_way = lambda x: 0.1001 < x[0] < 0.45
    placed = _place(Analytic(distances, [0.9, 0.9], is_on_the_way), 12, high=[np.inf, 0.3, np.inf])
    assert any(loss.is_outer and loss.objective == 0 for loss in placed.losses)


def test_a_limit_is_reached_though_the_last_short_stride_fails():
    solve = Analytic(_convex, [0.3], fails=lambda x: abs(x[0] ** 2 - 0.5) < 1e-6)
    placed = _place(solve, 8, high=[0.5, np.inf])
    assert not placed.losses and 0.495 < placed.points.f[:, 0].max() <= 0.5


def test_points_that_fail_amid_a_convex_front_stay_as_failures():
    placed = _place(Analytic(_convex, [0.3], fails=lambda x: 0.6 < x[0] < 0.75), 30)
    points = placed.points
    assert len(points) == 30 and 2 <= np.sum(~points.is_usable) <= 6
    close(points.x[[0, -1], 0], [0, 1])


def test_a_surface_is_covered_with_its_corners_as_one_piece():
    corners = np.array([[0.1, 0.1], [0.9, 0.1], [0.5, 0.8]])
    placed = _place(Analytic(lambda x: np.sum((x - corners) ** 2, axis=1), [0.9, 0.9]), 30)
    x, inside = placed.points.x, np.asarray(jp.simplex_grid(3, 30, boundary=True)) @ corners
    close(x, placed.points.weights @ corners, 1e-5)
    assert len(x) == 30 and KDTree(x).query(corners)[0].max() < 1e-5
    assert KDTree(x).query(inside)[0].max() < 0.12
    assert not placed.piece.any() and not placed.branch.any() and not placed.losses


def _envelope(*lines):
    """Of straight pieces, each from one point to another."""
    columns, end = point_columns(2, 1, 0, 0, False), End(Reason.MINIMUM)
    pieces = [Piece(Points.of(columns, 9, f=np.linspace(*line, 9)), (end, end)) for line in lines]
    return Envelope(pieces, Chart.rough(Axes.plain(2), np.ones(2), np.dtype(float)))


def test_the_envelope_has_a_gap_where_a_cone_is_lowest():
    envelope = _envelope([[0, 1], [0.3, 0.5]], [[0.4, 0.7], [1, 0.1]])
    first, second = envelope.stretches()
    close([first.low, first.high, second.low, second.high], [-1, -0.2, 0.1, 0.9], 1e-3)
    assert second.low > 0.1 and second.ends[0].reason == Reason.COVERED
    close(
        envelope.depth(np.array([[0.5, 0.48], [0.5, 0.55], [0.8, 0.2]])), [0.02, -0.05, 0.05], 1e-3
    )


def test_pieces_that_cross_meet_and_one_that_adds_nothing_is_left_out():
    crossing = [[0, 0.8], [0.8, 0.4]], [[0.2, 1], [0.6, 0.2]]
    envelope = _envelope(*crossing, [[0.1, 0.75], [0.2, 0.7]], [[0.5, 0.9], [0.9, 0.5]])
    first, second = envelope.stretches()
    assert len(envelope.pieces) == 2
    close([first.high, second.low], -0.2)


def test_polynomials_are_exact_for_their_degree_and_doubt_a_corner():
    known, places = np.array([0, 0.1, 0.3, 0.4, 0.7, 1]), np.array([0.05, 0.36, 0.9])
    table = np.column_stack([known**3, np.ones(6)])
    close(mix(table, *stencils(known, places)), np.column_stack([places**3, np.ones(3)]), 1e-12)
    close(extrapolate(known[2:], table[2:], 1.1, slice(None)), [1.1**3, 1], 1e-12)
    close(doubts(known, known**2 / 2), 0, 1e-12)
    assert doubts(known, np.abs(known - 0.5))[3] > 0.01


def test_procedures_share_each_batch():
    solve = Analytic(_convex, [0.3])

    def procedure(weights):
        found = []
        for row in weights:
            found.append((yield Aims.beside(solve.none.unsolved(np.zeros((1, 1))), row, 1)).x[0, 0])
        return found

    weights = np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
    first, second = run_together(solve, [procedure(weights[:1]), procedure(weights[1:])])
    close(first + second, weights[:, 1])
    assert solve.calls == [2, 1]
