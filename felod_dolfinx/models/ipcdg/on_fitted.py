"""The conforming problem on a user's fine mesh, and the choice between it and the lattice's."""

import functools
from typing import Any

import numpy as np

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition
from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.mesh.fitted import FittedMesh
from felod_dolfinx.models.interface import AlgebraicModel
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.lattice.operators import ElementMatrices, stiffness_element
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn_of_no_effect

_CHUNK = 2**17


class FittedSystem(FineSystem, AlgebraicModel):
    """Ω₁ and Ω₂ share their unknowns on Γ, so there is no penalty."""

    mesh: FittedMesh

    def __init__(
        self,
        problem: DiffusionProblem,
        penalty: Penalty,
        well_model: str = "green",
        previous: "FittedSystem | None" = None,
    ) -> None:
        super().__init__(problem, penalty, well_model, previous)
        if previous is not None:
            self.decomposition = previous.decomposition
            self.changed = self.stiffness.differs_from(previous.stiffness)

    @functools.cached_property
    def decomposition(self) -> AlgebraicDecomposition:  # type: ignore[override]
        """The unknowns by coarse cell."""
        return self.mesh.topology.decomposition(self.fixed, self.mesh.inside, self.problem.closed)

    @functools.cached_property
    def stiffness(self) -> SharedOperator:  # type: ignore[override]
        """The matrix of a(u, v), with no boundary condition applied."""
        return self.with_exchanges(self.volume_term(stiffness_element, self.coefficient))

    def volume_term(self, element: ElementMatrices, values: Array) -> SharedOperator:
        """Assemble a volume term with one row of `values` for each fine cell."""
        mesh, copies = self.mesh, self.mesh.topology.partition.copies[0]

        def terms(part: slice) -> tuple[Array, Array]:
            local = element(mesh.x[mesh.cells[part]], values.shape[1])
            return copies[part], np.einsum("ck,ckij->cij", values[part], local)

        starts = range(0, len(copies), _CHUNK)
        return self.decomposition.assemble(
            terms(slice(i, min(i + _CHUNK, len(copies)))) for i in starts
        )


def require_diffusion(problem: object) -> None:
    """Refuse a problem of another kind, and say what solves it."""
    if not isinstance(problem, DiffusionProblem):
        raise InputError(
            f"A DiffusionProblem is needed, not {type(problem).__name__}. Finite volumes have "
            "VolumeSolver, and a LinearProblem solves itself."
        )


def warn_of_unused(system: FineSystem) -> None:
    """Name the user's choices of interface terms and of wells that the problem has no use for."""
    penalty, inside = system.penalty, system.inside
    is_chosen = penalty.gamma != Penalty.gamma
    if isinstance(system, FittedSystem):
        reason = "Ω₁ and Ω₂ share their unknowns on a mesh from `from_fine`"
        terms = {
            "penalty": is_chosen,
            "the preset's form of the terms on Γ": penalty.preset == "paper",
        }
        warn_of_no_effect(reason, **terms)
    elif inside.all() or not inside.any():
        warn_of_no_effect("there is no interface between Ω₁ and Ω₂", penalty=is_chosen)
    if not system.problem.wells:
        warn_of_no_effect("the problem has no wells", well_model=system.well_model != "green")


def fine_system(
    problem: DiffusionProblem, penalty: Penalty, well_model: str = "green", previous: Any = None
) -> FineSystem:
    """Make the system that suits a problem's mesh. Collective."""
    require_diffusion(problem)
    kind = FittedSystem if isinstance(problem.mesh, FittedMesh) else LatticeSystem
    return kind(problem, penalty, well_model, previous)
