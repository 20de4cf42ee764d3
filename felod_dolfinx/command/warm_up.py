"""Solves tiny problems, so that an install and not a user's first run compiles the kernels."""

import compileall
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

import felod_dolfinx as felod
from felod_dolfinx.linalg.v_cycle import LANES, VCycle
from felod_dolfinx.plots.raster import Raster


def warm_up() -> None:
    """Run the default path in 2D and 3D, users' forms, vibrations, images, and multigrid."""
    # An editable install has no bytecode, and Python may be told not to write any as it runs.
    compileall.compile_dir(Path(felod.__file__).parent, quiet=2)
    comm = MPI.COMM_SELF
    for coarse in (
        dolfinx.mesh.create_unit_square(comm, 4, 4),
        dolfinx.mesh.create_unit_cube(comm, 3, 3, 1),
    ):
        wells = [felod.Well("well", (0.5, 0.5), 1e-3, rate=1.0)]
        mesh = felod.TwoScaleMesh(coarse, 4, felod.around(wells, layers=0))
        solution = felod.FELOD(
            felod.DiffusionProblem(mesh, 1.0, 1.0, wells=wells), tolerance=0.1
        ).solve()
        felod.estimate_error(solution, warn_above=1.0)
        felod.fine_mesh_error(solution)
        Raster(solution.view.output(), np.array([[0.0] * 3, [1.0] * 3]))
    space = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(comm, 8, 8), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    felod.LinearProblem(u * v * ufl.dx, v * ufl.dx, tolerance=0.1).solve()
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    felod.solve_harmonic(felod.LinearProblem(a, v * ufl.dx), [2.0])
    # The compact basis has kernels for each dimension and number of components.
    squares, cubes = (
        dolfinx.mesh.create_unit_square(comm, 100, 100),
        dolfinx.mesh.create_unit_cube(comm, 21, 21, 21),
    )
    for fine, shape in ((squares, ()), (squares, (2,)), (cubes, ()), (cubes, (3,))):
        space = dolfinx.fem.functionspace(fine, ("Lagrange", 1, shape))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
        problem = felod.LinearProblem(a, (v[0] if shape else v) * ufl.dx, solver="multiscale")
        problem.solve()
        problem.solve_many([{}] * 4)
    image = np.random.default_rng(0).random((12, 12, 12)) < 0.8
    for material in (1.0, felod.Elastic(1.0, 0.3)):
        felod.effective_tensor(image, {0: None, 1: material}, comm=comm)
    cycle = VCycle(
        scipy.sparse.diags_array([-1, 2.0, -1], offsets=[-1, 0, 1], shape=(999, 999)).tocsr(), None
    )
    for lanes in LANES:
        cycle(np.ones((999, lanes)))


if __name__ == "__main__":
    warm_up()
