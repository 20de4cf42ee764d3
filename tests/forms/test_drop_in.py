"""All that DOLFINx's LinearProblem takes and offers, beside that class itself."""

import gc
import warnings
import weakref

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import form_cases as cases
import numpy as np
import pytest
import scripts
import ufl
from dolfinx import fem
from form_cases import by_dolfinx
from hard_forms import errors_of
from scripts import MUMPS
from support import box, close, launch, quiet

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs

Theirs = dolfinx.fem.petsc.LinearProblem
both_solvers = pytest.mark.parametrize(
    "options", [{}, {"coarse": (8, 8), "tolerance": 1e-9}], ids=["auto", "multiscale"]
)


@pytest.fixture
def case():
    found = cases.poisson(box([24, 24]), value=lambda x: 1 + x[1])
    found.v, found.u = found.a.arguments()
    found.space = found.u.ufl_function_space()
    found.mesh, (found.k,) = found.space.mesh, found.a.coefficients()
    return found


def ours(case, **options):
    return felod.LinearProblem(case.a, case.L, **{"bcs": case.bcs} | options)


def agrees(problem, case, tolerance=1e-7):
    close(problem.solve().x.array, by_dolfinx(case).x.array, tolerance)


@pytest.mark.parametrize(
    ("options", "solver", "method"),
    [
        ({}, "fine", "factor"),
        (MUMPS, "fine", "factor"),
        ({"solver": "fine", "coarse": (4, 4), "layers": 1}, "fine", "factor"),
        ({"solver": "multiscale"}, "multiscale", "iterated"),
        ({"coarse": (8, 8)}, "multiscale", "iterated"),
        ({"fine_region": cases.left}, "multiscale", "iterated"),
        ({"layers": 1, "tolerance": 0.01}, "multiscale", "iterated"),
        ({"layers": 1}, "multiscale", "plain"),
    ],
)
def test_arguments_choose_the_solver(case, options, solver, method):
    problem = ours(case, **options)
    error, _ = errors_of(case, problem.solve())
    assert (problem.settings["solver"], problem.settings["method"]) == (solver, method)
    assert problem.settings["reason"]
    assert problem.solver.getConvergedReason() > 0
    assert (problem.patches_solved > 0) == (solver == "multiscale")
    if method == "plain":
        assert (problem.error, problem.iterations) == (None, 0)
    elif method == "factor":
        assert problem.error == 0.0 and error < 1e-11
    else:
        assert error <= max(problem.error, 1e-11) <= 0.01


@both_solvers
def test_compiled_forms_and_the_other_arguments(case, options):
    holder = fem.Function(fem.functionspace(case.mesh, ("P", 1)))  # a twin of the form's space
    given = {"P": case.a, "kind": "aij", "entity_maps": [], "petsc_options_prefix": "heat-2d."}
    compiled = fem.form(case.a), fem.form(case.L)
    own = fem.Function(case.space)
    for forms, u in (((case.a, case.L), holder), (compiled, own)):
        problem = felod.LinearProblem(*forms, u=u, bcs=case.bcs, **given, **options)
        agrees(problem, case)
        assert problem.u is u
    assert (problem.a, problem.L) == compiled
    with pytest.raises(felod.InputError, match="compiled forms, give the Function u"):
        felod.LinearProblem(*compiled, **options)


@both_solvers
@pytest.mark.parametrize("is_early", [False, True])
def test_petsc_objects_are_those_of_dolfinx(case, options, is_early):
    theirs = Theirs(case.a, case.L, bcs=case.bcs, P=case.a, **MUMPS)
    problem = ours(case, P=case.a, **MUMPS, **options)
    matrix = problem.A if is_early else None
    for each in (theirs, problem):
        each.solve()
    assert matrix is None or matrix is problem.A
    for name in ("A", "P_mat"):
        assert getattr(problem, name).equal(getattr(theirs, name))
    close(problem.b.array, theirs.b.array, 1e-14)
    close(problem.x.array, theirs.x.array, 1e-7)
    assert problem.A.getOptionsPrefix() == theirs.A.getOptionsPrefix()
    assert isinstance(problem.preconditioner, fem.Form)


