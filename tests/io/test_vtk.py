"""Written results as ParaView sees them, through VTK's own readers."""

import importlib

import dolfinx
import numpy as np
import pytest
import ufl
from support import box, close, unstructured

import felod_dolfinx as felod
from felod_dolfinx import io

Cell = dolfinx.mesh.CellType


def vtk(module, name):
    pytest.importorskip("vtkmodules")
    return getattr(importlib.import_module(f"vtkmodules.{module}"), name)


def read(path):
    """Return the grid, the signed size of each cell, and the integral of each field."""
    names = ("vtkIOXML", "vtkXMLUnstructuredGridReader"), ("vtkIOXdmf2", "vtkXdmfReader")
    reader = vtk(*names[path.suffix == ".xdmf"])()
    reader.SetFileName(str(path))
    reader.Update()
    grid, array = reader.GetOutputDataObject(0), vtk("util.numpy_support", "vtk_to_numpy")
    results = []
    for kind in (
        ("vtkFiltersVerdict", "vtkCellSizeFilter"),
        ("vtkFiltersParallel", "vtkIntegrateAttributes"),
    ):
        step = vtk(*kind)()
        step.SetInputData(grid)
        step.Update()
        results.append(step.GetOutput())
    sizes = sum(array(results[0].GetCellData().GetArray(name)) for name in ("Area", "Volume"))
    data = results[1].GetPointData(), results[1].GetCellData()
    fields = [each.GetArray(i) for each in data for i in range(each.GetNumberOfArrays())]
    return grid, sizes, {field.GetName(): array(field)[0] for field in fields}


def projection(mesh, degree, shape=None):
    """Each component is 1 + x, whose integral over the unit box is 1.5."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree, shape))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    given = (1 + ufl.SpatialCoordinate(mesh)[0]) * (ufl.as_tensor(np.ones(shape)) if shape else 1)
    problem = felod.LinearProblem(ufl.inner(u, v) * ufl.dx, ufl.inner(given, v) * ufl.dx)
    problem.solve()
    return problem


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        (Cell.tetrahedron, 1),
        (Cell.tetrahedron, 2),
        (Cell.tetrahedron, 3),
        (Cell.hexahedron, 1),
        (Cell.hexahedron, 2),
        (Cell.quadrilateral, 1),
    ],
)
def test_a_forms_cells_are_positive_also_in_a_mirrored_mesh(cell, degree, tmp_path):
    for mirrored in (False, True):
        mesh = box([2] * (2 if cell == Cell.quadrilateral else 3), cell_type=cell)
        if mirrored:
            mesh.geometry.x[:, 1] = 1 - mesh.geometry.x[:, 1]
        io.write_solution(tmp_path / "u.xdmf", projection(mesh, degree))
        _, sizes, integrals = read(tmp_path / "u.xdmf")
        assert sizes.min() > 0
        close([sizes.sum(), integrals["u"]], [1.0, 1.5], 1e-6)


@pytest.mark.parametrize("scheme", ["lattice", "from_fine", "volumes"])
def test_the_cells_of_our_own_problems_are_positive(scheme, tmp_path):
    ends = {
        "xmin": felod.FixedValue(1.0),
        "xmax": felod.FixedValue(2.0),
        "default": felod.FixedFlux(),
    }
    if scheme == "volumes":
        grid = felod.Grid(np.ones((3, 4, 2)), bounds=[(0, 0, 0), (1, 1, 1)])
        problem = felod.VolumeProblem(grid, boundary=ends)
    elif scheme == "lattice":
        mesh = felod.TwoScaleMesh(unstructured(3, 2), 3, felod.around([(0.2, 0.2, 0.2)]))
        problem = felod.DiffusionProblem(mesh, 1.0, boundary=ends)
    else:
        mesh = felod.TwoScaleMesh.from_fine(unstructured(3, 4), (2, 2, 2))
        problem = felod.DiffusionProblem(mesh, 1.0, boundary=ends)
    io.write_solution(tmp_path / "u", felod.solve_reference(problem))
    _, sizes, integrals = read(tmp_path / "u.xdmf")
    assert sizes.min() > 0
    close([sizes.sum(), integrals["u"]], [1.0, 1.5], 1e-6)


@pytest.mark.parametrize(
    ("shape", "names"), [((2,), ["u"]), ((2, 2), ["u"]), ((5,), [f"u_{i}" for i in range(5)])]
)
def test_any_number_of_components_and_any_name(shape, names, tmp_path):
    io.write_solution(tmp_path / "at 12:30.xdmf", projection(box([3, 3]), 1, shape))
    integrals = read(tmp_path / "at 12:30.xdmf")[2]
    close([np.ravel(integrals[name])[0] for name in names], [1.5] * len(names), 1e-6)


def test_a_dot_is_part_of_the_name(tmp_path):
    problem = projection(box([2, 2]), 1)
    for name in ("u_0.25", "u_0.5", "v.1.xdmf"):
        io.write_solution(tmp_path / name, problem)
    with io.write_series(tmp_path / "u_0.75") as observer:
        observer(0.0, problem)
    stems = "u_0.25", "u_0.5", "u_0.75", "v.1"
    expected = [f"{stem}.{ending}" for stem in stems for ending in ("h5", "xdmf")]
    assert sorted(path.name for path in tmp_path.iterdir()) == expected
