"""gmsh and XDMF coarse meshes."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_cases import SERIES, two_materials
from support import SHARED, arrays_of, box, edited, needs_data, quiet

import felod_dolfinx as felod
from felod_dolfinx.io import read_mesh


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


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_sets_of_tags_stay_apart(tmp_path, encoding):
    coarse, path = box([4, 2]), tmp_path / "mesh.xdmf"
    x = dolfinx.mesh.compute_midpoints(coarse, 2, np.arange(16, dtype=np.int32))
    with dolfinx.io.XDMFFile(
        MPI.COMM_SELF, path, "w", getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    ) as file:
        file.write_mesh(coarse)
        for name, left in (("rock", x[:, 0] < 0.25), ("zone", x[:, 1] < 0.5)):
            tags = dolfinx.mesh.meshtags(coarse, 2, np.arange(16), 2 - left.astype(np.int32))
            tags.name = name
            file.write_meshtags(tags, coarse.geometry)
    counts = {name: len(tags.indices) for name, (tags, _) in read_mesh(path).cell_groups.items()}
    assert counts == {"rock:1": 4, "rock:2": 12, "zone:1": 8, "zone:2": 8}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("other", [2, 3])
def test_parts_that_touch_without_shared_nodes(tmp_path, dim, other):
    (x, cells), (y, more) = (arrays_of(box([count] * dim)) for count in (2, other))
    y[:, 0] += 1
    kind = "triangle" if dim == 2 else "tetra"
    parts = meshio.Mesh(np.vstack([x, y]), [(kind, np.vstack([cells, more + len(x)]))])
    parts.write(tmp_path / "mesh.xdmf")
    with pytest.raises(felod.InputError, match=r"seam of \d+ facets between \(1, .* and \(1, "):
        read_mesh(tmp_path / "mesh.xdmf")


def test_a_slit_opens_with_a_warning(tmp_path):
    x, cells = arrays_of(box([2, 2]))
    mouth = np.flatnonzero((x == [0, 0.5]).all(axis=1))[0]
    cells[(cells == mouth) & (x[cells].mean(axis=1)[:, 1:] > 0.5)] = len(x)
    meshio.Mesh(np.vstack([x, x[mouth]]), [("triangle", cells)]).write(tmp_path / "mesh.xdmf")
    with pytest.warns(felod.FelodWarning, match="slit"):
        read_mesh(tmp_path / "mesh.xdmf")


def test_a_group_of_no_permeability_is_inactive(tmp_path):
    meshio.gmsh.write(tmp_path / "mesh.msh", two_materials(), "2.2")
    file = read_mesh(tmp_path / "mesh.msh")
    boundary = {"ymin": felod.FixedValue(1.0), "ymax": felod.FixedValue()}
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(file.mesh, 2),
        file.by_group({"sand": 3.0, "clay": 0.0}),
        boundary=boundary | {"default": felod.FixedFlux()},
    )
    assert felod.solve_reference(problem).boundary_flux["ymax"] == pytest.approx(3 * 0.25)


#: A square in format 4.1, whose rim lists two of its curves with a minus.
SQUARE = """$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 7 "rim"\n$EndPhysicalNames
$Entities\n0 2 1 0\n1 0 0 0 1 1 0 1 7 0\n2 0 0 0 1 1 0 1 -7 0\n1 0 0 0 1 1 0 0 0\n$EndEntities
$Nodes\n1 4 1 9\n2 1 1 4\n9\n2\n3\n4\n0 0 0 5 5\n1 0 0 5 5\n1 1 0 5 5\n0 1 0 5 5\n$EndNodes
$Elements\n3 6 1 6\n1 1 1 2\n1 9 2\n2 2 3\n1 2 1 2\n3 4 3\n4 9 4\n2 1 2 2\n5 9 2 3\n6 9 3 4
$EndElements\n"""


def test_reversed_curves_stay_in_their_group(tmp_path):
    (tmp_path / "mesh.msh").write_text(SQUARE)
    assert len(read_mesh(tmp_path / "mesh.msh").facet_groups["rim"][0].indices) == 4


@quiet
@settings(max_examples=300)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, len(SQUARE)),
            st.integers(0, 3),
            st.sampled_from(["", "-", "0", "1", "9" * 12, "nan", ".5", "\n", " ", "$", "\0"]),
        ),
        max_size=3,
    )
)
def test_any_damage_ends_in_a_mesh_or_in_our_error(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "damaged.msh"
    path.write_text(edited(SQUARE, edits))
    try:
        assert read_mesh(path).mesh.topology.index_map(2).size_global in (1, 2)
    except felod.InputError as error:
        assert path.name in str(error)
