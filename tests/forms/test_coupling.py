"""The terms on Γ that are derived from a user's form."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import ufl
from coupled_cases import (
    cellwise,
    corner,
    dense,
    held,
    interpolated,
    left,
    loaded,
    meshed,
    space,
    stress,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import box, close, quiet, rough, slope, unstructured

import felod_dolfinx as felod
from felod_dolfinx import io, plots

long = pytest.mark.long


def polynomial(V, degree):
    x, rng = ufl.SpatialCoordinate(V.mesh), np.random.default_rng(0)
    parts = [
        (0.3 + ufl.dot(ufl.as_vector(rng.uniform(-1, 1, len(x))), x)) ** degree + x[0]
        for _ in range(V.dofmap.bs)
    ]
    return ufl.as_vector(parts) if V.value_shape else parts[0]


def manufactured(V, exact, young=1.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(u, young), ufl.grad(v)) * ufl.dx
    return a, -ufl.inner(ufl.div(stress(exact, young)), v) * ufl.dx


@pytest.mark.parametrize(
    ("dim", "degree", "is_vector"),
    [
        (2, 1, True),
        (2, 2, True),
        (2, 3, False),
        pytest.param(2, 3, True, marks=long),
        pytest.param(3, 1, True, marks=long),
        pytest.param(3, 2, True, marks=long),
        pytest.param(3, 3, False, marks=long),
        pytest.param(3, 3, True, marks=long),
    ],
)
def test_patch_test(dim, degree, is_vector):
    """The material varies, and the boundary is the one that DOLFINx finds."""
    for shape in [(2, None), (2, 3), (3, 2, True)][: 5 - dim if degree > 1 else 3]:
        V = space(mesh := meshed(dim, *shape), degree, is_vector)
        exact, young = polynomial(V, degree), 1 + ufl.SpatialCoordinate(mesh.fine)[0]
        wanted = interpolated(V, exact)
        forms, bcs = manufactured(V, exact, young), held(V, wanted)
        for options in ({}, {"layers": 99}, {"layers": "ideal"}):
            close(felod.LinearProblem(*forms, bcs=bcs, **options).solve().x.array, wanted.x.array)


@pytest.mark.parametrize("options", [{}, {"coarse": (3, 3), "tolerance": 1e-10}], ids=str)
def test_patch_test_with_lower_order_terms_a_prestress_and_robin_conditions(options):
    V = space(mesh := meshed(2), 2)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), polynomial(V, 2)
    x, n = ufl.SpatialCoordinate(mesh.fine), ufl.FacetNormal(mesh.fine)
    drift, prestress = ufl.as_vector([0.7, -0.4]), ufl.as_matrix([[x[0], 1.0], [x[1] ** 2, 2.0]])

    def slopes(w):
        return ufl.grad(w) + ufl.outer(w, drift)

    flux = slopes(exact) - prestress
    a = ufl.inner(slopes(u), slopes(v)) * ufl.dx + ufl.inner(u, v) * ufl.ds
    L = ufl.inner(prestress, ufl.grad(v)) * ufl.dx + ufl.inner(flux * n + exact, v) * ufl.ds
    L += ufl.inner(slopes(exact) * drift - ufl.div(flux), v) * ufl.dx
    found = felod.LinearProblem(a, L, **options).solve()
    close(found.x.array, interpolated(V, exact).x.array, 1e-8)


@pytest.mark.parametrize("written", ["conditional", "cellwise", "tags", "quadrature"])
def test_a_material_that_jumps_on_the_interface_however_it_is_written(written):
    mesh = felod.TwoScaleMesh(box([2, 2]), 3, lambda x: x[0] < 0.5, fine_refinement=4)
    V, x = space(mesh, 2, False), ufl.SpatialCoordinate(mesh.fine)
    v, k = ufl.TestFunction(V), ufl.conditional(x[0] < 0.5, 1.0, 1e4)
    energy = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v))
    a = k * energy * ufl.dx
    if written == "cellwise":
        a = cellwise(mesh, lambda x: np.where(x[0] < 0.5, 1.0, 1e4)) * energy * ufl.dx
    elif written == "tags":
        cells = np.arange(len(mesh.parent))
        tags = dolfinx.mesh.meshtags(mesh.fine, 2, cells, 1 + mesh.inside[mesh.parent].astype("i"))
        dx = ufl.Measure("dx", subdomain_data=tags)
        a = energy * dx((1, 2)) + (1e4 - 1) * energy * dx(1)
    elif written == "quadrature":
        element = basix.ufl.quadrature_element("triangle", degree=2)
        a = (
            interpolated(dolfinx.fem.functionspace(mesh.fine, element), k)
            * energy
            * ufl.dx(degree=2)
        )
    L = ufl.conditional(x[0] > 1 - 1e-9, 1.0, 0.0) * v * ufl.ds
    found = felod.LinearProblem(a, L, bcs=held(V, where=left)).solve().x.array
    at = V.tabulate_dof_coordinates()[:, 0]
    close(found, np.minimum(at, 0.5) + np.maximum(at - 0.5, 0) / 1e4)


def test_elasticity_is_the_interior_penalty_method_as_one_writes_it_by_hand():
    V = space(mesh := meshed(2, 3, None), 2)
    young = cellwise(mesh, rough)
    a, L, bcs = loaded(V, young)
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh.fine)("+")
    rows = np.stack([mesh.interface.cells, mesh.interface.facets], 2).astype("i").ravel()
    terms = 50 / ufl.FacetArea(mesh.fine)("+") * ufl.dot(ufl.jump(u), ufl.jump(v))
    terms -= ufl.dot(ufl.avg(stress(u, young)) * n, ufl.jump(v))
    terms -= ufl.dot(ufl.avg(stress(v, young)) * n, ufl.jump(u))
    by_hand = dolfinx.fem.form(a + terms * ufl.dS(1, subdomain_data=[(1, rows)]))
    problem = felod.LinearProblem(a, L, bcs=bcs, solver="fine", preset="paper", penalty=50)
    problem.solve()
    close(dense(problem.A), dolfinx.fem.assemble_matrix(by_hand, problem.bcs).to_dense(), 1e-13)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(("dim", "inner"), [(2, None), (2, 5), pytest.param(3, 2, marks=long)])
def test_diffusion_is_that_of_the_diffusion_problem(dim, inner, preset):
    mesh = meshed(dim, 3, inner, count=6 if dim == 2 else 3)
    V, k = space(mesh, 1, False), cellwise(mesh, lambda x: 0.2 * rough(x))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), dolfinx.fem.Function(V)
    forms = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    rim = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.minimum(x, 1 - x)[:dim].min(0) < 1e-9)
    for options in (
        {"layers": "ideal"},
        {"layers": 1},
        {"layers": 1, "interpolation": "projection"},
    ):
        options |= {"preset": preset, "source_correctors": False}
        ours = felod.LinearProblem(*forms, bcs=[dolfinx.fem.dirichletbc(g, rim)], **options)
        solver = felod.FELOD(felod.DiffusionProblem(mesh, k, 1.0), **options)
        assert ours.dofs == solver.dofs
        close(ours.solve().x.array, solver.solve().u.x.array)


def test_table_1_through_a_form():
    """The values are those of a separate implementation of the paper's definitions, in SciPy."""
    coarse = box([8, 8], diagonal=dolfinx.mesh.DiagonalType.left)
    mesh = felod.TwoScaleMesh(coarse, 16, felod.in_boxes([[(0.25, 0.25), (0.375, 0.375)]]))

    def coefficient(x):
        s, c = 2 + 1.8 * np.sin(10 * np.pi * x[:2]), 2 + 1.8 * np.cos(10 * np.pi * x[1])
        return s[0] / c + s[1] / s[0]

    u, v = ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)
    forms = cellwise(mesh, coefficient) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    given = {"bcs": held(mesh.space), "preset": "paper"}
    (fine := felod.LinearProblem(*forms, solver="fine", **given)).solve()
    assert fine.u.x.array.max() == pytest.approx(0.0224384899566, rel=1e-10)
    for layers, expected in {None: 1.227317e-2, "ideal": 8.569407e-3}.items():
        (ours := felod.LinearProblem(*forms, layers=layers, **given)).solve()
        assert ours.error is None
        assert felod.relative_errors(ours, fine).l2 == pytest.approx(expected, rel=1e-5)


