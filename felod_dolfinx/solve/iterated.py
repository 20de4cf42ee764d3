"""FE-LOD iterated to the fine solution."""

import functools

import numpy as np

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.iteration import SteadyLevels
from felod_dolfinx.solve.engine import Field, Load, samples_of
from felod_dolfinx.solve.fine import FineEngine
from felod_dolfinx.solve.multiscale import MultiscaleEngine


class IteratedEngine:
    """Iterates from the multiscale solution until the relative energy error is below a bound.

    Attributes:
        fine: Where multigrid pays, it solves scenarios with wells at once, not segment by segment.
    """

    is_cheap = False

    def __init__(
        self, multiscale: MultiscaleEngine, tolerance: float, options: SolverOptions
    ) -> None:
        self.multiscale, self.levels, self.tolerance = (
            multiscale,
            SteadyLevels(multiscale),
            tolerance,
        )
        self.system, self.wells = multiscale.system, multiscale.wells
        self.fine = FineEngine(self.system, self.wells, options, min(1e-9, tolerance / 100))

    def solve(self, load: Load) -> Field:
        """Solve for all columns."""
        vectors = load.vectors(self.system, self.wells)
        if self.system.is_split:  # a load that does not balance would leak
            start = np.outer(self.system.boundary.values, load.boundary)
        else:
            start = self.multiscale.solve(load).values()
        last = self.levels.converged(vectors, start, self.tolerance)
        outflows = functools.cache(lambda: self.multiscale.outflows(vectors, last.values))
        samples = samples_of(self.system, self.wells, last.values)
        return Field(samples, lambda: last.values, outflows, last.step)
