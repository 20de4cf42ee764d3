r"""
Topology optimisation with your own KSP
=======================================

Where should 40% of the material go, to make the stiffest cantilever? With a density ρ in each cell,
SIMP minimises the compliance :math:`\ell(u)` under

.. math::
    -\nabla\cdot\big((10^{-6} + \rho^3)\,\sigma(u)\big) = f, \qquad \int \rho = 0.4\,|\Omega|.

The script assembles its own matrix and has its own KSP. Two lines make the multiscale cycle its
preconditioner, which then follows the matrix from one design to the next.
"""

from mpi4py import MPI  # noqa: F401 (some builds of DOLFINx need it first)
from petsc4py import PETSc

import dolfinx.fem.petsc
import matplotlib.figure
import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem
from drawing import COMM, field_map, options, save, table

import felod_dolfinx as felod

out = options(has_full_size=False).out
SHARE, MOVE, RADIUS, CELLS = 0.4, 0.2, 0.012, 60

# Step 1: the forms, on triangles of which no two are alike.
mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (2 * CELLS, CELLS))
x = mesh.geometry.x[:, :2]
x += (np.minimum(x, (2, 1) - x) > 1e-9) * 0.2 / CELLS * np.sin(1e4 * x @ [[1, 2.1], [4.7, 5.9]])
V, cells = fem.functionspace(mesh, ("Lagrange", 1, (2,))), fem.functionspace(mesh, ("DG", 0))
u, density, rough = fem.Function(V), fem.Function(cells), fem.Function(cells)
trial, test, in_cell = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(cells)


def energy(u: object, v: object) -> ufl.core.expr.Expr:
    """Return σ(u) : ε(v)."""
    return ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 0.75 * ufl.div(u) * ufl.div(v)


a = fem.form((1e-6 + density**3) * energy(trial, test) * ufl.dx)
tip = ufl.SpatialCoordinate(mesh) - ufl.as_vector([2, 0.5])
L = fem.form(ufl.conditional(ufl.dot(tip, tip) < 0.05**2, -10.0, 0.0) * test[1] * ufl.ds)
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
A, b = dolfinx.fem.petsc.create_matrix(a), dolfinx.fem.petsc.assemble_vector(L)
b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

# Step 2: the KSP, which starts from the last solution.
ksp = PETSc.KSP().create(COMM)
ksp.setOperators(A)
ksp.setType("cg")
ksp.setTolerances(rtol=1e-6)
ksp.setInitialGuessNonzero(True)
ksp.setErrorIfNotConverged(True)
ksp.pc.setType("python")
ksp.pc.setPythonContext(felod.Preconditioner(V))

# Step 3: a filter, -r² Δs + s = f, keeps the design free of the mesh.
nodes = fem.functionspace(mesh, ("Lagrange", 1))
s, t = ufl.TrialFunction(nodes), ufl.TestFunction(nodes)
helmholtz = (RADIUS**2 * ufl.dot(ufl.grad(s), ufl.grad(t)) + s * t) * ufl.dx
smoothing = felod.LinearProblem(helmholtz, rough * t * ufl.dx)
integrals = fem.form(smoothing.u * in_cell * ufl.dx)
energies = fem.form(3 * density**2 * energy(u, u) * in_cell * ufl.dx)
owned = cells.dofmap.index_map.size_local
volumes = fem.assemble_vector(fem.form(in_cell * ufl.dx)).array[:owned]


def filtered(values: np.ndarray) -> np.ndarray:
    """Return the means of s in the cells."""
    rough.x.array[:owned] = values
    smoothing.solve()
    return fem.assemble_vector(integrals).array[:owned].clip(0) / volumes


def moved(design: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Apply the optimality criterion, ρ → ρ √(gain / λ), with the λ that keeps the volume."""

    def step(logarithm: float) -> np.ndarray:
        wanted = design * np.sqrt(gains / np.exp(logarithm))
        return wanted.clip(design - MOVE, design + MOVE).clip(0, 1)

    return step(
        scipy.optimize.brentq(lambda t: COMM.allreduce(volumes @ (step(t) - SHARE)), -50, 50)
    )


# Step 4: the loop.
design, rows = SHARE * np.ones(owned), []
for number in range(1, 61):
    density.x.array[:owned] = filtered(design)
    A.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(A, a, bcs)
    A.assemble()
    ksp.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()
    rows.append([number, b.dot(u.x.petsc_vec), ksp.getIterationNumber()])
    design = moved(design, filtered(fem.assemble_vector(energies).array[:owned] / volumes))
table("The designs", ["design", "compliance", "steps of CG"], [rows[0], *rows[9::10]])

figure = matplotlib.figure.Figure((8, 3.9), layout="constrained")
axes = figure.subplots()
colours = field_map(axes, mesh, density, vmin=0, vmax=1, cmap="Greys")
figure.colorbar(colours, ax=axes, label="density")
axes.set(xlabel="x", ylabel="y", title="The stiffest cantilever with 40% of the material")
save(figure, out / "topology.png")