def test_boundary_values_are_carried_by_the_hats_of_their_vertices():
    V = space(mesh := meshed(2, 4, 5, count=7), 2)
    a, x = loaded(V, cellwise(mesh, rough))[0], ufl.SpatialCoordinate(mesh.fine)
    motion = interpolated(V, ufl.as_vector([1 - x[1], 2 + x[0]]))
    nothing = ufl.ZeroBaseForm((ufl.TestFunction(V),))
    found = felod.LinearProblem(a, nothing, bcs=held(V, motion), preset="default", layers=1).solve()
    close(found.x.array, motion.x.array)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), degree=st.integers(1, 2), inner=st.sampled_from([None, 1, 5]))
def test_the_least_penalty_is_coercive_for_any_material(seed, degree, inner):
    """The material is any positive tensor, with a contrast of 10⁸ also inside the cells."""
    rng = np.random.default_rng(seed)
    coarse = unstructured(2, 2, seed)
    coarse.geometry.x[:, 1] *= 10 ** rng.uniform(-1.5, 0)
    mesh = felod.TwoScaleMesh(coarse, 2, np.array([0, 3, 4]), fine_refinement=inner)
    V, x = space(mesh, degree), ufl.SpatialCoordinate(mesh.fine)
    root = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.fine, ("DG", 0, (4, 4))))
    root.x.array[:] = rng.normal(size=root.x.array.size) * 10 ** rng.uniform(
        -1, 1, root.x.array.size
    )
    k = ufl.conditional(
        ufl.sin(dolfinx.fem.Constant(mesh.fine, rng.uniform(9, 99)) * x[0]) > 0, 1e8, 1
    )
    u, v = (
        root * ufl.as_vector([ufl.grad(w)[i] for i in np.ndindex(2, 2)])
        for w in (ufl.TrialFunction(V), ufl.TestFunction(V))
    )
    forms = k * ufl.dot(u, v) * ufl.dx, ufl.TestFunction(V)[0] * ufl.dx
    problem = felod.LinearProblem(*forms, bcs=held(V), penalty=3.01)
    problem.solve()
    matrix = dense(problem.A)
    scale = matrix.diagonal() ** -0.5
    assert np.linalg.eigvalsh(scale * matrix * scale[:, None])[0] > 0


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), pytest.param(3, 1, marks=long)])
def test_proposition_1_and_the_checked_solver(dim, degree):
    V = space(mesh := meshed(dim, 3, 4, True, count=6 - dim), degree)
    a, L, bcs = loaded(V, cellwise(mesh, rough))
    L = ufl.Form(L.integrals_by_type("cell"))
    (fine := felod.LinearProblem(a, L, bcs=bcs)).solve()
    for layers in ("ideal", 99):
        ours = felod.LinearProblem(a, L, bcs=bcs, layers=layers, source_correctors=False)
        ours.solve()
        errors = felod.relative_errors(ours, fine)
        assert errors.energy > 1e-3
        assert max(errors.fine_region.energy, errors.fine_region.linf) < 1e-9
    for tolerance in (None, 1e-7):
        (ours := felod.LinearProblem(a, L, bcs=bcs, coarse=mesh, tolerance=tolerance)).solve()
        assert ours.settings["method"] == "iterated"
        assert (
            felod.relative_errors(ours, fine).energy
            <= max(ours.error, 1e-11)
            <= (tolerance or 0.01)
        )


