"""Forms on which the theory of LOD is weak, and the errors of a solution against DOLFINx's."""

import dolfinx
import form_cases as cases
import numpy as np
import ufl
from form_cases import SELF, Cell, by_dolfinx, fixed, matrix_of
from support import box, rough


def voxels(count, share, value, seed=0):
    """A coefficient with this value in a share of the cubes of a grid, and 1 in the others."""
    chosen = np.random.default_rng(seed).random((count,) * 3) < share
    return lambda x: np.where(chosen[tuple(np.minimum(count * x, count - 1).astype(int))], value, 1)


def between_plates(mesh, coefficient, **options):
    found = cases.poisson(mesh, 1, coefficient, **options)
    v = found.a.arguments()[0]
    found.bcs.append(
        fixed(v.ufl_function_space(), lambda x: x[0] > 1 - 1e-9, lambda x: 1 + 0 * x[0])
    )
    found.L = dolfinx.fem.Constant(mesh, 0.0) * v * ufl.dx
    return found


def lattice(comm, void):
    """A cantilever of bars under its own weight, with next to nothing between them."""
    mesh = box([90, 30], [3, 1], comm, cell_type=Cell.quadrilateral)
    solid = lambda x: np.where(((x[:2] + 0.03) % 0.3 < 0.07).any(axis=0), 1.0, void)  # noqa: E731
    found = cases.elasticity(mesh, 1, solid)
    found.L = -found.a.coefficients()[0] * found.a.arguments()[0][1] * ufl.dx
    return found


def arch(comm):
    """A quarter of a ring that is a hundred times wider than thick."""
    mesh = box([240, 2], None, comm, cell_type=Cell.quadrilateral)
    s, t, _ = mesh.geometry.x.T.copy()
    mesh.geometry.x[:, :2] = ((1 + t / 100) * [np.sin(np.pi / 2 * s), np.cos(np.pi / 2 * s)]).T
    return cases.elasticity(mesh, 2)


def rubber(comm, poisson_ratio):
    found = cases.elasticity(box([24, 24], comm=comm), 2)
    v, u = found.a.arguments()
    found.a += 2 * poisson_ratio / (1 - 2 * poisson_ratio) * ufl.div(u) * ufl.div(v) * ufl.dx
    return found


def ambient(comm, measure):
    """A warm spot on a level that is a million times its height."""
    found = cases.poisson(mesh := box([48, 48], comm=comm), where=None)
    (v, u), x = found.a.arguments(), ufl.SpatialCoordinate(mesh)
    spot = ufl.exp(-200 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
    return cases.case(found.a + 20 * u * v * measure, spot * v * ufl.dx + 2e5 * v * measure)


def sealed_rooms(x):
    """Walls one cell thick, which no diagonal entry of the matrix shows."""
    return np.where((np.floor(48 * x[:2]) % 19 == 11).any(axis=0), 1e-9, rough(x))


def long_fibres(x):
    inside = (np.floor(64 * x[1]) % 5 == 2) & (abs(x[0] - 0.5 - np.sin(90 * x[1]) / 9) < 0.3)
    return np.where(inside, 1e9, 1.0)


def square(count, comm):
    return box([count, count], comm=comm)


HARD = {
    "grains": lambda comm=SELF: between_plates(square(64, comm), voxels(64, 0.35, 1e9)),
    "grains in 3D": lambda comm=SELF: between_plates(
        box([14] * 3, comm=comm), voxels(14, 0.09, 1e6)
    ),
    "fibres": lambda comm=SELF: between_plates(square(64, comm), long_fibres),
    "sealed rooms": lambda comm=SELF: between_plates(square(48, comm), sealed_rooms),
    "pores": lambda comm=SELF: between_plates(square(64, comm), voxels(32, 0.5, 1e-9)),
    "stiff grains": lambda comm=SELF: cases.elasticity(square(48, comm), 1, voxels(24, 0.2, 1e6)),
    "lattice": lambda comm=SELF: lattice(comm, 1e-9),
    "arch": lambda comm=SELF: arch(comm),
    "rubber": lambda comm=SELF: rubber(comm, 0.49999),
    "degree 5": lambda comm=SELF: cases.poisson(square(10, comm), 5, voxels(10, 0.3, 1e4)),
    "ambient air": lambda comm=SELF: ambient(comm, ufl.ds),
    "ambient reaction": lambda comm=SELF: ambient(comm, ufl.dx),
    "high wall": lambda comm=SELF: cases.poisson(square(48, comm), value=lambda x: 1e5 + 0 * x[0]),
}


def with_solution(case, method):
    return case, by_dolfinx(case), method


def negated(case):
    return cases.case(-case.a, -case.L, case.bcs)


def mass(comm):
    found = cases.poisson(square(20, comm), 2)
    v, u = found.a.arguments()
    return cases.case(u * v * ufl.dx, found.L, found.bcs)


def floating(comm):
    """A body with no condition, whose load is made from a solution with the mean zero."""
    found = cases.poisson(box([8] * 3, comm=comm), where=None)
    exact, constant = (
        dolfinx.fem.Function(found.a.arguments()[0].ufl_function_space()) for _ in "ab"
    )
    exact.interpolate(lambda x: np.cos(np.pi * x[0]))
    constant.x.array[:] = 1.0
    return cases.case(found.a, ufl.action(found.a, exact), nullspace=[constant]), exact, "multigrid"


#: Problems for the fine solver's iterations, with the solution and the method that must give it.
ITERATED = {
    "cube": lambda comm=SELF: with_solution(
        negated(cases.poisson(box([8] * 3, comm=comm), value=lambda x: 300 + x[1])), "multigrid"
    ),
    "block": lambda comm=SELF: with_solution(
        cases.elasticity(box([12, 4, 4], [3, 1, 1], comm)), "multigrid"
    ),
    "floating": lambda comm=SELF: floating(comm),
    "mass": lambda comm=SELF: with_solution(mass(comm), "jacobi"),
    "rubber": lambda comm=SELF: with_solution(rubber(comm, 0.49999), "factor"),
}


def errors_of(case, found, exact=None):
    """Return the error's energy norm and largest value, relative to what varies in the solution."""
    exact = by_dolfinx(case) if exact is None else exact
    space, matrix = exact.function_space, matrix_of(case.a)
    values = np.concatenate(space.mesh.comm.allgather(exact.x.petsc_vec.array))
    values = values.reshape(-1, space.dofmap.bs)
    error, varying = found.x.petsc_vec - exact.x.petsc_vec, exact.x.petsc_vec.copy()
    varying.array[:] -= np.resize(values.mean(axis=0), varying.local_size)
    wrong, *sizes = (abs(x.dot(matrix * x)) for x in (error, exact.x.petsc_vec, varying))
    return np.sqrt(wrong / min(sizes)), error.norm(3) / np.ptp(values, axis=0).max()
