"""A finite volume problem in time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.volumes.solution import VolumeSolution, probe_nodes
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.solve.volume_solver import VolumeSolver
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.history import Closer
from felod_dolfinx.stepping.schedule import Schedule


class VolumeEvolution:
    """The `Evolution` of a solver; the arguments are those of `solve_transient`. Collective."""

    def __init__(
        self,
        solver: VolumeSolver,
        times: Any,
        capacity: Any,
        initial: Any,
        schedule: Iterable[Mapping[str, Any]],
        probes: Iterable[Any],
    ) -> None:
        self._solver, problem, model = solver, solver.problem, solver.model
        self.levels, self.tolerance, network = solver.levels, solver.tolerance, problem.network
        capacities = network.on_nodes(problem.on_cells(capacity, "capacity"))
        if (least := capacities[: len(network.cells)].min()) <= 0:
            raise InputError(f"The capacity must be positive, but falls to {least:g}.")
        self._mass = model.operator(capacities * network.volumes, linked=False)
        start = network.on_nodes(problem.on_cells(initial, "initial value"))
        start[len(network.cells) :] = [start[network.node_of[b.cells[0]]] for b in network.bores]
        self.initial = model.values_of(start)[:, None]
        self._schedule = Schedule(model.comm, problem.wells, times, schedule, model.data, None)
        rows = probe_nodes(problem, probes) - model.dofs.first
        own = np.flatnonzero((rows >= 0) & (rows < model.dofs.owned))
        entries = np.ones(len(own)), (rows[own], own)
        self._probes = scipy.sparse.csc_array(entries, (model.dofs.size, len(rows)))

    def stepper(self, options: SolverOptions) -> GalerkinStepper:
        """Set up the steps on the basis."""
        probes = np.empty((self._probes.shape[1], 0)), self._probes
        return GalerkinStepper(
            self._solver.engine, self._schedule, self._mass, None, probes, options
        )

    def solution(
        self, stepper: GalerkinStepper, before: Moment, moment: Moment, closer: Closer
    ) -> VolumeSolution:
        """Return a moment with its water balance."""
        values, schedule = moment.values(), self._schedule
        stored = self._mass @ (values - before.values()) / schedule.lengths[moment.step]
        controls = schedule.controls(moment.step)
        return self._solver.solution(
            values, schedule.own, controls, moment.flow, stored, closer if self.levels else None
        )
