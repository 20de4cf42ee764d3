"""The element matrices of a compiled form, straight from its kernels.

DOLFINx's assembler sums all terms into one matrix. The method needs each coarse cell's share, and
a term on an interior facet must stay whole, so the kernels are called here, as UFCx specifies.
"""

import ctypes
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numba
import numpy as np
import ufl

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.jit import compiling

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)
_CHUNK_ENTRIES = 2**21
_Kind = dolfinx.fem.IntegralType


def compile_form(form: ufl.Form, comm: MPI.Comm, options: Mapping[str, Any]) -> dolfinx.fem.Form:
    """Compile a UFL form with a user's `form_compiler_options` and `jit_options`. Collective."""
    with compiling(comm) as own:
        chosen = dict(options) | {"jit_options": own | (options.get("jit_options") or {})}
        return dolfinx.fem.form(form, dtype=np.float64, **chosen)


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
    """The integrals of a compiled bilinear form, each on this rank's cells or facets.

    Attributes:
        pairs: The two cells of each interior facet of each such integral, in their order.
    """

    def __init__(self, form: dolfinx.fem.Form) -> None:
        self._form = form
        self._mesh = form.mesh
        pairs = [np.empty((0, 2), dtype=np.int32)]
        for kind, _, _, cells, _ in self._integrals():
            if kind == _Kind.interior_facet:
                pairs.append(cells)
        self.pairs = np.concatenate(pairs)

    def _integrals(self) -> Iterator[tuple[Any, int, Any, Array, Array]]:
        """Give each integral's kind, number and kernel, and its terms' cells and local entities."""
        description, ffi = self._form.ufcx_form, self._form.module.ffi
        for kind in _Kind:
            first, stop = (description.form_integral_offsets[kind.value + i] for i in (0, 1))
            if stop - first != self._form._cpp_object.num_integrals(kind, 0):
                raise InputError("A measure of the form has a tag but no subdomain_data. Add that.")
            for number in range(stop - first):
                function = description.form_integrals[first + number].tabulate_tensor_float64
                kernel = _KERNEL(int(ffi.cast("uintptr_t", function)))
                domain = np.asarray(self._form._cpp_object.domains(kind, number))
                if kind == _Kind.cell:
                    domain = np.column_stack([domain, 0 * domain])
                domain = domain.reshape(len(domain), 2 if kind == _Kind.interior_facet else 1, 2)
                yield kind, number, kernel, domain[..., 0], domain[..., 1]

    def values(self) -> list[Array]:
        """Return this rank's present coefficients, constants and geometry."""
        compiled = self._form._cpp_object
        present = [np.asarray(each.x.array) for each in compiled.coefficients]
        return (
            present
            + [np.asarray(each.value) for each in compiled.constants]
            + [self._mesh.geometry.x]
        )

    def matrices(self, copies: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Give chunks of terms: their rows and their matrices.

        Args:
            copies: The rows of each owned cell, and of each of the `pairs`.
        """
        form, geometry, done = self._form, self._mesh.geometry, 0
        packed, constants = dolfinx.fem.pack_coefficients(form), dolfinx.fem.pack_constants(form)
        for kind, number, kernel, cells, entities in self._integrals():
            permutations = np.zeros(cells.shape, dtype=np.uint8)
            if (
                kind in (_Kind.exterior_facet, _Kind.interior_facet)
                and form._cpp_object.needs_facet_permutations
            ):
                self._mesh.topology.create_entity_permutations()
                table = self._mesh.topology.get_facet_permutations()
                permutations = (
                    table.reshape(len(geometry.dofmaps[0]), -1)[cells, entities]
                    if len(cells)
                    else permutations
                )
            width = copies[0].shape[1] * cells.shape[1]
            step = max(1, _CHUNK_ENTRIES // width**2)
            for start in range(0, len(cells), step):
                part = slice(start, min(start + step, len(cells)))
                rows = copies[1][done:][part] if cells.shape[1] == 2 else copies[0][cells[part, 0]]
                matrices = np.zeros((len(rows), width, width))
                nodes = geometry.dofmaps[0][cells[part]].reshape(len(rows), -1)
                values = (
                    packed[kind, number].reshape(len(cells), -1)[part]
                    if packed[kind, number].size
                    else np.zeros((len(rows), 1))
                )
                arrays = (
                    np.array(each, order="C")
                    for each in (entities[part], permutations[part], values)
                )
                _tabulate(kernel, geometry.x, nodes, *arrays, np.append(constants, 0.0), matrices)
                yield rows, matrices
            done += len(cells) * (cells.shape[1] == 2)