@pytest.mark.parametrize("kind", ["baij", "dense"])
def test_kinds_of_matrix(case, kind):
    problem = ours(case, kind=kind)
    for case.k.x.array[:5] in (1.0, 7.0):
        agrees(problem, case)
    assert kind in problem.A.getType()


@both_solvers
def test_every_change_between_solves_counts(case, options):
    problem = ours(case, **options)
    agrees(problem, case)
    case.bcs.append(cases.fixed(case.space, lambda x: x[0] > 1 - 1e-9))
    agrees(problem, case)
    case.bcs[0].g.x.array[:] = -3.0
    agrees(problem, case)
    case.k.x.array[::3] *= 5
    agrees(problem, case)
    case.mesh.geometry.x[:, 1] **= 1.2
    agrees(problem, case)
    problem.A.scale(2.0)  # DOLFINx assembles over whatever a user leaves in A
    agrees(problem, case)
    problem.bcs = case.bcs = case.bcs[1:]
    agrees(problem, case)
    before = problem.u.x.array.copy()
    case.bcs.append("wall")
    with pytest.raises(felod.InputError, match="bcs must be"):
        problem.solve()
    assert (problem.u.x.array == before).all()


def test_the_factor_is_kept_and_serves_the_user_too(case):
    problem = ours(case, **MUMPS)
    problem.solve()
    state = problem.A.stateGet()
    case.bcs[:] = [cases.fixed(case.space, cases.left)]  # another condition on the same unknowns
    agrees(problem, case)
    assert problem.A.stateGet() == state
    assert problem.solver.getOptionsPrefix() == "script_"
    again = problem.x.duplicate()
    problem.solver.solve(problem.b, again)
    close(again.array, problem.u.x.array)


@both_solvers
def test_negated_equation(case, options):
    problem = felod.LinearProblem(-case.a, -case.L, bcs=case.bcs, **options)
    agrees(problem, case)
    assert problem.settings["solver"] != "dolfinx"
    assert felod.relative_errors(problem, by_dolfinx(case)).l2 < 1e-7
    with pytest.raises(felod.InputError, match="Negate"):
        felod.lowest_eigenpairs(problem, 1)


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-9}, {"layers": 9}])
def test_terms_that_vanish(case, options):
    dx, ds = ufl.dx(case.mesh), ufl.ds(case.mesh)
    a = case.a + case.u * case.v * ds + 0.0 * case.u * case.v * dx
    close(
        felod.LinearProblem(a, 0.0 * case.v * dx + 20 * case.v * ds, **options).solve().x.array,
        20 + np.zeros(625),
        1e-7,
    )
    for nothing in (0.0 * case.v * dx, ufl.ZeroBaseForm((case.v,))):
        assert not felod.LinearProblem(a, nothing, **options).solve().x.array.any()


@pytest.mark.long
def test_custom_element_in_the_multiscale_solver(case):
    space, u, v, _ = scripts.arguments(case.mesh, scripts.quadratic_element("values"))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    custom = cases.case(a, v * ufl.dx, [cases.fixed(space, cases.left)])
    problem = ours(custom, coarse=(8, 8))
    assert errors_of(custom, problem.solve())[0] <= problem.error <= 0.01
    assert problem.patches_solved > 1


@pytest.mark.long
@pytest.mark.parametrize("measure", ["vertex", "ridge"])
def test_terms_on_points_and_ridges_in_the_multiscale_solver(measure):
    found = cases.poisson(mesh := box([6, 6, 6]), where=None)
    v, u = found.a.arguments()
    dim = {"vertex": 0, "ridge": 1}[measure]
    wire = dolfinx.mesh.locate_entities(
        mesh, dim, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9
    )
    tags = dolfinx.mesh.meshtags(mesh, dim, wire, 1)
    found.a += 30 * u * v * ufl.Measure(measure, mesh, subdomain_data=tags)(1)
    agrees(ours(found, coarse=(3, 3, 3), layers=3), found, 1e-9)


