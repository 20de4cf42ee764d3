"""The two-scale mesh and the ways to choose Ω₁."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import arrays_of, box, close, from_arrays, l_shape, unstructured

import felod_dolfinx as felod


def measure(mesh, kind):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(1.0 * kind(domain=mesh)))


@settings(max_examples=15)
@given(
    dim=st.sampled_from([2, 3]),
    refinement=st.integers(2, 7),
    seed=st.integers(0, 999),
    graded=st.booleans(),
)
def test_fine_mesh_is_conforming_and_nested(dim, refinement, seed, graded):
    point = [np.random.default_rng(seed).random(dim)]
    targets = point if graded and refinement > 3 else []
    mesh = felod.TwoScaleMesh(
        unstructured(dim, 3, seed),
        refinement,
        felod.around(point),
        refine_towards=targets,
        extra_levels=2,
    )
    assert measure(mesh.fine, ufl.dx) == pytest.approx(1)
    assert measure(mesh.fine, ufl.ds) == pytest.approx(2 * dim)  # a hanging node would add to it
    close(np.bincount(mesh.parent, mesh.volumes), mesh.topology.volumes)
    close(mesh.space.tabulate_dof_coordinates()[:, :dim], mesh.x)
    assert mesh.children.is_graded.any() == bool(targets)


def test_all_forms_of_the_fine_region_agree():
    coarse = unstructured(2, 5)
    centres = dolfinx.mesh.compute_midpoints(coarse, 2, np.arange(50, dtype=np.int32))
    cells = np.flatnonzero(centres[:, 0] < 0.4).astype(np.int32)
    tags = dolfinx.mesh.meshtags(coarse, 2, cells, 7)
    forms = cells, (tags, 7), lambda x: x[0] < 0.4, felod.in_boxes([[[0, 0], [0.4, 1]]])
    for region in forms:
        mesh = felod.TwoScaleMesh(coarse, 2, region)
        assert (mesh.inside == (mesh.topology.corners.mean(axis=1)[:, 0] < 0.4)).all()
    for bad, cause in (
        (tags, "with a value"),
        ((tags, 8), "tag 8"),
        ([50], "indices"),
        (lambda x: x, "boolean"),
    ):
        with pytest.raises(felod.InputError, match=cause):
            felod.TwoScaleMesh(coarse, 2, bad)


def test_corners_are_found():
    mesh = felod.TwoScaleMesh(l_shape(8), 2, felod.around("corners", layers=0))
    touching = (np.abs(mesh.topology.corners - 0.5).sum(axis=2) < 1e-12).any(axis=1)
    assert (mesh.inside == touching).all()
    x, cells = arrays_of(box([4, 4, 2]))
    prism = from_arrays(x, cells[(x[cells].mean(axis=1)[:, :2] < 0.5).any(axis=1)])
    mesh = felod.TwoScaleMesh(prism, 2, felod.around("corners", layers=0))
    touching = (np.abs(mesh.topology.corners[..., :2] - 0.5).sum(axis=2) < 1e-12).any(axis=1)
    assert (mesh.inside == touching).all()
    assert not felod.TwoScaleMesh(box([2, 2, 2]), 2, felod.around("corners")).inside.any()


def test_channels_are_found_and_inclusions_are_not():
    values = np.ones((64, 64))
    values[4:60, 19], values[10:12, 42:44] = 1e5, 1e5
    mesh = felod.TwoScaleMesh(box([8, 8]), 8, felod.around_channels(felod.Grid(values), 8))
    rows = np.floor(mesh.topology.corners.mean(axis=1)[mesh.inside, 1] * 8)
    assert set(rows) == {2}
    assert len(rows) >= 14


def test_planar_mesh_with_a_z_column():
    x, cells = arrays_of(box([3, 3]))
    results = []
    for points in (x, np.column_stack([x, np.full(len(x), 5.0)])):
        problem = felod.DiffusionProblem(
            felod.TwoScaleMesh(from_arrays(points, cells), 3), 1.0, 1.0
        )
        results.append(felod.FELOD(problem).solve().u.x.array)
    close(*results)


def curved():
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]], dtype=float)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], domain, x)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: box([2, 2], cell_type=dolfinx.mesh.CellType.quadrilateral), "quadrilateral"),
        (lambda: box([2, 2, 2], cell_type=dolfinx.mesh.CellType.hexahedron), "hexahedron"),
        (lambda: dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4), "interval"),
        (lambda: box([2, 2], dtype=np.float32), "single precision"),
        (curved, "curved"),
        (lambda: from_arrays(np.eye(3), np.arange(3)[None]), "plane"),
    ],
)
def test_unsupported_meshes(make, cause):
    with pytest.raises(felod.InputError, match=cause):
        felod.TwoScaleMesh(make(), 2)


@pytest.mark.parametrize(
    ("refinement", "cause"), [(1, "from 2"), (2.5, "whole"), (10**6, "GB of memory")]
)
def test_bad_refinement(refinement, cause):
    with pytest.raises(felod.InputError, match=cause):
        felod.TwoScaleMesh(box([2, 2]), refinement)


def test_solution_works_with_the_tools_of_dolfinx(tmp_path):
    mesh = felod.TwoScaleMesh(box([3, 3]), 4, lambda x: x[0] < 0.4)
    boundary = {"default": felod.FixedValue(lambda x: x[0] + 2 * x[1])}
    u = felod.FELOD(felod.DiffusionProblem(mesh, 1.0, boundary=boundary)).solve().u
    quadratic = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.fine, ("Lagrange", 2)))
    quadratic.interpolate(u)
    close(quadratic.x.array, quadratic.function_space.tabulate_dof_coordinates() @ [1, 2, 0])
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "u.xdmf", "w") as file:
        file.write_mesh(mesh.fine)
        file.write_function(u)
    with h5py.File(tmp_path / "u.h5") as file:
        close(file["Function/u/0"][:, 0], file["Mesh/mesh/geometry"][:] @ [1, 2])
    with dolfinx.io.VTXWriter(mesh.comm, tmp_path / "u.bp", [u]) as file:
        file.write(0.0)
