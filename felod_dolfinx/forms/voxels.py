"""Reads a user's form as `Voxels`, if its material is constant in each cell of a grid.

1. UFL differentiates each integrand to its material: C of ∇v : C ∇u, and M of v · M u.
2. The cells' values of each are written as Σ w_r C_r with few C_r, whose element matrices are K_r.
3. Cells whose w differ by a factor alone are of one kind, which has one matrix.
4. The integrals over facets are assembled.
5. The user's own form confirms each result.
"""

import functools
from collections import defaultdict
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import extract_coefficients

from felod_dolfinx.mesh.voxels import VoxelFrame
from felod_dolfinx.models.form import measures
from felod_dolfinx.models.form.material import order_of, tensors_of
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.multilevel.voxels import VoxelGrid, Voxels, element_matrices
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.jit import compiling
from felod_dolfinx.runtime.parallel import total

#: The derivatives that a form is tested for. Those by a value and a gradient must vanish.
_TENSORS = {"C": (1, 1), "M": (0, 0), "B": (1, 0), "D": (0, 1)}
#: So many values are in the cache at once.
_CHUNK = 2**18
#: A cell's material is what round-off leaves to this share.
_ROUND_OFF = 1e-13
#: The user's form may differ by this share of the diagonal times the largest value.
_CONFIRMED = 1e-8
#: With more kinds than these, the table would be slower than a sum of terms.
_MOST_KINDS = 4096
#: Where a material is compared with itself, if its expression does not show that it is constant.
_POINTS = np.array([[0.23, 0.31, 0.19], [0.71, 0.83, 0.77]])


class _Misfit(Exception):
    """This rank's cells do not fit."""


