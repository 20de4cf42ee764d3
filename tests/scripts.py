"""Small DOLFINx scripts in the manner of its demos and tutorial, with the one line left open.

Each takes the class `LinearProblem`, a communicator and a factor on its mesh's size. It returns its
Functions. The module does not import felod_dolfinx, so that benchmarks can time that too.
"""

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dS, ds, dx, grad, inner

MUMPS = {
    "petsc_options_prefix": "script_",
    "petsc_options": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}
#: Each script by its name, and the word that its warning must have if it is outside the method.
SCRIPTS, OUTSIDE = {}, {}


def script(outside=None):
    def register(function):
        SCRIPTS[function.__name__], OUTSIDE[function.__name__] = function, outside
        return function

    return register


def square(comm, count, cell="triangle"):
    count = round(count)
    return mesh.create_unit_square(
        comm, count, count, mesh.CellType[cell], ghost_mode=mesh.GhostMode.shared_facet
    )


def arguments(domain, element):
    space = fem.functionspace(domain, element)
    return space, ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)


def facets(domain, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def held(space, where=lambda x: np.full(x.shape[1], True), value=None):
    domain = space.mesh
    dofs = fem.locate_dofs_topological(space, domain.topology.dim - 1, facets(domain, where))
    return fem.dirichletbc(fem.Function(space) if value is None else value, dofs)


def left(x):
    return x[0] < 1e-9


def interpolated(space, values):
    function = fem.Function(space)
    function.interpolate(values)
    return function


def elastic(u, v):
    return 2 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 1.5 * div(u) * div(v)


# Steady problems ---------------------------------------------------------------------------------


@script()
def poisson(Problem, comm, size):
    V, u, v, x = arguments(square(comm, 32 * size), ("P", 1))
    L = ufl.exp(-40 * (x[0] - 0.4) ** 2) * v * dx + ufl.sin(4 * x[0]) * v * ds
    return [Problem(inner(grad(u), grad(v)) * dx, L, bcs=[held(V, left)], **MUMPS).solve()]


@script()
def poisson_in_3d(Problem, comm, size):
    count = round(10 * size**0.7)
    V, u, v, x = arguments(mesh.create_unit_cube(comm, count, count, count), ("P", 1))
    a = (2 + ufl.sin(9 * x[2])) * inner(grad(u), grad(v)) * dx
    wall = held(V, left, interpolated(V, lambda x: 300 + x[1]))
    return [Problem(a, v * dx, bcs=[wall], **MUMPS).solve()]


@script()
def convergence_study(Problem, comm, size):
    found = []
    for count in (4, 8, 16, 32):
        V, u, v, x = arguments(square(comm, count * size**0.7), ("P", 2))
        source = 2 * np.pi**2 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        a = inner(grad(u), grad(v)) * dx
        found.append(Problem(a, source * v * dx, bcs=[held(V)], **MUMPS).solve())
    return found


@script()
def materials_and_robin(Problem, comm, size):
    V, u, v, _ = arguments(domain := square(comm, 30 * size, "quadrilateral"), ("P", 1))
    k = interpolated(fem.functionspace(domain, ("DG", 0)), lambda x: 1 + 999 * (x[1] > x[0] ** 2))
    cooled = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, facets(domain, left), 3))(3)
    a = k * inner(grad(u), grad(v)) * dx + 5 * u * v * cooled
    return [Problem(a, v * dx + 5 * 293 * v * cooled, **MUMPS).solve()]


@script()
def beam_and_its_stress(Problem, comm, size):
    counts = [round(each * size**0.6) for each in (20, 4, 4)]
    domain = mesh.create_box(comm, [[0, 0, 0], [5, 1, 1]], counts, mesh.CellType.hexahedron)
    V, u, v, _ = arguments(domain, ("P", 1, (3,)))
    bent = Problem(
        2e11 * elastic(u, v) * dx, -8e4 * v[2] * dx, bcs=[held(V, left)], **MUMPS
    ).solve()
    _, p, q, _ = arguments(domain, ("P", 1))
    return [bent, Problem(p * q * dx, 2e11 * bent[0].dx(0) * q * dx, **MUMPS).solve()]


@script()
def own_multigrid(Problem, comm, size):
    count = round(8 * size**0.6)
    V, u, v, _ = arguments(mesh.create_unit_cube(comm, count, count, count), ("P", 1))
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    a = inner(grad(u), grad(v)) * dx
    problem = Problem(a, v * dx, bcs=[held(V)], petsc_options=options, petsc_options_prefix="mg_")
    found = problem.solve()
    assert problem.solver.getConvergedReason() > 0 and problem.solver.getType() == "cg"
    return [found]


