"""The element matrices of a compiled form, straight from its kernels.

DOLFINx's assembler sums all terms into one matrix. The method needs each coarse cell's share, and
a term on an interior facet must stay whole, so the kernels are called here, as UFCx specifies.
"""

import ctypes
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import dolfinx
import numba
import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import expand_derivatives, extract_type

from felod_dolfinx.decomposition.shares import assemble_terms
from felod_dolfinx.models.form.measures import NO_TAGS
from felod_dolfinx.models.form.statement import CoupledForm, Statement, refusal
from felod_dolfinx.runtime import cpp_layer
from felod_dolfinx.runtime.arrays import Array, sum_blocks, unrolled
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)
_CHUNK_ENTRIES = 2**21
_Kind = dolfinx.fem.IntegralType
#: The integrals whose cells DOLFINx tells. It keeps those of points and ridges to itself.
_TOLD = (_Kind.cell, _Kind.exterior_facet, _Kind.interior_facet)


@numba.njit(cache=True)
def _tabulate(
    kernel: Any,
    x: Array,
    nodes: Array,
    entities: Array,
    permutations: Array,
    coefficients: Array,
    constants: Array,
    matrices: Array,
) -> None:
    """Call a kernel for each row of its cells' geometry nodes and their local entities."""
    corners = np.empty((nodes.shape[1], 3))
    for term in range(len(nodes)):
        for node in range(len(corners)):
            for axis in range(3):
                corners[node, axis] = x[nodes[term, node], axis]
        kernel(
            matrices[term].ctypes.data,
            coefficients[term].ctypes.data,
            constants.ctypes.data,
            corners.ctypes.data,
            entities[term].ctypes.data,
            permutations[term].ctypes.data,
            0,
        )
    corners[0, 0] = 0.0  # keeps the array alive through the calls, which see its address alone


