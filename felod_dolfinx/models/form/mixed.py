"""A user's problem on any spaces: mixed, in blocks, or Nédélec's.

It has matrices, loads and fields, and no coarse cells. That serves vibrations, files and pictures.
"""

import functools
import numbers
from collections.abc import Sequence
from typing import Any, NoReturn

from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.models.data import Boundary, Data
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.form.mixed_view import MixedView, leaves_of, width_of
from felod_dolfinx.models.form.null_space import null_space_of
from felod_dolfinx.models.form.statement import NOT_FINITE, Statement, blocks_of
from felod_dolfinx.models.interface import FineModel, is_form
from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of, scrambled, unrolled
from felod_dolfinx.runtime.cpp_layer import unwrapped
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, rank_ranges, total
from felod_dolfinx.wells.segments import Wells


class MixedModel(FineModel):
    """The unknowns of all blocks in one numbering: the owned ones of each, and then their ghosts.

    Attributes:
        blanks: A Function on each block's space.
        places: For each, where its local unknowns are in that numbering.
    """

    name = "unknowns that are not values at points of one mesh"
    is_nodal = takes_wells = False
    inside = np.zeros(1, bool)

    def __init__(self, statement: Statement) -> None:
        self.problem = self._statement = statement
        self.comm = comm = statement.comm
        self.blanks = [dolfinx.fem.Function(each.function_space) for each in blocks_of(statement.u)]
        self._spaces = [each.function_space for each in self.blanks]
        self.dim = self._spaces[0].mesh.geometry.dim
        maps = [
            LocalIndex.of_map(comm, s.dofmap.index_map, s.dofmap.index_map_bs) for s in self._spaces
        ]
        owned = offsets_of(np.array([each.owned for each in maps]))
        ghosts = owned[-1] + offsets_of(np.array([len(each.ghosts) for each in maps]))
        self.places = [
            np.r_[owned[k] : owned[k + 1], ghosts[k] : ghosts[k + 1]] for k in range(len(maps))
        ]
        ranges = rank_ranges(comm, int(owned[-1]))
        pairs = zip(maps, self.places, strict=True)
        others = [index.at_ghosts(ranges[comm.rank] + at[: index.owned]) for index, at in pairs]
        self.dofs = LocalIndex(comm, ranges, np.concatenate(others))
        self.fixed, values = np.zeros(self.dofs.size, bool), np.zeros(self.dofs.size)
        for space, at in zip(self._spaces, self.places, strict=True):
            own = np.zeros(len(at), PETSc.ScalarType)
            for condition in dolfinx.fem.bcs_by_block([unwrapped(space)], statement.bcs)[0]:
                self.fixed[at[condition.dof_indices()[0]]] = True
                condition.set(own)
            values[at] = own.real
        self.fixed, self._values = (
            self.dofs.anywhere(self.fixed),
            self.dofs.with_ghosts(values[: owned[-1]]),
        )
        self.wells, self.null_space = Wells(self.dofs), null_space_of(None, self.dofs)

    def joined(self, arrays: Sequence[Array]) -> Array:
        """Return one vector, given that of each block."""
        values = np.zeros(self.dofs.size, np.result_type(*arrays))
        values[np.concatenate(self.places)] = np.concatenate(arrays)
        return values

    @functools.cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        """A point in some cell of each unknown, which is all that an ordering needs."""
        x = np.zeros((self.dofs.size, 3))
        for space, at in zip(self._spaces, self.places, strict=True):
            geometry, rows = space.mesh.geometry, unrolled(space.dofmap.list, space.dofmap.bs)
            corners = geometry.x[geometry.dofmaps[0]]
            shares = scrambled(self.dofs.numbers_of(at[rows]) ** 2)[..., None] - 1
            x[at[rows]] = (
                corners.mean(axis=1, keepdims=True) * (1 - shares / 9) + corners[:, :1] * shares / 9
            )
        return self.dofs.with_ghosts(x[: self.dofs.owned])

    @property
    def view(self) -> MixedView:
        """Its functions as users see them."""
        return MixedView(self)

    def _matrix(self, forms: Any, name: str) -> Sparse:
        rows, count = forms if self._statement.is_blocked else [[forms]], len(self.places)
        if not isinstance(rows, Sequence) or [len(row) for row in rows] != [count] * count:
            raise InputError(f"The form {name} must have the blocks of the form a.")
        part = scipy.sparse.csr_array((self.dofs.size,) * 2)
        for i, j in np.ndindex(count, count):
            if (form := rows[i][j]) is not None:
                checks.require_on(self._spaces[i], form, name, self._spaces[j])
                sizes = len(self.places[i]), len(self.places[j])
                block = checks.sparse_part(self._statement.compile(form), sizes).tocoo()
                at = self.places[i][block.row], self.places[j][block.col]
                part += scipy.sparse.csr_array((block.data, at), part.shape)
        checks.require_symmetric(self, part, np.arange(self.dofs.size), name)
        return part

    def stiffness_part(self) -> Sparse:
        """Assemble this rank's part of A."""
        return self._matrix(self._statement.a, "a")

    def part_of(self, form: Any, name: str) -> Sparse:
        """Do the same for a form, or for a density on all components."""
        if not is_form(form):
            density, count = (
                checks.as_coefficient(form, self._spaces[0].mesh, name),
                len(self._spaces),
            )
            forms = [
                density * ufl.inner(ufl.TrialFunction(s), ufl.TestFunction(s)) * ufl.dx(s.mesh)
                for s in self._spaces
            ]
            blocks = [[forms[i] if i == j else None for j in range(count)] for i in range(count)]
            form = blocks if self._statement.is_blocked else forms[0]
        return self._matrix(form, f"of the {name}")

    mass_part = part_of  # type: ignore[assignment]

    def load_part(self, load: Any) -> Array:
        """Assemble a linear form or its blocks, or take a PETSc vector."""
        if isinstance(load, PETSc.Vec) or not self._statement.is_blocked:
            return checks.load_part(self._statement, self.dofs, load)
        if not isinstance(load, Sequence) or len(load) != len(self.places):
            raise InputError("A load must have the blocks of the form L.")
        forms, pairs = self._statement.compile(load), self.places
        return self.joined(
            [
                0.0 * at if f is None else dolfinx.fem.assemble_vector(f).array
                for f, at in zip(forms, pairs, strict=True)
            ]
        )

    def present_data(self) -> Data:
        """Assemble L and the Dirichlet values."""
        load, none = self.load_part(self._statement.L), scipy.sparse.csc_array((self.dofs.size, 0))
        if total(self.comm, not np.isfinite([load, self._values]).all()):
            raise InputError(NOT_FINITE)
        boundary = Boundary(self.fixed, self._values, 0 * load, none, none)
        return Data.of(self.comm, load * ~self.fixed, boundary)

    def translations(self) -> Array:
        """Interpolate 1 in each component."""
        functions, columns = [each.copy() for each in self.blanks], []
        for leaf in (leaf for function in functions for leaf in leaves_of(function)):
            for unit in np.eye(width_of(leaf)):
                leaf.interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
                columns.append(self.joined([each.x.array for each in functions]))
                leaf.x.array[:] = 0.0
        return self.dofs.with_ghosts(np.column_stack(columns)[: self.dofs.owned])

    def initial_values(self, initial: Any) -> Array:
        """Take a number for all components, a field like u, or a function of x for one space."""
        if isinstance(initial, numbers.Real):
            return (
                self.translations().sum(axis=1) * initial if initial else np.zeros(self.dofs.size)
            )  # type: ignore[no-any-return]
        if callable(initial) and not isinstance(initial, dolfinx.fem.Function):
            given, initial = initial, self.blanks[0].copy()
            with on_all_ranks(self.comm):
                initial.interpolate(given)
        return self.view.held_of(initial)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise self.unsupported("coarse cells")

    coarse_springs = fingerprints = storage = _refuse
