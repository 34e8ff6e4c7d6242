"""The progress bar. A thread of its own draws it, so its clock runs while the call is in XLA."""

import importlib.util
import sys
import threading
import time
from typing import Any

_QUIET_SECONDS = 1.0  # A shorter call needs no bar.
_TICK_SECONDS = 0.25  # Often enough that the clock skips no second.


class Bar:
    """The call sets `share`, `detail` and `is_compiling`. `wanted` None is for long calls."""

    def __init__(self, wanted: bool | None, began: float) -> None:
        self.share, self.detail, self.is_compiling = 0.0, "", False
        self._wanted, self._began = wanted, began
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    def open(self) -> None:
        if self._thread is None and (_is_interactive() if self._wanted is None else self._wanted):
            self._thread = threading.Thread(target=self._run, name="jaxpareto bar", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread is not None:
            self._thread.join()

    def _run(self) -> None:
        if not self._wanted and self._closed.wait(self._began + _QUIET_SECONDS - time.monotonic()):
            return
        options = {"total": 100, "leave": bool(self._wanted), "miniters": 0, "mininterval": 0}
        with _tqdm_class()(bar_format=self._format(0), **options) as tqdm:
            is_last = False
            while not is_last:
                is_last, share = self._closed.wait(_TICK_SECONDS), self.share
                tqdm.bar_format = self._format(share)
                # An update by nothing would spoil its estimate of the rate.
                if 100 * share > tqdm.n:
                    tqdm.update(100 * share - tqdm.n)
                else:
                    tqdm.refresh()

    def _format(self, share: float) -> str:
        """There is no percentage until a point is finished."""
        clock = "{:02}:{:02}".format(*divmod(int(time.monotonic() - self._began), 60))
        if share == 0:
            return f"jaxpareto: {'compiling' if self.is_compiling else 'working'} {clock}"
        ahead = ", compiling" if self.is_compiling else "<{remaining}"
        detail = self.detail and ", " + self.detail.replace("{", "{{").replace("}", "}}")
        return "jaxpareto: {percentage:3.0f}%|{bar}| " + clock + ahead + detail


def _is_interactive() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _tqdm_class() -> Any:
    # Without ipywidgets, tqdm.auto would warn before it fell back on text.
    has_widgets = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
    return importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