@pytest.mark.parametrize(
    ("dim", "degree", "factors"),
    [
        (2, 2, (1, 2, 4)),
        pytest.param(2, 1, (2, 4, 8), marks=long),
        pytest.param(2, 3, (1, 2, 4), marks=long),
        pytest.param(3, 1, (2, 3, 4), marks=long),
        pytest.param(3, 2, (2, 3), marks=long),
    ],
)
def test_optimal_rates(dim, degree, factors):
    errors = []
    for n in factors:
        V = space(mesh := meshed(dim, 2 * n, 3 * n), degree)
        x = ufl.SpatialCoordinate(mesh.fine)
        exact = ufl.as_vector([ufl.sin(2 * x[i - 1 if i else 1] + x[i]) for i in range(dim)])
        forms = manufactured(V, exact, 2 + ufl.sin(x[0] * x[1]))
        error = felod.LinearProblem(*forms, bcs=held(V, interpolated(V, exact))).solve() - exact
        squares = (dolfinx.fem.form(e**2 * ufl.dx(degree=8)) for e in (ufl.grad(error), error))
        errors.append([dolfinx.fem.assemble_scalar(each) ** 0.5 for each in squares])
    assert (slope(1 / np.array(factors), errors) > [degree - 0.1, degree + 0.8]).all()


