"""`Preconditioner` in users' own PETSc objects, and `solve_many` on a form."""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import form_cases as cases
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from hard_forms import ITERATED, errors_of, negated, voxels
from slepc4py import SLEPc
from support import box, close, unstructured

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs


def space_of(case):
    return case.a.arguments()[0].ufl_function_space()


def sparse(matrix):
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1])


def from_sparse(rows):
    (rows := scipy.sparse.csr_array(rows)).sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=cases.SELF)


def use(ksp, space, kind="cg"):
    ksp.setType(kind)
    ksp.setTolerances(rtol=1e-10, max_it=200)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(felod.Preconditioner(space))
    return ksp


def ksp_of(case, matrix=None, kind="cg"):
    ksp = PETSc.KSP().create(cases.SELF)
    ksp.setOperators(matrix or cases.matrix_of(case.a, case.bcs))
    ksp.setAttr("case", case)  # the matrix has the communicator of its mesh
    return use(ksp, space_of(case), kind)


def steps(ksp, tolerance=1e-7, transposed=False):
    """Solve for a known solution."""
    matrix = ksp.getOperators()[0]
    exact, load = matrix.createVecs()
    exact.array[:] = np.random.default_rng(0).random(exact.size)
    if matrix.getNullSpace():
        matrix.getNullSpace().remove(exact)
    (matrix.multTranspose if transposed else matrix.mult)(exact, load)
    (ksp.solveTranspose if transposed else ksp.solve)(load, found := exact.duplicate())
    assert ksp.getConvergedReason() > 0
    close(found.array, exact.array, tolerance)
    return ksp.its


def reassemble(ksp, case):
    (matrix := ksp.getOperators()[0]).zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, fem.form(case.a), case.bcs)
    matrix.assemble()


def viewed(ksp, tmp_path):
    ksp.view(viewer := PETSc.Viewer().createASCII(str(tmp_path / "view"), comm=cases.SELF))
    viewer.destroy()
    return (tmp_path / "view").read_text()


def solid(contrast=100.0):
    return cases.elasticity(unstructured(3, 9), 1, voxels(5, 0.2, contrast))


@pytest.mark.parametrize(
    "make",
    [
        lambda: cases.poisson(unstructured(2, 40)),
        lambda: negated(cases.poisson(unstructured(2, 20), 2)),
        lambda: cases.poisson(dolfinx.mesh.create_unit_interval(cases.SELF, 50)),
        lambda: cases.poisson(box([1, 1])),
        cases.OTHERS["DG"],
        solid,
    ],
)
def test_any_definite_matrix(make):
    assert steps(ksp_of(make())) < 45


@pytest.mark.parametrize("kind", ["baij", "sbaij"])
def test_other_types_of_matrix(kind):
    matrix = cases.matrix_of((case := cases.elasticity(box([20, 20]))).a, case.bcs)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    assert steps(ksp_of(case, matrix.convert(kind, PETSc.Mat()))) == steps(ksp_of(case))


def test_it_follows_the_matrix_and_keeps_what_still_serves(tmp_path):
    ksp = ksp_of(case := cases.poisson(box([48, 48]), 1, voxels(16, 0.3, 100.0)))
    k, rng, first = case.a.coefficients()[0].x.array, np.random.default_rng(0), steps(ksp)
    changes = [(1e-9, 1, 144), (rng.uniform(0.9, 1.1, len(k)), 1, 144)]
    changes += [(1 + (k > 1), 2, 144), (rng.permutation(k) / k, 3, 288)]
    for factor, cycles, patches in changes:
        k *= factor
        reassemble(ksp, case)
        assert steps(ksp) < 2 * first
        assert f"cycles built: {cycles}, patch problems solved: {patches}" in viewed(ksp, tmp_path)
    case.bcs.append(cases.fixed(space_of(case), lambda x: x[1] < 1e-9))
    reassemble(ksp, case)
    assert steps(ksp) < 2 * first
    for _ in range(2):  # on a PC that is set up already
        ksp.pc.setPythonContext(felod.Preconditioner(space_of(case)))
        assert steps(ksp) < 2 * first
        felod.LinearProblem(case.a, case.L, bcs=case.bcs).set_preconditioner(ksp.pc)
        assert steps(ksp) < 2 * first