class FormTerms:
    """The integrals of a compiled form, each on this rank's cells or facets.

    Args:
        form: The form.
        statement: The problem, whose space the form is on.

    Attributes:
        pairs: The two cells of each interior facet of each such integral, in their order.

    Note:
        The constructor is collective.
    """

    def __init__(self, form: dolfinx.fem.Form, statement: Statement) -> None:
        self._form = form
        self._mesh = dolfinx.mesh.Mesh(form.mesh, None)
        self._statement = statement
        pairs = [np.empty((0, 2), dtype=np.int32)]
        with on_all_ranks(statement.comm):
            for kind, _, _, cells, _ in self._integrals():
                own = self._cells_of_space(cells)
                if kind == _Kind.interior_facet:
                    pairs.append(own)
        self.pairs = np.concatenate(pairs)

    def _cells_of_space(self, cells: Array) -> Array:
        """Turn cells of the mesh that is integrated over into those of the space's mesh."""
        own, other = map(
            cpp_layer.unwrapped, (self._statement.space.mesh.topology, self._mesh.topology)
        )
        if own is other:
            return cells
        for each in self._statement.entity_maps:
            ends = tuple(map(cpp_layer.unwrapped, (each.sub_topology, each.topology)))
            if own.dim == other.dim and ends in ((own, other), (other, own)):
                found = each.sub_topology_to_topology(cells.ravel().copy(), inverse=ends[0] is own)
                if (found >= 0).all():
                    return found.reshape(cells.shape)  # type: ignore[no-any-return]
        raise refusal("is integrated over cells that no entity map takes to those of its space")

    def _integrals(self) -> Iterator[tuple[Any, int, Any, Array, Array]]:
        """Give each integral's kind, number and kernel, and its terms' cells and local entities."""
        if self._form.ufcx_form is None:
            raise refusal("has no kernels from FFCx")
        description, ffi = self._form.ufcx_form, self._form.module.ffi
        for kind in _TOLD:
            first, stop = (description.form_integral_offsets[kind.value + i] for i in (0, 1))
            if stop - first != self._form.num_integrals(kind, 0):
                raise InputError(NO_TAGS)
            for number in range(stop - first):
                function = description.form_integrals[first + number].tabulate_tensor_float64
                kernel = _KERNEL(int(ffi.cast("uintptr_t", function)))
                domain = cpp_layer.domain_of(self._form, kind, number)
                if kind == _Kind.cell:
                    domain = np.column_stack([domain, 0 * domain])
                domain = domain.reshape(len(domain), 2 if kind == _Kind.interior_facet else 1, 2)
                yield kind, number, kernel, domain[..., 0], domain[..., 1]

    @property
    def are_told(self) -> bool:
        """Whether all terms lie on known cells, as those on points and ridges do not."""
        return not self._form.integral_types - set(_TOLD)

    def within(self, inside: Array) -> dolfinx.fem.Form:
        """Return the form with only the terms whose cells are all in a mask of the local ones."""
        integrals = defaultdict(list)
        for kind, number, kernel, cells, entities in self._integrals():
            kept = inside[self._cells_of_space(cells)].all(axis=1)
            domain = cells[kept] if kind == _Kind.cell else np.dstack([cells, entities])[kept]
            address = ctypes.cast(kernel, ctypes.c_void_p).value
            used = np.array(self._used_coefficients(kind, number), dtype=np.int8)
            integrals[kind].append((number, address, domain.ravel().astype(np.int32), used))
        return cpp_layer.with_integrals(self._form, integrals, self._statement.entity_maps)

    def _used_coefficients(self, kind: Any, number: int) -> list[int]:
        form = self._form.ufcx_form
        integral = form.form_integrals[form.form_integral_offsets[kind.value] + number]
        return [i for i in range(form.num_coefficients) if integral.enabled_coefficients[i]]

    def read_beyond(self, inside: Array, given: object) -> list[Array]:
        """Return the masks of what the other terms read, for each array of a `Snapshot`.

        Args:
            inside: As for `within`.
            given: The form before it was compiled. UFL tells which integrals have a constant.
        """
        form, geometry = self._form, self._mesh.geometry
        spaces = cpp_layer.coefficient_spaces(form)
        nodes = np.zeros((len(geometry.x), 1), dtype=bool)
        values = [np.zeros(len(each), dtype=bool) for each in cpp_layer.coefficient_arrays(form)]
        constants = np.zeros(len(cpp_layer.constant_arrays(form)), dtype=bool)
        for kind, number, _, cells, _ in self._integrals():
            cells = cells[~inside[self._cells_of_space(cells)].all(axis=1)].ravel()
            if len(cells) == 0:
                continue
            nodes[geometry.dofmaps[0][cells]] = True
            for index in self._used_coefficients(kind, number):
                if (space := spaces[index]).mesh is form.mesh:
                    read = cpp_layer.cell_nodes(space)[cells]
                    values[index].reshape(-1, space.dofmap.bs)[read] = True
                else:
                    values[index][:] = True
            constants |= self._used_constants(kind, number, given)
        return [nodes, *values, *constants]

    def _used_constants(self, kind: Any, number: int, given: object) -> Array:
        if not isinstance(given, ufl.Form):
            return np.array(True)
        form = self._form.ufcx_form
        tag = form.form_integral_ids[form.form_integral_offsets[kind.value] + number]
        used = {
            constant
            for each in given.integrals_by_type(kind.name)
            if each.subdomain_id() in ("everywhere", "otherwise")
            or tag in np.ravel(each.subdomain_id())
            for constant in extract_type(expand_derivatives(each.integrand()), ufl.Constant)
        }
        return np.array([each in used for each in given.constants()], dtype=bool)

    def unknowns(self) -> list[Array]:
        """Return the local unknowns of each cell, and of each of the `pairs`."""
        dofmap = self._statement.space.dofmap
        dofs = unrolled(dofmap.list, dofmap.bs)
        return [dofs, dofs[self.pairs].reshape(len(self.pairs), 2 * dofs.shape[1])]

    def matrices(self, copies: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Give chunks of terms: their rows and their matrices.

        Args:
            copies: The rows of each owned cell, and of each of the `pairs`.
        """
        yield from self._from_kernels(copies)
        if isinstance(self._form, CoupledForm):  # its only pairs are those at Γ
            yield copies[1], self._form.on_interface.values().copy()
        if not self.are_told:
            yield self._remainder(copies[0])

    def _remainder(self, copies: Array) -> tuple[Array, Array]:
        """Return the terms on points and ridges: what DOLFINx's matrix has beyond the others.

        Each of its entries is shared equally among the owned cells that have both unknowns.
        """
        dofs, pairs = self.unknowns()
        whole = scipy.sparse.csr_array(dolfinx.fem.assemble_matrix(self._form).to_scipy(True))
        size = whole.shape[0]
        rest = whole[:, :size] - assemble_terms(self._from_kernels([dofs, pairs]), size)
        scale = scipy.sparse.diags_array(1 / np.maximum(abs(whole).sum(axis=1), 1e-300))
        touched = np.zeros(size, dtype=bool)
        touched[(abs(scale @ rest) > 1e-13).nonzero()[0]] = True
        cells = np.flatnonzero(touched[dofs[: len(copies)]].any(axis=1))
        width, dofs = dofs.shape[1], dofs[cells]
        if len(cells) == 0:
            return copies[:0], np.empty((0, width, width))
        at = dofs.repeat(width, axis=1).ravel(), np.tile(dofs, width).ravel()
        counts = sum_blocks(np.ones((len(cells), width, width)), dofs, size)
        shares = rest[at] / counts[at] * touched[at[0]] * touched[at[1]]
        return copies[cells], shares.reshape(-1, width, width)

    def on_cells(self, cells: Array) -> Array:
        """Return the matrices of the cell integrals on some ascending owned cells."""
        width = self._statement.space.element.space_dimension
        sums = np.zeros((len(cells), width, width))
        for own, matrices in self._chunks(cells):
            sums[np.searchsorted(cells, own[:, 0])] += matrices
        return sums

    def _from_kernels(self, copies: list[Array]) -> Iterator[tuple[Array, Array]]:
        done = 0
        for own, matrices in self._chunks():
            is_pair = own.shape[1] == 2
            yield copies[1][done:][: len(own)] if is_pair else copies[0][own[:, 0]], matrices
            done += len(own) * is_pair

    def _chunks(self, chosen: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Give the cells and the matrices of all terms, or of the cell integrals on some cells."""
        form, geometry = self._form, self._mesh.geometry
        packed, constants = dolfinx.fem.pack_coefficients(form), dolfinx.fem.pack_constants(form)
        for kind, number, kernel, cells, entities in self._integrals():
            if chosen is not None and kind != _Kind.cell:
                continue
            permutations = np.zeros(cells.shape, dtype=np.uint8)
            if kind != _Kind.cell and cpp_layer.needs_facet_permutations(form):
                self._mesh.topology.create_entity_permutations()
                if len(cells):
                    table = self._mesh.topology.get_facet_permutations()
                    permutations = table.reshape(len(geometry.dofmaps[0]), -1)[cells, entities]
            own, values = self._cells_of_space(cells), packed[kind, number]
            values = values.reshape(len(cells), -1) if values.size else np.zeros((len(cells), 1))
            terms = (
                np.arange(len(cells)) if chosen is None else np.flatnonzero(np.isin(own, chosen))
            )
            width = self._statement.space.element.space_dimension * cells.shape[1]
            step = max(1, _CHUNK_ENTRIES // width**2)
            for start in range(0, len(terms), step):
                part = terms[start : start + step]
                matrices = np.zeros((len(part), width, width))
                nodes = geometry.dofmaps[0].take(cells[part], 0).reshape(len(part), -1)
                arrays = (each.take(part, 0) for each in (entities, permutations, values))
                _tabulate(kernel, geometry.x, nodes, *arrays, np.append(constants, 0.0), matrices)
                yield own[part], matrices
