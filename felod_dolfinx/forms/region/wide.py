"""The space on wide patches, whose basis does not depend on the matrix in Ω₁."""

from collections.abc import Callable
from typing import cast

import numpy as np

from felod_dolfinx.forms.loop import KeptData, Loop
from felod_dolfinx.forms.region.changes import RegionChanges
from felod_dolfinx.forms.region.matrix import ReducedMatrix, Sparsity, places_of
from felod_dolfinx.forms.region.part import RegionTerms
from felod_dolfinx.forms.region.space import Changed, RegionSpace
from felod_dolfinx.forms.values import Values
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.form.model import FormModel
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.solve.solver import Solver


class WideSpace(RegionSpace):
    """V^{ms,L} of (3.16). Each unknown of Ω₁ is a function of its basis B, so Bᵀ Δ B is Δ.

    Args:
        solver: That of K.
        cg_of_kept: Gives its check.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(self, solver: Solver, cg_of_kept: Callable[[], BoundedCG]) -> None:
        model = cast(FormModel, solver.model)
        parts, comm = model.decomposition, model.comm
        cells = model.inside[model.cover.from_local]
        self.part = RegionTerms(model.problem.statement, cells, model.values, model.sign)
        self.kept = self._levels = solver.two_level
        self.diagonal = self._levels.diagonal
        self.irregular = model.irregular()
        self._check_of_kept = cg_of_kept
        self._space = solver.require_multiscale()

        numbers = parts.values_out(parts.function_at[: parts.dofs.owned])[: model.dofs.owned]
        changed, self._changed = places_of(self.part.kept, numbers)
        self._rows = np.flatnonzero(numbers >= 0)
        self._to_functions = Halo(comm, parts.function_ranges, numbers[self._rows])
        rows = self._space.stiffness_rows().tocoo()
        self._entries = rows.data
        kept = Sparsity(rows.row + parts.function_ranges[comm.rank], rows.col)
        self._matrix = ReducedMatrix(comm, rows.shape[0], [kept, changed], symmetric=True)
        self._held: BlockMatrix | None = None

    def _solved(self, change: BlockMatrix, load: Array) -> Array:
        """Return B c, where (Bᵀ K B + Δ) c is a coarse load."""
        if change is not self._held:
            self._matrix.set([self._entries, change.blocks.ravel()[self._changed]])
            self._held = change
        return self._space.prolong(self._matrix.solve(load[:, 0])[:, None])

    def solve(self, change: BlockMatrix, load: Array) -> Array:
        """Return the Galerkin solution with K + Δ."""
        return self._solved(change, self._space.restrict(load))

    def moved(self, system: Changed, values: Array) -> Array:
        """Turn the solution u of (3.17) with K into that with K + Δ. The load -Δ u is in Ω₁."""
        load = self._to_functions.add(-system.of_change(values)[self._rows])
        return values + self._solved(system.change, load)

    def smooth(self, load: Array) -> Array:
        """Sum the solves on the patches of Ω₂."""
        return self._levels.patches(load)

    def cg_of_kept(self) -> BoundedCG:
        """Return the check of K."""
        return self._check_of_kept()


class WideChanges(RegionChanges):
    """Solves with the present form, from the offline stage of one that differs in Ω₁ alone.

    Its arguments are those of `WideSpace`.
    """

    _space: WideSpace

    def __init__(self, solver: Solver, cg_of_kept: Callable[[], BoundedCG]) -> None:
        super().__init__(WideSpace(solver, cg_of_kept))
        self._solver = solver
        self._model = model = cast(FormModel, solver.model)
        self._data = KeptData[Data](model.problem.statement, model.dofs)
        self._plain: tuple[Data, Array] | None = None

    @staticmethod
    def may_serve(solver: Solver) -> bool:
        """Tell whether a solver's form has changed, and one of these could follow that."""
        model = cast(FormModel, solver.model)
        is_direct = solver.require_multiscale().solver.ksp.getType() == "preonly"
        if not (is_direct and model.inside.any()) or model.null_space.count:
            return False
        return model.has_present_conditions() and not model.is_current()

    def plain(self) -> Values:
        """Solve (3.17), with no check."""
        data = self._data.get(self._model.present_data)
        if self._plain is None or self._plain[0] is not data:
            self._plain = data, self._solver.space.solution(Load(np.empty((0, 1)), [data]))
        system = self.system
        values = self._space.moved(system, self._plain[1])

        def improve() -> Array:
            cg = self._space.cg(system)
            return cg.improved(data.load, cg.solve(data.load, values, DEFAULT_TOLERANCE).values)

        return Values(values[:, 0], None, 0, improve)

    def checked(self, loop: Loop, tolerance: float) -> Values:
        """Iterate towards the fine solution."""
        data, cg = self._data.get(self._model.present_data), self.cg()
        fixed = data.boundary.fixed[:, None]
        found = loop.solve(cg, data.load, fixed, data.boundary.values[:, None] * fixed, tolerance)
        return Values.of(cg, data.load, found)
