"""The solvers against the definitions, worked out in dense algebra."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dense import Dense
from hypothesis import given, settings
from hypothesis import strategies as st
from support import box, close, rough, tensor, unstructured

import felod_dolfinx as felod


def clusters_of(solver):
    matrix = solver.engine.multiscale.stage.correctors.layout.clusters
    return np.split(matrix.indices, matrix.indptr[1:-1])


def check(mesh, coefficient, preset, **options):
    problem = felod.DiffusionProblem(mesh, coefficient, 1.0)
    dense = Dense(mesh, coefficient, preset)
    close(felod.solve_reference(problem, preset=preset).u.x.array, dense.reference())
    solver = felod.FELOD(problem, preset=preset, **options)
    basis = dense.basis(clusters_of(solver), solver.settings["layers"], preset == "paper")
    assert solver.dofs == {"fine": dense.free.sum(), "coarse": basis.shape[1]}
    close(solver.solve().u.x.array, dense.galerkin(basis))
    ideal = dense.basis([np.flatnonzero(~mesh.inside)], 0, True)
    close(
        felod.FELOD(problem, preset=preset, layers="ideal").solve().u.x.array, dense.galerkin(ideal)
    )


@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(("dim", "count", "refinement"), [(2, 5, 4), (2, 5, 2), (3, 2, 4)])
def test_solution_is_the_galerkin_solution(dim, count, refinement, preset, patch_solver):
    def two_pieces(x):
        return (x[0] + x[1] < 0.6) | (np.hypot(x[0] - 0.7, x[1] - 0.7) < 0.13)

    mesh = felod.TwoScaleMesh(unstructured(dim, count), refinement, two_pieces)
    size = {"cluster_size": 4 - dim} if preset == "default" else {}
    check(mesh, lambda x: 0.1 * tensor(dim)(x), preset, layers=1, patch_solver=patch_solver, **size)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(2, 3, 5), (2, 4, 3), (2, 6, 2), (3, 2, 3), (3, 3, 2)]),
    share=st.sampled_from([0.0, 0.1, 0.5, 0.9, 1.0]),
    layers=st.integers(1, 2),
    cluster_size=st.integers(0, 3),
    spread=st.floats(0, 3),
)
def test_any_mesh_region_and_coefficient(seed, shape, share, layers, cluster_size, spread):
    dim, count, refinement = shape
    coarse = unstructured(dim, count, seed)
    cells = np.random.default_rng(seed).random(coarse.topology.index_map(dim).size_local) < share
    mesh = felod.TwoScaleMesh(coarse, refinement, np.flatnonzero(cells))
    check(
        mesh,
        lambda x: rough(x + seed) ** spread,
        "default",
        layers=layers,
        cluster_size=cluster_size,
    )


def test_graded_fine_region():
    point = [(0.3, 0.3)]
    mesh = felod.TwoScaleMesh(box([5, 5]), 4, felod.around(point), refine_towards=point)
    assert mesh.children.is_graded.any()
    check(mesh, rough, "default", layers=1, cluster_size=2)


def test_public_matrix_basis_and_forms():
    mesh = felod.TwoScaleMesh(box([4, 4]), 4, felod.in_boxes([[[0.25, 0.25], [0.5, 0.5]]]))
    solver = felod.FELOD(felod.DiffusionProblem(mesh, rough, 1.0), layers=1, cluster_size=2)
    dense, operator = Dense(mesh, rough, "default"), solver.basis
    coarse, fine = operator.createVecs()
    columns = []
    for unit in np.eye(coarse.size):
        coarse.array[:] = unit
        operator.mult(coarse, fine)
        columns.append(fine.array.copy())
    basis = np.array(columns).T
    close(solver.coarse_matrix.convert("dense").getDenseArray(), basis.T @ dense.matrix @ basis)
    fine.array[:] = np.random.default_rng(0).random(fine.size)
    operator.multTranspose(fine, coarse)
    close(coarse.array, basis.T @ fine.array)

    forms = solver.forms
    a, load = (
        dolfinx.fem.form(ufl.extract_blocks(f), entity_maps=forms.entity_maps)
        for f in (forms.a, forms.L)
    )
    matrix = dolfinx.fem.petsc.assemble_matrix(a)
    matrix.assemble()
    close(
        np.linalg.eigvalsh(matrix.convert("dense").getDenseArray()),
        np.linalg.eigvalsh(dense.matrix),
    )
    close(np.sort(dolfinx.fem.petsc.assemble_vector(load).array), np.sort(dense.load))
    assert solver.basis_function((0.75, 0.75)).x.array.max() > 0.5