def test_a_body_in_3d_gets_its_correctors_between_solves_once_they_pay(tmp_path):
    ksp = ksp_of(solid())
    counts = [steps(ksp)]
    assert "without correctors" in viewed(ksp, tmp_path)
    counts += [steps(ksp) for _ in range(costs.CORRECTORS // counts[0] + 1)]
    assert "with correctors" in viewed(ksp, tmp_path) and counts[-1] < counts[1] == counts[0]


def test_it_does_without_correctors_that_do_not_fit(monkeypatch):
    first = steps(ksp := ksp_of(solid()))
    monkeypatch.setenv("FELOD_MEMORY_GB", "1e-4")
    assert {steps(ksp) for _ in range(costs.CORRECTORS // first + 2)} == {first}


@pytest.mark.parametrize("contrast", [1e4, 1e7])
def test_stiff_grains(contrast, tmp_path):
    ksp = ksp_of(cases.elasticity(box([60, 60]), 1, voxels(30, 0.1, contrast)))
    assert steps(ksp, 1e-6) < 60 and "stiff part: factorised" in viewed(ksp, tmp_path)


def test_options(tmp_path):
    database, ksp = (
        PETSc.Options("mine_pc_felod_"),
        ksp_of(case := cases.poisson(box([40, 40]), 1, voxels(20, 0.3, 100.0))),
    )
    try:
        database["correctors"], database["coarse_pc_type"] = "never", "none of PETSc's"
        ksp.setOptionsPrefix("mine_")
        with pytest.raises(PETSc.Error):
            ksp.setUp()
        del database["coarse_pc_type"]
        assert steps(ksp) > steps(ksp_of(case)) and "without correctors" in viewed(ksp, tmp_path)
    finally:
        database.delValue("correctors")


def test_an_unsymmetric_matrix_and_its_transpose():
    v, u = (case := cases.poisson(box([40, 40]))).a.arguments()
    matrix = cases.matrix_of(case.a + 5 * u.dx(0) * v * ufl.dx)
    matrix.zeroRows(case.bcs[0].dof_indices()[0])
    ksp = ksp_of(case, matrix, "gmres")
    assert steps(ksp) < 30 and steps(ksp, transposed=True) < 30


@pytest.mark.parametrize("make", [cases.poisson, cases.elasticity])
def test_a_null_space(make):
    matrix = cases.matrix_of((case := make(unstructured(2, 40), where=None)).a)
    x = PETSc.Vec().createWithArray(
        space_of(case).tabulate_dof_coordinates()[:, :2].ravel(), bsize=2
    )
    null = PETSc.NullSpace()
    matrix.setNullSpace(
        null.create(True, comm=cases.SELF) if make is cases.poisson else null.createRigidBody(x)
    )
    assert steps(ksp_of(case, matrix)) < 35


def test_periodic_constraints_as_dolfinx_mpc_assembles_them():
    """Each tied row and column is added to its partner's, and keeps a one on the diagonal."""
    case = cases.elasticity(box([40, 40]), 1, voxels(10, 0.3, 50.0), lambda x: x[1] < 1e-9)
    x = np.rint(40 * space_of(case).tabulate_dof_coordinates()).repeat(2, axis=0)
    left, right = (np.flatnonzero(x[:, 0] == end) for end in (0, 40))
    partners = np.arange(len(x))
    partners[right[np.argsort(x[right, 1], stable=True)]] = left[
        np.argsort(x[left, 1], stable=True)
    ]
    K = scipy.sparse.eye_array(len(x), format="csr")[partners]
    tied = K.T @ sparse(cases.matrix_of(case.a, case.bcs)) @ K + scipy.sparse.diags_array(
        1.0 * (x[:, 0] == 40)
    )
    assert steps(ksp_of(case, from_sparse(tied))) < 1.5 * steps(ksp_of(case))


def test_many_columns_at_once():
    ksp, loads = ksp_of(solid(), kind="preonly"), np.random.default_rng(0).normal(size=(3000, 20))
    loads *= np.logspace(-40, 40, 20)
    B = PETSc.Mat().createDense(loads.shape, array=loads.copy("F"), comm=cases.SELF)
    ksp.matSolve(B, X := B.duplicate())
    for load, found in zip(loads.T.copy(), X.getDenseArray().T, strict=True):
        ksp.pc.apply(b := PETSc.Vec().createWithArray(load), x := b.duplicate())
        close(found, x.array, 1e-4)


def test_in_snes():
    mesh = unstructured(2, 30)
    u, x = fem.Function(space := fem.functionspace(mesh, ("P", 1))), ufl.SpatialCoordinate(mesh)
    v, bcs = ufl.TestFunction(space), [cases.fixed(space, lambda x: abs(x[0] - 0.5) > 0.4999)]
    F = ufl.exp(u) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - (8 + 0 * x[0]) * v * ufl.dx
    problem = dolfinx.fem.petsc.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="own_")
    use(problem.solver.ksp, space, "gmres")
    problem.solve()
    x = space.tabulate_dof_coordinates()[:, 0]
    close(u.x.array, np.log(1 + 4 * x * (1 - x)), 5e-3)  # by Kirchhoff's transform
    assert problem.solver.getLinearSolveIterations() < 20 * problem.solver.getIterationNumber()


def pencil():
    space = fem.functionspace(box([30, 30]), ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    K = cases.matrix_of((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx)
    return space, K, cases.matrix_of(u * v * ufl.dx)


def test_in_ts():
    space, K, M = pencil()

    def residual(_ts, _t, u, rate, out):
        M.multAdd(rate, K * u, out)

    def tangent(_ts, _t, _u, _rate, shift, J, _P):
        K.copy(J)
        J.axpy(shift, M)

    ts, u = PETSc.TS().create(cases.SELF), K.createVecRight()
    u.array[:] = mode = np.cos(np.pi * space.tabulate_dof_coordinates()[:, 0])
    ts.setType("bdf")
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(tangent, K.copy())
    ts.setTimeStep(1e-5)
    ts.setMaxTime(0.1)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    use(ts.getSNES().ksp, space)
    ts.solve(u)
    close(u.array, np.exp(-0.1 * (1 + np.pi**2)) * mode, 1e-2)
    assert ts.getKSPIterations() < 20 * ts.getSNESIterations()


@pytest.mark.parametrize(
    ("method", "transform"), [("krylovschur", "sinvert"), ("lobpcg", "precond")]
)
def test_in_slepc(method, transform):
    space, K, M = pencil()
    eps = SLEPc.EPS().create(cases.SELF)
    eps.setOperators(K, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setType(method)
    eps.setDimensions(4)
    eps.getST().setType(transform)
    which = SLEPc.EPS.Which
    eps.setWhichEigenpairs(which.SMALLEST_REAL if method == "lobpcg" else which.TARGET_MAGNITUDE)
    use(eps.getST().getKSP(), space, "preonly" if method == "lobpcg" else "cg")
    eps.solve()
    found = sorted(eps.getEigenvalue(i).real for i in range(4))
    close(found, 1 + np.pi**2 * np.array([0, 1, 1, 2]), 5e-3)


def test_in_a_fieldsplit_for_stokes_flow():
    counts = []
    for cells in (10, 30):
        mesh = box([cells] * 2)
        V, Q = fem.functionspace(mesh, ("P", 2, (2,))), fem.functionspace(mesh, ("P", 1))
        (u, p), (v, q) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        forms = [[a, p * ufl.div(v) * ufl.dx], [q * ufl.div(u) * ufl.dx, None]]
        bcs = [cases.fixed(V, lambda x: abs(x[1] - 0.5) > 0.499)]
        A, P = (
            dolfinx.fem.petsc.assemble_matrix(fem.form(each), bcs, kind="nest")
            for each in (forms, [[a, None], [None, p * q * ufl.dx]])
        )
        A.assemble(), P.assemble()
        ksp = PETSc.KSP().create(cases.SELF)
        ksp.setOperators(A, P)
        ksp.setType("minres")
        ksp.setTolerances(rtol=1e-11)
        ksp.pc.setType("fieldsplit")
        ksp.pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        ksp.pc.setFieldSplitIS(*zip("up", P.getNestISs()[0], strict=True))
        for inner, space in zip(ksp.pc.getFieldSplitSubKSP(), (V, Q), strict=True):
            use(inner, space, "preonly")
        counts.append(steps(ksp, 1e-5))
    assert counts[1] < 1.3 * counts[0] < 200


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("size", "not on the"),
        ("signs", "not definite"),
        ("nan", "not finite"),
        ("shell", "entries"),
    ],
)
def test_a_bad_matrix_is_named_and_outlived(fault, message):
    ksp = ksp_of(case := cases.poisson(box([12, 12])))
    good = ksp.getOperators()[0]
    rows = sparse(good).tolil()
    rows[70, 70] = {"signs": -1.0, "nan": np.nan}.get(fault, 9.0)
    bad = from_sparse(rows[1:, 1:] if fault == "size" else rows)
    if fault == "shell":
        bad = PETSc.Mat().createPython(good.getSizes(), object(), comm=cases.SELF)
    context, ksp = ksp.pc.getPythonContext(), ksp_of(case, bad)
    ksp.pc.setPythonContext(context)
    with pytest.raises(PETSc.Error) as caught:
        ksp.setUp()
    assert message in str(caught.value.__cause__)
    ksp.reset()
    ksp.setOperators(good)
    assert steps(ksp) < 20


def test_a_bad_space_is_named():
    mesh = box([2, 2])
    mixed = fem.functionspace(
        mesh, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    )
    spaces = mixed, mixed.sub(0), fem.functionspace(mesh, ("N1curl", 1)), mesh
    for space, message in zip(
        spaces, ("mixed", "not collapsed", "not values at", "not a Mesh"), strict=True
    ):
        with pytest.raises(felod.InputError, match=message):
            felod.Preconditioner(space)


# Many loads --------------------------------------------------------------------------------------


@pytest.mark.parametrize("sign", [lambda case: case, negated])
@pytest.mark.parametrize(
    ("options", "small", "bound"),
    [
        ({"solver": "multiscale"}, 0, 0.01),
        ({"tolerance": 1e-9}, 0, 1e-9),
        ({}, 0, 1e-8),
        ({}, 10**6, 1e-9),
        ({"coarse": (6, 6)}, 0, 0.01),
    ],
)
def test_many_loads(sign, options, small, bound, monkeypatch):
    monkeypatch.setattr(costs, "SMALL", small)
    monkeypatch.setattr(costs.Costs, "affordable_steps", lambda *_: 150)
    case = sign(cases.elasticity(box([30, 30]), 1, voxels(10, 0.2, 100.0)))
    space, rng = space_of(case), np.random.default_rng(0)
    case.bcs[0] = cases.fixed(space, cases.left, lambda x: 0.1 * x[:2] ** 2)
    form = ufl.TestFunction(space)[0] * ufl.ds
    loads = [
        PETSc.Vec().createWithArray(rng.normal(size=2 * 31**2) * 10.0**j) for j in range(-9, 9)
    ]
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
    found = problem.solve_many([{"load": form}, {}, *({"load": each} for each in loads)])
    assert not problem.u.x.array.any()

    A, fixed = sparse(cases.matrix_of(case.a)), case.bcs[0].dof_indices()[0]
    case.bcs[0].set(values := np.zeros(A.shape[0]))
    free = np.setdiff1d(np.arange(len(values)), fixed)
    factor = scipy.sparse.linalg.splu(A[free][:, free].tocsc())
    vectors = [fem.assemble_vector(fem.form(each)) for each in (form, case.L)] + loads
    for solution, load in zip(found, vectors, strict=True):
        exact = values.copy()
        exact[free] = factor.solve((load.array - A @ values)[free])
        error = solution.u.x.array - exact
        assert (
            abs(error @ A @ error) <= bound**2 * abs(exact @ A @ exact) and solution.error <= bound
        )


@pytest.mark.parametrize("name", ["cube", "block", "floating"])
def test_many_loads_by_the_default_cycle_keep_the_dirichlet_values(name, monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    monkeypatch.setattr(costs.Costs, "affordable_steps", lambda *_: 150)
    case, exact, _ = ITERATED[name]()
    (found,) = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **case.options).solve_many([{}])
    assert found.iterations > 0 and max(errors_of(case, found.u, exact)) < 1e-8


def test_the_results_of_many_loads_go_where_a_solution_does(monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    case = cases.poisson(box([30, 30]))
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, solver="multiscale")
    (first,), (second,) = problem.solve_many([{}]), problem.solve_many([{}])
    error = felod.relative_errors(first, felod.solve_reference(problem)).energy
    assert felod.estimate_error(first).energy == pytest.approx(error, rel=0.1)
    case.a.coefficients()[0].x.array[:] *= 2
    with pytest.raises(felod.InputError, match="as it was"):
        felod.estimate_error(second)
    for scenario, message in [
        ({"load": case.a}, "linear"),
        ({"load": PETSc.Vec().createSeq(3)}, "another size"),
        ({"load": fem.Constant(space_of(case).mesh, np.nan) * case.L}, "not finite"),
        ({"laod": case.L}, "key"),
    ]:
        with pytest.raises(felod.InputError, match=message):
            problem.solve_many([scenario])
    assert problem.solve_many([]) == []
