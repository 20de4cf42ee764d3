"""The fine problem with the wells' equations in its matrix, so that a scenario is one solve."""

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Vessels, backflow
from felod_dolfinx.wells.segments import LEAST_RESISTANCE


class Bores:
    """Solves in a fine space of one compartment, for controls with no limits. All is collective.

    This class serves where the bores are unknowns. A well on pressure control is then fixed.
    """

    def __init__(self, space: FineSpace) -> None:
        self.space = space
        self._model = space.model
        self._wells = space.model.wells
        self._latest: tuple[bytes, LinearSolver] | None = None

    def solver(self, by_pressure: Array) -> LinearSolver:
        """Return the KSP for one kind of control at each well. The latest is kept."""
        if self._latest is None or self._latest[0] != by_pressure.tobytes():
            self._latest = None
            solver = self.space.ksp_of(self._rows(by_pressure), floating=not by_pressure.any())
            self._latest = by_pressure.tobytes(), solver
        return self._latest[1]

    def _completed(self, values: Array, residual: Array, by_pressure: Array) -> Array:
        """Add the solution for a residual to values. A level that nothing sets is zero."""
        space = self.space
        values = values + space.prolong(self.solver(by_pressure).solve(space.restrict(residual)))
        return values if by_pressure.any() else self._model.null_space.removed_from(values)

    def _held(self, by_pressure: Array) -> Array:
        return self._model.dofs.anywhere(self._wells.loads @ by_pressure > 0)

    def _rows(self, by_pressure: Array) -> Sparse:
        return self.space.stiffness_rows(self._held(by_pressure))

    def solve(self, data: Data | None, controls: Controls) -> tuple[Array, Flow]:
        """Return u as one column, and the wells' flow."""
        values, (flow,) = self.solve_all(data, [controls])
        return values, flow

    def solve_all(self, data: Data | None, controls: list[Controls]) -> tuple[Array, list[Flow]]:
        """Do the same in one block, for controls that differ in their values alone."""
        dofs, loads, given = self._model.dofs, self._wells.loads, controls[0].by_pressure
        wanted = np.transpose([each.values for each in controls])
        load = Load(wanted * ~given[:, None], [data] * len(controls))
        pressures = dofs.with_ghosts(dofs.summed(loads @ (wanted * given[:, None])))
        values = self.space.particular(load) + pressures
        residual = load.vectors(self._wells) - self.space.apply(values)
        values = self._completed(values, residual * ~self._held(given)[:, None], given)
        taken = dofs.as_parts(dofs.summed(self.space.apply(values) - load.of_data(dofs.size)))
        rates, pressures = (total(dofs.comm, loads.T @ each).T for each in (taken, values))
        return values, [
            Flow(np.where(given, q, each.values), p, np.empty(0), each)
            for q, p, each in zip(rates, pressures, controls, strict=True)
        ]


class _EliminatedBores(Bores):
    """Serves where the wells have segments, whose rates are eliminated.

    At the segments, R q = p - Sᵀu, and each well has its p or its total rate given. That makes
    q = q₀ - G Sᵀu, with a symmetric G ≥ 0 that depends only on the kinds of control:

        (A + S G Sᵀ) u = ℓ + S q₀.

    That needs a positive R, which a bore wider than its cells lacks. Then R + V Vᵀ stands in, with
    the pressures raised by V z, and conjugate gradients find the z = Vᵀq that makes up for it.
    """

    def __init__(self, space: FineSpace) -> None:
        super().__init__(space)
        wells, scale = self._wells, self._wells.scales
        values, vectors = np.linalg.eigh(scale * wells.resistances * scale[:, None])
        low = values < LEAST_RESISTANCE / 2
        self._v = vectors[:, low] * np.sqrt(0.2 - values[low]) / scale[:, None]
        resistances = wells.resistances + self._v @ self._v.T
        self._coupling = Coupling(wells, Vessels(wells), 0 * resistances, resistances)

    def _rows(self, by_pressure: Array) -> Sparse:
        dofs, own = self._model.dofs, self._wells.loads.tocoo()
        at_rest, units = Controls(0.0 * by_pressure, by_pressure), np.eye(own.shape[1])
        g = scipy.sparse.csr_array([-self._coupling.flow(at_rest, unit).rates for unit in units])
        entries = own.data * ~self._model.fixed[own.row], dofs.numbers_of(own.row), own.col
        data, *at = map(np.concatenate, zip(*dofs.comm.allgather(entries), strict=True))
        s = scipy.sparse.csr_array((data, tuple(at)), (dofs.global_size, len(units)))
        term = s[dofs.first : dofs.first + dofs.owned] @ ((g + g.T) / 2) @ s.T
        return self.space.stiffness_rows() + term

    def _once(
        self, data: Data | None, controls: list[Controls], raised: Array
    ) -> tuple[Array, list[Flow]]:
        """Solve with R + V Vᵀ, and the bores' pressures raised at each segment by a column each."""

        def flows_at(values: Array) -> list[Flow]:
            samples = total(self._model.comm, self._wells.loads.T @ values) - raised
            return list(map(self._coupling.flow, controls, samples.T))

        each_data = [data] * len(controls)
        values = self.space.particular(Load(raised, each_data))
        load = Load(np.transpose([flow.rates for flow in flows_at(values)]), each_data)
        residual = load.vectors(self._wells) - self.space.apply(values)
        values = self._completed(values, residual, controls[0].by_pressure)
        return values, flows_at(values)

    def _making_up(self, rates: Array, by_pressure: Array) -> Array:
        """Solve z - Vᵀq(V z) = Vᵀ rates. Its matrix is positive if the wells' response is."""
        v, at_rest = self._v, Controls(0.0 * by_pressure, by_pressure)
        residual = direction = v.T @ rates
        z = 0 * residual
        wanted = 10 * self.space.tolerance * np.linalg.norm(residual)
        for _ in range(2 * len(z) + 10):
            if np.linalg.norm(residual) <= wanted:
                return z
            _, (flow,) = self._once(None, [at_rest], v @ direction[:, None])
            image = direction - v.T @ flow.rates
            if image @ direction <= 0:
                raise backflow(self._wells, int(np.abs(v @ direction).argmax()))
            square = residual @ residual
            length = square / (image @ direction)
            z = z + length * direction
            residual = residual - length * image
            direction = residual + residual @ residual / square * direction
        raise SolverError("The rates of the wide bores did not converge. Lower the negative skin.")

    def solve_all(self, data: Data | None, controls: list[Controls]) -> tuple[Array, list[Flow]]:
        values, flows = self._once(data, controls, np.zeros((len(self._v), len(controls))))
        if self._v.size == 0:
            return values, flows
        z = [self._making_up(flow.rates, controls[0].by_pressure) for flow in flows]
        return self._once(data, controls, self._v @ np.transpose(z))


def bores_in(space: FineSpace) -> Bores:
    """Return the solver that suits a model's wells."""
    return Bores(space) if space.model.wells.are_nodes else _EliminatedBores(space)


def unit_pressure_flows(bores: Bores, count: int) -> tuple[Array, Array]:
    """Solve for a unit pressure in each of the first wells, and zero in the others. Collective.

    Returns:
        The solutions and their segments' rates, in columns.
    """
    units = np.eye(len(bores.space.model.wells.listed))
    controls = [Controls(unit, np.ones(len(units), bool)) for unit in units[:count]]
    values, flows = bores.solve_all(None, controls)
    return values, np.transpose([flow.rates for flow in flows])