def test_whatever_needs_the_basis_builds_it(case, tmp_path):
    problem = ours(case)
    problem.solve()
    assert felod.estimate_error(problem).energy == 0.0
    assert problem.dofs == {"fine": 600, "coarse": 0}
    assert problem.basis.getSize()[1] == ours(case, solver="multiscale").dofs["coarse"] > 0
    problem.save(tmp_path / "stage")
    loaded = felod.LinearProblem.load(tmp_path / "stage", case.a, case.L, bcs=case.bcs, layers=2)
    assert errors_of(case, loaded.solve())[0] < 0.02
    assert loaded.patches_solved == 0
    on_basis, exact = (
        felod.lowest_eigenpairs(each, 2)[0] for each in (problem, ours(case, solver="fine"))
    )
    assert (exact < on_basis).all() and (on_basis < 1.01 * exact).all()


def test_a_form_that_couples_no_cells_is_solved_exactly():
    _, u, v, x = scripts.arguments(box([40, 40]), ("DG", 1))
    projection = cases.case(u * v * ufl.dx, ufl.sin(9 * x[0]) * v * ufl.dx)
    for options in ({}, {"layers": 1}):
        agrees(problem := ours(projection, **options), projection)
    assert "couples no cells" in problem.settings["reason"]
    with pytest.raises(felod.InputError, match="couples no cells"):
        problem.basis  # noqa: B018


# Null spaces -------------------------------------------------------------------------------------


@pytest.fixture
def floating(case):
    case.bcs, case.L = [], (ufl.SpatialCoordinate(case.mesh)[0] - 0.5) * case.v * ufl.dx
    matrix = cases.matrix_of(case.a).convert("dense").getDenseArray()
    load = fem.assemble_vector(fem.form(case.L)).array
    case.expected = np.linalg.solve(matrix + 1.0, load)
    return case


@pytest.mark.parametrize(
    "options",
    [{}, {"tolerance": 1e-9}, {"petsc_options": {"ksp_type": "cg", "pc_type": "jacobi"}}, MUMPS],
)
@pytest.mark.parametrize("is_on_a", [False, True])
def test_null_space_as_an_argument_or_on_the_matrix(floating, options, is_on_a):
    constant = PETSc.NullSpace().create(constant=True, comm=cases.SELF)
    problem = ours(floating, nullspace=None if is_on_a else [np.ones(625)], **options)
    if is_on_a:
        problem.A.setNullSpace(constant)
    for factor in (1.0, 4.0):
        floating.k.x.array[:] *= factor
        close(factor * problem.solve().x.array, floating.expected, 1e-6)


def test_singular_form_and_wrong_null_space(floating):
    with pytest.warns(felod.FelodWarning, match="is singular"):
        found = ours(floating).solve().x.array
    close(found - found.mean(), floating.expected, 1e-6)
    with pytest.raises(felod.InputError, match="has energy"):
        ours(floating, nullspace=[np.arange(625.0)]).solve()
    floating.L = floating.v * ufl.dx
    with pytest.raises(felod.InputError, match="singular.*nullspace"):
        ours(floating).solve()
    with pytest.warns(felod.FelodWarning, match="does not balance"):
        ours(floating, nullspace=[np.ones(625)]).solve()


# A method that the user has chosen ---------------------------------------------------------------


@pytest.mark.parametrize(
    "given",
    [
        {"ksp_type": "cg", "pc_type": "gamg"},
        {"ksp_type": "gmres", "ksp_rtol": 0.1},
    ],
)
def test_given_iteration_is_kept_and_checked(case, given):
    problem = ours(case, petsc_options=given)
    assert errors_of(case, problem.solve())[0] < 1e-6
    assert 0 < problem.error < 1e-8
    assert problem.solver.getType() == given["ksp_type"]


