"""All that DOLFINx's NonlinearProblem takes and offers, and what goes wrong."""

import contextlib
import gc
import signal
import time
import weakref

from petsc4py import PETSc

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from nonlinear_cases import DIRECT, ball, diffusion, side, square
from support import close, quiet

import felod_dolfinx as felod

ZONE = ball(0.06)
BOTH = pytest.mark.parametrize("options", [{}, {"fine_region": ZONE}], ids=["whole", "local"])


def softening(**values):
    return diffusion(square(48), ZONE, **{"softening": 20, "f": 9, "right": 1} | values)


@pytest.fixture(scope="module")
def exact():
    return softening().theirs().solve().x.array


@BOTH
def test_the_objects_are_those_of_dolfinx(options):
    case = softening()
    problem = case.ours(petsc_options=DIRECT, petsc_options_prefix="mine_", **options)
    norms = []
    problem.solver.setMonitor(lambda _, step, norm: norms.append(norm))
    assert problem.solve() is case.u is problem.u
    assert problem.solver.getOptionsPrefix() == "mine_"
    assert problem.solver.getConvergedReason() > 0
    assert 2 < problem.solver.getIterationNumber() == problem.iterations <= len(norms)
    assert np.array_equal(problem.x.array, case.u.x.array)
    residual = dolfinx.fem.assemble_vector(problem.F).array
    for condition in case.bcs:
        residual[condition.dof_indices()[0]] = 0.0
    assert np.allclose(problem.b.array, residual, atol=1e-13)
    tangent = dolfinx.fem.assemble_matrix(problem.J, bcs=case.bcs).to_dense()
    close(problem.A.convert("dense", PETSc.Mat()).getDenseArray(), tangent, 1e-3)
    assert problem.P_mat is problem.preconditioner is None
    assert not [key for key in PETSc.Options().getAll() if key.startswith("mine_")]
    gone = weakref.ref(problem._whole)
    del problem
    gc.collect()
    assert gone() is None


@BOTH
@pytest.mark.parametrize(
    "given",
    [
        {"snes_rtol": 0.3},
        {"snes_atol": 1e3},
        {"snes_linesearch_type": "cp", "snes_error_if_not_converged": True},
        {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-3},
    ],
)
def test_no_option_leaves_the_result_unchecked(exact, options, given):
    case = softening()
    problem = case.ours(petsc_options=given, **options)
    problem.solve()
    assert problem.settings["solver"] == ("local" if options else "whole")
    assert case.error(exact) <= (problem.error + 1e-10 if options else 1e-3)


@BOTH
def test_compiled_forms_and_a_tangent_of_ones_own(exact, options):
    case = softening()
    F, J = dolfinx.fem.form([case.F, ufl.derivative(case.F, case.u)])
    felod.NonlinearProblem(F, case.u, bcs=case.bcs, J=J, **options).solve()
    assert case.error(exact) < 0.01
    case.u.x.array[:] = 0.0
    stiffer = ufl.replace(
        ufl.derivative(case.F, case.u), {case.data["softening"]: case.data["right"]}
    )
    case.ours(J=stiffer, petsc_options={"snes_max_it": 300}, **options).solve()
    assert case.error(exact) < 0.01


@BOTH
@pytest.mark.parametrize("fault", ["steps", "not finite", "no solution"])
def test_a_failure_leaves_u_and_the_problem_as_they_were(exact, options, fault):
    case = softening(f=1, right=0.1)
    problem = case.ours(petsc_options={"snes_error_if_not_converged": True}, **options)
    before = problem.solve().x.array.copy()
    case.set(f=9, right=1)
    if fault == "steps":
        problem.solver.setTolerances(max_it=1)
    else:
        case.set(**({"f": np.nan} if fault == "not finite" else {"softening": -50}))
    with pytest.raises(felod.SolverError, match="did not converge: DIVERGED.*norm was") as raised:
        problem.solve()
    assert np.array_equal(case.u.x.array, before)
    history = raised.value.history
    assert f"{history[-1]:.2e}" in str(raised.value)
    assert len(history) == 2 if fault == "steps" else len(history) >= 1

    case.set(f=9, softening=20)
    problem.solver.setTolerances(max_it=50)
    problem.solve()
    assert case.error(exact) < 0.01
    assert problem.settings["solver"] == ("local" if options else "whole")


@BOTH
@pytest.mark.parametrize("style", ["option", "call", "except"])
def test_a_loop_may_cut_its_steps(exact, options, style):
    case, cuts = softening(f=0, right=0), 0
    given = {"snes_max_it": 3} | (
        {"snes_error_if_not_converged": False} if style == "option" else {}
    )
    problem = case.ours(petsc_options=given, **options)
    if style == "call":
        problem.solver.setErrorIfNotConverged(False)
    done, step, good = 0.0, 1.0, case.u.x.array.copy()
    while done < 1:
        case.set(f=9 * (share := min(1, done + step)), right=share)
        with contextlib.suppress(*[PETSc.Error] * (style == "except")):
            problem.solve()
        if problem.solver.getConvergedReason() > 0:
            done, step, good = share, 1.5 * step, case.u.x.array.copy()
        else:
            assert (case.u.x.array == good).all() == (style == "except")
            case.u.x.array[:], step, cuts = good, step / 2, cuts + 1
    assert cuts > 0 and case.error(exact) < 1e-6


