"""The forms that a coefficient or a source may take."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import arrays_of, box, close, from_arrays, unstructured

import felod_dolfinx as felod


@pytest.fixture(scope="module")
def mesh():
    return felod.TwoScaleMesh(unstructured(2, 3), 4)


def sampled(mesh, field):
    return felod.DiffusionProblem(mesh, field).coefficient_values


def linear(x):
    return 1 + x[0] + 2 * x[1]


def interpolated(domain, function=linear, element=("Lagrange", 1)):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, element))
    result.interpolate(function)
    return result


def test_functions_and_expressions_on_any_mesh(mesh):
    expected = linear(mesh.midpoints)[:, None]
    for domain in (mesh.coarse, mesh.fine, box([5, 7], [1.5, 1.0])):
        function, x = interpolated(domain), ufl.SpatialCoordinate(domain)
        close(sampled(mesh, function), expected)
        close(sampled(mesh, linear(x)), expected)
        mixed = (
            function
            * ufl.grad(function)[1]
            * ufl.exp(ufl.sin(40 * x[0]))
            * dolfinx.fem.Constant(domain, 0.5)
        )
        close(sampled(mesh, mixed), expected * np.exp(np.sin(40 * mesh.midpoints[0]))[:, None])
    with pytest.raises(felod.InputError, match="does not cover"):
        sampled(mesh, interpolated(box([2, 2], [0.9, 1.0])))


def test_scalar_diagonal_and_tensor_agree(mesh):
    def solve(field):
        return felod.FELOD(felod.DiffusionProblem(mesh, field, 1.0)).solve().u.x.array

    close(solve([linear, linear]), solve(linear))
    close(solve([[linear, 0.0], [0.0, 3.0]]), solve(lambda x: np.array([linear(x), 3 + 0 * x[0]])))
    close(solve(np.diag([2.0, 3.0])), solve(ufl.as_matrix([[2.0, 0.0], [0.0, 3.0]])))


def test_cell_data_in_the_order_of_the_file():
    x, cells = arrays_of(box([4, 4]))
    cells = np.random.default_rng(0).permutation(cells)
    coarse, values = from_arrays(x, cells), linear(x[cells].mean(axis=1).T)
    assert (coarse.topology.original_cell_index != np.arange(32)).any()
    mesh = felod.TwoScaleMesh(coarse, 2)
    expected = linear(mesh.topology.corners.mean(axis=1).T)[mesh.parent, None]
    close(sampled(mesh, felod.coarse_cell_function(coarse, values)), expected)
    with pytest.raises(felod.InputError, match="coarse_cell_function"):
        sampled(mesh, values)


def test_grid_orientation_widths_and_resolution():
    mesh = felod.TwoScaleMesh(box([2, 2], [4.0, 6.0]), 6)
    grid = felod.Grid([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]], widths=[[1, 3], [1, 1, 1]])
    x, y, _ = mesh.midpoints
    close(sampled(mesh, grid)[:, 0], 1 + 3 * (x > 1) + y // 2)
    with pytest.warns(felod.FelodWarning, match="does not resolve .* along y"):
        sampled(mesh, felod.Grid(np.ones((12, 13))))


@pytest.mark.parametrize(
    "field",
    [
        0.0,
        -1.0,
        np.nan,
        np.inf,
        [1.0, 0.0],
        [[1.0, 2.0], [2.0, 1.0]],
        [[1.0, 0.5], [0.0, 1.0]],
        lambda x: x[0] - 0.01 - x[1],
    ],
)
def test_coefficient_must_be_positive_definite(mesh, field):
    with pytest.raises(felod.InputError, match="finite, symmetric and positive definite"):
        sampled(mesh, field)


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda x: 1 / 0, "ZeroDivisionError"),
        (lambda x: x[0][:3], "shape"),
        (lambda x: 1j + x[0], "real"),
        ("1", "must be a number"),
        (lambda x: 1 + x, "3 components"),
    ],
)
def test_malformed_coefficient(mesh, field, cause):
    with pytest.raises(felod.InputError, match=cause):
        sampled(mesh, field)


def test_lognormal_field():
    options = {"variance": 1.5, "lengths": (0.02, 0.005)}
    logs = np.log(felod.lognormal_field((512, 512), seed=1, **options).values)
    assert logs.var() == pytest.approx(1.5, rel=0.1)
    assert abs(logs.mean()) < 0.1
    along, across = (np.mean(logs * np.roll(logs, 8, axis)) / logs.var() for axis in (0, 1))
    assert along == pytest.approx(0.515, abs=0.06)  # the overlap of two ellipses 8 cells apart
    assert abs(across) < 0.06
    assert (logs == np.log(felod.lognormal_field((512, 512), seed=1, **options).values)).all()
    assert (logs != np.log(felod.lognormal_field((512, 512), seed=2, **options).values)).all()
