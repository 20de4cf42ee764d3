"""Nonlinear problems, each stated once, to be solved by DOLFINx and by us."""

import itertools
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from support import box, rough

import felod_dolfinx as felod

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NUMBERS = itertools.count()  # DOLFINx leaves its options in PETSc's database


def ball(radius, centre=(0.5, 0.5, 0.5)):
    return lambda x: sum((x[i] - centre[i]) ** 2 * x[i].any() for i in range(3)) < radius**2


def cellwise(mesh, values):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: 1.0 * values(x) + 0 * x[0])
    return function


def side(space, at, value, component=None):
    mesh, own = space.mesh, space if component is None else space.sub(component)
    dim = mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim, lambda x: np.isclose(x[0], at))
    return dolfinx.fem.dirichletbc(
        value, dolfinx.fem.locate_dofs_topological(own, dim, facets), own
    )


@dataclass
class Case:
    """`energy` is a linear form in u whose value is a squared norm. `commit` ends a load step."""

    F: ufl.Form
    u: dolfinx.fem.Function
    bcs: list
    energy: ufl.Form
    data: dict = field(default_factory=dict)
    commit: object = lambda: None

    def set(self, **values):
        for name, value in values.items():
            self.data[name].value = value
        return self

    def ours(self, **options):
        return felod.NonlinearProblem(self.F, self.u, bcs=self.bcs, **options)

    def theirs(self, **options):
        options = DIRECT | {"snes_rtol": 1e-11, "snes_stol": 1e-11, "snes_atol": 0.0} | options
        return dolfinx.fem.petsc.NonlinearProblem(
            self.F,
            self.u,
            bcs=self.bcs,
            petsc_options=options | {"snes_error_if_not_converged": True},
            petsc_options_prefix=f"theirs{next(NUMBERS)}_",
        )

    def norm(self, values):
        kept = self.u.x.array.copy()
        self.u.x.array[:] = values
        square = dolfinx.fem.assemble_scalar(dolfinx.fem.form(self.energy))
        self.u.x.array[:] = kept
        return np.sqrt(self.u.function_space.mesh.comm.allreduce(square))

    def error(self, exact):
        return self.norm(self.u.x.array - exact) / self.norm(exact)


def follow(make, path, **options):
    """Give our problem and its true error after each set of values, beside DOLFINx's own run."""
    case, other = make(), make()
    ours, theirs = case.ours(**options), other.theirs()
    for values in path:
        case.set(**values)
        other.set(**values)
        ours.solve()
        theirs.solve()
        yield ours, case.error(other.u.x.array)
        case.commit()
        other.commit()


def diffusion(mesh, zone, coefficient=rough, degree=1, **values):
    """-∇·(k ∇u) = f. In the zone k falls with |∇u|, rises with u, and there is a vortex.

    u is `left` and `right` on two sides. A `right` of None leaves that side to the flux `flux`.
    """
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    u, v = dolfinx.fem.Function(space), ufl.TestFunction(space)
    given = {"f": 0.0, "flux": 0.0, "left": 0.0, "right": 0.0, "softening": 0.0, "rising": 0.0}
    given |= {"wind": 0.0, "unit": 1.0, "level": 0.0, "limit": 1e9, "hardening": 1.0} | values
    c = {name: dolfinx.fem.Constant(mesh, float(value or 0)) for name, value in given.items()}
    c["k"], c["zone"] = k, inside = cellwise(mesh, coefficient), cellwise(mesh, zone)
    slope = ufl.sqrt(ufl.grad(u) ** 2 + 1e-30)
    factor = (1 + inside * c["rising"] * (u - c["level"]) ** 2) / ufl.sqrt(
        1 + inside * c["softening"] * slope
    )
    # Beyond the limit, a further slope meets only the share `hardening` of k.
    beyond = ufl.conditional(slope > c["limit"], 1 - c["limit"] / slope, 0.0)
    factor *= 1 - inside * (1 - c["hardening"]) * beyond
    dx, x = ufl.dx(degree=2 * degree), ufl.SpatialCoordinate(mesh)
    F = k * factor * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    around = (x[0] - 0.5) * u.dx(1) - (x[1] - 0.5) * u.dx(0)
    F += (inside * c["wind"] * around - c["f"]) * v * dx
    F -= ufl.conditional(x[0] > 1 - 1e-9, c["flux"], 0.0) * v * ufl.ds(degree=degree)
    bcs = [side(space, 0, c["left"])] + [side(space, 1, c["right"])] * (given["right"] is not None)
    F = ufl.Form([each.reconstruct(c["unit"] * each.integrand()) for each in F.integrals()])
    return Case(F, u, bcs, k * ufl.grad(u) ** 2 * dx, c)


def plasticity(mesh):
    """Von Mises's, with linear hardening and its variables at quadrature points. It is pulled."""
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    u, v = dolfinx.fem.Function(space), ufl.TestFunction(space)
    elements = [basix.ufl.quadrature_element(cell, shape, degree=1) for shape in ((dim, dim), ())]
    plastic, slip = (dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, e)) for e in elements)
    shear, limit = (
        cellwise(mesh, rough),
        cellwise(mesh, lambda x: np.where(ball(0.12)(x), 0.3, 1.0)),
    )
    strain, pull = ufl.sym(ufl.grad(u)), dolfinx.fem.Constant(mesh, 0.0)
    trial = 2 * shear * ufl.dev(strain - plastic)
    size = ufl.sqrt(ufl.inner(trial, trial) + 1e-20)
    more = ufl.max_value(size - limit - 0.1 * slip, 0.0) / (2 * shear + 0.1)
    stress = trial * (1 - 2 * shear * more / size) + 2 * shear * ufl.tr(strain) * ufl.Identity(dim)
    points, dx = elements[1].custom_quadrature()[0], ufl.dx(degree=1)
    updates = [
        dolfinx.fem.Expression(e, points) for e in (plastic + more * trial / size, slip + more)
    ]

    def commit():
        cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
        found = [each.eval(mesh, cells).ravel() for each in updates]
        plastic.x.array[:], slip.x.array[:] = found

    bcs = [side(space, 0, np.zeros(dim)), side(space, 1, pull, 0)]
    energy = shear * ufl.inner(strain, strain) * dx
    data = {"pull": pull, "slip": slip}
    return Case(ufl.inner(stress, ufl.grad(v)) * dx, u, bcs, energy, data, commit)


def radiating(mesh):
    """Discontinuous elements with an interior penalty. A piece of the boundary radiates."""
    space = dolfinx.fem.functionspace(mesh, ("DG", 1))
    u, v = dolfinx.fem.Function(space), ufl.TestFunction(space)
    n, h, f = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh), dolfinx.fem.Constant(mesh, 0.0)
    dim = mesh.topology.dim - 1
    hot = dolfinx.mesh.locate_entities_boundary(mesh, dim, lambda x: x[0] + x[1] < 0.21)
    ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, dim, np.sort(hot), 7))
    jumps = ufl.jump(u, n), ufl.jump(v, n)
    on_facets = 20 / ufl.avg(h) * ufl.inner(*jumps) - ufl.inner(ufl.avg(ufl.grad(u)), jumps[1])
    on_facets -= ufl.inner(jumps[0], ufl.avg(ufl.grad(v)))
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - f * v) * ufl.dx + on_facets * ufl.dS
    return Case(F + u**4 * v * ds(7), u, [], (ufl.grad(u) ** 2 + u**2) * ufl.dx, {"f": f})


def square(cells, comm=MPI.COMM_SELF, **options):
    return box([cells] * 2, comm=comm, **options)