@dataclass(frozen=True)
class _CellTerm:
    """A tensor of one integral, with that integral's owned cells and its rule."""

    values: dolfinx.fem.Expression
    points: int
    shape: tuple[int, ...]
    cells: Array
    rule: tuple[Array, Array]

    def factors(self, mesh: dolfinx.mesh.Mesh, count: int) -> tuple[Array, Array]:
        """Return the w_r of so many cells, and the orthonormal C_r."""
        size = self.values.value_size
        basis, weights = np.empty((0, size)), np.zeros((count, 0))
        for start in range(0, len(self.cells), step := _CHUNK // size):
            cells = self.cells[start : start + step]
            samples = self.values.eval(mesh, cells).reshape(len(cells), self.points, size)
            values = samples[:, 0]
            least = _ROUND_OFF**2 * np.einsum("ci,ci->c", values, values)
            if (
                not np.isfinite(least).all()
                or (_squares(samples[:, 1:] - samples[:, :1]) > least).any()
            ):
                raise _Misfit
            # Gram and Schmidt's method takes in the cell that is the furthest from the span.
            while True:
                found = values @ basis.T
                rest = values - found @ basis
                shares = _squares(rest) / least.clip(1e-300)
                if shares.max() <= 1:
                    break
                new = rest[shares.argmax()]
                new = new - basis @ new @ basis
                basis = np.vstack([basis, new / np.linalg.norm(new)])
                weights = np.pad(weights, ((0, 0), (0, 1)))
            weights[cells] = found
        return weights, basis.reshape(-1, *self.shape)


def _squares(rows: Array) -> Array:
    flat = rows.reshape(len(rows), -1)
    return np.einsum("ci,ci->c", flat, flat)  # type: ignore[no-any-return]


def _in_kinds(weights: Array, table: Array) -> tuple[Array, Array, Array]:
    """Return the kinds, weights and table of `Voxels`, with one term if the kinds are few."""
    plain = np.zeros(len(weights), np.int32), weights, table[None]
    if len(table) == 1 or len(weights) == 0:
        return plain
    units = np.abs(weights).max(axis=0).clip(1e-300)
    sizes = np.sqrt(_squares(weights / units))[:, None]
    directions = weights / units / sizes
    keys = np.round(directions @ scrambled(np.arange(1, len(table) + 1)), 13)
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > _MOST_KINDS:
        return plain
    # Each term counts by its own size, however small beside the others it is in some cells.
    parts = np.abs(table).max(axis=(1, 2)) * units
    errors = np.abs(directions[first][kinds] - directions) @ parts
    if (errors > 10 * _ROUND_OFF * (np.abs(directions) @ parts)).any():
        return plain
    return kinds.astype(np.int32), sizes, np.tensordot(directions[first] * units, table, 1)[:, None]


class VoxelReader:
    """Gives the present matrix of a form of degree 1. It is collective throughout.

    Args:
        statement: The problem, whose form a is in UFL.
        frame: That of its mesh, as it is now.
    """

    def __init__(self, statement: Statement, frame: VoxelFrame) -> None:
        self._statement, self._frame, self._space = statement, frame, statement.space
        self._form: ufl.Form = statement.given_form
        self._comm, self._x = statement.comm, statement.space.mesh.geometry.x.copy()
        self._nodes = LocalIndex.of_map(self._comm, self._space.dofmap.index_map)
        self._latest: tuple[Snapshot, Voxels | None] | None = None

    @property
    def has_gradients(self) -> bool:
        """Whether the form is more than a mass, which needs no cycle. Not collective."""
        return order_of(self._form) > 0

    def read(self) -> Voxels | None:
        """Return the matrix. Once the form has not fitted, it is None for good."""
        latest = self._latest
        if latest is None or (latest[1] and total(self._comm, not latest[0].is_current())):
            latest = self._latest = Snapshot(self._statement.a), self._read()
        return latest[1]

    def confirmed(self) -> Voxels | None:
        """Do the same, and compare it with the form on an irregular function."""
        return self._tested(matrix) if (matrix := self.read()) else None

    def _tested(self, matrix: Voxels) -> Voxels | None:
        x = scrambled(np.arange(matrix.diagonal.size) ** 2).reshape(matrix.diagonal.shape)
        return matrix if self.confirms(matrix.diagonal, x, matrix.times(x)) else None

    def confirms(self, diagonal: Array, values: Array, image: Array) -> bool:
        """Tell whether the user's own form gives this image of owned values. If not, give up."""
        function, forms = self._action
        function.x.array[:] = self._nodes.with_ghosts(values).ravel()
        parts = np.sum([dolfinx.fem.assemble_vector(each).array for each in forms], axis=0)
        misfit = np.abs(self._nodes.summed_in_place(parts.reshape(-1, values.shape[1])) - image)
        largest = max(self._comm.allgather(np.abs(values).max(initial=0.0)))
        sizes = np.abs(diagonal).sum(axis=1, keepdims=True)
        if has_failed := total(self._comm, not (misfit <= _CONFIRMED * largest * sizes).all()):
            self._latest = Snapshot(None), None
        return not has_failed

    @functools.cached_property
    def _action(self) -> tuple[dolfinx.fem.Function, list[dolfinx.fem.Form]]:
        """a(w, ·), rule by rule. Beside one of a single point, FFCx 0.11 takes ∇w as constant."""
        function, rules = dolfinx.fem.Function(self._space), defaultdict(list)
        is_constant = all(term.points == 1 for term in self._terms)
        for each in self._form.integrals():
            if each.integral_type() == "cell" and is_constant and not each.metadata():
                each = each.reconstruct(metadata={"quadrature_degree": 2})  # that is exact
            rules[str(each.metadata())].append(each)
        forms = (ufl.action(ufl.Form(each), function) for each in rules.values())
        return function, list(map(self._statement.compile, forms))

    @functools.cached_property
    def _terms(self) -> list[_CellTerm]:
        """Those of step 1. There are none if the form has anything else in its cells."""
        form, mesh = self._form, self._space.mesh
        functions = extract_coefficients(form)
        if order_of(form) > 1 or any(each.ufl_element().is_quadrature for each in functions):
            return []
        keys = {name: [*enumerate(orders)] for name, orders in _TENSORS.items()}
        found = [
            (name, tensor, each.metadata(), rows[:, 0].copy())
            for integrals, rows in measures.parts_of(form, mesh, "cell")
            for each in integrals
            for name, tensor in tensors_of(each.integrand(), form.arguments(), keys)
        ]
        if any(name in "BD" or set(given) - {"quadrature_degree"} for name, _, given, _ in found):
            return []
        terms, n, dim = [], self._space.dofmap.bs, mesh.topology.dim
        for name, tensor, given, cells in found:
            points = _POINTS[: 1 if ufl.checks.is_cellwise_constant(tensor) else 2, :dim].copy()
            with compiling(self._comm) as options:
                values = dolfinx.fem.Expression(tensor, points, self._comm, jit_options=options)
            rule = basix.make_quadrature(mesh.basix_cell(), given.get("quadrature_degree", 2))
            shape = (n, dim, n, dim) if name == "C" else (n, n)
            terms.append(_CellTerm(values, len(points), shape, cells, rule))
        return terms

    @functools.cached_property
    def _on_facets(self) -> dolfinx.fem.Form | None:
        own = [each for each in self._form.integrals() if each.integral_type() != "cell"]
        return self._statement.compile(ufl.Form(own)) if own else None  # type: ignore[no-any-return]

    def _rest(self) -> tuple[Array, Sparse] | None:
        """Take step 4."""
        if self._on_facets is None:
            return None
        size = self._nodes.size * self._space.dofmap.bs
        assembled = dolfinx.fem.assemble_matrix(self._on_facets)
        part = scipy.sparse.csr_array(assembled.to_scipy(ghosted=True))[:size, :size]
        part.eliminate_zeros()
        rows = np.union1d(*part.nonzero())
        return rows, part[rows][:, rows]

    def _grid(self, is_solid: Array) -> VoxelGrid:
        """Return the owned cells that have a material."""
        frame, cells, count = self._frame, self._space.dofmap.list, len(is_solid)
        places, corners = (
            np.zeros((self._nodes.size, len(frame.edges)), np.int32),
            cells[:count].copy(),
        )
        of_geometry = np.zeros(self._nodes.size, np.int32)
        of_geometry[cells] = self._space.mesh.geometry.dofmaps[0]
        places[:] = frame.indices[of_geometry]
        np.put_along_axis(corners, frame.corners[:count], cells[:count], axis=1)
        periods = np.zeros(len(frame.edges), np.int64)
        return VoxelGrid(self._nodes, corners[is_solid], places, periods, frame.origin, frame.edges)

    def _read(self) -> Voxels | None:
        mesh, comm = self._space.mesh, self._comm
        if total(comm, not np.array_equal(self._x, mesh.geometry.x)):
            if (frame := VoxelFrame.of(comm, mesh)) is None:
                return None
            self._frame, self._x = frame, mesh.geometry.x.copy()
        if not self._terms:
            return None
        count, size = (
            mesh.topology.index_map(mesh.topology.dim).size_local,
            self._space.element.space_dimension,
        )
        weights, table, fits = [np.empty((count, 0))], [np.empty((0, size, size))], True
        try:
            for term in self._terms:
                own, tensors = term.factors(mesh, count)
                weights.append(own)
                table.append(element_matrices(self._frame.edges, tensors, term.rule))
        except _Misfit:
            fits = False
        if not sum(map(len, table)):  # this rank has no material
            weights, table = [np.zeros((count, 1))], [np.zeros((1, size, size))]
        matrices, rest = np.concatenate(table), self._rest()
        fits &= all(map(_is_symmetric, [*matrices, *(rest[1:] if rest and len(rest[0]) else ())]))
        if total(comm, not fits):
            return None
        is_solid = (every := np.hstack(weights)).any(axis=1)
        matrix = Voxels(self._grid(is_solid), *_in_kinds(every[is_solid], matrices), rest)
        return matrix if all(term.points == 1 for term in self._terms) else self._tested(matrix)


def _is_symmetric(matrix: Array | Sparse) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 10 * _ROUND_OFF * abs(matrix).max())
