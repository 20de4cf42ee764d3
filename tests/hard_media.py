"""Seeded problems on which a coarse basis fails, and SciPy's direct solution of each."""

import types

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from support import box

import felod_dolfinx as felod

MEDIA = "channels", "grains", "pockets", "walls"
SCHEMES = "lattice", "from_fine", "volumes", "form"


def medium(kind, shape, rng, contrast):
    values, n = np.exp(0.3 * rng.standard_normal(shape)), shape[0]

    def block(size):
        return tuple(slice(at, at + size) for at in rng.integers(1, n - size, len(shape)))

    for _ in range({"channels": 8, "grains": 25, "pockets": 3, "walls": 3}[kind]):
        axis = rng.integers(len(shape))
        if kind == "channels":
            at = list(block(1))
            at[axis] = slice(rng.integers(0, n // 4), n - rng.integers(0, n // 4))
            values[tuple(at)] = contrast
        elif kind == "grains":
            values[block(rng.integers(1, 4))] = contrast ** rng.choice([-0.5, 0.5])
        elif kind == "pockets":
            at = block(rng.integers(3, n // 3 + 1))
            values[at] = 1 / contrast
            values[tuple(slice(each.start + 1, each.stop - 1) for each in at)] = 1.0
        else:
            np.moveaxis(values, axis, 0)[rng.integers(2, n - 2), rng.integers(0, 3) :] = (
                1 / contrast
            )
    return values


def source_of(rng, dim):
    centre, kind = rng.uniform(0.2, 0.8, (dim, 1)), rng.integers(4)
    return [
        lambda x: 1.0 + 0 * x[0],
        lambda x: 100 * np.exp(-(((x[:dim] - centre) / 0.04) ** 2).sum(axis=0)),
        lambda x: 10 * np.sin(40 * x[0]) * np.cos(31 * x[1]),
        lambda x: 0 * x[0],
    ][kind], kind == 3


def drawn(seed, comm=MPI.COMM_SELF, dim=None, scheme=None):
    """Return a case. The seeds from 0 to 31 have each scheme, medium and dimension once."""
    rng = np.random.default_rng(seed)
    scheme, kind = scheme or SCHEMES[seed % 4], MEDIA[seed // 4 % 4]
    dim = dim or 2 + seed // 16 % 2
    coarse, ratio = (12, 4) if dim == 2 else (6, 2)
    shape, contrast = (coarse * ratio,) * dim, 10.0 ** rng.choice([2, 4, 6, 8])
    grid = felod.Grid(medium(kind, shape, rng, contrast), bounds=[(0,) * dim, (1,) * dim])
    (source, is_zero), level = source_of(rng, dim), rng.choice([0.0, 300.0])
    case = types.SimpleNamespace(
        scheme=scheme, name=f"{scheme} {kind} {dim}D {contrast:g}", dim=dim
    )
    case.contrast = contrast
    if scheme == "form":
        case.solver = _form(box(shape, comm=comm), grid, source, level, rng)
        return case
    outlet = [
        felod.FixedValue(level),
        felod.Conductance(conductance=10.0 ** rng.choice([0, 6]), level=level),
    ]
    boundary = {"xmin": outlet[rng.integers(2)], "default": felod.FixedFlux()}
    if is_zero or rng.random() < 0.5:
        boundary["xmax"] = felod.FixedValue(level + 1)
    wells = []
    if dim == 2 and rng.random() < 0.6:
        wells = [
            felod.Well("a", (0.281, 0.302), 1e-4, rate=1.0),
            felod.Well("b", (0.698, 0.635), 1e-4, pressure=level),
        ]
    given = {"boundary": boundary, "wells": wells}
    if scheme == "volumes":
        case.problem = felod.VolumeProblem(grid, source, **given, comm=comm)
        case.solver = felod.VolumeSolver(case.problem, coarse=(coarse,) * dim)
        return case
    region = felod.around(wells[:1], layers=0) if wells else None
    if scheme == "lattice":
        mesh = felod.TwoScaleMesh(box((coarse,) * dim, comm=comm), ratio, region)
    else:
        mesh = felod.TwoScaleMesh.from_fine(box(shape, comm=comm), (coarse,) * dim, region)
    case.problem = felod.DiffusionProblem(mesh, grid, source, **given)
    case.solver = felod.FELOD(case.problem)
    return case


def _form(mesh, grid, source, level, rng):
    """The boundary values come by a penalty, which has nearly all of the energy."""
    space, cells = (dolfinx.fem.functionspace(mesh, each) for each in (("P", 1), ("DG", 0)))
    k, f, ambient = map(dolfinx.fem.Function, (cells, cells, space))
    at = (cells.tabulate_dof_coordinates()[:, : grid.values.ndim] * grid.values.shape).astype(int)
    k.x.array[:] = grid.values[tuple(at.T)]
    f.interpolate(source)
    ambient.interpolate(lambda x: level + x[0] * x[1])
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    penalty = dolfinx.fem.Constant(mesh, 10.0 ** rng.choice([0, 5, 10]))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + penalty * u * v * ufl.ds
    return felod.LinearProblem(
        a, f * v * ufl.dx + penalty * ambient * v * ufl.ds, solver="multiscale"
    )


def refined_solve(matrix, load):
    """SuperLU, with residuals in extended precision."""
    factor, wide = scipy.sparse.linalg.splu(matrix.tocsc()), matrix.astype(np.longdouble)
    x = np.zeros(len(load))
    for _ in range(4):
        x += factor.solve((load - wide @ x).astype(float))
    return x


def direct(solution):
    """Solve A u = ℓ + S q, with Sᵀu + R q = p at the wells on pressure control. One rank."""
    model, data, controls = solution.model, solution.data, solution.flow.controls
    matrix, wells, held = model.stiffness.to_sparse(), model.wells, controls.by_pressure
    free, values = np.flatnonzero(~model.fixed), data.boundary.values * model.fixed
    loads, resistances = scipy.sparse.csr_array(wells.loads), wells.resistances
    load = data.load[:, 0] + loads @ controls.rates - matrix @ values
    bores = controls.values - loads.T @ values - resistances @ controls.rates
    border, corner = -loads[free][:, held], scipy.sparse.csr_array(-resistances[held][:, held])
    system = scipy.sparse.block_array([[matrix[free][:, free], border], [border.T, corner]])
    values[free] = refined_solve(system.tocsr(), np.append(load[free], -bores[held]))[: len(free)]
    return values


def errors_of(solution, exact):
    """Return the errors relative to the energy of the gradient, and to the range."""
    matrix, error = solution.model.stiffness.to_sparse().tocoo(), solution.values - exact
    # The links, less those that a penalty on the boundary makes.
    links = -matrix.data * (exact[matrix.row] - exact[matrix.col]) ** 2 / 2
    is_held = np.abs(matrix.sum(axis=1)) > matrix.diagonal() / 2
    links = links[~(is_held[matrix.row] & is_held[matrix.col])].sum()
    return np.sqrt(error @ (matrix @ error) / links), np.abs(error).max() / np.ptp(exact)


def round_off(contrast, exact):
    """Return about how far the rounding of the matrix's entries moves any solver's result."""
    return 1e-9 + 1e-13 * contrast * (1 + np.abs(exact).max() / np.ptp(exact) / 5)


def sparse_of(form):
    return dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy().tocsr().copy()


def solution_of(case, **arguments):
    found = case.solver.solve(**arguments)
    return case.solver.solution if case.scheme == "form" else found
