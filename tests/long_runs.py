"""Run in processes of their own by test_faults.py, since a failure here aborts MPI."""

import gc
import resource
import sys

from mpi4py import MPI

import dolfinx
import form_cases
import nonlinear_cases
import ufl
from support import box, rough

import felod_dolfinx as felod
from felod_dolfinx.forms.newton.local import LocalNewton
from felod_dolfinx.linalg import ksp

ZONE = nonlinear_cases.ball(0.1)
WELLS = [felod.Well("w", (0.5, 0.5), 1e-3, rate=1.0)]


def make_problem(cells, refinement):
    mesh = felod.TwoScaleMesh(
        box([cells, cells], comm=MPI.COMM_WORLD), refinement, felod.around(WELLS, layers=0)
    )
    return felod.DiffusionProblem(mesh, rough, 1.0, wells=WELLS)


def free_communicators():
    made = []
    try:
        while len(made) < 3000:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def many_solvers():
    marks = []
    for count in range(301):
        problem = make_problem(4, 8)
        solution = felod.FELOD(problem).solve()
        assert solution.u.x.array.max() > 0
        if MPI.COMM_WORLD.rank == 0:  # the ranks need not drop a solver at the same time
            del solution
        if count % 10 == 0:
            assert felod.solve_reference(problem).u.x.array.max() > 0
        if count in (50, 300):
            gc.collect()
            marks.append((free_communicators(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    assert marks[1][0] >= marks[0][0] - 20, marks
    assert marks[1][1] < 1.1 * marks[0][1], marks


def many_patches():
    problem = make_problem(33, 2)
    solvers = [
        felod.FELOD(problem, preset="paper", layers=1, patch_solver=kind)
        for kind in ("submesh", "condensed")
    ]
    assert solvers[0].patches_solved > 2048
    assert felod.relative_errors(solvers[0].solve(), solvers[1].solve()).energy < 1e-9


def many_forms():
    """The ranks drop each problem at different times, and more of them than MPI has contexts."""
    held = []
    for _ in range(2200):
        case = form_cases.poisson(box([2, 2], comm=MPI.COMM_WORLD))
        problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs)
        problem.solve()
        held = [*held, problem][-1 - 3 * MPI.COMM_WORLD.rank :]


def many_nonlinear_problems():
    """A new problem each time, and then other fixed unknowns each time."""
    LocalNewton._is_spent = False
    case = nonlinear_cases.diffusion(box([10, 10], comm=MPI.COMM_WORLD), ZONE, softening=2, f=1)
    case.F, conditions = dolfinx.fem.form(form := case.F), case.bcs.copy()
    tangent = dolfinx.fem.form(ufl.derivative(form, case.u))
    for is_new in (True, False):
        marks = []
        for count in range(1001):
            if is_new:
                problem, case.u.x.array[:] = case.ours(J=tangent, fine_region=ZONE), 0.0
            case.bcs[:] = conditions[: 1 + count % 2]
            problem.solve()
            assert problem.settings["solver"] == "local", problem.settings
            if count in (200, 1000):
                gc.collect()
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                marks.append((free_communicators(), peak))
        assert marks[1][0] >= marks[0][0] - 20 and marks[1][1] < 1.05 * marks[0][1], marks


def no_mumps():
    problem = make_problem(6, 4)
    kinds = [{}, {"patch_solver": "submesh"}, {"layers": "ideal"}, {"preset": "paper"}]
    expected = [felod.FELOD(problem, **options).solve() for options in kinds]
    ksp.has_mumps = lambda: False
    for options, solution in zip(kinds, expected, strict=True):
        assert (
            felod.relative_errors(felod.FELOD(problem, **options).solve(), solution).energy < 1e-8
        )
    case = form_cases.poisson(box([9, 9], comm=MPI.COMM_WORLD))
    found = felod.LinearProblem(case.a, case.L, bcs=case.bcs).solve()
    assert form_cases.energy_error(case.a, found, form_cases.by_dolfinx(case)) < 1e-9


globals()[sys.argv[1]]()
