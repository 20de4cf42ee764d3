"""A user's form in files and pictures. meshio reads the files back."""

import basix.ufl
import dolfinx
import matplotlib.image
import meshio
import numpy as np
import pytest
import ufl
from support import box, close

import felod_dolfinx as felod
from felod_dolfinx import io, plots

Cell = dolfinx.mesh.CellType
SPACES = {
    "P2": (Cell.triangle, "Lagrange", 2, ()),
    "P3, a vector": (Cell.triangle, "Lagrange", 3, (2,)),
    "DG0": (Cell.triangle, "DG", 0, ()),
    "DG1": (Cell.triangle, "DG", 1, ()),
    "Q1": (Cell.quadrilateral, "Lagrange", 1, ()),
    "Q2": (Cell.quadrilateral, "Lagrange", 2, ()),
    "P2 in 3D": (Cell.tetrahedron, "Lagrange", 2, ()),
    "Q1 in 3D, a vector": (Cell.hexahedron, "Lagrange", 1, (3,)),
    "Q2 in 3D": (Cell.hexahedron, "Lagrange", 2, ()),
}


def linear(x):
    return [1 + x[0] - 2 * x[1], 3 * x[0], x[1] - 4]


def projection(mesh, family, degree, shape):
    """The projection of a linear function, which every space has at its nodes."""
    space = dolfinx.fem.functionspace(mesh, (family, degree, shape))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    given = linear(ufl.SpatialCoordinate(mesh))
    given = ufl.as_vector(given[: shape[0]]) if shape else given[0]
    forms = ufl.inner(u, v) * ufl.dx, ufl.inner(given, v) * ufl.dx
    problem = felod.LinearProblem(*forms, coarse=[2] * mesh.geometry.dim, tolerance=1e-11)
    problem.solve()
    return problem


def volume(points, block):
    """Return the cells' total size. A quadrilateral's or a hexahedron's corners must go round."""
    edges = points[block.data][:, 1:] - points[block.data][:, :1]
    used, parts = {
        "triangle": ([0, 1], 2),
        "quad": ([0, 2], 1),
        "tetra": ([0, 1, 2], 6),
        "hexahedron": ([0, 2, 3], 1),
    }[block.type]
    if parts == 1:
        close(edges[:, 1], edges[:, 0] + edges[:, 2])
    return np.abs(np.linalg.det(edges[:, used, : len(used)])).sum() / parts


@pytest.mark.parametrize("name", SPACES)
def test_the_file_has_the_whole_domain_and_the_values_at_their_places(name, tmp_path):
    cell, family, degree, shape = SPACES[name]
    dim = dolfinx.mesh.cell_dim(cell)
    mesh = box([6, 4, 4][:dim], [3, 2, 1][:dim], cell_type=cell)
    io.write_solution(tmp_path / "u.xdmf", projection(mesh, family, degree, shape))
    file = meshio.read(tmp_path / "u.xdmf")
    assert volume(file.points, file.cells[0]) == pytest.approx(6)
    x, u = file.points, file.point_data.get("u")
    if degree == 0:
        x, u = x[file.cells[0].data].mean(axis=1), file.cell_data["u"][0]
    count = shape[0] if shape else 1
    close(u.reshape(len(x), -1)[:, :count], np.transpose(linear(x.T))[:, :count], 1e-8)


@pytest.mark.parametrize("name", ["DG0", "Q2", "Q1 in 3D, a vector"])
def test_the_picture_is_filled_and_shows_the_slope(name, tmp_path):
    cell, *element = SPACES[name]
    mesh = box([8] * dolfinx.mesh.cell_dim(cell), cell_type=cell)
    plots.plot_solution(tmp_path / "u.png", projection(mesh, *element))
    red, _, blue = np.moveaxis(matplotlib.image.imread(tmp_path / "u.png")[..., :3], 2, 0)
    assert min((red > blue + 0.2).mean(), (blue > red + 0.2).mean()) > 0.03
    assert (np.isclose(red, 0.85, atol=0.003) & (red == blue)).mean() < 0.002  # the background


def test_errors_against_a_function():
    problem = projection(box([8, 8]), "Lagrange", 2, ())
    reference = problem.u.copy()
    reference.x.array[:] *= 1.25
    errors = felod.relative_errors(problem, reference)
    assert [errors.energy, errors.l2, errors.linf] == pytest.approx([0.2] * 3)
    with pytest.raises(felod.InputError, match="fine space"):
        felod.relative_errors(problem, projection(box([8, 8]), "DG", 1, ()).u)


@pytest.mark.filterwarnings("ignore:The form a is")
@pytest.mark.parametrize("is_blocked", [False, True])
@pytest.mark.parametrize("family", ["Lagrange", "N2curl"])
def test_each_part_of_a_mixed_solution_is_written_and_drawn(family, is_blocked, tmp_path):
    mesh = box([3, 4])
    elements = [
        basix.ufl.element(family, "triangle", 2, shape=(2,) if family == "Lagrange" else None),
        basix.ufl.element("Lagrange", "triangle", 1),
    ]
    if is_blocked:
        space = ufl.MixedFunctionSpace(*(dolfinx.fem.functionspace(mesh, e) for e in elements))
    else:
        space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    *vector, scalar = linear(ufl.SpatialCoordinate(mesh))
    forms = [(ufl.dot(w, v) + r * q) * ufl.dx for w, r in [(u, p), (ufl.as_vector(vector), scalar)]]
    problem = felod.LinearProblem(*(map(ufl.extract_blocks, forms) if is_blocked else forms))
    with pytest.raises(felod.InputError, match="Call solve"):
        io.write_solution(tmp_path / "u", problem)
    problem.solve()
    io.write_solution(tmp_path / "u", problem)
    plots.plot_solution(tmp_path / "u.png", problem)
    found = meshio.read(tmp_path / "u.xdmf")
    expected = np.transpose(linear(found.points.T))
    close(found.point_data["u_0"], expected * [1, 1, 0])
    close(found.point_data["u_1"], expected[:, 2])
    close(volume(found.points, found.cells[0]), 1.0)


@pytest.mark.filterwarnings("ignore:The form a is")
def test_a_symmetric_tensor_in_a_mixed_space_is_written_whole(tmp_path):
    stress = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    mixed = basix.ufl.mixed_element([stress, basix.ufl.element("DG", "triangle", 1)])
    space = dolfinx.fem.functionspace(mesh := box([2, 2]), mixed)
    (s, p), (t, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a, b, c = linear(ufl.SpatialCoordinate(mesh))
    load = ufl.inner(ufl.as_matrix([[a, b], [b, c]]), t) * ufl.dx
    problem = felod.LinearProblem((ufl.inner(s, t) + p * q) * ufl.dx, load)
    problem.solve()
    io.write_solution(tmp_path / "u", problem)
    found = meshio.read(tmp_path / "u.xdmf")
    close(
        found.point_data["u_0"][:, [0, 1, 3, 4]].T, np.array(linear(found.points.T))[[0, 1, 1, 2]]
    )


def test_a_nonlinear_problem_is_written(tmp_path):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(box([4, 4]), ("Lagrange", 1)))
    given, v = (
        linear(ufl.SpatialCoordinate(u.function_space.mesh))[0],
        ufl.TestFunction(u.function_space),
    )
    problem = felod.NonlinearProblem((u + u**3 - given - given**3) * v * ufl.dx, u)
    problem.solve()
    io.write_solution(tmp_path / "u", problem)
    found = meshio.read(tmp_path / "u.xdmf")
    close(found.point_data["u"], linear(found.points.T)[0], 1e-7)
