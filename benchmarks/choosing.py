"""The points that an accuracy takes, and the times of `gap` and `near`

Each objective is the squared distance to a random centre. The true distance is the largest found
at 300 random weights, in closed form. CVXPY solves `near`'s achievement problem, parametrised.
"""

from functools import partial

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from benchmarks import measure
from jaxpareto._result.gap import MOST_POINTS
from tests.generated.between import distance_to_mixtures

_CASES = [(2, 1e-3), (2, 1e-4), (3, 1e-2), (4, 1e-2), (6, 5e-2)]
_VARIABLES = 3, 10  # Centres in few variables make a thin front, which takes fewer points.
_MORE, _MOST = (
    1.5,
    8,
)  # A surface's even points grow by this factor a try, up to so many times ours.


def _distances(x: jnp.ndarray, centres: np.ndarray) -> jnp.ndarray:
    return jnp.sum((x - centres) ** 2, axis=1)


def _true_distance(front: jp.Front, centres: np.ndarray) -> float:
    f, (m, _) = np.asarray(front.f), centres.shape
    x = np.random.default_rng(0).dirichlet(np.full(m, 0.7), 300) @ centres
    return max(
        distance_to_mixtures(f, true) for true in np.sum((x[:, None] - centres) ** 2, axis=2)
    )


def _even_count(trace: partial, front: jp.Front, accuracy: float) -> str:
    count, m = front.f.shape
    most = min(_MOST * count, MOST_POINTS.get(m, np.inf))
    while count <= most:
        if trace(points=count).gap() <= accuracy:
            return f"{count:,}"
        count = count + 1 if m == 2 else int(_MORE * count)
    return f"over {count / _MORE:,.0f}"


def _near(front: jp.Front, centres: np.ndarray) -> tuple[str, str, str]:
    """The first objective at most at a fifth of its range, and the rest in balance."""
    low, span = np.min(np.asarray(front.f), axis=0), np.ptp(np.asarray(front.f), axis=0)
    x, level = cp.Variable(centres.shape[1]), cp.Parameter(value=0.2)
    z = cp.hstack([(cp.sum_squares(x - c) - low[i]) / span[i] for i, c in enumerate(centres)])
    peer = cp.Problem(cp.Minimize(cp.max(z[1:])), [z[0] <= level])
    ours = partial(front.near, {0: low[0] + 0.2 * span[0]})
    times = measure.in_turns({"ours": ours, "peer": partial(peer.solve, cp.CLARABEL)}, 3)
    apart = abs(np.max(((ours().f - low) / span)[1:]) - peer.value)
    return measure.duration(times["ours"]), measure.duration(times["peer"]), f"{apart:.0e}"


def main() -> None:
    measure.header(
        "Objectives, variables", "`accuracy`", "Points", "Even points", "True distance",
        "Warm call", "`gap()`", "`near`", "CVXPY", "Apart",
    )  # fmt: skip
    for m, accuracy in _CASES:
        for n in _VARIABLES[: 1 + (m > 2)]:  # Any two centres make the same curve.
            centres = np.random.default_rng(m).normal(size=(m, n))
            trace = partial(jp.trace, _distances, np.zeros(n), args=(centres,), progress=False)
            front = trace(accuracy=accuracy)
            if not (true := _true_distance(front, centres)) <= front.gap() <= accuracy:
                raise SystemExit(f"The gap is {front.gap()}, and the true distance {true}.")
            times = [
                measure.warm(call, 0.3) for call in (partial(trace, accuracy=accuracy), front.gap)
            ]
            measure.row(
                f"{m}, {n}", f"{accuracy:.0e}", len(front), _even_count(trace, front, accuracy),
                f"{true:.1e}", *map(measure.duration, times), *_near(front, centres),
            )  # fmt: skip


if __name__ == "__main__":
    main()
