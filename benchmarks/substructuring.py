"""What an expert would write for a body that softens in one zone, with CHOLMOD.

Both methods take any load path: they assemble each step's load, and give its whole field. They
know the zone, start from an extrapolation, and keep a factor of its tangent while that converges
fast. They stop at 10⁻⁸ of a step's load or at round-off, and pay for no check on the whole mesh.
This needs DOLFINx and scikit-sparse 0.4; run.py starts it with --rival-python.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from harness import serve, timed

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import ufl
from sksparse import cholmod
from softening import SHARES, Softening

_TOLERANCE, _ROUND_OFF = 1e-8, 1e-15
#: A factor of the zone's tangent is renewed where a step leaves more of the residual than this.
_SLOW = 0.05


class _Zone:
    """The zone as a mesh of its own, with its internal forces and their tangent."""

    def __init__(self, case: Softening) -> None:
        space, young = case.made.space, case.made.coefficient
        self.dim = dim = space.mesh.topology.dim
        cells = case.dx.subdomain_data().find(1)
        mesh, to_parent = dolfinx.mesh.create_submesh(space.mesh, dim, cells)[:2]
        own = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
        modulus = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        parents = to_parent.sub_topology_to_topology(np.arange(len(cells), dtype=np.int32), False)
        values = young.x.array[young.function_space.dofmap.list[parents]]
        modulus.x.array[modulus.function_space.dofmap.list] = values
        nodes, x = np.unique(space.dofmap.list[cells]), own.tabulate_dof_coordinates()
        nodes = nodes[scipy.spatial.KDTree(space.tabulate_dof_coordinates()[nodes]).query(x)[1]]
        self.dofs = (dim * nodes[:, None] + np.arange(dim)).ravel()
        on_side = np.isclose(x, x.min(axis=0)) | np.isclose(x, x.max(axis=0))
        self.on_rim = on_side[:, :dim].any(axis=1).repeat(dim)

        self._u = dolfinx.fem.Function(own)
        strain, limit = ufl.sym(ufl.grad(self._u)), dolfinx.fem.Constant(mesh, case.limit.value)
        g = 0.05 + 0.95 / ufl.sqrt(1 + ufl.inner(strain, strain) / limit**2)
        stress = g * modulus * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(dim))
        forces = ufl.inner(stress, ufl.grad(ufl.TestFunction(own))) * ufl.dx(degree=2)
        self._forms = dolfinx.fem.form([forces, ufl.derivative(forces, self._u)])
        self.stiffness = self.tangent(self._u.x.array)
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None
        self.steps = 0

    def forces(self, u: np.ndarray) -> np.ndarray:
        self._u.x.array[:] = u
        return dolfinx.fem.assemble_vector(self._forms[0]).array.copy()

    def tangent(self, u: np.ndarray) -> Any:
        self._u.x.array[:] = u
        return dolfinx.fem.assemble_matrix(self._forms[1]).to_scipy().tocsr(copy=True)

    def floor(self, u: np.ndarray) -> float:
        return _ROUND_OFF * float(np.linalg.norm(self.stiffness.diagonal() * u))

    def newton(self, u: np.ndarray, rows: Any, residual: Any, matrix: Any, goal: float) -> None:
        """Change some rows of u until the residual there is small."""
        before = np.inf
        while (norm := np.linalg.norm(left := residual(u))) > max(goal, self.floor(u)):
            if self._solve is None or norm > _SLOW * before:
                self._solve = self._factor(matrix(u))
            u[rows] -= self._solve(left)
            before, self.steps = norm, self.steps + 1

    def _factor(self, matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
        if self.dim == 2:
            options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).solve
        factor = scipy.linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
        return lambda load: scipy.linalg.lu_solve(factor, load, check_finite=False)


def _elastic(case: Softening, measure: ufl.Measure, **conditions: Any) -> Any:
    """Return the linear body's matrix on a part of the mesh."""
    form = dolfinx.fem.form(case.made.a.integrals()[0].integrand() * measure)
    matrix = dolfinx.fem.assemble_matrix(form, **conditions).to_scipy().tocsr(copy=True)
    matrix.eliminate_zeros()
    return matrix


def _as_csc(matrix: Any) -> Any:
    """Read a symmetric matrix's rows as its columns."""
    matrix.sort_indices()
    return scipy.sparse.csc_matrix((matrix.data, matrix.indices, matrix.indptr), matrix.shape)


