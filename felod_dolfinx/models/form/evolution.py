"""A user's form in time: m(∂u/∂t, v) + a(u, v) = L(v)."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.iteration import SteadyLevels
from felod_dolfinx.models.form.solution import FormSolution
from felod_dolfinx.problem.functions import cells_at
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, require_point
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, total
from felod_dolfinx.solve.linear_problem import LinearProblem
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.history import Closer
from felod_dolfinx.stepping.schedule import Data, Schedule


class FormEvolution:
    """The `Evolution` of a problem; the arguments are those of `solve_transient`. Collective."""

    def __init__(
        self,
        problem: LinearProblem,
        times: Any,
        capacity: Any,
        initial: Any,
        schedule: Iterable[Mapping[str, Any]],
        probes: Iterable[Any],
        update: Callable[[float], None] | None,
    ) -> None:
        self._problem, self._engine, self._update = problem, problem.engine, update
        space, dofs = problem.u.function_space, self._engine.model.dofs
        self.levels: SteadyLevels | None = problem.levels
        self.tolerance, self._mass = problem.tolerance, problem.mass(capacity)
        self.initial = _initial_values(space, dofs, initial)
        self._probes = _probe_loads(space, dofs, probes)
        self._schedule = Schedule(
            dofs.comm, (), times, schedule, problem.present_data(), update and self._data_at
        )

    def _data_at(self, _middle: float, end: float) -> Data:
        assert self._update is not None
        self._update(end)
        if self._problem.engine is not self._engine:
            raise InputError("update has changed the form a. Step with solve() for that.")
        return self._problem.present_data()

    def stepper(self, options: SolverOptions) -> GalerkinStepper:
        """Set up the steps on the basis."""
        probes = np.empty((self._probes.shape[1], 0)), self._probes
        return GalerkinStepper(self._engine, self._schedule, self._mass, None, probes, options)

    def solution(
        self, stepper: GalerkinStepper, before: Moment, moment: Moment, closer: Closer
    ) -> FormSolution:
        """Return a moment with a new function."""
        values = moment.values()
        return FormSolution(
            self._problem.new_function(values[:, 0], "u"), self._engine, values, closer
        )


def _initial_values(space: Any, dofs: LocalIndex, initial: Any) -> Array:
    function = dolfinx.fem.Function(space)
    with on_all_ranks(dofs.comm):
        if isinstance(initial, numbers.Real):
            function.x.array[:] = initial
        elif (
            not callable(initial)
            or getattr(initial, "function_space", space).mesh is not space.mesh
        ):
            raise InputError(
                "initial must be a number, a function of x, or a Function on the mesh."
            )
        else:
            function.interpolate(initial)
        if not np.isfinite(function.x.array).all():
            raise InputError("The initial value is not finite. Correct it.")
    return dofs.with_ghosts(function.x.array[: dofs.owned, None].copy())


def _probe_loads(space: Any, dofs: LocalIndex, probes: Iterable[Any]) -> Any:
    """Return the sparse columns that take this rank's part of each component at points."""
    geometry, size = space.mesh.geometry, space.dofmap.bs
    points = np.array([require_point("A probe", p, (geometry.dim,)) for p in probes]).reshape(
        -1, geometry.dim
    )
    found, cells = cells_at(space.mesh, np.pad(points, ((0, 0), (0, 3 - geometry.dim))))
    finders = total(dofs.comm, np.bincount(found, minlength=len(points)))
    if not finders.all():
        raise InputError(
            f"The probe at {place(points[finders.argmin()])} is outside the domain. Move it."
        )
    loads = scipy.sparse.lil_array((dofs.size, len(points) * size))
    for probe, cell in zip(found, cells, strict=True):
        corners = np.ascontiguousarray(geometry.x[geometry.dofmaps[0][cell], : geometry.dim])
        reference = geometry.cmaps[0].pull_back(points[[probe]], corners)
        weights = space.element.basix_element.tabulate(0, reference)[0, 0, :, 0] / finders[probe]
        for component in range(size):
            loads[space.dofmap.list[cell] * size + component, probe * size + component] = weights
    return loads.tocsc()
