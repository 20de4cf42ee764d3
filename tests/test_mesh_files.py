"""gmsh and XDMF coarse meshes."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from support import SHARED, arrays_of, box, needs_data

import felod_dolfinx as felod
from felod_dolfinx.io import read_mesh

NAMES = {"sand": [1, 2], "clay": [2, 2], "inlet": [3, 1]}


def two_materials():
    x, cells = arrays_of(box([4, 2]))
    left = np.flatnonzero(x[:, 0] == 0)
    left = left[np.argsort(x[left, 1])]
    tags = [np.where(x[cells].mean(axis=1)[:, 0] < 0.25, 1, 2), np.array([3, 3])]
    return meshio.Mesh(
        np.column_stack([x, np.full(len(x), 2.0)]),
        [("triangle", cells), ("line", np.column_stack([left[:-1], left[1:]]))],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=NAMES,
    )


def flow(file, sand, clay, inlet):
    mesh = felod.TwoScaleMesh(file.mesh, 2, file.cell_groups[sand])
    boundary = {
        "in": felod.FixedValue(1.0, where=file.facet_groups[inlet]),
        "xmax": felod.FixedValue(),
        "default": felod.FixedFlux(),
    }
    problem = felod.DiffusionProblem(
        mesh, file.by_group({sand: 3.0, clay: [0.5, 7.0]}), boundary=boundary
    )
    return felod.FELOD(problem).solve().boundary_flux["xmax"]


SERIES = pytest.approx(1 / (0.25 / 3 + 0.75 / 0.5))


@pytest.mark.parametrize("saved", ["text", "binary", "windows"])
def test_gmsh_with_groups(tmp_path, saved):
    path = tmp_path / "mesh.msh"
    meshio.gmsh.write(path, two_materials(), "2.2", binary=saved == "binary")
    if saved == "windows":
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    file = read_mesh(path)
    assert flow(file, "sand", "clay", "inlet") == SERIES
    with pytest.raises(felod.InputError, match="12 cells have no coefficient.*clay"):
        file.by_group({"sand": 1.0})


def test_xdmf_of_dolfinx(tmp_path):
    coarse = box([4, 2])
    cells = np.arange(16, dtype=np.int32)
    values = np.where(dolfinx.mesh.compute_midpoints(coarse, 2, cells)[:, 0] < 0.25, 1, 2).astype(
        np.int32
    )
    facets = np.sort(dolfinx.mesh.locate_entities_boundary(coarse, 1, lambda x: x[0] == 0))
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(coarse)
        for name, tags in (("cells", (2, cells, values)), ("facets", (1, facets, 1))):
            written = dolfinx.mesh.meshtags(coarse, *tags)
            written.name = name
            file.write_meshtags(written, coarse.geometry)
    assert flow(read_mesh(tmp_path / "mesh.xdmf"), "1", "2", "1") == SERIES


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("writer", ["gmsh", "meshio", "dolfinx"])
def test_mesh_with_no_groups(tmp_path, dim, writer):
    coarse, path = box([2] * dim), tmp_path / ("mesh.msh" if writer == "gmsh" else "mesh.xdmf")
    if writer == "dolfinx":
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
            file.write_mesh(coarse)
    else:
        plain = meshio.Mesh(
            coarse.geometry.x, [("triangle" if dim == 2 else "tetra", arrays_of(coarse)[1])]
        )
        plain.write(path, "gmsh" if writer == "gmsh" else "xdmf")
    file = read_mesh(path)
    assert felod.TwoScaleMesh(file.mesh, 2).volumes.sum() == pytest.approx(1)
    assert not file.cell_groups


def test_bad_mesh_files(tmp_path):
    path = tmp_path / "mesh.msh"
    meshio.Mesh(np.eye(4, 3), [("quad", np.arange(4)[None])]).write(path, "gmsh")
    with pytest.raises(felod.InputError, match="cell type quad"):
        read_mesh(path)
    meshio.gmsh.write(path, two_materials(), "2.2", binary=False)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(felod.InputError, match="damaged"):
        read_mesh(path)


@needs_data
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("square", 184),
        ("internal", 274),
        ("oriented_squares", 266),
        ("box", 1105),
        ("cuubat", 1391),
    ],
)
def test_public_meshes_run(name, cells):
    file = read_mesh(SHARED / "data" / "gmsh" / f"{name}.msh")
    mesh = felod.TwoScaleMesh(file.mesh, 3)
    assert len(mesh.inside) == cells
    problem = felod.DiffusionProblem(
        mesh, file.by_group({key: 1.0 + i for i, key in enumerate(file.cell_groups)}), 1.0
    )
    solution = felod.FELOD(problem, source_correctors=True).solve()
    assert felod.relative_errors(solution, felod.solve_reference(problem)).energy < 0.03
    assert sum(solution.boundary_flux.values()) == pytest.approx(mesh.volumes.sum())
