"""The error against the fine solution, estimated without it."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from felod_dolfinx.mesh.construct import cellwise_function
from felod_dolfinx.models.form.solution import FormSolution
from felod_dolfinx.models.volumes.solution import VolumeSolution
from felod_dolfinx.results.errors import cell_energies
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import place, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.felod import two_level_of
from felod_dolfinx.solve.fine import IdealEngine
from felod_dolfinx.solve.linear_problem import LinearProblem
from felod_dolfinx.solve.solution import Solution


@dataclass(frozen=True)
class ErrorEstimate:
    """An estimate of the relative energy error against the fine solution.

    Attributes:
        energy: The estimate.
        map: Its part in each coarse cell, on the mesh that was given: the coarse one, or a user's
            fine one. The squares over the coarse cells add up to that of `energy`. Finite volumes
            have none.
        cells: The same for all coarse cells, in the order of the two-scale mesh's `topology`.
    """

    energy: float
    map: dolfinx.fem.Function
    cells: Array


def _closer_values(solution: Solution) -> Array:
    """Return a field whose distance from the solution is most of the solution's error."""
    engine, load = solution.state.engine, solution.state.load
    if solution.state.closer is not None:
        return solution.state.closer()[:, 0]
    if isinstance(engine, IdealEngine):
        return engine.fine.solve(load).values()[:, 0]
    levels, start = two_level_of(engine, layers=1, brief=True), solution.state.values()[:, None]
    return levels.closer(load.vectors(engine.system, engine.wells), start)[:, 0]


def _squares(solution: Solution) -> tuple[Array, float]:
    """Return the energy of the error in each coarse cell, and that of the solution."""
    mesh = solution.problem.mesh
    closer = _closer_values(solution)
    cells = mesh.cells[: mesh.cell_index.owned]
    pair = closer - solution.state.values(), closer
    corners = (solution.problem.pinches.own_values(np.arange(len(cells)), v[cells]) for v in pair)
    errors, sizes = cell_energies(solution.problem, *corners)
    # Where u is constant, both energies are round-off.
    errors *= solution.state.engine.system.null_space.varies(
        np.column_stack([closer, solution.state.values()])
    ).any()
    squares = total(mesh.comm, np.bincount(mesh.parent[: len(cells)], errors, len(mesh.inside)))
    return squares, float(total(mesh.comm, sizes.sum()))


def estimate_error(
    solution: Solution | LinearProblem | FormSolution | VolumeSolution, *, warn_above: float = 0.05
) -> ErrorEstimate:
    """Estimate the error of an FE-LOD solution by a few steps of CG towards the fine one.

    Args:
        solution: A solution of `FELOD` or `VolumeSolver`, a solved `LinearProblem`, or the final
            state of their time steps.
        warn_above: A larger estimate gives a warning that says which setting to change.

    Note:
        Collective.
    """
    with one_blas_thread():
        if isinstance(solution, VolumeSolution):
            if (energy := solution.distance_from(solution.closer())) > warn_above:
                warn(f"The estimated energy error is {energy:.1%}. Set `layers` or `tolerance`.")
            return ErrorEstimate(energy, None, np.empty(0))
        if isinstance(solution, Solution):
            cells, (errors, size) = solution.problem.mesh.topology, _squares(solution)
            corrected = solution.state.source is None or getattr(
                solution.state.engine, "corrects_source", True
            )
        else:
            found = solution.solution if isinstance(solution, LinearProblem) else solution
            cells, (errors, size) = found.engine.model.cover, found.squared_errors()
            corrected = found.engine.corrects_source
    parts = np.sqrt(errors / (size or 1.0))
    energy = float(np.linalg.norm(parts))
    if energy > warn_above:
        worst = cells.corners[parts.argmax()].mean(axis=0)
        advice = "Raise `layers`"
        if not corrected:  # a source with no corrector leaves an error like H
            advice = "Turn on `source_correctors`, raise `layers`"
        warn(
            f"The estimated energy error is {energy:.1%}, and largest near "
            f"{place(worst)}. {advice}, extend the fine region there, or set a "
            "`tolerance`."
        )
    return ErrorEstimate(energy, cellwise_function(cells.source, parts[cells.from_local]), parts)
