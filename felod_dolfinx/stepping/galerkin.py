"""Backward Euler steps on a basis B.

With u = g + B c, where g carries the boundary data, a step of length τ solves

    Bᵀ (A + M/τ) B c = Bᵀ (ℓ - A g + M (u_before - g)/τ + S q)

for the coefficients c, together with the wells' equations for their segments' rates q. In a run of
equal steps, what c leaves for the next step is mostly a mixture of what earlier ones have left. So
only a few of those steps need a solve.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.linalg.recycled import RecycledMap
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.interface import Storage
from felod_dolfinx.models.space import Space
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges, total
from felod_dolfinx.stepping.schedule import Schedule
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Vessels

#: A recycled space of fewer vectors would be full before it pays. More are seldom needed.
_LEAST_RECYCLED, _MOST_RECYCLED = 64, 256
#: The most numbers in its basis, on each rank.
_MEMO_NUMBERS = 3e7


@dataclass(frozen=True)
class Moment:
    """The state at the end of a step.

    Attributes:
        step: The step's number; -1 for the start.
        values: Gives u at the local unknowns, as one column. Collective.
        flow: The wells' rates and pressures.
        probes: The values at the probes.
        memory: What the wells' near fields remember.
        iterations: The iterations on the fine mesh; zero for a step on the basis.
        errors: The relative error that runs on the basis may have left, and that of fine steps.
    """

    step: int
    values: Callable[[], Array]
    flow: Flow
    probes: Array
    memory: Array
    iterations: int = 0
    errors: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class StepMatrix:
    """What depends on the length of a step.

    Attributes:
        length: τ.
        solver: That of Bᵀ (A + M/τ) B.
        responses: Its solutions for a unit rate at each segment.
        sampled: Their values at the segments and the probes.
        near_fields: The near fields there, per unit rate.
        coupling: The wells' system.
        carried: Gives the solution for the load Bᵀ M B c/τ from c, if recycling pays.
    """

    length: float
    solver: LinearSolver
    responses: Array
    sampled: Array
    near_fields: Array
    coupling: Coupling
    carried: RecycledMap | None


def _times(rows: Sparse, halo: Halo, coefficients: Array) -> Array:
    return rows @ halo.fetch(coefficients)  # type: ignore[no-any-return]


class GalerkinStepper:
    """Takes steps in a space. The constructor and all methods are collective.

    Args:
        space: The space.
        schedule: The steps.
        storage: The term c ∂u/∂t.
        probes: Rows of coordinates.
        options: Those of the KSP.
    """

    def __init__(
        self,
        space: Space,
        schedule: Schedule,
        storage: Storage,
        probes: Array,
        options: SolverOptions,
    ) -> None:
        self.space = space
        self.schedule = schedule
        self.storage = storage
        self.probes = probes
        self.mass = storage.mass
        self.model = model = space.model
        self.wells = model.wells
        self._options = options
        at_probes = model.view.probes(probes)
        self.near_fields = storage.near_fields()
        self.observer = self.near_fields.at_bores_and(
            probes.repeat(math.prod(model.view.shape), axis=0)
        )
        self.sampled = scipy.sparse.hstack([self.wells.loads, at_probes], format="csc")
        restricted = np.hstack([space.restricted_wells, space.restricted(at_probes)])
        self._sampler = scipy.sparse.csr_array(restricted.T)
        self._stiffness = space.stiffness_rows()
        self._mass = space.galerkin_rows(self.mass)
        used = np.unique(self._mass.indices)
        halo = Halo(model.comm, rank_ranges(model.comm, self._mass.shape[0]), used)
        local_mass = self._mass if len(used) == self._mass.shape[1] else self._mass[:, used]
        self._stored = functools.partial(_times, local_mass, halo)
        self._matrices: list[StepMatrix] = []

    def matrix(self, length: float) -> StepMatrix:
        """Return the factorisation for a step's length. The latest two are kept."""
        for known in self._matrices:
            if abs(length - known.length) <= 1e-9 * length:
                return known
        model, segments = self.model, len(self.wells.well_of)
        del self._matrices[:-1]
        rows = petsc_matrix(model.comm, self._stiffness + self._mass / length)
        solver = self.space.ksp(rows, "a time step", self._options)
        responses = solver.solve(self._sampler[:segments].toarray().T)
        sampled = total(model.comm, self._sampler @ responses)
        near = self.observer.matrix(length)
        coupling = Coupling(self.wells, Vessels(self.wells), sampled[:segments], near[:segments])
        recycled = self._recycled(solver, length)
        self._matrices.append(
            StepMatrix(length, solver, responses, sampled, near, coupling, recycled)
        )
        return self._matrices[-1]

    def _recycled(self, solver: LinearSolver, length: float) -> RecycledMap | None:
        """A recycled vector costs about as much as an entry in each row of the matrices."""
        comm, stored = self.model.comm, self._stored
        rows, entries = total(comm, [self._mass.shape[0], self._mass.nnz])
        capacity = int(min(_MOST_RECYCLED, min(entries, _MEMO_NUMBERS * comm.size) / max(1, rows)))
        if capacity < _LEAST_RECYCLED:
            return None
        weights = np.sqrt(np.abs(solver.matrix.getDiagonal().array))
        weights[weights == 0] = 1.0
        return RecycledMap(comm, lambda c: solver.solve(stored(c) / length), weights, capacity)

    def solve(
        self, matrix: StepMatrix, rhs: Array, offset: Array, controls: Controls
    ) -> tuple[Array, Flow, Array]:
        """Return c, the wells' flow, and `offset` plus the values at segments and probes."""
        return self._with_wells(matrix, matrix.solver.solve(rhs), offset, controls)

    def _with_wells(
        self, matrix: StepMatrix, free: Array, offset: Array, controls: Controls
    ) -> tuple[Array, Flow, Array]:
        """Return the same from the c with no well flowing."""
        samples = offset + total(self.model.comm, self._sampler @ free)[:, 0]
        flow = matrix.coupling.flow(controls, samples)
        samples += (matrix.sampled + matrix.near_fields) @ flow.rates
        return free + matrix.responses @ flow.rates[:, None], flow, samples

    def steps(self, start: Moment, stop: int, base: Array, data: Data) -> Iterator[Moment]:
        """Step on from a moment, with g = `base`, up to `stop` or until the data changes."""
        space, schedule, segments = self.space, self.schedule, len(self.wells.well_of)
        loads = [
            data.load - self.model.sealed.stiffness @ base,
            self.mass @ (start.values() - base),
        ]
        constant, stored = np.hsplit(space.restrict(np.hstack(loads)), 2)
        offset, memory = total(self.model.comm, self.sampled.T @ base)[:, 0], start.memory
        matrix = of_constant = None
        coefficients = np.empty(0)
        for step in range(start.step + 1, stop):
            if step > start.step + 1 and schedule.data(step) is not data:
                return
            earlier = matrix  # lets go of the factor before that, to make room for a new one
            matrix = self.matrix(schedule.lengths[step])
            if matrix is earlier and matrix.carried:
                of_constant = matrix.solver.solve(constant) if of_constant is None else of_constant
                free = of_constant + matrix.carried(coefficients)
            else:
                stored = stored if earlier is None else self._stored(coefficients)
                free, of_constant = matrix.solver.solve(constant + stored / matrix.length), None
            coefficients, flow, samples = self._with_wells(
                matrix,
                free,
                offset + self.observer.remembered(memory, matrix.length),
                schedule.controls(step),
            )
            memory = self.near_fields.advanced(memory, flow.rates, matrix.length)
            yield Moment(step, self._values(base, coefficients), flow, samples[segments:], memory)

    def _values(self, base: Array, coefficients: Array) -> Callable[[], Array]:
        return functools.cache(lambda: base + self.space.prolong(coefficients))
