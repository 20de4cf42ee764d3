"""Users' forms on users' meshes, and DOLFINx's own solution of each."""

import functools
import types

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.spatial
import ufl
from support import arrays_of, box, from_arrays, rough, unstructured

SELF, Cell = MPI.COMM_SELF, dolfinx.mesh.CellType
HOLES = 0.62 * np.exp(2j * np.pi * (np.arange(9) + 0.3) / 9)
HOLES, RADIUS = np.append(HOLES, 0.25 * np.exp(2j * np.pi * np.arange(5) / 5)), 0.07
INCLUSIONS = np.random.default_rng(3).uniform(-1, 1, (60, 2))


@functools.cache
def _disc(count):
    h = 2 / count
    z = (np.indices((count + 1,) * 2).reshape(2, -1).T * h - 1) @ [1, 1j]
    z = z + np.random.default_rng(0).uniform(-0.25, 0.25, (len(z), 2)) @ [h, 1j * h]
    z = z[(abs(z) < 1 - 0.6 * h) & (abs(z[:, None] - HOLES).min(axis=1) > RADIUS + 0.6 * h)]
    for centre, radius in [(0, 1.0), *((hole, RADIUS) for hole in HOLES)]:
        angles = np.linspace(0, 2 * np.pi, int(2 * np.pi * radius / h) + 3)[1:]
        z = np.append(z, centre + radius * np.exp(1j * angles))
    x = np.column_stack([z.real, z.imag])
    cells = scipy.spatial.Delaunay(x).simplices
    return x, cells[abs(z[cells][..., None] - HOLES).max(axis=1).min(axis=1) > 1.001 * RADIUS]


def disc(count, comm=SELF):
    """The unit disc with 14 holes, about `count` cells across."""
    return from_arrays(*_disc(count), comm)


def inclusions(x):
    """1, and 100 to 1000 in some small discs."""
    distance, nearest = scipy.spatial.KDTree(INCLUSIONS).query(x[:2].T)
    return np.where(distance < 0.06, np.geomspace(100, 1000, len(INCLUSIONS))[nearest], 1.0)


def cellwise(mesh, values):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(values)
    return function


def facets(mesh, marker):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, marker)


def fixed(space, marker, value=None):
    mesh, function = space.mesh, dolfinx.fem.Function(space)
    if value is not None:
        function.interpolate(value)
    dofs = dolfinx.fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets(mesh, marker))
    return dolfinx.fem.dirichletbc(function, dofs)


def rim(x):
    return np.hypot(x[0], x[1]) > 0.99


def left(x):
    return x[0] < 1e-9


def case(a, L, bcs=(), **options):
    return types.SimpleNamespace(a=a, L=L, bcs=list(bcs), options=options)


def _space(mesh, degree, shape=None, family="Lagrange"):
    space = dolfinx.fem.functionspace(mesh, (family, degree, shape or ()))
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def poisson(mesh, degree=1, coefficient=rough, where=left, value=None, **options):
    space, u, v = _space(mesh, degree)
    a = cellwise(mesh, coefficient) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return case(a, v * ufl.dx, [fixed(space, where, value)] if where else [], **options)


def elasticity(mesh, degree=1, coefficient=rough, where=left, **options):
    space, u, v = _space(mesh, degree, (mesh.geometry.dim,))
    strains = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.div(u) * ufl.div(v)
    a = cellwise(mesh, coefficient) * strains * ufl.dx
    return case(a, (v[0] - 2 * v[1]) * ufl.dx, [fixed(space, where)] if where else [], **options)


def robin(mesh, coefficient=inclusions, **options):
    """Reaction, and a Robin condition on a tagged part. No value is fixed."""
    found = poisson(mesh, 1, coefficient, None)
    v, u = found.a.arguments()
    tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(facets(mesh, lambda x: x[0] > 0.3)), 7)
    ds = ufl.Measure("ds", mesh, subdomain_data=tags)
    a = found.a + 3 * u * v * ufl.dx + 20 * u * v * ds(7)
    return case(a, found.L + ufl.SpatialCoordinate(mesh)[1] * v * ds(7), **options)


def interior_penalty(mesh, degree=1, **options):
    _, u, v = _space(mesh, degree, family="DG")
    k, n, h = cellwise(mesh, rough), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    penalty, jumps = 20 * degree**2 * k / h, (ufl.jump(u, n), ufl.jump(v, n))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a += ufl.avg(penalty) * ufl.inner(*jumps) * ufl.dS + penalty * u * v * ufl.ds
    for w, other, jump in ((u, v, jumps[1]), (v, u, jumps[0])):
        a -= ufl.inner(ufl.avg(k * ufl.grad(w)), jump) * ufl.dS
        a -= k * ufl.inner(ufl.grad(w), n) * other * ufl.ds
    return case(a, v * ufl.dx, **options)


def rollers(mesh, **options):
    """Each of two sides holds one component, and a third is pulled."""
    found = elasticity(mesh, where=None)
    space, v = found.a.arguments()[0].ufl_function_space(), found.a.arguments()[0]
    bcs = []
    for axis in range(2):
        side = facets(mesh, lambda x, axis=axis: x[axis] < 1e-9)
        dofs = dolfinx.fem.locate_dofs_topological(space.sub(axis), 1, side)
        bcs.append(dolfinx.fem.dirichletbc(0.1 * axis, dofs, space.sub(axis)))
    return case(found.a, ufl.SpatialCoordinate(mesh)[0] ** 4 * v[0] * ufl.ds, bcs, **options)


