"""What a FEniCSx user would do without this package: conforming P1, with MUMPS or with GAMG."""

from typing import Any

from harness import COMM, export, peak_gb, periodic, serve, timed, without_zeros
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from strongest import petsc_matrix, rough_solves


def poisson_forms(dim: int, cells: int) -> tuple[float, Any, Any, Any]:
    """Return the time to make the mesh, the forms for f = 1, and the boundary condition."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    seconds, mesh = timed(lambda: create(COMM, *[cells] * dim))
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    coefficient = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    coefficient.interpolate(periodic(dim, cells))
    rim = dolfinx.fem.locate_dofs_geometrical(
        space, lambda x: np.minimum(x, 1 - x)[:dim].min(0) < 1e-9
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return seconds, stiffness, v * ufl.dx, dolfinx.fem.dirichletbc(0.0, rim, space)


def _rows(form: Any, condition: Any) -> scipy.sparse.csr_array:
    matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form), bcs=[condition])
    matrix.assemble()
    rows = without_zeros(matrix)
    matrix.destroy()
    return rows


def ksp_for(matrix: PETSc.Mat, kind: str) -> PETSc.KSP:
    """Return MUMPS Cholesky, or CG with GAMG to a relative residual of 1e-8."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setType("preonly" if kind == "mumps" else "cg")
    ksp.pc.setType("cholesky" if kind == "mumps" else "gamg")
    if kind == "mumps":
        ksp.pc.setFactorSolverType("mumps")
    ksp.setTolerances(rtol=1e-8)
    return ksp


def _load(source: Any, condition: Any) -> PETSc.Vec:
    load = dolfinx.fem.petsc.assemble_vector(dolfinx.fem.form(source))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(load, [condition])
    return load


def write(dim: int, cells: int, path: str) -> None:
    """Export the system for f = 1."""
    _, stiffness, source, condition = poisson_forms(dim, cells)
    export(path, _rows(stiffness, condition), _load(source, condition).array)


def solve(kind: str, dim: int, cells: int) -> dict[str, Any]:
    """Time the set-up and each further solve for f = 1. Assembly is not counted."""
    mesh_seconds, stiffness, source, condition = poisson_forms(dim, cells)
    rows, load = _rows(stiffness, condition), _load(source, condition)
    matrix = petsc_matrix((rows.indptr, rows.indices, rows.data))
    del rows
    setup, ksp = timed(lambda: (made := ksp_for(matrix, kind), made.setUp())[0], 3)
    u = load.duplicate()
    each = timed(lambda: ksp.solve(load, u), 3)[0]
    result = {"mesh": mesh_seconds, "setup": setup, "solve": each, "memory": peak_gb()}
    return result | {"rough": rough_solves(ksp, load, u) if kind == "gamg" else []}


if __name__ == "__main__":
    serve({"solve": solve, "write": write})
