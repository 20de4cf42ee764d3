"""From the arguments of a `LinearProblem` to its list of methods.

The multiscale ones take longer to load than a small problem takes to solve, so they load late.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from felod_dolfinx.forms.fine import AssembledCycle, Direct, Given, Iteration
from felod_dolfinx.forms.inspection import FineProblem, suits_cycle
from felod_dolfinx.forms.method import Method, Methods
from felod_dolfinx.linalg.costs import Costs

if TYPE_CHECKING:
    from felod_dolfinx.decomposition.coarse_grid import CoarseLike
    from felod_dolfinx.decomposition.interpolation import Interpolation
    from felod_dolfinx.mesh.fine import FineMesh
    from felod_dolfinx.mesh.regions import RegionLike
    from felod_dolfinx.models.form.null_space import NullSpaceLike


@dataclass(frozen=True)
class Arguments:
    """Those of `LinearProblem` that say how to solve."""

    solver: str
    coarse: CoarseLike | FineMesh
    fine_region: RegionLike
    layers: int | str | None
    tolerance: float | None
    source_correctors: bool
    nullspace: NullSpaceLike
    interpolation: Interpolation
    preset: str

    @property
    def shapes_basis(self) -> bool:
        """Whether any says how to build the basis on wide patches."""
        is_usual = self.interpolation == "clement" and self.preset == "default"
        return self.coarse is not None or self.layers is not None or not is_usual

    @property
    def is_plain(self) -> bool:
        """Whether they ask for the plain method, unless there is a tolerance."""
        return self.layers is not None or self.preset == "paper"

    @property
    def asks_for_multiscale(self) -> bool:
        """Whether they do, by name or by an argument that only it has."""
        is_implied = self.shapes_basis or self.fine_region is not None or self.tolerance is not None
        return self.solver == "multiscale" or (self.solver == "auto" and is_implied)


def methods_for(
    given: Arguments, fine: FineProblem, basis: Callable[[], Method], is_stored: bool = False
) -> Methods:
    """Return the methods, in the order in which they are tried. Collective.

    Args:
        given: The arguments.
        fine: DOLFINx's system.
        basis: Gives the method on wide patches.
        is_stored: Whether that has come from a file.
    """
    statement = fine.statement
    jacobi, multigrid = Iteration(fine, "jacobi"), Iteration(fine, "multigrid")
    exact: list[Method] = [jacobi, multigrid, Given(fine, "given"), factor := Direct(fine)]

    if given.solver == "fine":
        return Methods(exact)
    if not given.asks_for_multiscale:
        methods = [jacobi, AssembledCycle(fine, given.nullspace), *exact[1:]]
        voxels = fine.voxels
        if not (voxels and voxels.has_gradients and fine.leaves_choice and voxels.read()):
            return Methods(methods)
        from felod_dolfinx.forms.cycle import VoxelMethod

        return Methods([VoxelMethod(fine, given.nullspace, voxels), *methods])
    if not statement.couples_cells:
        basis()  # it refuses the arguments that it cannot take
        return Methods(exact, "the form couples no cells, so it has no coarse scale")
    if is_stored or given.shapes_basis or not (suits_cycle(statement) or fine.voxels):
        return Methods([basis(), *exact])

    from felod_dolfinx.forms.cycle import CycleMethod

    cycle = CycleMethod(statement, given.nullspace, fine.options, given.fine_region, fine.voxels)
    if Costs.of(statement.comm, statement.space, 1).fits:
        return Methods([cycle, factor])
    return Methods([cycle, basis(), *exact])
