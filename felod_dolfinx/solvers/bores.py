"""The fine problem with the wells' equations in its matrix, so that a scenario is one solve.

At the segments, R q = p - Sᵀu, and each well has its p or its total rate given. That makes
q = q₀ - G Sᵀu, with a symmetric G ≥ 0 that depends only on which wells have their pressure given:

    (A + S G Sᵀ) u = ℓ + S q₀.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.ksp import LinearSolver
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.controls import Controls
from felod_dolfinx.solvers.coupling import Coupling, Flow, Plumbing
from felod_dolfinx.solvers.engine import Field, Load
from felod_dolfinx.solvers.fine import FineEngine


class BoreSolver:
    """Solves with an iterative fine engine, for any controls. The methods are collective."""

    def __init__(self, engine: FineEngine) -> None:
        self._engine, wells = engine, engine.wells
        self._bores = Coupling(
            wells, Plumbing(wells, None), 0 * wells.resistances, wells.resistances
        )
        self._latest: tuple[bytes, LinearSolver] | None = None

    @staticmethod
    def suits(engine: Any) -> bool:
        """Tell whether an engine gains by this, and its R is positive definite."""
        if not (isinstance(engine, FineEngine) and engine.iterates and engine.wells.completions):
            return False
        return not (
            engine.system.is_split or scipy.linalg.lapack.dpotrf(engine.wells.resistances)[1]
        )

    def solver(self, by_pressure: Array) -> LinearSolver:
        """Return the KSP for one kind of control at each well. The latest is kept."""
        if self._latest is None or self._latest[0] != by_pressure.tobytes():
            self._latest, system, wells = None, self._engine.system, self._engine.wells
            dofs, at_rest = system.dofs, Controls(np.zeros(len(by_pressure)), by_pressure)
            units = np.eye(len(wells.well_of))
            g = scipy.sparse.csr_array([-self._bores.flow(at_rest, unit).rates for unit in units])
            own = wells.loads.tocoo()
            parts = dofs.comm.allgather(
                (own.data * ~system.fixed[own.row], dofs.numbers_of(own.row), own.col)
            )
            data, *at = map(np.concatenate, zip(*parts, strict=True))
            s = scipy.sparse.csr_array((data, tuple(at)), (dofs.global_size, len(units)))
            term = s[dofs.first : dofs.first + dofs.owned] @ ((g + g.T) / 2) @ s.T
            solver = self._engine.solver_with(term, floating=not by_pressure.any())
            self._latest = by_pressure.tobytes(), solver
        return self._latest[1]

    def solve(self, load: Load, controls: Controls) -> tuple[Field, Flow]:
        """Solve for one column, whose `rates` this fills in."""
        engine, system, loads = self._engine, self._engine.system, self._engine.wells.loads

        def flow_at(values: Array) -> Flow:
            flow = self._bores.flow(controls, total(system.comm, loads.T @ values)[:, 0])
            load.rates[:, 0] = flow.rates
            return flow

        values = np.outer(system.boundary.values, load.boundary)
        flow_at(values)
        residual = load.vectors(system, engine.wells) - engine.local @ values
        values += engine.expand(self.solver(controls.by_pressure).solve(engine.restrict(residual)))
        if system.null_space.count and not controls.by_pressure.any():
            values -= total(system.comm, system.null_space.means.T @ values)
        flow = flow_at(values)
        outflows = engine.outflows(load.vectors(system, engine.wells), values)
        return Field(np.empty(0), lambda: values, lambda: outflows), flow
