"""On a complex build: a plane wave is solved, written and drawn, and refusals name the build."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import felod_dolfinx as felod
from felod_dolfinx.runtime.libraries import load_h5py

warnings.simplefilter("ignore", felod.FelodWarning)
comm, k = MPI.COMM_WORLD, 9.0
mesh = dolfinx.mesh.create_unit_square(comm, 24, 24)
x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
wave = ufl.exp(1j * k * x[0])


def written(name, field="u"):
    with load_h5py().File(f"{name}.h5") as file:
        return file["points"][:], file[f"{field}_real"][:] + 1j * file[f"{field}_imag"][:]


# -Δu - k² u = 0, with ∂u/∂n - i k u as the wave has it
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 3))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx
a -= 1j * k * ufl.inner(u, v) * ufl.ds
L = ufl.inner(ufl.dot(ufl.grad(wave), n) - 1j * k * wave, v) * ufl.ds
problem = felod.LinearProblem(a, L)
unknown = dolfinx.fem.Function(space)
newton = felod.NonlinearProblem(ufl.action(a, unknown) - L, unknown)
for name, each in {"linear": problem, "newton": newton}.items():
    each.solve()
    felod.io.write_solution(name, each)
    felod.plots.plot_solution(f"{name}.png", each)
    points, values = written(name)
    assert abs(values - np.exp(1j * k * points[:, 0])).max() < 1e-4
with felod.io.write_series("series") as write:
    write(0.0, problem)
assert abs(written("series", "0/u")[1] - values).max() < 1e-8
felod.plots.plot_function("function.png", problem, problem.u)

# A quadratic field, which Nédélec's elements of degree 3 hold exactly
edges = dolfinx.fem.functionspace(mesh, ("N1curl", 3))
e, w = ufl.TrialFunction(edges), ufl.TestFunction(edges)
maxwell = felod.LinearProblem(ufl.inner(e, w) * ufl.dx, ufl.inner((x[0] + 1j) ** 2, w[1]) * ufl.dx)
maxwell.solve()
felod.io.write_solution("edges", maxwell)
felod.plots.plot_solution("edges.png", maxwell)
points, values = written("edges")
assert abs(values - np.outer((points[:, 0] + 1j) ** 2, [0, 1, 0])).max() < 1e-9

grid = felod.Grid(np.ones((8, 8)), bounds=((0, 0), (1, 1)))
for refused in (
    lambda: felod.LinearProblem(a, L, solver="multiscale"),
    lambda: felod.TwoScaleMesh(mesh, 2),
    lambda: felod.VolumeProblem(grid),
    lambda: felod.Preconditioner(space),
    lambda: felod.effective_tensor(np.eye(8, dtype=int), {0: 1.0, 1: 2.0}),
    lambda: felod.lowest_eigenpairs(problem, 3),
    lambda: felod.solve_harmonic(newton, [1.0]),
    lambda: felod.solve_transient(problem, [0.0, 1.0]),
    lambda: felod.estimate_error(problem),
    lambda: problem.solve_many([{}]),
    lambda: problem.basis,
):
    try:
        refused()
    except felod.InputError as error:
        assert "This PETSc build has complex128 scalars" in str(error), error
    else:
        raise AssertionError(f"line {refused.__code__.co_firstlineno} is not refused")
print("all pass")
