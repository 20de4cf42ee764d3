"""The two ways to solve a network: on the multiscale basis, or on all nodes."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.ksp import LinearSolver, pinned_matrix
from felod_dolfinx.linalg.multigrid import multigrid_solver
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.lod.cycle import Cycle
from felod_dolfinx.lod.functions import DataFunctions
from felod_dolfinx.lod.localization import Localization, default_cluster_size, stretch_for
from felod_dolfinx.lod.method import CoarseSolver, Correctors, MultiscaleSpace
from felod_dolfinx.lod.patches import affordable_layout
from felod_dolfinx.models.volumes.model import VolumeModel
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import sum_rows, total
from felod_dolfinx.stepping.schedule import Data
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Flow


def _indicators(model: VolumeModel) -> list[tuple[Array, Array]]:
    """Return for each term the lift and the load of the function that is 1 at its level alone."""
    network, pairs = model.network, []
    for term in network.terms:
        lift, load = np.zeros((2, network.size))
        if term.conductances is None:
            lift = network.summed(term, 1.0) / np.maximum(network.fixed_shares, 1)
        else:
            load = network.summed(term, term.conductances)
        pairs.append((model.values_of(lift)[:, None], model.load_of(load)[:, None]))
    return pairs


class MultiscaleVolumes(CoarseSolver):
    """FE-LOD, with correctors for all data. The constructor and the methods are collective.

    Each well's node is a coarse function, so its corrected function is the well's near field.
    """

    model: VolumeModel
    #: Further functions for the basis of time steps.
    added: Array | None = None
    corrects_source = True

    def __init__(self, model: VolumeModel, layers: int, options: PetscOptions) -> None:
        parts, data, self.wells = model.decomposition, model.data, model.wells
        columns: list[tuple[Any, Any]] = [
            (data.boundary.values[:, None], data.boundary.load[:, None])
        ]
        columns += [(None, model.load_of(model.network.source)[:, None]), *_indicators(model)]
        stretch = stretch_for(parts.cells.corners, model.typical_tensor)
        width = max(2 * min(layers, 2), default_cluster_size(parts.cells.corners.shape[2], layers))
        layout = affordable_layout(parts.cells, Localization(layers, width, stretch=stretch))
        space = MultiscaleSpace.build(
            model, Correctors(layout, options.of("patch")), DataFunctions.of(parts, columns)
        )
        levels = model.null_space
        groups = np.rint(parts.weighted_means(1.0 * levels.of_dofs[:, None])[:, 0]).astype(int)
        matrix = pinned_matrix(model.comm, space.stiffness_rows(), groups, levels.count)
        super().__init__(space, matrix, options.of("coarse"))

    def particular(self, source: Any, boundary: Any, rates: Any = None) -> Array:
        """Return the corrected data. A new source costs a pass over the patches that hold it."""
        own, weights = source is self.model.data.source, np.zeros((self.space.basis.data.count, 1))
        weights[:2, 0] = 1.0, own
        values = self.space.basis.expand(None, weights)
        return values if own else values + self.space.corrected([(None, source[:, None])])[0]

    def responses_with(self, operator: Any) -> Array:
        """Return the wells' responses in one time step from rest."""
        return Cycle(self.model, operator).solve(self.wells.loads.toarray())

    def tested(self, residual: Array) -> Array:
        """Return a residual on each term's corrected indicator: what u lacks of the term's flow."""
        return total(self.model.comm, self._tests.T @ residual[:, 0])

    @functools.cached_property
    def _tests(self) -> Array:
        count = self.space.basis.data.count
        if count == 2:
            return np.empty((self.model.dofs.size, 0))
        return self.space.basis.expand(None, np.eye(count)[:, 2:])


