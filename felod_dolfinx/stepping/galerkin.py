"""Backward Euler steps on a basis B.

With u = g + B c, where g carries the boundary data, a step of length τ solves

    Bᵀ (A + M/τ) B c = Bᵀ (ℓ - A g + M (u_before - g)/τ + S q)

for the coefficients c, together with the wells' equations for their segments' rates q.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.multigrid import multigrid_solver
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.enriched import for_steps
from felod_dolfinx.models.ipcdg.wells.delay import DelayedNearField, NoNearField, Observer
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges, total
from felod_dolfinx.solve.engine import BLOCK, GalerkinEngine
from felod_dolfinx.stepping.schedule import Data, Schedule
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Plumbing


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
    """

    step: int
    values: Callable[[], Array]
    flow: Flow
    probes: Array
    memory: Array
    iterations: int = 0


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
    """

    length: float
    solver: LinearSolver
    responses: Array
    sampled: Array
    near_fields: Array
    coupling: Coupling


class GalerkinStepper:
    """Takes steps on an engine's basis. The constructor and all methods are collective.

    Args:
        engine: The basis.
        schedule: The steps.
        mass: M.
        capacities: c on the owned fine cells, for the wells' near fields if they have any.
        probes: Rows of coordinates, and their weights on the local unknowns as sparse columns.
        options: Those of the KSP.
    """

    def __init__(
        self,
        engine: GalerkinEngine,
        schedule: Schedule,
        mass: Operator,
        capacities: Array | None,
        probes: tuple[Array, Any],
        options: SolverOptions,
    ) -> None:
        engine = for_steps(engine, mass, np.asarray(schedule.lengths))
        self.engine, self.schedule, self._options = engine, schedule, options
        self.model, self.wells = engine.model, engine.wells
        self.mass = mass
        self.delay = (
            NoNearField(self.wells)
            if capacities is None
            else DelayedNearField(self.wells, capacities)
        )
        self.observer: Observer = self.delay.at_bores_and(probes[0])
        self.sampled = scipy.sparse.hstack([self.wells.loads, probes[1]], format="csc")
        self._stiffness, self._mass = engine.stiffness_rows(), engine.volume_rows(self.mass)
        used = np.unique(self._mass.indices)
        self._halo = Halo(self.model.comm, rank_ranges(self.model.comm, self._mass.shape[0]), used)
        self._local_mass = self._mass[:, used]
        known = getattr(engine, "restricted_wells", np.empty((self._mass.shape[0], 0)))
        chunks = range(known.shape[1], self.sampled.shape[1], BLOCK)
        parts = [engine.restrict(self.sampled[:, i : i + BLOCK].toarray()) for i in chunks]
        self._sampler = np.hstack([known, *parts])
        self._matrices: list[StepMatrix] = []

    def matrix(self, length: float) -> StepMatrix:
        """Return the factorisation for a step's length. The latest two are kept."""
        for known in self._matrices:
            if abs(length - known.length) <= 1e-9 * length:
                return known
        model, segments = self.model, len(self.wells.well_of)
        del self._matrices[:-1]
        rows = petsc_matrix(model.comm, self._stiffness + self._mass / length)
        name, options = "a time step", self._options
        if getattr(self.engine, "iterates", False):
            solver = multigrid_solver(rows, name=name, options=options, twins=model.twins)
        else:
            solver = LinearSolver(rows, name=name, options=options, definite=model.definite)
        responses = solver.solve(self._sampler[:, :segments])
        sampled, near = (
            total(model.comm, self._sampler.T @ responses),
            self.observer.matrix(length),
        )
        coupling = Coupling(
            self.wells, Plumbing(self.wells, None), sampled[:segments], near[:segments]
        )
        self._matrices.append(StepMatrix(length, solver, responses, sampled, near, coupling))
        return self._matrices[-1]

    def solve(
        self, matrix: StepMatrix, rhs: Array, offset: Array, controls: Controls
    ) -> tuple[Array, Flow, Array]:
        """Return c, the wells' flow, and `offset` plus the values at segments and probes."""
        free = matrix.solver.solve(rhs)
        samples = offset + total(self.model.comm, self._sampler.T @ free)[:, 0]
        flow = matrix.coupling.flow(controls, samples)
        samples += (matrix.sampled + matrix.near_fields) @ flow.rates
        return free + matrix.responses @ flow.rates[:, None], flow, samples

    def steps(self, start: Moment, stop: int, base: Array, data: Data) -> Iterator[Moment]:
        """Step on from a moment, with g = `base`, up to `stop` or until the data changes."""
        engine, schedule, segments = self.engine, self.schedule, len(self.wells.well_of)
        loads = [
            data.load - self.model.sealed.stiffness @ base,
            self.mass @ (start.values() - base),
        ]
        constant, stored = np.hsplit(engine.restrict(np.hstack(loads)), 2)
        offset, memory = total(self.model.comm, self.sampled.T @ base)[:, 0], start.memory
        for step in range(start.step + 1, stop):
            if step > start.step + 1 and schedule.data(step) is not data:
                return
            matrix = self.matrix(schedule.lengths[step])
            coefficients, flow, samples = self.solve(
                matrix,
                constant + stored / matrix.length,
                offset + self.observer.remembered(memory, matrix.length),
                schedule.controls(step),
            )
            stored = self._local_mass @ self._halo.fetch(coefficients)
            memory = self.delay.advanced(memory, flow.rates, matrix.length)
            yield Moment(step, self._values(base, coefficients), flow, samples[segments:], memory)

    def _values(self, base: Array, coefficients: Array) -> Callable[[], Array]:
        return functools.cache(lambda: base + self.engine.expand(coefficients))