@script()
def interior_penalty(Problem, comm, size):
    _, u, v, x = arguments(domain := square(comm, 16 * size), ("DG", 1))
    n, penalty = ufl.FacetNormal(domain), 20 / ufl.CellDiameter(domain)
    a = inner(grad(u), grad(v)) * dx + penalty * u * v * ds
    a += ufl.avg(penalty) * ufl.jump(u) * ufl.jump(v) * dS
    for one, other in ((u, v), (v, u)):
        a -= inner(ufl.avg(grad(one)), ufl.jump(other, n)) * dS + inner(grad(one), n) * other * ds
    return [Problem(a, x[0] * v * dx, **MUMPS).solve()]


@script()
def biharmonic(Problem, comm, size):
    V, u, v, _ = arguments(domain := square(comm, 16 * size**0.8), ("P", 2))
    n, penalty = ufl.FacetNormal(domain), 10 / ufl.avg(ufl.CellDiameter(domain))
    a = (
        div(grad(u)) * div(grad(v)) * dx
        + penalty * ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * dS
    )
    for one, other in ((u, v), (v, u)):
        a -= ufl.avg(div(grad(one))) * ufl.jump(grad(other), n) * dS
    return [Problem(a, v * dx, bcs=[held(V)], **MUMPS).solve()]


@script()
def floating_body(Problem, comm, size):
    _, u, v, x = arguments(square(comm, 24 * size), ("P", 1))
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}
    a, L = inner(grad(u), grad(v)) * dx, (x[0] - 0.5) * v * dx
    problem = Problem(a, L, petsc_options=options, petsc_options_prefix="floating_")
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
    return [problem.solve()]


@script()
def eddy_currents(Problem, comm, size):
    count = round(5 * size**0.6)
    V, u, v, x = arguments(mesh.create_unit_cube(comm, count, count, count), ("N1curl", 1))
    a = inner(ufl.curl(u), ufl.curl(v)) * dx + 3 * inner(u, v) * dx
    return [Problem(a, (x[1] * v[0] - x[0] * v[1]) * dx, bcs=[held(V)], **MUMPS).solve()]


def quadratic_element(shape):
    """P2 on triangles with each edge's unknown at its midpoint, or as its mean."""
    model = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 2)
    x, weights = [list(each) for each in model.x], [list(each) for each in model.M]
    if shape == "means":
        corners = basix.geometry(model.cell_type)
        along = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
        edges = basix.topology(model.cell_type)[1]
        x[1] = [corners[i] + along * (corners[j] - corners[i]) for i, j in edges]
        weights[1] = [np.full((1, 1, 2, 1), 0.5)] * 3
    maps = basix.MapType.identity, basix.SobolevSpace.H1
    return basix.ufl.custom_element(
        model.cell_type, [], np.eye(6), x, weights, 0, *maps, False, 2, 2
    )


@script()
def custom_element(Problem, comm, size):
    V, u, v, _ = arguments(square(comm, 12 * size), quadratic_element("means"))
    return [Problem(inner(grad(u), grad(v)) * dx, v * dx, bcs=[held(V, left)], **MUMPS).solve()]


@script()
def heated_part(Problem, comm, size):
    domain = square(comm, 32 * size)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.751)
    part, to_parent = mesh.create_submesh(domain, 2, cells)[:2]
    V, u, v, _ = arguments(part, ("P", 1))
    k = interpolated(fem.functionspace(domain, ("P", 1)), lambda x: 1 + 9 * x[1])
    inside = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))(1)
    a, L = k * inner(grad(u), grad(v)) * inside, k * v * inside
    return [Problem(a, L, bcs=[held(V, left)], entity_maps=[to_parent], **MUMPS).solve()]


@script()
def point_supports(Problem, comm, size):
    _, u, v, _ = arguments(domain := square(comm, 20 * size), ("P", 1, (2,)))
    feet = mesh.locate_entities(domain, 0, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) > 0.499))
    points = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, feet, 1))(1)
    a = elastic(u, v) * dx + 50 * inner(u, v) * points
    return [Problem(a, -v[1] * dx + v[0] * points, **MUMPS).solve()]


@script()
def projections(Problem, comm, size):
    found, domain = [], square(comm, 24 * size)
    for element in (("P", 2), ("DG", 1)):
        _, u, v, x = arguments(domain, element)
        found.append(Problem(u * v * dx, ufl.sin(9 * x[0]) * v * dx, **MUMPS).solve())
    return found


# Loops -------------------------------------------------------------------------------------------


@script()
def heat_with_a_fixed_matrix(Problem, comm, size):
    V, u, v, _ = arguments(square(comm, 24 * size**0.8), ("P", 1))
    before, wall = fem.Function(V), fem.Function(V)
    a = u * v * dx + 0.01 * inner(grad(u), grad(v)) * dx
    problem = Problem(a, before * v * dx, bcs=[held(V, left, wall)], **MUMPS)
    for step in range(30):
        wall.interpolate(lambda x, step=step: np.sin(0.2 * step + x[1]))
        before.x.array[:] = problem.solve().x.array
    return [before]


