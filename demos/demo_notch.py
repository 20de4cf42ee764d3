r"""
The stress intensity at a notch in a composite
==============================================

An L-shaped laminate is clamped at its foot, and its arm is pulled up. Its inner corner lies in a
small pocket of resin:

.. math::
    -\nabla\cdot\sigma(u) = 0, \qquad \sigma(u) = 2\mu\,\varepsilon(u) + \lambda\,\nabla\cdot u\, I.

In the pocket the stress grows like :math:`K r^{\kappa - 1}` with κ = 0.544, and a uniform mesh
finds K slowly. Here the corner gets a graded mesh of its own, which does not match the one around
it. The forms are ordinary ones: the terms on Γ are derived from them.
"""

from mpi4py import MPI  # noqa: F401 (some builds of DOLFINx need it first)

import dolfinx
import matplotlib.figure
import numpy as np
import scipy.optimize
import ufl
from drawing import COMM, field_map, mesh_map, options, save, say, table
from media import l_shape

import felod_dolfinx as felod

out = options(has_full_size=False).out
POISSON, POCKET, ELEMENT = 0.3, 1 / 64, ("Lagrange", 2, (2,))


def young(x: np.ndarray) -> np.ndarray:
    """Return 20 in every second ply, and 1 in the resin between them and in the pocket."""
    is_stiff = np.floor(32 * np.abs(x[1] - 0.5)) % 2 == 0
    return np.where(is_stiff & (np.abs(x[:2] - 0.5).max(axis=0) > POCKET), 20.0, 1.0)


def stress(u: ufl.core.expr.Expr, E: object = 1.0) -> ufl.core.expr.Expr:
    """Return σ(u) in plane strain."""
    bulk = POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(2)
    return E / (1 + POISSON) * (ufl.sym(ufl.grad(u)) + bulk)


def bracket(V: dolfinx.fem.FunctionSpace, **method: object) -> tuple[felod.LinearProblem, object]:
    """Solve on a space, and return the problem and its stress."""
    E = dolfinx.fem.Function(dolfinx.fem.functionspace(V.mesh, ("DG", 0)))
    E.interpolate(young)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.inner(stress(u, E), ufl.grad(v)) * ufl.dx
    L = ufl.conditional(x[0] > 1 - 1e-9, 1.0, 0.0) * v[1] * ufl.ds
    foot = dolfinx.fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
    problem = felod.LinearProblem(
        a, L, bcs=[dolfinx.fem.dirichletbc(np.zeros(2), foot, V)], **method
    )
    return problem, stress(problem.solve(), E)


def intensity(u: dolfinx.fem.Function) -> float:
    """Return K of the opening mode, by Betti's theorem with Williams's dual solution."""
    half = 3 * np.pi / 4  # of the angle in the material
    kappa = scipy.optimize.brentq(lambda k: np.sin(2 * k * half) + k * np.sin(2 * half), 0.5, 0.6)
    x = ufl.SpatialCoordinate(u.function_space.mesh) - ufl.as_vector([0.5, 0.5])
    r, angle = ufl.sqrt(ufl.dot(x, x)), ufl.atan2(-x[0] - x[1], x[1] - x[0])

    def williams(k: float) -> ufl.core.expr.Expr:
        """Return the solution like r^k whose hoop stress ahead of the corner is r^(k-1) / √(2π)."""
        b, first, second = -(k + 1) * np.cos((k - 1) * half) / np.cos((k + 1) * half), k - 1, k + 1
        radial = (3 - 4 * POISSON - k) * ufl.cos(first * angle) - b * ufl.cos(second * angle)
        hoop = (3 - 4 * POISSON + k) * ufl.sin(first * angle) + b * ufl.sin(second * angle)
        size = (1 + POISSON) / (np.sqrt(2 * np.pi) * k * (k + 1 + b))
        return size * r ** (k - 1) * (radial * x + hoop * ufl.perp(x))

    # The reciprocal work with the dual solution, over a ring in the resin, sees that mode alone.
    ring = ufl.max_value(0, (r - POCKET / 4) * (POCKET - r)) ** 2 * x / r
    dual, works = williams(-kappa), []
    for w in (u, williams(kappa)):
        work = ufl.dot(stress(w) * dual - stress(dual) * w, ring) * ufl.dx(degree=20)
        works.append(COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(work))))
    return works[0] / works[1]


def graded(refinement: int, in_region: int, levels: int) -> felod.TwoScaleMesh:
    """Return a mesh with H = 1/8 whose cells at the corner are graded towards it."""
    towards = {"refine_towards": "corners", "extra_levels": levels, "fine_refinement": in_region}
    return felod.TwoScaleMesh(l_shape(8), refinement, felod.around("corners", layers=0), **towards)


# Step 1: the reference, on a fine and strongly graded mesh.
reference = intensity(bracket(graded(8, 32, 10).function_space(ELEMENT))[0].u)

# Step 2: FE-LOD. `coarse=mesh` takes the mesh's coarse cells and its Ω₁, and checks the result.
mesh = graded(4, 8, 4)
problem, sigma = bracket(mesh.function_space(ELEMENT), coarse=mesh)
rows = [["FE-LOD", problem.dofs["fine"], problem.dofs["coarse"], intensity(problem.u)]]

# Step 3: uniform meshes, until one is within 1% too. Each fits the pocket.
for count in range(64, 512, 64):
    uniform, _ = bracket(dolfinx.fem.functionspace(l_shape(count), ELEMENT))
    rows.append([f"uniform, h = 1/{count}", uniform.dofs["fine"], "", intensity(uniform.u)])
    if abs(rows[-1][-1] / reference - 1) < 0.01:
        break
say(f"The reference has K = {reference:.5f}.")
header = ["mesh", "unknowns", "in the basis", "K", "its error"]
table("The stress intensity", header, [[*row, abs(row[-1] / reference - 1)] for row in rows])

# Step 4: the picture.
figure = matplotlib.figure.Figure((11, 4.6), layout="constrained")
whole, corner = figure.subplots(1, 2)
colours = field_map(whole, mesh.fine, ufl.sqrt(ufl.inner(sigma, sigma)), vmax=40, cmap="magma")
figure.colorbar(colours, ax=whole, label="the size of the stress", extend="max")
whole.set(xlabel="x", ylabel="y", title="The bracket")
mesh_map(corner, mesh.fine, (0.5, 0.5), 0.2)
corner.set_title("The notch has a mesh of its own")
save(figure, out / "notch.png")
