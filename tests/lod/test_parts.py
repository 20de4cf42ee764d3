"""The method's parts, against their definitions in dense algebra."""

import functools

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from coupled_cases import cellwise, corner, dense, held, loaded, meshed, space
from support import box, close, l_shape, quiet, rough, slope, unstructured

import felod_dolfinx as felod

CLOSED = {"default": felod.FixedFlux(0.0)}


def petsc(matrix):
    return PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)


def weighted(hats):
    """Some interpolation of a user's."""
    values = dense(hats)
    return petsc(values.T**2 * (2 + np.cos(values.sum(axis=1) + values.max(axis=1))))


def lattice(dim=2, boundary=None, **options):
    mesh = felod.TwoScaleMesh(unstructured(dim, 7 - 2 * dim + 1), 4, corner, fine_refinement=3)
    problem = felod.DiffusionProblem(mesh, lambda x: 0.2 * rough(x), boundary=boundary)
    return functools.partial(felod.FELOD, problem, layers=1, **options)


def from_fine(**options):
    mesh = felod.TwoScaleMesh.from_fine(unstructured(2, 14), (4, 4), lambda x: x[0] + x[1] < 0.3)
    problem = felod.DiffusionProblem(mesh, rough)
    return functools.partial(felod.FELOD, problem, layers=1, cluster_size=2, **options)


def form(**options):
    V = space(mesh := meshed(2, 2, 3, count=4), 2)
    a, L, bcs = loaded(V, cellwise(mesh, lambda x: 0.02 * rough(x)))
    return functools.partial(felod.LinearProblem, a, L, bcs=bcs, layers=1, **options)