class FineVolumes:
    """A factorisation, or multigrid. The constructor and the methods are collective."""

    corrects_source = True

    def __init__(self, model: VolumeModel, options: SolverOptions, *, multigrid: bool) -> None:
        self.model, self.wells, self._options = model, model.wells, options
        self.iterates = multigrid
        self._latest: tuple[bytes, LinearSolver] | None = None

    def _held(self, by_pressure: Array) -> Array:
        """Return the mask of the local unknowns that are the bores of some wells."""
        return self.model.dofs.anywhere(self.wells.loads @ by_pressure > 0)

    def solver(self, by_pressure: Array) -> LinearSolver:
        """Return the KSP in which some wells have their pressure given. The latest is kept."""
        if self._latest is None or self._latest[0] != by_pressure.tobytes():
            self._latest, model, levels = None, self.model, self.model.null_space
            rows, groups = self.stiffness_rows(self._held(by_pressure)), levels.of_dofs
            floating = levels.count * (not by_pressure.any())
            matrix = pinned_matrix(model.comm, rows, groups[: model.dofs.owned], floating)
            make = multigrid_solver if self.iterates else LinearSolver
            solver = make(matrix, name="the fine problem", options=self._options)
            self._latest = by_pressure.tobytes(), solver
        return self._latest[1]

    def scenario(self, data: Data, controls: Controls) -> tuple[Array, Flow]:
        """Solve once, in a network of one part. A well on pressure control is a fixed node."""
        model, loads, given = self.model, self.wells.loads, controls.by_pressure
        load = data.load + loads @ (controls.values * ~given)[:, None]
        bores = model.dofs.summed(loads @ (controls.values * given)[:, None])
        values = data.boundary.values[:, None] + model.dofs.with_ghosts(bores)
        residual = (load - model.stiffness @ values) * ~self._held(given)[:, None]
        values = values + self.expand(self.solver(given).solve(self.restrict(residual)))
        if model.null_space.count and not given.any():
            values -= total(model.comm, model.null_space.means.T @ values)
        taken = model.dofs.as_parts(model.dofs.summed(model.stiffness @ values - data.load))
        rates, pressures = total(model.comm, loads.T @ np.hstack([taken, values])).T
        return values, Flow(np.where(given, rates, controls.values), pressures, np.empty(0))

    def volume_rows(self, operator: Any, held: Any = False) -> Any:
        """Return the owned rows of a matrix; those of fixed and `held` unknowns are empty."""
        dofs, free = self.model.dofs, scipy.sparse.diags_array(1.0 * ~(self.model.fixed | held))
        return sum_rows(dofs.comm, (free @ operator @ free).tocsr(), dofs.numbers(), dofs.ranges)

    def stiffness_rows(self, held: Any = False) -> Any:
        """Return those of A, with a diagonal entry for each fixed or lone unknown."""
        dofs, rows = self.model.dofs, self.volume_rows(self.model.stiffness, held)
        at = np.flatnonzero(rows.diagonal(dofs.first) == 0)
        typical = np.full(len(at), self.model.network.links.max(initial=0.0) or 1.0)
        return rows + scipy.sparse.csr_array((typical, (at, at + dofs.first)), rows.shape)

    def expand(self, coefficients: Array) -> Array:
        """Return the values at the local unknowns."""
        return self.model.dofs.with_ghosts(coefficients) * ~self.model.fixed[:, None]

    def restrict(self, load: Array) -> Array:
        """Return the owned rows of loads, zero at the fixed unknowns."""
        return self.model.dofs.summed(load * ~self.model.fixed[:, None])

    def correction(self, residual: Array) -> Array:
        """Return A⁻¹ times residuals."""
        by_rate = np.zeros(len(self.wells.well_of), dtype=bool)
        return self.expand(self.solver(by_rate).solve(self.restrict(residual)))

    def particular(self, source: Any, boundary: Any, rates: Any = None) -> Array:
        """Return the fixed values."""
        return boundary.values[:, None]  # type: ignore[no-any-return]

    def tested(self, residual: Array) -> Array:
        """Return the residual at each term's fixed nodes."""
        flows = [lift[:, 0] @ residual[:, 0] for lift, _ in _indicators(self.model)]
        return total(self.model.comm, flows)
