"""Time stepping for c ∂u/∂t - ∇·(A∇u) = f."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from felod_dolfinx.linalg.options import Options, petsc_options_of
from felod_dolfinx.models.form.evolution import FormEvolution
from felod_dolfinx.models.volumes.evolution import VolumeEvolution
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_whole
from felod_dolfinx.solve.linear_problem import LinearProblem
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.solve.volume_solver import VolumeSolver
from felod_dolfinx.stepping.diffusion import DiffusionEvolution, InTime
from felod_dolfinx.stepping.history import Evolution, History, evolve


def solve_transient(
    solver: Solver | LinearProblem | VolumeSolver,
    times: Any,
    *,
    capacity: Any = 1.0,
    initial: Any = 0.0,
    schedule: Iterable[Mapping[str, Any]] = (),
    source: InTime | None = None,
    boundary: Mapping[str, InTime] | None = None,
    update: Callable[[float], None] | None = None,
    probes: Iterable[Any] = (),
    fine_steps: bool = True,
    observer: Callable[[float, Any], None] | None = None,
    observe_every: int = 1,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> History:
    """Step from t = 0 by backward Euler, with any solver that has a basis, or a `LinearProblem`.

    Args:
        solver: Gives the problem and the basis. With a `tolerance`, every step is iterated to it.
        times: The ends of the steps. Each change of the step's length costs a factorisation.
        capacity: c, in any form that a source may have. For a `LinearProblem`: a number, a UFL
            expression, or the whole bilinear form of the mass.
        initial: u at t = 0: a number, a function of x or a Function.
        schedule: Changes of the wells' controls, as dicts with a "start" and with "rates" or
            "pressures" as for `solve`. A step is cut in two at a start within it.
        source: A function of (x, t) in place of the problem's source.
        boundary: Such functions in place of the values or fluxes of boundary parts, by name.
        update: For a `LinearProblem`, in place of those two: called with each step's end, to set
            the constants and functions in L and in the Dirichlet conditions.
        probes: Points at which to record the solution.
        fine_steps: Check that the multiscale space can follow, and take fine steps where it cannot,
            as after sudden changes. False keeps to that space, whatever the error.
        observer: Called as ``observer(time, solution)`` on every rank, as to write a time series.
        observe_every: It is called after every so many of the `times`, and after the last.
        petsc_options: Options of the steps' KSP, which is the ``coarse_`` one.
        petsc_options_prefix: As for `FELOD`.

    Note:
        Collective.
    """
    require_whole("observe_every", observe_every, 1)
    evolution: Evolution
    with one_blas_thread():
        if isinstance(solver, LinearProblem):
            if source is not None or boundary is not None:
                raise InputError(
                    "A LinearProblem has no source or boundary apart from L. Use update."
                )
            evolution = FormEvolution(solver, times, capacity, initial, schedule, probes, update)
            comm = solver.engine.model.comm
        elif isinstance(solver, VolumeSolver):
            if source or boundary or update:
                raise InputError("With finite volumes, only the wells' controls may vary in time.")
            evolution = VolumeEvolution(solver, times, capacity, initial, schedule, probes)
            comm = solver.problem.comm
        else:
            if update is not None:
                raise InputError("update is for a LinearProblem. Give source or boundary instead.")
            evolution = DiffusionEvolution(
                solver, times, capacity, initial, schedule, probes, source, boundary
            )
            comm = solver.problem.mesh.comm
        with petsc_options_of(comm, petsc_options, petsc_options_prefix) as options:
            history = evolve(evolution, options.of("coarse"), fine_steps, observer, observe_every)
    if isinstance(solver, LinearProblem):  # a probe has the components of the space
        shape = len(history.times), history.probes.shape[1] // solver.u.function_space.dofmap.bs
        return dataclasses.replace(
            history, probes=history.probes.reshape(*shape, *solver.u.ufl_shape)
        )
    return history
