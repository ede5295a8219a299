"""Max-stable fields kept on disk, since they cost more than all else in the study.

The Brown-Resnick and inverted estimators draw the same parameters, so they can share the fields.
"""

import hashlib
import time
from pathlib import Path

import numpy as np

from pm25map.io.files import atomic
from pm25map.processes.base import Lattice, Parameters, Prior
from pm25map.processes.brown_resnick import BrownResnick, InvertedBrownResnick


class BankedBrownResnick(BrownResnick):
    """The fields depend on the parameters alone, so each must be a fresh draw from the prior."""

    def __init__(self, prior: Prior, folder: Path) -> None:
        super().__init__(prior)
        self.folder = folder
        self.seconds_saved = 0.0
        """CPU time that the fields which were read back took to simulate."""

    def _log_fields(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        described = (sorted(parameters.items()), lattice.rows, lattice.columns, steps)
        key = hashlib.sha256(repr((described, float(lattice.aspect))).encode()).hexdigest()[:32]
        path = self.folder / f"{key}.npz"
        if path.exists():
            with np.load(path) as stored:
                self.seconds_saved += float(stored["seconds"])
                return stored["fields"]
        start = time.process_time()
        own = np.random.default_rng(int(key, 16))
        fields = super()._log_fields(parameters, lattice, steps, own)
        with atomic(path, overwrite=True) as temporary:
            np.savez(temporary, fields=fields, seconds=time.process_time() - start)
        return fields


class BankedInverted(BankedBrownResnick, InvertedBrownResnick):
    """The same fields, inverted."""
