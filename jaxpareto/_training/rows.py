"""`weights=`: a model for each row, each from the nearest that is trained already."""

import numpy as np

from jaxpareto._training.corrector import Aim, Model
from jaxpareto._training.places import distances
from jaxpareto._training.scales import Scales
from jaxpareto._training.trainer import MOST_PROBING, Trainer


class WeightedSums:
    """The `starts` are one model, or those of an earlier front."""

    def __init__(self, trainer: Trainer, starts: list[Model], rows: np.ndarray) -> None:
        self._trainer, self._starts, self._rows = trainer, starts, rows
        self._found: dict[int, Model] = {}

    def run(self) -> None:
        """The way is outward from the centre, as a network that collapses at an end stays so."""
        trainer, rows, starts = self._trainer, self._rows, self._starts
        scales = Scales.at(start := starts[len(starts) // 2])
        if trainer.corrector.steps_left * (1 - MOST_PROBING) > len(rows):
            scales = scales.over([*starts, *trainer.probe(start, scales)])
        places = scales.shares(rows)
        known = [scales.shares(each.weights) for each in starts]
        if len(starts) == 1:
            known = [np.full(rows.shape[1], 1 / rows.shape[1])]
        for runs in range(len(rows), 0, -1):
            apart = distances(np.array(known), places)
            apart[:, list(self._found)] = np.inf
            nearest, row = map(int, np.unravel_index(np.argmin(apart), apart.shape))
            # An optimiser that the user has tuned sees the very sum that the row names.
            unit = rows[row] @ scales.batch if trainer.is_tuned else None
            aim, steps = Aim(places[row], scales.batch), trainer.corrector.steps_left // runs
            model = trainer.run(starts[nearest], aim, steps, scales, unit=unit)
            self._found[row] = model._replace(weights=rows[row])
            if not model.has_diverged:
                starts, known = [*starts, model], [*known, places[row]]

    def finished(self) -> list[Model]:
        return [self._found[row] for row in sorted(self._found)]