def on_quadrilaterals():
    mesh = box([9, 9], cell_type=dolfinx.mesh.CellType.quadrilateral)
    a, L, bcs = loaded(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    return functools.partial(felod.LinearProblem, -a, -L, bcs=bcs, layers=1, coarse=(5, 4))


def volumes():
    field = felod.lognormal_field((18, 15), variance=1.0, lengths=(0.2, 0.2), seed=0)
    field = felod.Grid(field.values, bounds=[(0, 0), (1, 1)])
    problem = felod.VolumeProblem(field, 1.0, wells=[felod.Well("w", (0.3, 0.4), 1e-4, rate=1.0)])
    return functools.partial(felod.VolumeSolver, problem, coarse=(5, 4), layers=1)


PUBLISHED = {
    "lattice": lambda: lattice(preset="paper"),
    "lattice in 3D": lambda: lattice(3, preset="paper"),
    "form": lambda: form(preset="paper"),
}
KINDS = PUBLISHED | {
    "clusters": lambda: lattice(cluster_size=2),
    "closed": lambda: lattice(boundary=CLOSED),
    "from_fine": from_fine,
    "default form": form,
    "quadrilaterals": on_quadrilaterals,
    "volumes": volumes,
}
INTERPOLATIONS = {"clement": "clement", "projection": "projection", "own": weighted}


def fine_matrix(solver):
    model = solver.engine.model
    return model.sign * model.stiffness.to_sparse().toarray()


def values_of(solver, field):
    return solver.engine.model.view.held_of(field)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_matrices_fit_together(kind, interpolation):
    solver = KINDS[kind]()(interpolation=INTERPOLATIONS[interpolation])
    P, C, B = map(dense, (solver.hats, solver.interpolation, solver.sparse_basis()))
    assert P.shape == B.shape == C.T.shape == (len(P), len(solver.coarse_points))
    close(dense(solver.coarse_matrix), B.T @ fine_matrix(solver) @ B, 1e-11)
    close(solver.basis.convert("dense").getDenseArray(), B, 1e-11)
    assert abs(B - P).max() > 1e-3
    if kind in PUBLISHED:
        close(C @ B, C @ P)
    if interpolation == "own":
        free, theirs = abs(B).sum(axis=1) > 0, dense(weighted(solver.hats))
        close(*((M / M[:, free].sum(axis=1, keepdims=True))[:, free] for M in (C, theirs)))


@pytest.mark.parametrize("kind", ["lattice", "clusters", "from_fine", "form", "quadrilaterals"])
def test_the_correctors_of_all_cells_add_up_to_the_basis(kind):
    solver = KINDS[kind]()()
    basis, cells = dense(solver.hats), solver.engine.model.decomposition.cells
    for cell in cells.given[~cells.in_fine_region]:
        correctors = solver.correctors(cell)
        for column, corrector in zip(correctors.columns, correctors, strict=True):
            basis[:, column] -= corrector.x.array
    close(basis, dense(solver.sparse_basis()))


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_corrector_solves_its_definition_on_its_patch(degree, interpolation):
    mesh = felod.TwoScaleMesh(unstructured(2, 6), 3)
    V, k, cell = mesh.function_space(("Lagrange", degree)), cellwise(mesh, rough), 17
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    energy = k * ufl.dot(ufl.grad(u), ufl.grad(v))
    options = {"preset": "paper", "layers": 1, "interpolation": INTERPOLATIONS[interpolation]}
    solver = felod.LinearProblem(energy * ufl.dx, v * ufl.dx, bcs=held(V), coarse=mesh, **options)
    if degree == 1:
        solver = felod.FELOD(felod.DiffusionProblem(mesh, k), **options)

    # The patch has the coarse cells that share a vertex with the cell.
    corners = mesh.coarse.geometry.dofmaps[0]
    around = np.flatnonzero(np.isin(corners, corners[cell]).any(axis=1))
    parent, patch = np.argsort(mesh.topology.from_local)[mesh.parent], solver.patch(cell)
    cells = np.arange(patch.topology.index_map(2).size_local, dtype=np.int32)
    cells = patch.entity_map.sub_topology_to_topology(cells, False)
    assert sorted(cells) == np.flatnonzero(np.isin(parent, around)).tolist()

    held_dofs = np.append(np.delete(V.dofmap.list, cells, axis=0), held(V)[0].dof_indices()[0])
    free = np.setdiff1d(V.dofmap.list, held_dofs)
    on_cell = ufl.dx(1, subdomain_data=[(1, np.flatnonzero(parent == cell).astype(np.int32))])
    A, A_T = (
        dolfinx.fem.assemble_matrix(dolfinx.fem.form(energy * dx)).to_dense()
        for dx in (ufl.dx, on_cell)
    )
    W, P = scipy.linalg.null_space(dense(solver.interpolation)[:, free]), dense(solver.hats)
    correctors = solver.correctors(mesh.coarse.geometry.x[corners[cell], :2].mean(axis=0))
    expected = np.zeros((len(A), len(correctors)))
    loads = W.T @ (A_T @ P)[free][:, correctors.columns]
    expected[free] = W @ np.linalg.solve(W.T @ A[free][:, free] @ W, loads)
    close(np.column_stack([each.x.array for each in correctors]), expected)


@pytest.mark.parametrize("degree", [0, 1, 3], ids=["lattice", "P1", "P3"])
def test_hats_and_interpolations_are_the_textbook_ones(degree):
    mesh = felod.TwoScaleMesh(unstructured(2, 3), 3)
    V = mesh.function_space(("Lagrange", degree or 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    make = functools.partial(felod.LinearProblem, a, v * ufl.dx, bcs=held(V), coarse=mesh)
    make = make if degree else functools.partial(felod.FELOD, felod.DiffusionProblem(mesh, 1.0))
    solver, x = make(layers=1), V.tabulate_dof_coordinates()[:, :2]
    P, points = dense(solver.hats), solver.coarse_points
    close(
        np.sort(points, axis=0),
        np.sort(
            mesh.topology.x[np.minimum(mesh.topology.x, 1 - mesh.topology.x).min(axis=1) > 1e-9],
            axis=0,
        ),
    )
    close(P[np.linalg.norm(x - points[:, None], axis=2).argmin(axis=1)], np.eye(len(points)))

    def normalised(C):
        return C / C.sum(axis=1, keepdims=True)

    mass = dolfinx.fem.assemble_matrix(dolfinx.fem.form(u * v * ufl.dx)).to_dense()
    close(normalised(dense(solver.interpolation)), normalised(P.T @ mass))
    C = normalised(dense(make(layers=1, interpolation="projection").interpolation))
    close(C @ np.column_stack([P, x]), np.column_stack([np.eye(len(points)), points]))


@pytest.mark.parametrize("kind", ["lattice", "from_fine", "form", "volumes"])
def test_files_and_changes_keep_the_interpolation(kind, tmp_path):
    make, path = KINDS[kind](), tmp_path / "stage"
    given = {
        key: value for key, value in make.keywords.items() if key != "layers" or kind == "form"
    }
    load = functools.partial(make.func.load, path, *make.args, **given)
    for interpolation in ("projection", weighted):
        (solver := make(interpolation=interpolation)).save(path)
        again = load(interpolation=interpolation) if callable(interpolation) else load()
        close(dense(again.sparse_basis()), dense(solver.sparse_basis()))
        if kind != "form":
            changed = again.with_coefficient(0.1, within=lambda x: x[0] > 0.8)
            fresh = make.func(changed.problem, **make.keywords, interpolation=interpolation)
            close(dense(changed.sparse_basis()), dense(fresh.sparse_basis()))
    with pytest.raises(felod.InputError, match="function as interpolation"):
        load()
    with pytest.raises(felod.InputError, match="another interpolation"):
        load(interpolation=lambda hats: hats.transpose(PETSc.Mat()))


def test_nodal_interpolation_and_the_other_solvers_of_the_same_method():
    def nodal(hats):
        return petsc(1.0 * (dense(hats).T > 1 - 1e-9))

    for interpolation in (nodal, weighted, "projection"):
        make = lattice(interpolation=interpolation, preset="paper")
        exact, *others = (
            make(**options).solve(source=1.0).u.x.array
            for options in (
                {"layers": "ideal"},
                {"layers": 9},
                {"layers": 9, "patch_solver": "submesh"},
            )
        )
        close(others, [exact] * 2)


@pytest.mark.parametrize("kind", ["lattice", "form"])
def test_bad_parts_are_refused(kind):
    make = KINDS[kind]()
    for interpolation, reason in {
        "nodal": "not known",
        lambda hats: hats: "sizes of the transpose",
        lambda hats: petsc(np.ones(hats.size[::-1])): "reaches beyond",
        lambda hats: petsc(np.nan * dense(hats).T): "not finite",
    }.items():
        with pytest.raises(felod.InputError, match=reason):
            make(interpolation=interpolation).hats  # noqa: B018
    for cell, reason in {999: "no coarse cell", (2, 0): "no coarse", (0.1, 0.1): "in Ω₁"}.items():
        with pytest.raises(felod.InputError, match=reason):
            make().patch(cell)


def test_a_patch_of_finite_volumes_holds_its_correctors():
    solver = volumes()(coarse=(9, 5), layers=1)
    x, (corrector, *_) = solver.patch(0).geometry.x, solver.correctors(0)
    assert x[:, 0].max() == pytest.approx((corrector.nonzero()[0].max() + 1) / 18, abs=1.01 / 18)
    assert x[:, 0].max() < 0.9


def test_a_closed_domain_has_a_singular_coarse_matrix():
    mesh = felod.TwoScaleMesh(box([8, 8]), 4)
    solver = felod.FELOD(felod.DiffusionProblem(mesh, 1.0, boundary=CLOSED))
    mass = ufl.TrialFunction(mesh.space) * ufl.TestFunction(mesh.space) * ufl.dx
    B, M = dense(solver.sparse_basis()), dolfinx.fem.assemble_matrix(dolfinx.fem.form(mass))
    values = scipy.linalg.eigvalsh(dense(solver.coarse_matrix), B.T @ M.to_scipy() @ B)
    close(values[:3], [0, np.pi**2, np.pi**2], 2e-3)


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.long)])
def test_higher_degrees_converge_in_the_coarse_size(degree):
    V = dolfinx.fem.functionspace(box([24, 24]), ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.sin(6 * x[0]) * v * ufl.dx
    (fine := felod.LinearProblem(*forms, bcs=held(V))).solve()
    errors = []
    for count in (3, 6, 12):
        options = {"coarse": (count, count), "layers": 6, "source_correctors": False}
        (ours := felod.LinearProblem(*forms, bcs=fine.bcs, **options)).solve()
        errors.append(felod.relative_errors(ours, fine).energy)
    assert slope([4, 2, 1], errors) > 2


@quiet
@pytest.mark.parametrize("counts", [(8, 4), (16, 2), (4, 8)], ids=["same", "finer", "coarser"])
def test_a_fine_region_around_an_estimate_halves_the_error(counts):
    def solved(count, refinement, region=None):
        mesh = felod.TwoScaleMesh(l_shape(count), refinement, region)
        problem = felod.DiffusionProblem(
            mesh, rough, lambda x: np.exp(-400 * ((x[:2].T - (0.3, 0.7)) ** 2).sum(1))
        )
        solution = felod.FELOD(problem, layers=3).solve()
        return (
            mesh,
            solution,
            felod.relative_errors(solution, felod.solve_reference(problem)).energy,
        )

    estimate = felod.estimate_error(solved(8, 4)[1])
    mesh, _, error = solved(*counts, felod.around(estimate, layers=0))
    assert error < solved(*counts)[2] / 2
    assert 0 < mesh.inside.mean() < 0.2