def test_what_the_user_sets_on_the_ksp_holds(case):
    problem, norms = ours(case, **MUMPS), []
    assert problem.solver.pc.getType() == "lu"
    agrees(problem, case)
    problem.solver.setType("cg")
    problem.solver.pc.setType("icc")
    problem.solver.setMonitor(lambda _ksp, _step, norm: norms.append(norm))
    agrees(problem, case)
    assert problem.settings["method"] == "cg with icc" and len(norms) > 5


def test_the_preconditioner_is_made_from_p(case):
    given = {"P": case.a + 9 * case.u * case.v * ufl.dx, "bcs": case.bcs}
    given |= {"petsc_options": {"ksp_type": "cg", "pc_type": "lu"}, "petsc_options_prefix": "p_"}
    problem, theirs = (kind(case.a, case.L, **given) for kind in (felod.LinearProblem, Theirs))
    agrees(problem, case)
    theirs.solve()
    assert problem.solver.its == theirs.solver.its > 2


def test_a_lumped_projection_stays_lumped(case):
    step = ufl.conditional(ufl.SpatialCoordinate(case.mesh)[0] < 0.5, 1.0, 0.0)
    given = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
    forms = case.u * case.v * ufl.dx, step * case.v * ufl.dx
    problem, theirs = (
        kind(*forms, petsc_options=given, petsc_options_prefix="lumped_")
        for kind in (felod.LinearProblem, Theirs)
    )
    close(problem.solve().x.array, theirs.solve().x.array)
    assert problem.error is None


@pytest.mark.parametrize("pc", ["jacobi", "ilu"])
def test_one_step_of_a_preconditioner_is_dolfinxs_and_is_called_no_solution(case, pc):
    given = {"petsc_options": {"ksp_type": "preonly", "pc_type": pc}, "petsc_options_prefix": "o_"}
    problem, theirs = ours(case, **given), Theirs(case.a, case.L, bcs=case.bcs, **given)
    with pytest.warns(felod.FelodWarning, match="applied once"):
        close(problem.solve().x.array, theirs.solve().x.array)
    assert problem.error is None
    assert felod.estimate_error(problem, warn_above=-1).energy > 0.1


@pytest.mark.parametrize("package", [None, "mumps", "petsc"])
def test_a_named_direct_solver_holds_where_an_iteration_would_be_faster(case, package, monkeypatch):
    monkeypatch.setattr(costs.Costs, "pays", lambda *_: True)
    case.a, case.bcs = case.u * case.v * ufl.dx, []
    agrees(unnamed := ours(case), case)
    assert unnamed.settings["method"] == "jacobi"
    given = {"ksp_type": "preonly", "pc_type": "lu"}
    given |= {"pc_factor_mat_solver_type": package} if package else {}
    agrees(problem := ours(case, petsc_options=given), case, 1e-12)
    assert problem.solver.pc.getFactorSolverType() == (package or "mumps")
    assert problem.solver.pc.getFactorMatrix().getSize() == (625, 625) and problem.error == 0.0


