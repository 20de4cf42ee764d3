"""Errors against another solution."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.solution import Solution


@dataclass(frozen=True)
class Errors:
    """Relative errors. The energy norm has no jump term, and inactive cells do not count.

    Attributes:
        energy: In the norm of A^½ ∇u.
        l2: In L².
        linf: In L∞.
        fine_region: The same on Ω₁, relative to the norms there; None if Ω₁ is empty.
    """

    energy: float
    l2: float
    linf: float
    fine_region: "Errors | None" = None


def cell_energies(problem: DiffusionProblem, *functions: Array) -> Array:
    """Return ∫ A∇u·∇u over each owned active cell, for functions given at the cells' corners."""
    mesh = problem.mesh
    result = np.empty((len(functions), mesh.cell_index.owned))
    for start in range(0, mesh.cell_index.owned, 2**14):
        part = slice(start, min(start + 2**14, mesh.cell_index.owned))
        slopes = simplex.gradients(mesh.x[mesh.cells[part]])[:, 1:]
        tensors = as_tensors(problem.coefficient_values[part], mesh.dim)
        for row, function in enumerate(functions):
            gradient = np.einsum("ci,cid->cd", function[part, 1:] - function[part, :1], slopes)
            result[row, part] = np.einsum("cd,cde,ce->c", gradient, tensors, gradient)
    owned = mesh.cell_index.owned
    return (
        result * mesh.volumes[:owned] * (1.0 if problem.active is None else problem.active[:owned])
    )


def _is_constant(solution: Solution) -> bool:
    values = solution.state.values()
    return (
        values.ndim == 1 and not solution.state.engine.system.null_space.varies(values[:, None])[0]
    )


def relative_errors(solution: Solution, reference: Solution) -> Errors:
    """Return the errors of a solution against a reference on the same fine mesh. Collective."""
    problem, mesh = reference.problem, reference.problem.mesh
    other = solution.problem.mesh
    if not mesh.has_cells_of(other):
        raise InputError("The two solutions are on different fine meshes. Solve both on one.")
    penalties = solution.state.engine.system.penalty, reference.state.engine.system.penalty
    if (
        penalties[0] != penalties[1]
        and other.has_jumps
        and other.inside.any()
        and not other.inside.all()
    ):
        warn("The two solutions have different interface terms. Give both one preset and penalty.")
    exact = reference.state.corner_values()
    pair = solution.state.corner_values() - exact, exact
    owned = mesh.cell_index.owned
    weights = mesh.volumes[:owned] / ((mesh.dim + 1) * (mesh.dim + 2))
    squares = [weights * (np.einsum("ci,ci->c", v, v) + v.sum(axis=1) ** 2) for v in pair]
    sums = np.array([cell_energies(problem, *pair), squares])
    if _is_constant(solution) and _is_constant(reference):
        sums[0] = 0.0  # both are constant, and their energies are round-off
    peaks = np.array([np.abs(values).max(axis=1) for values in pair])
    active = np.ones(owned, dtype=bool) if problem.active is None else problem.active[:owned]

    def measure(cells: Array) -> Errors:
        largest = peaks.max(axis=1, where=cells, initial=0.0)
        mesh.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        norms = [*np.sqrt(total(mesh.comm, sums @ cells)), largest]
        energy, l2, linf = (float(e / size) if size else np.inf if e else 0.0 for e, size in norms)
        return Errors(energy, l2, linf)

    inner = measure(active & mesh.inside[mesh.parent[:owned]]) if mesh.inside.any() else None
    return replace(measure(active), fine_region=inner)