def _loads(case: Softening) -> Iterator[tuple[np.ndarray, float]]:
    """Give each step's load, and the norm that the residual must reach."""
    form, before = dolfinx.fem.form(case.made.L), 0.0
    for share in SHARES:
        load = share * dolfinx.fem.assemble_vector(form).array
        load[case.made.bcs[0].dof_indices()[0]] = 0.0
        yield load, _TOLERANCE * float(np.linalg.norm(load - before))
        before = load


def _extrapolated(earlier: list[np.ndarray]) -> np.ndarray:
    weights = ([1], [-1, 2], [1, -3, 3])[min(len(earlier), 3) - 1]
    return np.dot(weights, earlier[-3:])


def _ordering(zone: _Zone) -> dict[str, str]:
    return {"mode": "supernodal", "ordering_method": "amd" if zone.dim == 2 else "metis"}


def _condensation(case: Softening) -> tuple[list[np.ndarray], int]:
    """Order the rim last, so that the last block of the factor L gives the Schur complement."""
    zone, outer = _Zone(case), _elastic(case, case.dx(0))
    is_outside = np.ones(outer.shape[0], dtype=bool)
    is_outside[zone.dofs] = is_outside[case.made.bcs[0].dof_indices()[0]] = False
    outside, at = np.flatnonzero(is_outside), np.flatnonzero(zone.on_rim)
    order = cholmod.analyze(_as_csc(outer[outside][:, outside]), **_ordering(zone)).P()
    order, count = np.append(outside[order], zone.dofs[at]), len(at)
    factor = cholmod.cholesky(
        _as_csc(outer[order][:, order]), mode="supernodal", ordering_method="natural"
    )
    corner = factor.copy().L()[:, -count:][-count:].toarray()
    entries = (corner @ corner.T).ravel(), (at.repeat(count), np.tile(at, count))
    schur = scipy.sparse.csr_array(entries, zone.stiffness.shape)

    history, inside = [], [np.zeros(len(zone.dofs))]
    for load, goal in _loads(case):
        half = factor.solve_L(load[order], use_LDLt_decomposition=False)
        reduced, u = load[zone.dofs], _extrapolated(inside)
        reduced[at] = corner @ half[-count:]
        zone.newton(
            u,
            slice(None),
            lambda u, reduced=reduced: zone.forces(u) + schur @ u - reduced,
            lambda u: zone.tangent(u) + schur,
            goal,
        )
        half[-count:], field = corner.T @ u[at], np.zeros(len(load))
        field[order] = factor.solve_Lt(half, use_LDLt_decomposition=False)
        field[zone.dofs] = u
        inside.append(u)
        history.append(field)
    return history, zone.steps


def _global_local(case: Softening) -> tuple[list[np.ndarray], int]:
    """Keep a factor of the linear body, and correct the forces on the rim by Anderson's method."""
    zone = _Zone(case)
    solve = cholmod.cholesky(_as_csc(_elastic(case, case.dx, bcs=case.made.bcs)), **_ordering(zone))
    inner, rim = np.flatnonzero(~zone.on_rim), zone.dofs[zone.on_rim]
    history, forces, shifts = [], [np.zeros(len(rim))], [np.zeros(len(inner))]
    for load, goal in _loads(case):
        force, shift, tried, misfits = _extrapolated(forces), _extrapolated(shifts), [], []
        for count in itertools.count():
            right = load.copy()
            right[rim] += force
            field = solve(right)
            linear, own = field[zone.dofs], load[zone.dofs]
            u = linear.copy()
            u[inner] += shift
            zone.newton(
                u,
                inner,
                lambda u, own=own: (zone.forces(u) - own)[inner],
                lambda u: zone.tangent(u)[inner][:, inner],
                goal / 2,
            )
            shift = (u - linear)[inner]
            misfits.append((zone.stiffness @ linear - zone.forces(u))[zone.on_rim] - force)
            if np.linalg.norm(misfits[-1]) <= max(goal, 4 * zone.floor(u)) or count == 50:
                break
            tried.append(force + misfits[-1])
            weights = np.linalg.lstsq(np.diff(misfits, axis=0).T, misfits[-1])[0]
            force = tried[-1] - weights @ np.diff(tried, axis=0)
        forces.append(force)
        shifts.append(shift)
        field[zone.dofs] = u
        history.append(field)
    return history, zone.steps


def _measured(method: Callable[[Softening], Any]) -> Callable[[str], dict[str, float]]:
    def run(name: str) -> dict[str, float]:
        method(Softening.of(name, 20))  # compiles the forms
        case = Softening.of(name)
        seconds, (history, steps) = timed(lambda: method(case))
        return {"seconds": seconds, "steps": steps, "residual": case.residual(history)}

    return run


if __name__ == "__main__":
    serve({"condensation": _measured(_condensation), "global_local": _measured(_global_local)})