def test_a_solve_that_stalls_at_round_off_is_kept(exact):
    case = softening()
    problem = case.ours(petsc_options={"snes_rtol": 1e-30, "snes_stol": 0.0, "snes_max_it": 20})
    problem.solve()
    assert case.error(exact) < 1e-9 and problem.solver.getConvergedReason() > 0


@BOTH
@pytest.mark.parametrize("after", [0.0, 0.3, 0.6])
def test_ctrl_c_interrupts_and_the_next_solve_works(exact, options, after):
    case = softening()
    problem, start = case.ours(**options), time.process_time()
    problem.solve()
    case.u.x.array[:] = 0.0
    handler = signal.signal(signal.SIGPROF, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_PROF, 0.005 + after * min(0.05, time.process_time() - start))
        while True:
            problem.solve()
            case.u.x.array[:] = 0.0
    signal.signal(signal.SIGPROF, handler)
    problem.solve()
    assert case.error(exact) < 1e-6


@BOTH
def test_the_ksp_solves_the_adjoint(options):
    case = softening(rising=5)
    problem = case.ours(**options)
    for f in (5, 9):
        case.set(f=f)
        problem.solve()
        load, found = problem.b.duplicate(), problem.x.duplicate()
        load.array[:] = np.random.default_rng(0).normal(size=load.size)
        problem.solver.getKSP().solveTranspose(load, found)
        tangent = dolfinx.fem.assemble_matrix(problem.J, bcs=case.bcs).to_scipy().tocsc()
        close(found.array, scipy.sparse.linalg.spsolve(tangent.T, load.array), 1e-4)
        assert problem.settings["solver"] == ("local" if options else "whole")


def test_bounds_and_callbacks_keep_the_whole_mesh():
    case = softening(right=0)
    problem = case.ours(fine_region=ZONE, petsc_options={"snes_type": "vinewtonrsls"})
    bounds = [problem.x.duplicate() for _ in range(2)]
    bounds[0].set(-1.0), bounds[1].set(0.5)
    problem.solver.setVariableBounds(*bounds)
    assert problem.solve().x.array.max() == 0.5
    assert problem.error is None and "vinewtonrsls" in problem.settings["reason"]

    problem, calls = softening().ours(fine_region=ZONE), []
    problem.solver.setUpdate(lambda _, step: calls.append(step))
    problem.solve()
    assert calls and "callbacks" in problem.settings["reason"]


@quiet
@pytest.mark.long
@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_mixed_and_blocked_problems(kind):
    mesh, found = square(8), []
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    for make in (dolfinx.fem.petsc.NonlinearProblem, felod.NonlinearProblem):
        if kind == "mixed":
            space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([scalar] * 2))
            u = dolfinx.fem.Function(space)
            (p, q), (v, w), functions = ufl.split(u), ufl.TestFunctions(space), [u]
            bcs = [side(space, 0, 1.0, 0)]
        else:
            spaces = [dolfinx.fem.functionspace(mesh, scalar) for _ in range(2)]
            p, q = u = functions = [dolfinx.fem.Function(each) for each in spaces]
            (v, w), bcs = map(ufl.TestFunction, spaces), [side(spaces[0], 0, 1.0)]
        first = ((1 + q**2) * ufl.inner(ufl.grad(p), ufl.grad(v)) - v) * ufl.dx
        second = (ufl.inner(ufl.grad(q), ufl.grad(w)) + (q - p) * w) * ufl.dx
        given = {"petsc_options": DIRECT, "petsc_options_prefix": f"{kind}_", "bcs": bcs}
        if kind == "mixed":
            problem = make(first + second, u, **given)
        else:
            problem = make([first, second], u, kind=kind, **given)
        problem.solve()
        found.append(np.concatenate([each.x.array for each in functions]))
    close(*found, 1e-7)
    assert problem.error < 1e-6 and problem.settings["solver"] == "whole"
    if kind == "mixed":
        with pytest.warns(felod.FelodWarning, match="whole mesh, as the form J is mixed"):
            felod.NonlinearProblem(first + second, u, bcs=bcs, fine_region=ZONE)


@BOTH
def test_a_misspelt_option_gives_a_warning(options):
    with pytest.warns(felod.FelodWarning, match="options: snes_rtoll\\. "):
        given = DIRECT | {"snes_rtoll": 1e-9, "mat_mumps_icntl_14": 50}
        softening().ours(petsc_options=given, **options).solve()


def test_bad_input_is_named():
    case, other = softening(), softening()
    F, u = case.F, case.u
    for cause, arguments, options in [
        ("u must be the Function", (F, u.function_space), {}),
        ("F must be a linear UFL form", (case.energy, u), {}),
        ("F must be a linear UFL form", (ufl.derivative(F, u), u), {}),
        ("F does not depend on u", (F, u.copy()), {}),
        ("Give J too", (dolfinx.fem.form(F), u), {}),
        ("both have blocks", ([F], u), {}),
        ("J must be a bilinear", (F, u), {"J": F}),
        ("belongs to another space", (F, u), {"bcs": other.bcs}),
        ("tolerance must be", (F, u), {"tolerance": 2}),
        ("layers must be", (F, u), {"layers": 0}),
        ("coarse", (F, u), {"coarse": (0, 3)}),
        ("one boolean for each point", (F, u), {"fine_region": lambda x: x[0]}),
        ("Cell indices must be", (F, u), {"fine_region": [10**6]}),
    ]:
        with pytest.raises(felod.InputError, match=cause):
            felod.NonlinearProblem(*arguments, **options)
