"""The terms of a form on the cells of Ω₁."""

from dataclasses import replace

import dolfinx

from felod_dolfinx.forms.kept import Assembler
from felod_dolfinx.forms.region.cells import CellMasks
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.runtime.arrays import Array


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

    def change(self, form: dolfinx.fem.Form) -> BlockMatrix:
        """Return Δ = A₁ - K₁, for the present matrix A₁ of some terms in Ω₁."""
        present = self._assembler.matrix(form).divided(self.scale)
        return replace(present, blocks=present.blocks - self.kept.blocks)

    def weakened(self, share: float) -> BlockMatrix:
        """Return the Δ that leaves a share of K₁. Not collective."""
        return replace(self.kept, blocks=(share - 1) * self.kept.blocks)
