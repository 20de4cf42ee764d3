"""Seeded problems that span elements, cells, contrasts and conditions."""

import dolfinx
import form_cases as cases
import numpy as np
import ufl
from form_cases import SELF, Cell, cellwise, fixed, left
from support import box

#: The cell, the family, the degree, and whether the form is elastic. Each compiles once.
SPACES = [
    (Cell.triangle, "P", 1, False),
    (Cell.quadrilateral, "P", 1, True),
    (Cell.tetrahedron, "P", 1, False),
    (Cell.triangle, "P", 2, True),
    (Cell.hexahedron, "P", 1, True),
    (Cell.quadrilateral, "P", 3, False),
    (Cell.triangle, "DG", 1, False),
    (Cell.triangle, "CR", 1, False),
    (Cell.tetrahedron, "P", 2, False),
    (Cell.interval, "P", 2, False),
]


def mesh_of(cell, degree, rng, comm, scale):
    ghosts = {"ghost_mode": dolfinx.mesh.GhostMode.shared_facet}
    if cell == Cell.interval:
        return dolfinx.mesh.create_unit_interval(comm, int(rng.integers(50, 400)), **ghosts)
    dim = 3 if cell in (Cell.tetrahedron, Cell.hexahedron) else 2
    counts = scale * rng.uniform(0.6, 1.4, dim) * (36 if dim == 2 else 9) / degree
    lengths = [1.0, *10 ** rng.uniform(-0.7, 0, dim - 1)]
    return box((counts + 1).astype(int).tolist(), lengths, comm, cell_type=cell, **ghosts)


def random_case(seed, comm=SELF, scale=1.0):
    """Grains or pores of a contrast up to 10⁹, in any units, held by a wall or by a Robin term."""
    rng = np.random.default_rng(seed)
    cell, family, degree, elastic = SPACES[seed % len(SPACES)]
    mesh = mesh_of(cell, degree, rng, comm, scale)
    dim = mesh.geometry.dim
    space = dolfinx.fem.functionspace(mesh, (family, degree, (dim,) if elastic else ()))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)

    # Stiffer grains in a bent body would leave DOLFINx's own solution uncertain by round-off.
    exponent = rng.uniform(-9, 9) * (0.6 if elastic or dim == 1 or family == "DG" else 1.0)
    unit, count = 10 ** rng.uniform(-12, 11), int(rng.integers(4, 30))
    table = np.where(rng.random((count,) * 3) < rng.uniform(0.05, 0.6), 10**exponent, 1.0)
    k = cellwise(mesh, lambda x: unit * table[tuple((count * x + 1e-6).astype(int) % count)])
    is_held = rng.random() < 0.7 and family != "DG"
    level = rng.choice([0.0, 300.0])
    numbers = [rng.choice([-1.0, 1.0]), 0.0 if is_held else 10.0, 10 ** rng.uniform(0, 3), level]
    sign, exchange, bulk, ambient = (dolfinx.fem.Constant(mesh, float(n)) for n in numbers)

    flow = ufl.inner(ufl.grad(u), ufl.grad(v))
    if elastic:
        flow = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + bulk * ufl.div(u) * ufl.div(
            v
        )
    a = sign * k * flow * ufl.dx + sign * exchange * k * ufl.inner(u, v) * ufl.ds
    if family == "DG":
        n, weight = ufl.FacetNormal(mesh), sign * 2 * k("+") * k("-") / (k("+") + k("-"))
        penalty = 40 / ufl.avg(ufl.CellVolume(mesh)) * ufl.avg(ufl.CellDiameter(mesh))
        a += weight * penalty * ufl.jump(u) * ufl.jump(v) * ufl.dS
        for one, other in ((u, v), (v, u)):
            a -= weight * ufl.inner(ufl.avg(ufl.grad(one)), ufl.jump(other, n)) * ufl.dS
    test = v[dim - 1] if elastic else v
    L = sign * k * ufl.cos(7 * x[0]) * test * ufl.dx + sign * exchange * k * ambient * test * ufl.ds

    def wall(x):
        values = level + 0.01 * np.sin(5 * x[1])
        return np.tile(values, (dim, 1)) if elastic else values

    coarse = [None, tuple(rng.integers(2, scale * (14 if dim < 3 else 5), dim).tolist())]
    bcs = [fixed(space, left, wall)] if is_held else []
    return cases.case(a, L, bcs, coarse=coarse[rng.integers(2)])
