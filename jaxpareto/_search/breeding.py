"""New samples from the best so far. Branches often differ in few variables, so most change few."""

import numpy as np

from jaxpareto._search.box import Box

# The shares of a batch whose variables are drawn anew, jolted, borrowed, and moved by a difference.
_KINDS = np.cumsum([0.3, 0.25, 0.15, 0.3])
_FINEST_JOLT = 1e-4  # Of the box. Jolts of every size up to the whole are equally likely.
_FEW = 8  # A uniform chance to this power changes one variable as a rule, and now and then many.
_DIFFERENCE = 0.1, 1.0  # The share of the difference of two parents that a third moves by.


def breed(parents: np.ndarray, box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    n = parents.shape[1]
    drawn, jolted, borrowed, moved = np.split(np.arange(count), (_KINDS[:-1] * count).astype(int))

    def some(rows: np.ndarray) -> np.ndarray:
        return parents[rng.integers(len(parents), size=len(rows))]

    def jolts(rows: np.ndarray) -> np.ndarray:
        sizes = _FINEST_JOLT ** rng.random((len(rows), 1))
        return sizes * box.width * rng.uniform(-1, 1, (len(rows), n))

    children = some(np.arange(count))
    others = np.vstack([
        box.draw(rng, len(drawn)),
        children[jolted] + jolts(jolted),
        some(borrowed),
        children[moved] + rng.uniform(*_DIFFERENCE, (len(moved), 1)) * (some(moved) - some(moved)),
    ])  # fmt: skip
    # One variable always changes. The others' chance is mostly small, but mostly large for a
    # difference, which follows a valley only if it moves them all.
    chance = rng.random((count, 1))
    chance = np.vstack([chance[: -len(moved)] ** _FEW, np.minimum(2 * chance[moved], 1)])
    changes = rng.random((count, n)) < chance
    changes[np.arange(count), rng.integers(n, size=count)] = True
    return box.clip(np.where(changes, others, children))