@script()
def picard(Problem, comm, size):
    V, u, v, _ = arguments(square(comm, 24 * size**0.8), ("P", 1))
    w = fem.Function(V)
    a = (1 + w**2) * inner(grad(u), grad(v)) * dx
    problem = Problem(a, 9 * v * dx, u=w, bcs=[held(V, left)], **MUMPS)
    for _ in range(15):
        problem.solve()
    return [w]


@script()
def new_problem_in_each_step(Problem, comm, size):
    V, u, v, x = arguments(domain := square(comm, 16 * size**0.8), ("P", 1, (2,)))
    a, L = elastic(u, v) * dx, -0.02 * x[0] * v[1] * dx
    bcs, nodes = [held(V, left)], domain.geometry.dofmaps[0]
    for _ in range(8):  # the mesh follows the displacement
        moved = Problem(a, L, bcs=bcs, **MUMPS).solve()
        shifts = np.zeros(domain.geometry.x.shape)
        shifts[nodes, :2] = moved.x.array.reshape(-1, 2)[V.dofmap.list]
        domain.geometry.x[:] += shifts
    return [moved]


# Problems outside the method ---------------------------------------------------------------------


@script("not symmetric")
def newton_by_hand(Problem, comm, size):
    V, _, v, _ = arguments(square(comm, 24 * size**0.8), ("P", 1))
    w = interpolated(V, lambda x: x[0])
    F = (1 + w**2) * inner(grad(w), grad(v)) * dx - v * dx
    problem = Problem(ufl.derivative(F, w), -F, bcs=[held(V, left)], **MUMPS)
    for _ in range(6):
        w.x.array[:] += problem.solve().x.array
    return [w]


@script("not symmetric")
def transport_with_a_fixed_matrix(Problem, comm, size):
    V, u, v, _ = arguments(square(comm, 24 * size**0.8), ("P", 1))
    before = interpolated(V, lambda x: np.exp(-50 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2)))
    a = (u * v + 0.01 * u.dx(0) * v + 1e-4 * inner(grad(u), grad(v))) * dx
    problem = Problem(a, before * v * dx, bcs=[held(V, left)], **MUMPS)
    for _ in range(20):
        before.x.array[:] = problem.solve().x.array
    return [before]


@script("not positive definite")
def helmholtz(Problem, comm, size):
    V, u, v, x = arguments(square(comm, 32 * size), ("P", 1))
    a = (inner(grad(u), grad(v)) - 30 * u * v) * dx
    return [Problem(a, x[0] * v * dx, bcs=[held(V)], **MUMPS).solve()]


@script("mixed")
def mixed_poisson(Problem, comm, size):
    parts = [basix.ufl.element(name, "triangle", degree) for name, degree in (("RT", 1), ("DG", 0))]
    _, trial, test, x = arguments(square(comm, 16 * size), basix.ufl.mixed_element(parts))
    (flux, p), (w, q) = ufl.split(trial), ufl.split(test)
    a = (inner(flux, w) + p * div(w) + q * div(flux)) * dx
    both = Problem(a, -x[0] * q * dx, **MUMPS).solve()
    return [both.sub(1).collapse()]


def stokes(comm, size):
    V, u, v, _ = arguments(domain := square(comm, 8 * size), ("P", 2, (2,)))
    Q, p, q, _ = arguments(domain, ("P", 1))
    a = [[inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [-q * div(u) * dx, None]]
    inflow = interpolated(V, lambda x: np.array([x[1] * (1 - x[1]) * left(x), 0 * x[0]]))
    walls = held(V, lambda x: left(x) | (abs(x[1] - 0.5) > 0.4999), inflow)
    return a, [v[1] * dx, ufl.ZeroBaseForm((q,))], [walls], [[a[0][0], None], [None, p * q * dx]]


@script("blocked")
def stokes_in_blocks(Problem, comm, size):
    a, L, bcs, _ = stokes(comm, size)
    return Problem(a, L, bcs=bcs, kind="mpi", **MUMPS).solve()


@script("blocked")
def stokes_with_a_preconditioner(Problem, comm, size):
    a, L, bcs, P = stokes(comm, size)
    options = {"ksp_type": "minres", "ksp_rtol": 1e-11, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "additive"}
    problem = Problem(
        a, L, bcs=bcs, P=P, kind="nest", petsc_options=options, petsc_options_prefix="nest_"
    )
    for part, kind in zip(problem.solver.pc.getFieldSplitSubKSP(), ("lu", "jacobi"), strict=True):
        part.setType("preonly")
        part.pc.setType(kind)
    return problem.solve()
