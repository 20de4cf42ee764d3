"""The fine problem with the wells' equations in its matrix, so that a scenario is one solve.

At the segments, R q = p - Sᵀu, and each well has its p or its total rate given. That makes
q = q₀ - G Sᵀu, with a symmetric G ≥ 0 that depends only on which wells have their pressure given:

    (A + S G Sᵀ) u = ℓ + S q₀.

That needs a positive R, which a bore wider than its cells lacks. Then R + V Vᵀ stands in, with the
pressures raised by V z, and conjugate gradients find the z = Vᵀq that makes up for it.
"""

from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.models.ipcdg.wells import validity
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.engine import Field, Load
from felod_dolfinx.solve.fine import FineEngine
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Plumbing, backflow


class BoreSolver:
    """Solves with an iterative fine engine, for any controls. The methods are collective."""

    def __init__(self, engine: FineEngine) -> None:
        self._engine, wells = engine, engine.wells
        scale = validity.resistance_scales(wells.completions)
        values, vectors = np.linalg.eigh(scale * wells.resistances * scale[:, None])
        low = values < validity.LEAST_RESISTANCE / 2
        self._v = vectors[:, low] * np.sqrt(0.2 - values[low]) / scale[:, None]
        resistances = wells.resistances + self._v @ self._v.T
        self._bores = Coupling(wells, Plumbing(wells, None), 0 * resistances, resistances)
        self._latest: tuple[bytes, LinearSolver] | None = None

    @staticmethod
    def suits(engine: Any) -> bool:
        """Tell whether an engine gains by this."""
        return bool(isinstance(engine, FineEngine) and engine.iterates and engine.wells.completions)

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

    def _once(self, load: Load, controls: Controls, raised: Array) -> tuple[Array, Flow]:
        """Solve with R + V Vᵀ, and the bores' pressures raised at each segment."""
        engine, system, loads = self._engine, self._engine.system, self._engine.wells.loads

        def flow_at(values: Array) -> Flow:
            flow = self._bores.flow(controls, total(system.comm, loads.T @ values)[:, 0] - raised)
            load.rates[:, 0] = flow.rates
            return flow

        values = np.outer(system.boundary.values, load.boundary)
        flow_at(values)
        residual = load.vectors(system, engine.wells) - engine.local @ values
        values += engine.expand(self.solver(controls.by_pressure).solve(engine.restrict(residual)))
        if system.null_space.count and not controls.by_pressure.any():
            values -= total(system.comm, system.null_space.means.T @ values)
        return values, flow_at(values)

    def _made_up(self, rates: Array, by_pressure: Array) -> Array:
        """Solve z - Vᵀq(V z) = Vᵀ rates. Its matrix is positive if the wells' response is."""
        v, zero = self._v, np.zeros(1)
        at_rest, nothing = Controls(0.0 * by_pressure, by_pressure), Load(0 * v[:, :1], zero, zero)
        residual = direction = v.T @ rates
        z, wanted = 0 * residual, self._engine.tolerance * np.linalg.norm(residual)
        for _ in range(2 * len(z) + 10):
            if np.linalg.norm(residual) <= 10 * wanted:
                return z
            image = direction - v.T @ self._once(nothing, at_rest, v @ direction)[1].rates
            if image @ direction <= 0:
                raise backflow(self._engine.wells, int(np.abs(v @ direction).argmax()))
            length = residual @ residual / (image @ direction)
            z, before, residual = z + length * direction, residual, residual - length * image
            direction = residual + residual @ residual / (before @ before) * direction
        raise SolverError("The rates of the wide bores did not converge. Lower the negative skin.")

    def solve(self, load: Load, controls: Controls) -> tuple[Field, Flow]:
        """Solve for one column, whose `rates` this fills in."""
        engine = self._engine
        values, flow = self._once(load, controls, np.zeros(len(self._v)))
        if self._v.size:
            raised = self._v @ self._made_up(flow.rates, controls.by_pressure)
            values, flow = self._once(load, controls, raised)
        outflows = engine.outflows(load.vectors(engine.system, engine.wells), values)
        steps = self.solver(controls.by_pressure).ksp.getIterationNumber()
        return Field(np.empty(0), lambda: values, lambda: outflows, steps), flow
