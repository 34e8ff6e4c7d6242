"""Cut an eager sweep into short stages, so that it can report and be stopped."""

import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from jaxpareto._path.progress import Progress
from jaxpareto._path.settings import work

NO_LIMIT = np.float32(np.inf)
STAGE_SECONDS = 0.5
# Each stage allocates its memory anew, which a large problem feels, so long runs pause less.
_LONGEST_STAGE_SECONDS = 2.0
_MOST_GROWTH = 30
_MAX_REMEMBERED = 256

# The work that one stage held in earlier calls. With it, a short run takes a single stage.
_paces: dict[int, float] = {}


def stages(
    resume: Callable[[Progress, Any], Progress], progress: Progress, key: Hashable
) -> Iterator[Progress]:
    """Resume until the sweep is whole, and yield its record after each stage."""
    pace, done, elapsed = _paces.get(hash(key), 1.0), 0.0, 0.0
    while True:
        began = time.perf_counter()
        progress = resume(progress, np.float32((done + pace) * (1 + 1e-6)))
        # Unlike a copy to the host, this wait answers Ctrl-C.
        shares = np.asarray(progress.share.block_until_ready())
        seconds = time.perf_counter() - began
        elapsed += seconds
        works = work(np.asarray(progress.counts))
        # Devices that are ahead wait for the one that has done least.
        before, done = done, float(np.min(works, where=shares < 1, initial=np.max(works)))
        spent = max(done - before, 1.0)
        # A last stage ends early, so it is no reason to shorten the next run's stages.
        ceiling = _MOST_GROWTH * spent if shares.min() < 1 else max(_MOST_GROWTH * spent, pace)
        wanted = min(max(elapsed / 2, STAGE_SECONDS), _LONGEST_STAGE_SECONDS)
        pace = min(spent * wanted / seconds, ceiling)
        if len(_paces) >= _MAX_REMEMBERED:
            _paces.clear()
        _paces[hash(key)] = pace = max(pace, 1.0)
        yield progress
        if shares.min() >= 1:
            return
