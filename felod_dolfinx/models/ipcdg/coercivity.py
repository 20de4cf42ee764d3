"""Detecting a penalty that is too small for the coefficient."""

import numpy as np
import scipy.sparse.linalg

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.mesh_part import MeshPart
from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn
from felod_dolfinx.runtime.parallel import from_root

#: Negative modes cling to Γ, so the test looks at the nodes within this many fine cells of it.
_BAND = 3


def is_surely_coercive(problem: DiffusionProblem, penalty: Penalty) -> bool:
    """Tell whether the form is coercive whatever the coefficient is."""
    inside = problem.mesh.inside
    no_interface = inside.all() or not inside.any()
    return bool(
        no_interface or (penalty.preset == "default" and penalty.gamma > problem.mesh.dim + 1)
    )


def warn_if_indefinite(
    mesh: TwoScaleMesh, coefficient: Array, penalty: Penalty, fixed: Array
) -> bool:
    """Count the negative pivots of the matrix near Γ, and warn and tell if any. Collective."""
    band, cells = np.zeros(mesh.dofs.size), mesh.interface.cells.ravel()
    for _ in range(_BAND):
        band[mesh.cells[cells]] = 1
        band = mesh.dofs.with_ghosts(mesh.dofs.summed(band))
        cells = np.flatnonzero(band[mesh.cells[: mesh.cell_index.owned]].any(axis=1))
    free = (band > 0) & ~fixed
    numbers = mesh.dofs.numbers_of(np.flatnonzero(free))
    parts = mesh.comm.gather((MeshPart.around(mesh, coefficient, free), numbers))

    def negative_pivots() -> int:
        mesh_parts, numbers = zip(*parts or [], strict=True)
        mesh_part = MeshPart.join(list(mesh_parts))
        dofs = np.unique(mesh_part.dofs)
        kept = np.isin(dofs, np.concatenate(numbers))
        if not kept.any():
            return 0
        matrix = mesh_part.matrix(penalty, dofs)[kept][:, kept].tocsc()
        options = {"SymmetricMode": True}
        factor = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options)
        return int((factor.U.diagonal() < -1e-9 * np.abs(matrix.diagonal()).min()).sum())

    if count := from_root(mesh.comm, negative_pivots):
        remedy = "Use the default preset, whose penalty scales with the coefficient, or raise it."
        warn(
            f"The penalty {penalty.gamma:g} of the '{penalty.preset}' preset is too small for this "
            f"coefficient: the matrix is not positive definite ({count} negative pivots near the "
            f"interface), so the form is not coercive and the results cannot be trusted. {remedy}"
        )
    return count > 0


def warn_if_overpenalised(problem: DiffusionProblem, penalty: Penalty) -> None:
    """Warn if the paper's penalty, which has the unit of A, drowns A in round-off. Collective."""
    mesh, cells = problem.mesh, problem.mesh.interface.cells.ravel()
    if penalty.preset == "paper":
        sizes = magnitudes(problem.coefficient_values[cells], mesh.dim)
        largest = max(mesh.comm.allgather(sizes.max(initial=0.0)))
        if 0 < largest < 1e-8 * penalty.gamma:
            warn(
                f"The penalty {penalty.gamma:g} of the 'paper' preset has the unit of the "
                f"coefficient, which is below {largest:.1e} at the interface, so round-off spoils "
                "the results. Use the default preset, or scale the penalty with the coefficient."
            )
