"""Forms on equal boxes, against the matrix that DOLFINx assembles."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from image_cases import Body, assembled, direct, foam, strain_energy
from support import close, quiet

import felod_dolfinx as felod
from felod_dolfinx.forms import system, voxels
from felod_dolfinx.linalg import costs


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(costs.Costs, "voxels_pay", True)


def solved(a, L, bcs, method="voxels", **options):
    problem = felod.LinearProblem(a, L, bcs=bcs, **options)
    close(problem.solve().x.array, direct(a, L, bcs), 3e-8)
    assert problem.settings["method"] == method
    return problem


def random_field(body, seed, shape=()):
    field = fem.Function(fem.functionspace(body.mesh, ("DG", 0, shape)))
    field.x.array[:] = np.random.default_rng(seed).uniform(0.1, 1, len(field.x.array))
    return field


def with_fibres(body):
    fibre = random_field(body, 1, (body.mesh.topology.dim,))
    along = [ufl.dot(ufl.grad(w), fibre) for w in (body.u, body.v)]
    return body.a + ufl.inner(*along) * ufl.dx


def on_tagged_cells(body):
    dim, values = body.mesh.topology.dim, body.phases.x.array.astype(np.int32)
    tags = dolfinx.mesh.meshtags(body.mesh, dim, np.arange(len(values), dtype=np.int32), values)
    dx = ufl.Measure("dx", body.mesh, subdomain_data=tags)
    return 50 * body.energy * dx(1) + body.energy * dx + ufl.inner(body.u, body.v) * dx((0, 2))


FORMS = {
    "phases": lambda b: b.a,
    "mass": lambda b: b.a + random_field(b, 0) * ufl.inner(b.u, b.v) * ufl.dx,
    "fibres": with_fibres,
    "tags": on_tagged_cells,
    "springs": lambda b: b.a + 3 * ufl.inner(b.u, b.v) * ufl.ds,
    "negated": lambda b: -b.a,
    "by position": lambda b: (
        ufl.conditional(ufl.SpatialCoordinate(b.mesh)[0] < 2.0, 1, 9) * b.energy * ufl.dx
    ),
    "reduced rule": lambda b: b.a + 9 * b.energy * ufl.dx(degree=1),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(
    "shape, elastic",
    [
        ((14, 9), True),
        pytest.param((9, 5, 4), False),
        pytest.param((14, 9), False, marks=pytest.mark.long),
        pytest.param((9, 5, 4), True, marks=pytest.mark.long),
    ],
)
def test_forms_that_fit_need_no_matrix(monkeypatch, name, shape, elastic):
    monkeypatch.delattr(system.System, "__init__")
    body = Body(foam(shape), [1e-3, 1, 40], elastic=elastic, spacing=(0.5, 0.7, 0.2)[: len(shape)])
    solved(FORMS[name](body), body.L, [body.held(0, 0.3)])


def test_a_grid_may_be_turned_and_numbered_in_any_way():
    image, rng = foam((8, 9)), np.random.default_rng(0)
    mesh = felod.mesh_of_image(image, comm=MPI.COMM_SELF)[0]
    turns = np.array([[0, 1, 2, 3], [1, 3, 0, 2], [3, 2, 1, 0], [0, 2, 1, 3]])[
        rng.integers(4, size=72)
    ]
    cells = np.take_along_axis(mesh.geometry.dofmaps[0], turns, axis=1)
    x = mesh.geometry.x[:, :2] @ [[0.8, 0.6], [-0.3, 0.9]] + 1e3
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, cells, mesh.ufl_domain().ufl_coordinate_element(), x
    )
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    solved(strain_energy(u, v) * ufl.dx + ufl.inner(u, v) * ufl.ds, v[0] * ufl.dx, [])


@quiet
@pytest.mark.parametrize("name", ["smooth", "convection", "shaken", "compiled", "hidden"])
def test_other_forms_take_the_general_way(name):
    body = Body(foam((9, 8)), [1, 2, 3], elastic=False)
    x, a = ufl.SpatialCoordinate(body.mesh), body.a
    a = {
        "smooth": (1 + x[0]) * body.energy * ufl.dx,
        "convection": a + body.u.dx(0) * body.v * ufl.dx,
        "compiled": fem.form(a),
        # It differs at Gauss's points, but not where the material is sampled.
        "hidden": ufl.conditional(ufl.And(x[0] > 0.75, x[1] < 0.25), 9, 1) * body.energy * ufl.dx,
    }.get(name, a)
    body.mesh.geometry.x[40, 1] += 1e-6 * (name == "shaken")
    solved(a, body.L, [body.held(0)], "factor", u=fem.Function(body.space))


def test_a_result_that_the_form_does_not_confirm_is_not_given(monkeypatch):
    right = voxels.element_matrices
    monkeypatch.setattr(voxels, "element_matrices", lambda *given: 1.001 * right(*given))
    body = Body(foam((9, 8)), [1, 2, 3], elastic=False)
    assert "does not confirm" in solved(body.a, body.L, [body.held(0)], "factor").settings["reason"]


def test_changes_are_followed_and_dolfinxs_objects_come_on_request():
    body = Body(foam((12, 9)), [1, 20, 3], elastic=True)
    problem = solved(body.a, body.L, bcs := [body.held(0)])
    body.k.x.array[::3] *= 7
    bcs.append(body.held(12, 0.5))
    problem.solve()
    matrix, load = assembled(body.a, body.L, bcs)
    close(problem.b.array, load)
    close(matrix @ problem.x.array, load, 1e-6)
    problem.solver.solve(problem.b, again := problem.b.duplicate())
    close(again.array, problem.u.x.array, 1e-7)
    assert problem._fine.ksp.system.version == 0
    close(problem.A[:, :], matrix.toarray())
    others = [body.v[0] * ufl.dx, body.k * body.v[1] * ufl.ds] * 3
    for form, found in zip(
        others, problem.solve_many([{"load": each} for each in others]), strict=True
    ):
        close(found.u.x.array, direct(body.a, form, bcs), 3e-8)
    for shift, method in ((0.0, "voxels"), (0.1, "factor")):
        body.mesh.geometry.x[:, 1] *= 2
        body.mesh.geometry.x[50, 1] += shift
        close(problem.solve().x.array, direct(body.a, body.L, bcs), 3e-8)
        assert problem.settings["method"] == method


def test_a_method_of_the_users_stays_theirs():
    body = Body(foam((12, 9)), [1, 20, 3], elastic=False)
    given = body.a, body.L, [body.held(0)]
    solved(*given, "cg with jacobi", petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    solved(*given, "factor", petsc_options={"ksp_type": "preonly", "pc_type": "lu"})
    problem = solved(*given)
    problem.solver.setType("cg")
    problem.solver.pc.setType("icc")
    close(problem.solve().x.array, direct(*given), 1e-7)
    assert problem.settings["method"] == "cg with icc"


@pytest.mark.parametrize("pores", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("shape, elastic", [((70, 60), False), ((14, 13, 12), True)])
def test_soft_pores_take_few_steps(shape, elastic, pores):
    body = Body(foam(shape, shares=(0.5, 0.8)), [pores, 0.02, 1], elastic=elastic)
    problem = felod.LinearProblem(body.a, body.L, bcs=(bcs := [body.held(0)]), tolerance=1e-4)
    close(problem.solve().x.array, direct(body.a, body.L, bcs), 6e-4)
    assert problem.settings["method"] == "voxels" and problem.iterations < 120


@pytest.mark.parametrize("void", [0, None])
@pytest.mark.parametrize("shape, elastic", [((24, 20), False), ((20, 20), True), ((8, 7, 7), True)])
def test_loose_grains_are_named_and_change_nothing(monkeypatch, shape, elastic, void):
    monkeypatch.setattr(costs.Costs, "voxels_pay", void is None)
    image = np.random.default_rng(3).choice(
        3, shape, p=[0.25 + 0.15 * (len(shape) > 2), 0.3, 0.45 - 0.15 * (len(shape) > 2)]
    )
    image[(slice(2, 5),) * len(shape)] = 0
    image[(3,) * len(shape)] = 1
    image[2:5, :2], image[1], image[5] = 0, 1, 2
    image[2:5, 5:] = 1
    image[(3,) * len(shape)], image[(4,) * len(shape)] = 1, 0
    body = Body(image, [0, 1, 0.02], elastic=elastic, void=void)
    body.force.value, bcs = 0.0, [body.held(0), body.held(shape[0], 0.1)]
    problem = felod.LinearProblem(body.a, body.L, bcs=bcs)
    with pytest.warns(felod.FelodWarning, match=r"Nothing holds \d+ grains? with \d+ cell"):
        u = problem.solve().x.array
    matrix, load = assembled(body.a, body.L, bcs)
    values, vectors = np.linalg.eigh(matrix.toarray())
    is_null = values < 1e-12
    exact = vectors[:, ~is_null] @ (load @ vectors[:, ~is_null] / values[~is_null])
    is_held = np.abs(vectors[:, is_null]).max(axis=1) < 1e-7
    close(u[is_held], exact[is_held], 1e-7)
    close(matrix @ u, load, 1e-7)
    body.force.value = 1.0
    with pytest.raises(felod.InputError, match="load acts on what nothing holds"):
        problem.solve()


def test_the_message_has_the_size_and_place_of_each_grain():
    image = np.zeros((12, 9), int)
    image[:, :2] = image[3:5, 5:8] = image[8, 2] = image[9, 3] = 1
    body = Body(image, [0, 1], elastic=True, void=0)
    body.force.value = 0.0
    named = (
        r"2 grains with 7 cells, such as one of 6 at \([34].5, [567].5\), one of 1 at \(9.5, 3.5\)"
    )
    with pytest.warns(felod.FelodWarning, match=named):
        felod.LinearProblem(body.a, body.L, bcs=[body.held(0, 1.0)]).solve()


def test_a_floating_body_has_its_null_space():
    body = Body(foam((30, 20)), [1e-3, 1, 40], elastic=False)
    (one := fem.Function(body.space)).x.array[:] = 1.0
    load = (ufl.SpatialCoordinate(body.mesh)[0] - 15) * body.v * ufl.dx
    problem = felod.LinearProblem(body.a, load, nullspace=[one])
    matrix, right = assembled(body.a, load, [])
    close(
        problem.solve().x.array,
        np.linalg.pinv(matrix.toarray(), 1e-12, hermitian=True) @ right,
        1e-7,
    )
    assert problem.settings["method"] == "voxels"


@pytest.mark.parametrize("eliminates", [False, True])
def test_a_design_loop_and_newtons_method_take_the_voxels(monkeypatch, eliminates):
    monkeypatch.setattr(costs, "SMALL", 100)
    monkeypatch.setattr(costs.Costs, "allows_elimination", eliminates)
    body = Body(foam((30, 24)), [0.1, 1, 4], elastic=False)
    is_near, bcs = lambda x: np.hypot(x[0] - 9, x[1] - 9) < 3, [body.held(0)]
    problem = felod.LinearProblem(body.a, body.L, bcs=bcs, fine_region=is_near, tolerance=1e-7)
    near = is_near(body.k.function_space.tabulate_dof_coordinates().T)
    for method in ("voxels", *["elimination" if eliminates else "voxels"] * 2):
        close(problem.solve().x.array, direct(body.a, body.L, bcs), 1e-6)
        assert problem.settings["method"] == method
        body.k.x.array[near] *= 0.2

    (zone := body.k.copy()).x.array[:], w = 1e-3 * near, fem.Function(body.space)
    flux = body.k * (1 + zone * ufl.inner(ufl.grad(w), ufl.grad(w))) * ufl.grad(w)
    F = ufl.inner(flux, ufl.grad(body.v)) * ufl.dx - body.L
    nonlinear = felod.NonlinearProblem(F, w, bcs=bcs, fine_region=is_near)
    nonlinear.solve()
    assert nonlinear.settings["method"] == ("elimination" if eliminates else "voxels")
    matrix, residual = assembled(ufl.derivative(F, w), F, bcs)
    assert np.abs(scipy.sparse.linalg.spsolve(matrix, residual)).max() < 1e-6 * w.x.array.max()


def test_a_run_in_time_takes_the_voxels(monkeypatch):
    body = Body(foam((9, 8, 7)), [0.1, 1, 4], elastic=False)
    problem = felod.LinearProblem(body.a, body.L, bcs=(bcs := [body.held(0)]))
    monkeypatch.delattr("felod_dolfinx.stepping.resolvent.Resolvent._on_fine_mesh")
    monkeypatch.setattr(costs.Costs, "factor_pays_on_voxels", lambda *_: False)
    run = felod.solve_transient(problem, [1.0, 2.0, 3.0], capacity=body.k, substeps=False)
    mass, u = body.k * body.u * body.v * ufl.dx, fem.Function(body.space)
    for _ in range(3):
        u.x.array[:] = direct(body.a + mass, body.L + ufl.action(mass, u), bcs)
    close(run.final.u.x.array, u.x.array, 1e-6)
