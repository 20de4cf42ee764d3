"""Vibrating bodies, and their answers by DOLFINx's matrices and SciPy's solvers."""

import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import form_cases as cases
import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import ufl
from support import box, unstructured

import felod_dolfinx as felod


def problem_of(case, **options):
    return felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)


def space_of(case):
    return case.a.arguments()[0].ufl_function_space()


def product(case, factor=1.0, measure=ufl.dx):
    v, u = case.a.arguments()
    return factor * ufl.inner(u, v) * measure


def rock(seed, sigma=1.5, cells=48):
    """A log-normal field on the unit square or cube, whose soft pockets resonate by themselves."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=[cells] * 3), 1.0)
    field = np.exp(sigma * field / field.std())
    return lambda x: field[tuple(np.minimum(x * cells, cells - 1).astype(int))]


def with_point_load(case, point):
    """Replace the load by a force at the vertex that is nearest to a point."""
    mesh, v = space_of(case).mesh, case.a.arguments()[0]
    x = np.vstack(mesh.comm.allgather(mesh.geometry.x))
    case.point = x[np.argmin(np.linalg.norm(x[:, : len(point)] - point, axis=1))]
    found = dolfinx.mesh.locate_entities(mesh, 0, lambda y: np.isclose(y.T, case.point).all(axis=1))
    mesh.topology.create_connectivity(0, mesh.topology.dim)
    dP = ufl.Measure("dP", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 0, found, 1))
    case.L = (v[0] + 2 * v[1] if v.ufl_shape else v) * dP(1)
    case.point = case.point[: len(point)]
    return case


def ricker(peak):
    return lambda t: (1 - (peak * t - 7) ** 2 / 2) * np.exp(-((peak * t - 7) ** 2) / 4)


def bump(centre, width, components=0):
    def shape(x):
        values = np.exp(-((x[: len(centre)].T - centre) ** 2).sum(axis=1) / width**2)
        return np.tile(values, (components, 1)) if components else values

    return shape


def random_body(seed, comm=MPI.COMM_SELF):
    """A rough body with a rough density: 2D or 3D, scalar or elastic, held or free."""
    rng, dim = np.random.default_rng(seed), 2 + seed % 3 // 2
    cells = int(rng.integers(26, 38) if dim == 2 else rng.integers(8, 11))
    size = rng.uniform(0.6, 1, dim).tolist()
    mesh = unstructured(dim, cells, seed, comm) if seed % 2 else box([cells] * dim, size, comm)
    make = cases.elasticity if rng.random() < 0.5 else cases.poisson
    where = cases.left if rng.random() < 0.7 else None
    case = make(mesh, coefficient=rock(seed, rng.uniform(0, 2), cells), where=where)
    case.mass = product(case, cases.cellwise(mesh, rock(seed + 1, rng.uniform(0, 1), cells)))
    case.probes = list(rng.uniform(0.05, 0.5, (3, dim)))
    return case


class Fine:
    """The fine problem on one rank, solved with nothing of the package."""

    def __init__(self, case, mass=None, damping=(0.0, 0.0), probes=()):
        self.space = space_of(case)
        self.K, self.M = self.matrix(case.a), self.matrix(mass or product(case))
        is_form = isinstance(damping, ufl.Form)
        self.C = self.matrix(damping) if is_form else damping[0] * self.M + damping[1] * self.K
        self.f = dolfinx.fem.assemble_vector(dolfinx.fem.form(case.L)).array.copy()
        self.g, self.free = np.zeros(len(self.f)), np.ones(len(self.f), dtype=bool)
        for condition in case.bcs:
            condition.set(self.g)
            self.free[condition.dof_indices()[0]] = False
        self.points = np.array([np.pad(point, (0, 3 - len(point))) for point in probes])
        if len(probes):
            mesh = self.space.mesh
            tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
            near = dolfinx.geometry.compute_collisions_points(tree, self.points)
            found = dolfinx.geometry.compute_colliding_cells(mesh, near, self.points)
            self.cells = found.array[found.offsets[:-1]]

    @staticmethod
    def matrix(form):
        return scipy.sparse.csr_array(cases.matrix_of(form).getValuesCSR()[::-1])

    def inner(self, matrix):
        return matrix[self.free][:, self.free].tocsc()

    def eigenvalues(self, count):
        K, M = (self.inner(each).toarray() for each in (self.K, self.M))
        scale = np.median(K.diagonal() / M.diagonal()) / len(K)
        highest = (len(K) - count, len(K) - 1)
        return 1 / scipy.linalg.eigvalsh(M, K + scale * M, subset_by_index=highest)[::-1] - scale

    def values(self, initial):
        function = dolfinx.fem.Function(self.space)
        if initial is not None:
            function.interpolate(initial)
        return function.x.array.copy()

    def probed(self, fields):
        if np.iscomplexobj(fields):
            return self.probed(fields.real) + 1j * self.probed(fields.imag)
        function, rows = dolfinx.fem.Function(self.space), []
        for values in fields:
            function.x.array[:] = values
            rows.append(function.eval(self.points, self.cells).reshape(-1, *function.ufl_shape))
        return np.array(rows)

    def harmonic(self, frequencies):
        fields = np.tile(self.g + 0j, (len(frequencies), 1))
        for x, omega in zip(fields, frequencies, strict=True):
            A = self.K + 1j * omega * self.C - omega**2 * self.M
            x[self.free] = scipy.sparse.linalg.spsolve(self.inner(A), (self.f - A @ x)[self.free])
        return fields

    def newmark(self, times, amplitude=lambda t: 1.0, initial=None, velocity=None):
        """The textbook's form, which solves for the acceleration, with β = ¼ and γ = ½."""
        u, v = np.where(self.free, self.values(initial), self.g), self.values(velocity) * self.free
        factors, fields = {}, []

        def acceleration(t, dt, u, v):
            if (key := f"{dt:.9e}") not in factors:
                matrix = self.M + dt / 2 * self.C + dt**2 / 4 * self.K
                factors[key] = scipy.sparse.linalg.splu(self.inner(matrix))
            a, force = 0 * u, amplitude(t) * self.f - self.C @ v - self.K @ u
            a[self.free] = factors[key].solve(force[self.free])
            return a

        a = acceleration(0.0, 0.0, u, v)
        for t, dt in zip(times, np.diff(times, prepend=0.0), strict=True):
            u, v = u + dt * v + dt**2 / 4 * a, v + dt / 2 * a
            a = acceleration(t, dt, u, v)
            u, v = u + dt**2 / 4 * a, v + dt / 2 * a
            fields.append(u)
        return np.array(fields)

    def error(self, matrix, found, exact):
        """The relative error of a Function, or of the real and imaginary parts in a pair."""
        found = (
            found[0].x.array + 1j * found[1].x.array if isinstance(found, tuple) else found.x.array
        )
        error, whole = (np.vdot(x, matrix @ x).real for x in (found - exact, exact))
        return np.sqrt(abs(error / whole))


