"""Cut an eager run into short stages, so that it can report and be stopped."""

_STAGE_SECONDS = 0.5  # Short enough for a bar to move and for Ctrl-C to feel prompt.
# Each stage allocates its memory anew, which a large problem feels, so long runs pause less.
_LONGEST_STAGE_SECONDS = 2.0
_MOST_GROWTH = 30  # A short stage is mostly overhead, so its speed says little of a long one's.


def next_effort(planned: float, spent: float, seconds: float, elapsed: float) -> float:
    """For the next stage, after one that took `seconds`, and a run of `elapsed` so far."""
    wanted = min(max(elapsed / 2, _STAGE_SECONDS), _LONGEST_STAGE_SECONDS)
    # A stage that ended early and soon is no reason to shorten the next.
    least = planned if spent < planned and seconds < wanted else 1.0
    return max(spent * min(wanted / seconds, _MOST_GROWTH), least)