ROUTES = {
    "factor": {},
    "multigrid": {"solver": "fine"},
    "compact": {"solver": "multiscale"},
    "elimination": {"fine_region": lambda x: np.hypot(*(x[:2] - 0.5)) < 0.2},
    "compact in a region": {"fine_region": lambda x: np.hypot(*(x[:2] - 0.5)) < 0.2},
    "iterated": {"coarse": (6, 6)},
    "plain": {"layers": 1},
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("unit", [1.0, -1e6])
def test_the_ksp_solves_adjoints_on_every_route(case, route, unit, monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    monkeypatch.setattr(costs.Costs, "affordable_steps", lambda *_: 150 * (route == "multigrid"))
    monkeypatch.setattr(costs.Costs, "elimination_pays", route == "elimination")
    case.a = fem.Constant(case.mesh, unit) * case.a
    problem, rng = ours(case, **ROUTES[route]), np.random.default_rng(0)
    middle = np.hypot(*(case.k.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).T) < 0.1
    problem.solve()
    for _ in range(2):
        case.k.x.array[middle] *= 7
        problem.solve()
        assert problem.settings["method"] == route.split()[0]
        theirs = dolfinx.fem.petsc.assemble_matrix(fem.form(case.a), bcs=case.bcs)
        theirs.assemble()
        load, found = theirs.createVecs()
        load.array[:] = rng.normal(size=625)
        load.array[case.bcs[0].dof_indices()[0]] /= unit
        expected = np.linalg.solve(theirs.convert("dense").getDenseArray().T, load.array)
        for solve in (problem.solver.solve, problem.solver.solveTranspose):
            found.set(0.0)
            solve(load, found)
            close(found.array, expected, 1e-6)


@both_solvers
def test_a_subclass_reads_dolfinxs_private_names(case, options):
    class InSteps(felod.LinearProblem):
        def solve_in_steps(self):
            dolfinx.fem.petsc.assemble_matrix(self._A, self._a, bcs=self.bcs)
            self._A.assemble()
            dolfinx.fem.petsc.assemble_vector(self._b, self._L)
            dolfinx.fem.petsc.apply_lifting(self._b, [self._a], [self.bcs])
            dolfinx.fem.petsc.set_bc(self._b, self.bcs)
            self._solver.solve(self._b, self._x)
            return self._x.array

    problem = InSteps(case.a, case.L, bcs=case.bcs, **MUMPS, **options)
    close(problem.solve_in_steps(), by_dolfinx(case).x.array, 1e-8)


@pytest.mark.parametrize("method", ["gmres", "preonly"])
def test_a_reused_factor_is_reused(case, method):
    given = {"ksp_type": method, "pc_type": "lu", "ksp_reuse_preconditioner": True}
    given |= {"ksp_rtol": 1e-12} if method == "gmres" else {}
    problem, theirs = (
        kind(case.a, case.L, bcs=case.bcs, petsc_options=given, petsc_options_prefix=method)
        for kind in (felod.LinearProblem, Theirs)
    )
    for _ in range(2):
        close(problem.solve().x.array, theirs.solve().x.array, 1e-7)
        assert problem.solver.its == theirs.solver.its
        case.k.x.array[::2] *= 1.5


def test_a_form_cannot_be_assigned(case):
    for name in ("a", "L", "preconditioner"):
        with pytest.raises(AttributeError):
            setattr(ours(case), name, fem.form(case.L))


def test_given_iteration_that_fails(case):
    given = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with pytest.warns(felod.FelodWarning, match="DIVERGED.*factorisation has taken its place"):
        agrees(ours(case, petsc_options=given), case)
    for more in ({"ksp_error_if_not_converged": True}, {"pc_type": "unheard_of"}):
        with pytest.raises(felod.SolverError, match="fine problem"):
            ours(case, petsc_options=given | more).solve()
    with pytest.warns(felod.FelodWarning, match="No solver used.*pc_tpye"):
        ours(case, petsc_options={"pc_tpye": "lu"}).solve()


# Problems outside the method ---------------------------------------------------------------------


def test_a_form_may_leave_the_method_between_solves(case):
    wind, wave = (fem.Constant(case.mesh, 0.0) for _ in range(2))
    case.a += (wind * case.u.dx(0) - wave * case.u) * case.v * ufl.dx
    problem = ours(case, **MUMPS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for wind.value, wave.value in ((0, 0), (0, 9), (0, 1e4), (0, 1), (1e-5, 0), (4, 0)):
            agrees(problem, case)
            is_outside = wind.value > 0 or wave.value > 1
            assert problem.settings["solver"] == ("dolfinx" if is_outside else "fine")
    first, second = (str(each.message) for each in caught)
    assert "not positive definite" in first and "not symmetric" in second
    assert caught[0].filename == __file__


@quiet
def test_dolfinx_solver_that_fails_is_an_error(case):
    units = fem.Constant(case.mesh, 1e-12)  # beside which the fixed values are large
    case.a, case.L = units * (case.a + case.u.dx(0) * case.v * ufl.dx), units * case.L
    problem = ours(case, petsc_options={"ksp_type": "gmres", "ksp_max_it": 2})
    with pytest.raises(felod.SolverError, match="did not converge"):
        problem.solve()
    assert not problem.u.x.array.any()


@quiet
@pytest.mark.parametrize("is_own", [False, True])
def test_an_enclosed_flow_is_solved_unless_it_leaks(is_own):
    mesh = box([10, 10])
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    both, x = fem.functionspace(mesh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(mesh)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    # The flow of the stream function exp(x) sin(2y), which has -Δu = 3u and no pressure.
    stream = ufl.exp(x[0]) * ufl.sin(2 * x[1])
    exact, space = ufl.as_vector([stream.dx(1), -stream.dx(0)]), both.sub(0).collapse()[0]
    given = fem.Function(space)
    given.interpolate(fem.Expression(exact, space.element.interpolation_points))
    rim = fem.locate_dofs_geometrical(
        (both.sub(0), space), lambda x: np.minimum(x, 1 - x)[:2].min(axis=0) < 1e-9
    )
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    bcs = [fem.dirichletbc(given, rim, both.sub(0))]
    problem = felod.LinearProblem(a, ufl.inner(3 * exact, v) * ufl.dx, bcs=bcs, **MUMPS)
    assert not is_own or problem.solver.pc.getType() == "lu"
    for _ in range(2):
        close(problem.solve().sub(0).collapse().x.array, given.x.array, 2e-4)
    given.interpolate(lambda x: x[:2])
    with pytest.raises(felod.SolverError, match="did not converge"):
        problem.solve()


def test_complex_petsc_is_named(case, monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    forms = fem.form([case.a, case.L], dtype=np.float64)
    with pytest.raises(felod.FelodWarning, match="complex.*DOLFINx's own solver"):
        felod.LinearProblem(*forms, u=fem.Function(case.space))
    with pytest.raises(felod.InputError, match="complex"):
        felod.LinearProblem(*forms, u=fem.Function(case.space), solver="multiscale")


def test_bad_input_is_refused_by_the_fine_solver_too(case):
    for cause, options in {
        "Did you mean 'multiscale'": {"solver": "multi-scale"},
        "prefix": {"petsc_options_prefix": "two words"},
        "u must be": {"u": case.k},
        "P must be": {"P": case.L},
        "another space": {"bcs": cases.poisson(case.mesh, 2).bcs},
    }.items():
        with pytest.raises(felod.InputError, match=cause):
            ours(case, **options)


@both_solvers
def test_a_problem_outlives_bad_values(case, options):
    problem = ours(case, **options)
    for values, bad in ((case.bcs[0].g, np.nan), (case.k, np.nan), (case.k, 0.0)):
        agrees(problem, case)
        kept, values.x.array[:] = values.x.array.copy(), bad
        with pytest.raises(felod.FelodError, match="not finite|not positive|did not converge"):
            problem.solve()
        values.x.array[:] = 2 * kept
    agrees(problem, case)


def test_a_dropped_problem_frees_its_factor_at_once(case):
    gc.disable()
    try:
        problem = ours(case)
        problem.solve()
        matrix, watched = problem.A, weakref.ref(problem)
        del problem
        assert watched() is None and not matrix
    finally:
        gc.enable()


ONE_LINE = """
import sys
from mpi4py import MPI
import scripts
import felod_dolfinx as felod
scripts.poisson(felod.LinearProblem, MPI.COMM_WORLD, 0.2)
print([name for name in ("scipy.sparse", "felod_dolfinx.lod") if name in sys.modules])
import h5py
h5py.File(sys.argv[1], "w")["numbers"] = [1.0]
"""


@pytest.mark.long
def test_the_line_loads_little_and_survives_a_killed_compilation(tmp_path):
    where = {"env": {"XDG_CACHE_HOME": str(tmp_path)}, "cwd": scripts.__file__.rpartition("/")[0]}
    for _ in range(2):
        assert launch("-c", ONE_LINE, tmp_path / "file.h5", **where).stdout == "[]\n"
        next(tmp_path.rglob("*.c.cached")).unlink()