def trace_errors(found, exact):
    """The largest error of each probe's components in time, over their largest values."""
    assert found.shape == exact.shape
    return np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0)


def require_modes(pairs, exact, tolerance=0.005):
    """Each frequency lies above the fine one, by no more than its reported error."""
    values, _ = pairs
    rigid = np.abs(exact) < 1e-9 * exact[-1]
    assert (values[rigid] == 0).all()
    excess = np.sqrt(values[~rigid] / exact[~rigid]) - 1
    assert excess.min() > -1e-7
    assert (excess <= pairs.errors[~rigid] + 1e-7).all()
    assert pairs.errors.max() <= tolerance


def soft_spots(x):
    """Pockets of a cell or two, which ring below the body and which no coarse hat sees."""
    spots = np.array([(0.31, 0.33), (0.72, 0.21), (0.56, 0.81)])
    return np.where(np.linalg.norm(x[:2].T[:, None] - spots, axis=2).min(axis=1) < 0.04, 1e-3, 1.0)


def beam(comm=MPI.COMM_SELF, *, is_blocked=False, **options):
    """A slender cantilever by Timoshenko with EI = ρA = 1, its mass on w alone, and two loads."""
    mesh = dolfinx.mesh.create_unit_interval(comm, 40)
    elements = [basix.ufl.element("Lagrange", "interval", degree) for degree in (3, 2)]
    root = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] < 1e-9)
    if is_blocked:
        parts = [dolfinx.fem.functionspace(mesh, each) for each in elements]
        whole = ufl.MixedFunctionSpace(*parts)
    else:
        whole = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        parts = [whole.sub(0), whole.sub(1)]
    (w, turn), (v, eta) = ufl.TrialFunctions(whole), ufl.TestFunctions(whole)
    a = (turn.dx(0) * eta.dx(0) + 1e6 * (w.dx(0) - turn) * (v.dx(0) - eta)) * ufl.dx
    zero, x = dolfinx.fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[0]
    forms = [
        a,
        (w * v + zero * turn * eta) * ufl.dx,
        (v + zero * eta) * ufl.dx,
        x * (zero * v + eta) * ufl.ds,
    ]
    a, mass, *loads = [ufl.extract_blocks(each) for each in forms] if is_blocked else forms
    bcs = [
        dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(each, 0, root), each)
        for each in parts
    ]
    with warnings.catch_warnings(action="ignore"):
        return felod.LinearProblem(a, loads[0], bcs=bcs, **options), mass, loads


def column(comm=MPI.COMM_SELF, thickness=0.04):
    """A clamped strip with E = 1 and ν = 0, and G for a unit force along it."""
    mesh = box([60, 3], [1, thickness], comm=comm)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    held = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    a, bcs = (
        ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx,
        [dolfinx.fem.dirichletbc(np.zeros(2), held, space)],
    )
    return cases.case(a, v[1] * ufl.dx, bcs), -ufl.inner(u.dx(0), v.dx(0)) / thickness * ufl.dx
