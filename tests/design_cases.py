"""A linear form that changes in Ω₁."""

from dataclasses import dataclass

import dolfinx
import numpy as np
import scipy.sparse.linalg
import ufl
from nonlinear_cases import ball, cellwise, side
from support import rough

import felod_dolfinx as felod

ZONE, DETAIL = ball(0.12), ball(0.08)


WAYS = {
    "elimination": {},
    "compact": {},
    "iterated": {"coarse": (8, 8)},
    "plain": {"coarse": (8, 8), "layers": 2},
}


@dataclass
class Part:
    """A sheet with a detail, which has a conductivity and a vortex of its own."""

    mesh: dolfinx.mesh.Mesh
    sign: float = 1.0

    def __post_init__(self):
        mesh = self.mesh
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.k = cellwise(mesh, rough)
        self.x = self.k.function_space.tabulate_dof_coordinates().T
        cells = np.arange(self.x.shape[1], dtype=np.int32)
        tags = dolfinx.mesh.meshtags(mesh, 2, cells, DETAIL(self.x).astype(np.int32))
        dx = ufl.Measure("dx", mesh, subdomain_data=tags)
        self.outer, self.inner, self.wind, self.f, self.g = (
            dolfinx.fem.Constant(mesh, each) for each in (self.sign, self.sign, 0.0, 1.0, 0.2)
        )
        energy = self.k * ufl.inner(ufl.grad(u), ufl.grad(v))
        self.a = self.outer * energy * dx(0) + (self.inner * energy + self.wind * u.dx(0) * v) * dx(
            1
        )
        self.L, self.bcs = self.f * v * dx, [side(space, 0, self.g)]

    def problem(self, way, region=ZONE):
        return felod.LinearProblem(self.a, self.L, bcs=self.bcs, fine_region=region, **WAYS[way])

    def error(self, problem):
        a, L = dolfinx.fem.form([self.a, self.L])
        matrix = dolfinx.fem.assemble_matrix(a).to_scipy().tocsr()
        exact, free = np.full(matrix.shape[0], float(self.g.value)), np.ones(matrix.shape[0], bool)
        free[self.bcs[0].dof_indices()[0]] = False
        load = dolfinx.fem.assemble_vector(L).array
        exact[free] += scipy.sparse.linalg.spsolve(matrix[free][:, free], load[free])
        error = problem.u.x.array - exact
        return np.sqrt((error @ matrix @ error) / (exact @ matrix @ exact))

    def changes(self):
        self.k.x.array[ball(0.1)(self.x)] *= 1e-3
        yield
        self.inner.value *= 1e5
        yield
        self.f.value, self.g.value = 3.0, -1.0
        self.k.x.array[DETAIL(self.x)] *= 1 + np.sin(99 * self.x[0, DETAIL(self.x)]) / 2
        yield
        moved = ball(0.05)(self.mesh.geometry.x.T)
        self.mesh.geometry.x[moved, 0] += 0.004
        yield
