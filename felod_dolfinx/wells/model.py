"""All wells of a problem on the fine mesh."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.mesh import simplex
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import on_all_ranks, total
from felod_dolfinx.wells import bore
from felod_dolfinx.wells.completion import Completion

WELL_MODELS = ("green", "peaceman")


class _Bore(NamedTuple):
    """A well's completion, the local cells whose coefficient it depends on, and its resistances."""

    completion: Completion
    cells: Array
    resistances: Array


class WellModel:
    """The wells' segments, numbered one well after the other.

    Args:
        system: The fine problem.
        kind: "green" for the local Green function, or "peaceman" for the classical 2D model.
        previous: The model for another coefficient, to keep the wells that see no change.

    Attributes:
        loads: This rank's part of the load of a unit rate, as one sparse column for each
            segment. The same column takes the value of u at the segment.
        well_of: The well of each segment.
        resistances: (Bore pressure - u at the segment) / the segment's rate.
        outside: Whether each segment loads unknowns of Ω₂.

    Note:
        The constructor is collective.
    """

    def __init__(self, system: FineSystem, kind: str, previous: "WellModel | None" = None) -> None:
        self.kind = require_choice("well_model", kind, WELL_MODELS)
        self._mesh = mesh = system.mesh
        if kind == "peaceman" and mesh.dim != 2:
            raise InputError("well_model 'peaceman' is for 2D. Use 'green'.")
        self._problem = system.problem
        self._bores: list[_Bore] = [
            self._complete(system, well, root=index % mesh.comm.size)
            if previous is None or previous._sees_change(index, system)
            else previous._bores[index]
            for index, well in enumerate(system.problem.wells)
        ]
        self.completions = [found.completion for found in self._bores]
        counts = np.array([len(part.strengths) for part in self.completions], dtype=int)
        self.well_of = np.repeat(np.arange(len(counts)), counts)
        self._offsets = offsets_of(counts)
        columns = [scipy.sparse.csc_array((mesh.dofs.size, 0))]
        for part in self.completions:
            owned, cells = self._owned_contacts(part)
            columns.append(part.matrix(mesh.cells[cells], mesh.dofs.size, owned))
        self.loads = scipy.sparse.hstack(columns, format="csc")

        entries = self.loads.tocoo()
        fixed = system.boundary.fixed[entries.row]
        outer = (mesh.dof_keys[entries.row] % 2 == 0) & ~fixed
        segments = len(self.well_of)
        self.outside = total(mesh.comm, np.bincount(entries.col, outer, segments)) > 0
        self.resistances = np.concatenate([np.empty(0), *(b.resistances for b in self._bores)])

    def _owned_contacts(self, part: Completion) -> tuple[Array, Array]:
        cells = part.cell - self._mesh.cell_index.first
        owned = (cells >= 0) & (cells < self._mesh.cell_index.owned)
        return owned, cells[owned]

    def _complete(self, system: FineSystem, well: Well, root: int) -> _Bore:
        part, comm = Completion(system.problem, well), system.comm
        _require_off_fixed_boundary(system, part)
        cells, share = bore.neighbourhood(system, part)
        if self.kind == "peaceman":
            return _Bore(part, cells, bore.peaceman_resistances(part))
        shares = comm.gather(share, root=root)
        with on_all_ranks(comm):
            found = bore.resistances(part, shares, system.penalty) if shares else None
        return _Bore(part, cells, comm.bcast(found, root=root))

    def _sees_change(self, index: int, system: FineSystem) -> bool:
        name = system.problem.wells[index].name
        old, new = (
            np.append(
                problem.coefficient_values[self._bores[index].cells], problem.at_wells[name][1]
            )
            for problem in (self._problem, system.problem)
        )
        return bool(total(system.comm, not np.array_equal(old, new)))

    def contacts(self) -> tuple[Array, Array, Array]:
        """Return the contacts in owned cells: the cells, the segments, and the corners' shares."""
        found = [(np.empty(0, int), np.empty(0, int), np.empty((0, self._mesh.dim + 1)))]
        for first, part in zip(self._offsets, self.completions, strict=False):
            owned, cells = self._owned_contacts(part)
            found.append(
                (cells, first + part.segment[owned], (part.share[:, None] * part.weights)[owned])
            )
        cells, segments, shares = (np.concatenate(column) for column in zip(*found, strict=True))
        return cells, segments, shares

    def cell_rates(self, rates: Array) -> Array:
        """Return the inflow into each owned fine cell, given the segments' rates."""
        cells, segments, shares = self.contacts()
        inflows = rates[segments] * shares.sum(axis=1)
        return np.bincount(cells, inflows, self._mesh.cell_index.owned).astype(float)


def _require_off_fixed_boundary(system: FineSystem, part: Completion) -> None:
    coarse, middle = system.mesh.topology, part.ends.mean(axis=0)
    cell = coarse.meeting(middle, middle)[:1]
    weights = simplex.barycentric(coarse.corners[cell], middle)
    subset = (weights > 10 * simplex.TOLERANCE) @ 2 ** np.arange(coarse.dim + 1)
    if system.boundary.fixed_entities[coarse.entities[cell, subset]].any():
        raise InputError(
            f"Well '{part.well.name}' lies on a boundary with a fixed value, which would take all "
            "its flow. Move it inside, or close that boundary with a flux of zero."
        )
