"""What a front keeps beside its arrays. It is no part of a pytree, a pickle or a file."""

from dataclasses import dataclass, field
from typing import Protocol

from jaxpareto._result.metrics import Functions
from jaxpareto._result.mixtures import Mesh
from jaxpareto._result.near import Mixture, Wish
from jaxpareto._result.record import Rows


class Origin(Protocol):
    """The problem that a front came from."""

    def nearest(self, host: Rows, mesh: Mesh, wish: Wish, guesses: list[Mixture]) -> Rows:
        """The best design, solved exactly, as a front of one row."""

    def difference(self, other: Rows, its_origin: "Origin | None") -> str | None:
        """What shows that `other` is a front of another problem, if anything does."""


@dataclass(frozen=True)
class Memory:
    origin: Origin | None = None
    functions: Functions = field(default_factory=dict)  # Of the metrics.
