"""The fine region Ω₁ of a user's form: its cells, and the form's terms on them."""

import functools
from dataclasses import replace

import dolfinx
import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.forms.kept import Assembler
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total

#: By the dimension, the layers of fine cells that a growing Ω₁ takes in advance.
_LAYERS = {1: 6, 2: 6, 3: 1}


class CellMasks:
    """Relates masks of the local cells to each other and to unknowns. It is all collective.

    Attributes:
        dim: That of the cells.
    """

    def __init__(self, statement: Statement) -> None:
        self._comm = comm = statement.comm
        self._space = statement.space
        self._dofmap = statement.space.dofmap
        mesh = statement.space.mesh
        self.dim = mesh.topology.dim
        self._corners = mesh.geometry.dofmaps[0]
        self._points = LocalIndex.of_map(comm, mesh.geometry.index_map())
        self._nodes = LocalIndex.of_map(comm, self._dofmap.index_map)
        self._index = mesh.topology.index_map(self.dim)

    def named(self, region: RegionLike, coarse: CoarseLike = None) -> Array:
        """Return those of a `fine_region` with their neighbours, which share their nodes."""
        if region is None and coarse is None:
            return np.zeros(len(self._corners), dtype=bool)
        cover = Cover(self._space, coarse)  # it refuses a bad `coarse`
        return self.named(None) if region is None else self.widened(cover.chosen_fine_cells(region))

    def share(self, cells: Array) -> float:
        """Return their share of all cells."""
        count = total(self._comm, np.count_nonzero(cells[: self._index.size_local]))
        return float(count / self._index.size_global)

    def unknowns(self, cells: Array) -> Array:
        """Return the mask of their owned unknowns, as a column."""
        nodes = np.zeros(self._nodes.size, dtype=bool)
        nodes[self._dofmap.list[cells]] = True
        return self._nodes.anywhere(nodes)[: self._nodes.owned].repeat(self._dofmap.bs)[:, None]

    def having(self, unknowns: Array) -> Array:
        """Return those with any unknown of such a mask."""
        nodes = self._nodes.with_ghosts(unknowns.reshape(-1, self._dofmap.bs).any(axis=1))
        return nodes[self._dofmap.list].any(axis=1)  # type: ignore[no-any-return]

    def widened(self, cells: Array, layers: int = 1) -> Array:
        """Add their neighbours, so many times."""
        for _ in range(layers):
            points = np.zeros(self._points.size, dtype=bool)
            points[self._corners[cells]] = True
            cells = self._points.anywhere(points)[self._corners].any(axis=1)
        return cells

    def grown(self, cells: Array, unknowns: Array, most: float) -> Array | None:
        """Add the cells around some owned unknowns, up to a share.

        Returns:
            The new mask, or None if no cell is new or even the nearest ones are too many.
        """
        added, found = self.having(unknowns), None
        for _ in range(1 + _LAYERS[self.dim]):
            if self.share(cells | added) > most:
                break
            found, added = cells | added, self.widened(added)
        return found if found is not None and self.share(found) > self.share(cells) else None


class RegionTerms:
    """Assembles in Ω₁, where a kept matrix K has the share K₁. It is collective throughout.

    Args:
        statement: The problem whose form a gave K.
        cells: The mask of the local cells of Ω₁.
        values: Those that it had then.
        scale: What K, and so every matrix here, is divided by.

    Attributes:
        terms: Those of the whole form.
        form: Those in Ω₁.
        kept: K₁.
        mesh: All cells.
    """

    def __init__(self, statement: Statement, cells: Array, values: Snapshot, scale: float) -> None:
        self.statement = statement
        self.comm = statement.comm
        self.cells = cells
        self.values = values
        self.scale = scale
        self.terms = FormTerms(statement.a, statement)
        self.form = self.terms.within(cells)
        self._assembler = Assembler(statement, self.form)
        with values.restored():
            self.kept = self._assembler.matrix(self.form).divided(scale)
        self.mesh = CellMasks(statement)

    @functools.cached_property
    def _read_outside(self) -> list[Array]:
        return self.terms.read_beyond(self.cells, self.statement.given_form)

    def is_kept_outside(self, but: dolfinx.fem.Function | None = None) -> bool:
        """Tell whether all that the terms outside Ω₁ read, `but` a Function, is as it was for K."""
        # Terms on points and ridges stay in K, so with them nothing may change.
        masks = self._read_outside if self.terms.are_told else None
        return not total(self.comm, not self.values.is_current(masks, but))

    def change(self, form: dolfinx.fem.Form) -> BlockMatrix:
        """Return Δ = A₁ - K₁, for the present matrix A₁ of some terms in Ω₁."""
        present = self._assembler.matrix(form).divided(self.scale)
        return replace(present, blocks=present.blocks - self.kept.blocks)

    def weakened(self, share: float) -> BlockMatrix:
        """Return the Δ that leaves a share of K₁. Not collective."""
        return replace(self.kept, blocks=(share - 1) * self.kept.blocks)