@pytest.mark.parametrize("inner", [None, 3])
def test_the_forms_give_the_matrix_and_the_load(inner):
    V = space(mesh := meshed(2, 2, inner), 2)
    a, L, _ = loaded(V, young := cellwise(mesh, rough))
    a += ufl.inner(*a.arguments()) * ufl.ds
    L += young * ufl.div(*L.arguments()) * ufl.dx
    (problem := felod.LinearProblem(a, L)).solve()
    forms, matrix, load = problem.forms, 0, 0
    assert forms.a.integrals_by_type("interior_facet") and young in forms.a.coefficients()
    compiled = [
        dolfinx.fem.form(ufl.extract_blocks(each), entity_maps=forms.entity_maps)
        for each in (forms.a, forms.L)
    ]
    for left_side, row, part in zip(forms.embeddings, *compiled, strict=True):
        load += left_side.T @ dolfinx.fem.assemble_vector(part).array
        for right, block in zip(forms.embeddings, row, strict=True):
            if block is not None:
                matrix += left_side.T @ dolfinx.fem.assemble_matrix(block).to_dense() @ right
    close(matrix, dense(problem.A), 1e-12)
    close(load, problem.b.array, 1e-12)


@pytest.mark.parametrize("options", [{}, {"layers": 1}, {"tolerance": 1e-10}], ids=str)
def test_each_solve_takes_the_present_material_and_either_sign(options):
    V = space(mesh := meshed(2, count=4), 2)
    a, L, bcs = loaded(V, young := cellwise(mesh, rough))
    (kept := felod.LinearProblem(a, L, bcs=bcs, **options)).solve()
    young.x.array[mesh.inside[mesh.parent]] *= 30
    fresh = felod.LinearProblem(-a, -L, bcs=bcs, **options)
    close(kept.solve().x.array, fresh.solve().x.array, 1e-8)


def test_modes_time_steps_files_and_pictures(tmp_path):
    V = space(mesh := meshed(2, 2, 3, count=4), 2)
    a, L, bcs = loaded(V, cellwise(mesh, rough))
    (fine := felod.LinearProblem(a, L, bcs=bcs, solver="fine")).solve()
    (ours := felod.LinearProblem(a, L, bcs=bcs, coarse=mesh)).solve()
    free = np.setdiff1d(np.arange(len(fine.x.array)), bcs[0].dof_indices()[0])
    mass = dolfinx.fem.assemble_matrix(dolfinx.fem.form(ufl.inner(*a.arguments()) * ufl.dx))
    K, M = (each[free][:, free] for each in (dense(fine.A), mass.to_dense()))
    values, modes = scipy.linalg.eigh(K, M)
    close(felod.lowest_eigenpairs(fine, 5)[0] / values[:5], np.ones(5), 1e-6)
    close(felod.lowest_eigenpairs(ours, 5)[0] / values[:5], np.ones(5), 0.01)
    exact = modes @ (-np.expm1(-0.3 * values) / values * (fine.b.array[free] @ modes))
    close(felod.solve_transient(ours, [0.3]).final.u.x.array[free], exact, 0.01)

    ours.save(tmp_path / "stage")
    again = felod.LinearProblem.load(tmp_path / "stage", a, L, bcs=bcs, coarse=mesh)
    close(again.solve().x.array, ours.u.x.array)
    assert again.patches_solved == 0
    io.write_solution(tmp_path / "u.xdmf", ours, estimate=felod.estimate_error(ours))
    with io.extras.load_h5py().File(tmp_path / "u.h5") as file:
        close(file["u"][:, :2].ravel(), ours.u.x.array)
    plots.plot_solution(tmp_path / "u.png", ours)


