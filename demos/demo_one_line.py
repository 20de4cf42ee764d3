r"""
One changed line
================

Two of DOLFINx's own demos run here with ``felod.LinearProblem`` in place of DOLFINx's class. The
first is Poisson's equation with a bump as its source, and the second is a spinning elastic block:

.. math::
    -\Delta u = 10\, e^{-|x - x_0|^2 / 0.02}, \qquad -\nabla\cdot\sigma(u) = \rho\omega^2 (x, y, 0).
"""

from typing import Any

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import matplotlib.colors
import matplotlib.figure
import numpy as np
import ufl
from drawing import field_map, options, save, say

import felod_dolfinx as felod

given = options()


def poisson() -> tuple[ufl.Form, ufl.Form, dict[str, Any]]:
    """Return the forms and the further arguments of DOLFINx's Poisson demo."""
    cells = (1024, 512) if given.full else (128, 64)
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0.0, 0.0), (2.0, 1.0)], cells)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(abs(x[0] - 1), 1))
    bc = dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, ends), V)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    bump = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = bump * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds
    return a, L, {"bcs": [bc], "petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}


def elasticity() -> tuple[ufl.Form, ufl.Form, dict[str, Any]]:
    """Return the same for its elasticity demo."""
    cells = (48, 24, 24) if given.full else (24, 12, 12)
    young, nu, density, spin = 1e9, 0.3, 10.0, 300.0
    shear, lame = young / (2 + 2 * nu), young * nu / ((1 + nu) * (1 - 2 * nu))
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0.0, 0.0, 0.0), (2.0, 1.0, 1.0)], cells)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    held = dolfinx.mesh.locate_entities_boundary(
        mesh, 2, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1)
    )
    bc = dolfinx.fem.dirichletbc(np.zeros(3), dolfinx.fem.locate_dofs_topological(V, 2, held), V)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    stress = 2 * shear * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(3)
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    L = density * spin**2 * (x[0] * v[0] + x[1] * v[1]) * ufl.dx
    multigrid = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
    return a, L, {"bcs": [bc], "petsc_options": multigrid}


def norm(a: ufl.Form, w: Any) -> float:
    """Return the energy norm √a(w, w)."""
    return MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(a(w, w)))) ** 0.5


figure = matplotlib.figure.Figure((11, 5.8), layout="constrained")
for row, script in zip(figure.subplots(2, 2), (poisson, elasticity), strict=True):
    a, L, settings = script()
    name = script.__name__
    theirs = dolfinx.fem.petsc.LinearProblem(a, L, petsc_options_prefix=f"{name}_", **settings)
    fine = theirs.solve()
    size = norm(a, fine)

    # Step 1: the one changed line. It gives DOLFINx's own solution, and checks it.
    problem = felod.LinearProblem(a, L, petsc_options_prefix=f"{name}_", **settings)
    uh = problem.solve()
    distance = norm(a, uh - fine) / size
    say(f"{name}, by {problem.settings['method']}: {distance:.1e} from DOLFINx's solution")

    # Step 2: the multiscale solver runs if you ask for it, and iterates to 1% in energy.
    problem = felod.LinearProblem(a, L, bcs=settings["bcs"], solver="multiscale")
    gap = problem.solve() - fine
    distance = norm(a, gap) / size
    say(f"{name}, multiscale: {distance:.1e}, which its check bounds by {problem.error:.1e}")

    # Step 3: the picture.
    mesh = uh.function_space.mesh
    if uh.ufl_shape:
        labels = "|u|, mm", "size of the difference, µm"
        maps = (1e3 * ufl.sqrt(uh**2), {}), (1e6 * ufl.sqrt(gap**2), {"cmap": "Reds"})
    else:
        labels = "u", "difference"
        maps = (uh, {}), (gap, {"cmap": "RdBu_r", "norm": matplotlib.colors.CenteredNorm()})
    titles = f"{name.capitalize()}: the solution", "The multiscale solution less DOLFINx's"
    for axes, title, label, (field, style) in zip(row, titles, labels, maps, strict=True):
        figure.colorbar(field_map(axes, mesh, field, **style), label=label, shrink=0.85)
        axes.set(title=title, xlabel="x", ylabel="y")
save(figure, given.out / "one_line.png")
