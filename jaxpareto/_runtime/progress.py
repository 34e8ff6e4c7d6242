"""Follow a long eager run: show a bar, and keep the finished points if the user interrupts."""

import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxpareto._result.front import Front

_QUIET_SECONDS = 1.0


def check_progress(progress: Any) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be None, True or False, not {progress!r:.60}.")
    return progress


@contextmanager
def watch(
    progress: bool | None, salvage: Callable[[], Front | None]
) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share of the run that is done."""
    bar = _Bar(progress)
    try:
        yield bar.show
    except KeyboardInterrupt as interrupt:
        front = salvage()
        interrupt.front = front  # type: ignore[attr-defined]
        if front is not None:
            interrupt.add_note(
                f"jaxpareto kept {len(front):,} finished points as this exception's `.front`. "
                "In a notebook or at the prompt, that is `sys.last_value.front`."
            )
        raise
    finally:
        bar.close()


class _Bar:
    """Imports and opens tqdm only once a run proves long."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._first_report: float | None = None  # Compiling is over by then.
        self._tqdm: Any = None

    def show(self, share: float) -> None:
        if self._tqdm is None and self._is_due(share):
            self._tqdm = _tqdm_class()(
                total=100,
                initial=100 * share,
                desc="jaxpareto",
                bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
                leave=bool(self._wanted),
            )
        if self._tqdm is not None:
            self._tqdm.update(max(100 * share - self._tqdm.n, 0))

    def close(self) -> None:
        if self._tqdm is not None:
            self._tqdm.close()

    def _is_due(self, share: float) -> bool:
        if self._wanted is not None:
            return self._wanted
        now = time.monotonic()
        self._first_report = self._first_report or now
        is_long = share < 1 and now - self._first_report > _QUIET_SECONDS
        return is_long and (_in_notebook() or getattr(sys.stderr, "isatty", bool)())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _tqdm_class() -> Any:
    # Without ipywidgets, tqdm.auto would warn before it fell back on text.
    has_widgets = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
    return importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