def tagged(mesh, **options):
    """Two materials by cell tags, and a stiff line on tagged interior facets."""
    space, u, v = _space(mesh, 1)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    middles = dolfinx.mesh.compute_midpoints(mesh, 2, cells)
    materials = dolfinx.mesh.meshtags(mesh, 2, cells, 1 + np.int32(middles[:, 1] > middles[:, 0]))
    line = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[1], 0.5))
    dx = ufl.Measure("dx", mesh, subdomain_data=materials)
    dS = ufl.Measure("dS", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(line), 4))
    flow = ufl.inner(ufl.grad(u), ufl.grad(v))
    a = flow * dx(1) + 30 * flow * dx(2) + 5 * ufl.avg(u.dx(0)) * ufl.avg(v.dx(0)) * dS(4)
    return case(a, v * dx(1) + ufl.avg(v) * dS(4), [fixed(space, left)], **options)


def curved(count, comm=SELF):
    """A quarter of a ring, of triangles with a geometry of degree 2."""
    flat = dolfinx.fem.functionspace(box([count, count]), ("Lagrange", 2))
    s, t, _ = flat.tabulate_dof_coordinates().T
    x = (1 + t)[:, None] * np.column_stack([np.sin(np.pi / 2 * s), np.cos(np.pi / 2 * s)])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    kept = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, flat.dofmap.list[kept].astype(np.int64), domain, x[kept])


def slit(count, comm=SELF):
    """The unit square, cut along y = 7/16 for x < 3/4."""
    x, cells = arrays_of(box([count, count]))
    on_cut = np.isclose(x[:, 1], 7 / 16) & (x[:, 0] < 0.749)
    above = x[cells, 1].mean(axis=1, keepdims=True) > 7 / 16
    cells = np.where(above & on_cut[cells], len(x) + np.cumsum(on_cut)[cells] - 1, cells)
    return from_arrays(np.vstack([x, x[on_cut]]), cells, comm)


def ghosted(cells, comm):
    return box(cells, comm=comm, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)


_DISC = {"coefficient": inclusions, "where": rim, "coarse": (16, 16)}
ON_DISC = {
    "P1": lambda comm=SELF: poisson(disc(128, comm), **_DISC),
    "P2": lambda comm=SELF: poisson(disc(80, comm), 2, **_DISC),
    "elasticity": lambda comm=SELF: elasticity(disc(112, comm), **_DISC),
    "Robin": lambda comm=SELF: robin(disc(128, comm), coarse=(16, 16)),
}
OTHERS = {
    "hexahedra": lambda comm=SELF: poisson(
        box([32, 12, 12], [3, 1, 1], comm, cell_type=Cell.hexahedron), coarse=(11, 3, 3)
    ),
    "tetrahedra": lambda comm=SELF: elasticity(box([30, 6, 6], [3, 1, 1], comm), coarse=(12, 2, 2)),
    "quadrilaterals": lambda comm=SELF: poisson(
        box([24, 30], None, comm, cell_type=Cell.quadrilateral), 2, value=lambda x: np.sin(9 * x[1])
    ),
    "cubic": lambda comm=SELF: poisson(unstructured(2, 18, comm=comm), 3, coarse=(9, 7)),
    "curved": lambda comm=SELF: poisson(curved(24, comm), 2),
    "DG": lambda comm=SELF: interior_penalty(ghosted([32, 32], comm), coarse=(8, 8)),
    "rollers": lambda comm=SELF: rollers(unstructured(2, 40, comm=comm), coarse=(10, 10)),
    "tags": lambda comm=SELF: tagged(ghosted([48, 48], comm), coarse=(10, 10)),
    "slit": lambda comm=SELF: poisson(
        slit(48, comm), where=lambda x: x[1] < 1e-9, coarse=(12, 12), layers=2
    ),
    "coarse mesh": lambda comm=SELF: poisson(
        unstructured(2, 48, comm=comm), coarse=unstructured(2, 7, 1, comm)
    ),
    "fine region": lambda comm=SELF: poisson(
        unstructured(2, 48, comm=comm),
        coarse=(12, 12),
        fine_region=lambda x: np.hypot(x[0] - 0.6, x[1] - 0.4) < 0.1,
    ),
}


def by_dolfinx(found):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return dolfinx.fem.petsc.LinearProblem(
        found.a, found.L, bcs=found.bcs, petsc_options=options, petsc_options_prefix="dolfinx_"
    ).solve()


def matrix_of(a, bcs=()):
    matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(a), bcs=list(bcs))
    matrix.assemble()
    return matrix


def energy_error(a, found, exact):
    matrix, vectors = matrix_of(a), [found.x.petsc_vec - exact.x.petsc_vec, exact.x.petsc_vec]
    error, whole = (vector.dot(matrix * vector) for vector in vectors)
    return np.sqrt(abs(error / whole))
