"""Three users' forms: a composite plate, a rough rock, and a composite block."""

from dataclasses import dataclass
from typing import Any

from harness import COMM

import dolfinx
import numpy as np
import scipy.ndimage
import scipy.spatial
import ufl

CELLS = {"plate": 400, "rock": 700, "block": 32}
_POISSON_RATIO = 0.3


@dataclass
class Structure:
    """The forms, with the Functions in them that a user would change."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[Any]
    coefficient: dolfinx.fem.Function
    load: dolfinx.fem.Function

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """That of the solution."""
        return self.a.arguments()[0].ufl_function_space()

    def set_load(self, number: int) -> None:
        """Take a uniform load for 0, and else a bump and a wave that the number places."""
        rng, space = np.random.default_rng(number), self.load.function_space
        x = space.tabulate_dof_coordinates()
        centre, waves = rng.uniform(0.2, 0.8, 3) * (np.ptp(x, axis=0) > 0), rng.normal(0, 9, 3)
        shape = 20 * np.exp(-((x - centre) ** 2).sum(axis=1) / 0.1**2) + np.sin(x @ waves)
        direction = rng.normal(size=space.dofmap.bs)
        self.load.x.array[:] = np.outer(shape if number else 1 + 0 * shape, direction).ravel()

    def change_coefficient(self, number: int) -> None:
        """Raise or lower it by 5% in every cell, at random."""
        x = self.coefficient.function_space.tabulate_dof_coordinates()
        self.coefficient.x.array[:] *= 1 + 0.05 * np.sign(np.sin(1e5 * x @ [1, 1.7, 2.3] + number))


def inclusions(x: np.ndarray, radius: float) -> np.ndarray:
    """Return 100 in balls at random places that fill a fifth of the unit box, and 1 elsewhere."""
    dim = x.shape[1]
    volume = np.pi * radius**dim * (1 if dim == 2 else 4 / 3)
    centres = np.random.default_rng(1).random((round(-np.log(0.8) / volume), dim))
    return np.where(scipy.spatial.KDTree(centres).query(x)[0] < radius, 100.0, 1.0)


def _log_normal(x: np.ndarray, cells: int) -> np.ndarray:
    """Return exp of a Gaussian field with σ = 1.5, smoothed over two cells."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=[cells] * 2), 2.0)
    return np.exp(1.5 * field / field.std())[tuple((x * cells).astype(int).T)]


def strain_energy(u: Any, v: Any) -> Any:
    """Return σ(u) : ε(v) for 2μ = 1."""
    bulk = _POISSON_RATIO / (1 - 2 * _POISSON_RATIO) * ufl.div(u) * ufl.div(v)
    return ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + bulk


def structure(name: str, cells: int | None = None) -> Structure:
    """Make one of `CELLS` on the unit square or cube, held at x = 0."""
    cells = cells or CELLS[name]
    if name == "block":
        mesh = dolfinx.mesh.create_unit_cube(COMM, *[cells] * 3, dolfinx.mesh.CellType.hexahedron)
    else:
        mesh = dolfinx.mesh.create_unit_square(COMM, cells, cells)
    dim = mesh.geometry.dim
    shape = () if name == "rock" else (dim,)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, shape))
    coefficient = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    load = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, shape)))
    x = coefficient.function_space.tabulate_dof_coordinates()[:, :dim]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if name == "rock":
        coefficient.x.array[:] = _log_normal(x, cells)
        energy = ufl.inner(ufl.grad(u), ufl.grad(v))
    else:
        coefficient.x.array[:] = inclusions(x, (3 if dim == 2 else 1.5) / cells)
        energy = strain_energy(u, v)
    held = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    condition = dolfinx.fem.dirichletbc(np.zeros(shape), held, space)
    a, L = coefficient * energy * ufl.dx, ufl.inner(load, v) * ufl.dx
    made = Structure(a, L, [condition], coefficient, load)
    made.set_load(0)
    return made