def test_a_free_body():
    V = space(mesh := meshed(2, count=4), 1)
    a, x = loaded(V, cellwise(mesh, rough))[0], ufl.SpatialCoordinate(mesh.fine)
    L = ufl.dot(ufl.FacetNormal(mesh.fine), ufl.TestFunction(V)) * ufl.ds
    motions = [[1 + 0 * x[0], x[0] - x[0]], [x[0] - x[0], 1 + 0 * x[0]], [-x[1], x[0]]]
    motions = [interpolated(V, x + ufl.as_vector(each) - x) for each in motions]
    exact = felod.LinearProblem(a, L, nullspace=motions).solve().x.array
    for options in ({"layers": "ideal"}, {"tolerance": 1e-9}):
        close(felod.LinearProblem(a, L, nullspace=motions, **options).solve().x.array, exact, 1e-7)


@quiet
def test_convection_goes_to_dolfinx_with_its_terms_on_the_interface():
    V = space(mesh := meshed(2), 2, False)
    exact, wind = polynomial(V, 2), ufl.as_vector([30.0, 10.0])
    (a, L), v = manufactured(V, exact), ufl.TestFunction(V)
    a += ufl.dot(wind, ufl.grad(ufl.TrialFunction(V))) * v * ufl.dx
    L += ufl.dot(wind, ufl.grad(exact)) * v * ufl.dx(mesh.fine)
    problem = felod.LinearProblem(a, L, bcs=held(V, wanted := interpolated(V, exact)))
    close(problem.solve().x.array, wanted.x.array)
    assert problem.settings["solver"] == "dolfinx"


def test_a_condition_of_its_own_holds_the_interface():
    mesh = felod.TwoScaleMesh(box([2, 2]), 2, lambda x: x[0] < 0.5, fine_refinement=3)
    V = space(mesh, 2, False)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    found = felod.LinearProblem(*forms, bcs=held(V, where=lambda x: abs(x[0] - 0.5) < 1e-9)).solve()
    close(found.x.array, abs(x - 0.5) * (1 - abs(x - 0.5)) / 2)


def test_what_cannot_be_coupled_is_refused():
    V = space(mesh := meshed(2), 2)
    a, L, bcs = loaded(V)
    v, u = a.arguments()
    other = dolfinx.fem.functionspace(mesh.fine, ("N1curl", 1))
    p, q = ufl.TrialFunction(other), ufl.TestFunction(other)
    function = dolfinx.fem.Function(V)
    for reason, forms in {
        "interior facets": (a + ufl.inner(u("+"), v("+")) * ufl.dS, L),
        "second derivatives": (a + ufl.inner(ufl.div(ufl.grad(u)), v) * ufl.dx, L),
        "another kind of space": (ufl.inner(ufl.curl(p), ufl.curl(q)) * ufl.dx, q[0] * ufl.dx),
    }.items():
        with pytest.raises(felod.InputError, match=reason):
            felod.LinearProblem(*forms)
    for reason, call in {
        "is compiled": lambda: felod.LinearProblem(dolfinx.fem.form(a), L, u=function),
        "only LinearProblem": lambda: felod.NonlinearProblem(ufl.action(a, function) - L, function),
        "continuous Lagrange": lambda: mesh.function_space(("DG", 1)),
        "not on the TwoScaleMesh": lambda: felod.LinearProblem(a, L, coarse=meshed(2)),
        "needs patches": felod.LinearProblem(a, L, bcs=bcs, layers="ideal", tolerance=0.1).solve,
    }.items():
        with pytest.raises(felod.InputError, match=reason):
            call()
    mesh.fine.geometry.x[:] *= 2
    with pytest.raises(felod.InputError, match="have moved"):
        felod.LinearProblem(a, L, bcs=bcs).solve()


def test_a_conforming_space_on_a_matching_mesh_is_left_alone():
    mesh = felod.TwoScaleMesh(box([4, 4]), 2, corner)
    a, L, bcs = loaded(dolfinx.fem.functionspace(mesh.fine, ("Lagrange", 2, (2,))))
    direct = {"petsc_options_prefix": "own", "petsc_options": {"pc_type": "lu"}}
    theirs = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, **direct).solve().x.array
    close(felod.LinearProblem(a, L, bcs=bcs, coarse=mesh, layers=9).solve().x.array, theirs)
