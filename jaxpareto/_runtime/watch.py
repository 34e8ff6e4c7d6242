"""Watch over a call: show its progress, and keep its finished points if it is stopped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Self

from jaxpareto._numerics.arrays import PyTree, is_traced
from jaxpareto._result.front import Front
from jaxpareto._runtime.bar import Bar


class OutOfTimeError(Exception):
    """The call's `time_limit` has passed."""


class Watch:
    """The clock starts when this is made. A placement sets `finished`, which gives its points."""

    def __init__(self, progress: bool | None, time_limit: float) -> None:
        self._began, self.time_limit = monotonic(), time_limit
        self.bar, self.compile_seconds = Bar(progress, self._began), 0.0
        self.finished: Callable[[], Front | None] = lambda: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.bar.close()
        if isinstance(error, KeyboardInterrupt):
            front = self.finished()
            front = None if is_traced(front) or not front else front
            error.front = front  # type: ignore[attr-defined]
            if front is not None:
                error.add_note(
                    f"jaxpareto kept {len(front):,} finished points as this exception's `.front`. "
                    "In a notebook or at the prompt, that is `sys.last_value.front`."
                )

    @property
    def seconds_left(self) -> float:
        return self._began + self.time_limit - monotonic()

    def check(self) -> None:
        """Call before beginning more work."""
        if self.seconds_left <= 0:
            raise OutOfTimeError

    def wait(self, compiled: Callable[[float], Callable[..., PyTree]]) -> Callable[..., PyTree]:
        """For a program that is compiling, as long as there is time."""
        self.check()
        try:
            with self.compiling():
                return compiled(self.seconds_left)
        except TimeoutError:
            raise OutOfTimeError from None

    def finish(self, front: Front) -> None:
        self.finished = lambda: front
        self.bar.close()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        began, self.bar.is_compiling = monotonic(), True
        try:
            yield
        finally:
            self.bar.is_compiling = False
            self.compile_seconds += monotonic() - began
