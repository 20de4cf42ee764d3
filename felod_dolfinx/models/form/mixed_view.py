"""Functions on any spaces, real or complex, as users see them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.models.form.statement import blocks_of
from felod_dolfinx.models.form.view import between_nodes
from felod_dolfinx.models.view import Datasets, OutputMesh, View
from felod_dolfinx.problem.functions import cells_at
from felod_dolfinx.runtime.arrays import Array, Sparse, unrolled
from felod_dolfinx.runtime.exceptions import InputError, place
from felod_dolfinx.runtime.jit import compiling
from felod_dolfinx.runtime.parallel import total

if TYPE_CHECKING:
    from felod_dolfinx.models.form.mixed import MixedModel


def leaves_of(function: dolfinx.fem.Function) -> Iterator[dolfinx.fem.Function]:
    """Give the parts of a function that are not mixed. They share its values."""
    if not function.function_space.ufl_element().is_mixed:
        yield function
        return
    for part in function.split():
        yield from leaves_of(part)


def width_of(function: dolfinx.fem.Function) -> int:
    """Return the number of its components."""
    return math.prod(function.function_space.value_shape)


class MixedView(View):
    """The view of a `MixedModel`. A probe has the components of all its parts in a row."""

    model: "MixedModel"
    #: The latest function that was drawn, and its values at the nodes.
    _drawn: tuple[Array, Array] | None = None

    def __init__(self, model: "MixedModel") -> None:
        super().__init__(model)
        self._is_blocked = isinstance(model.problem.u, Sequence)  # type: ignore[attr-defined]
        leaves = [leaf for function in model.blanks for leaf in leaves_of(function)]
        is_one = len(leaves) == 1 and not self._is_blocked
        self.shape = (
            tuple(leaves[0].function_space.value_shape) if is_one else (sum(map(width_of, leaves)),)
        )

    def field(self, held: Array, name: str) -> Any:
        """Return a Function, or a list with one for each block."""
        functions = [each.copy() for each in self.model.blanks]
        for function, at in zip(functions, self.model.places, strict=True):
            function.x.array[:], function.name = held[at], name
        return functions if self._is_blocked else functions[0]

    def held_of(self, field: Any) -> Array:
        """Do the opposite."""
        model, given = self.model, list(blocks_of(field))
        if [getattr(each, "function_space", None) for each in given] != [
            each.function_space for each in model.blanks
        ]:
            raise InputError("The function must belong to the problem's fine space.")
        return model.dofs.with_ghosts(
            model.joined([each.x.array for each in given])[: model.dofs.owned]
        )

    def probes(self, points: Array) -> Sparse:
        """Evaluate each basis function of the cells that hold the points."""
        model, x = self.model, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        width, first, is_found = math.prod(self.shape), 0, np.zeros(len(x), bool)
        columns = scipy.sparse.lil_array((model.dofs.size, len(x) * width))
        for blank, at in zip(model.blanks, model.places, strict=True):
            function, space = blank.copy(), blank.function_space
            leaves, (found, cells) = list(leaves_of(function)), cells_at(space.mesh, x)
            finders = total(model.comm, np.bincount(found, minlength=len(x)))
            for probe, cell in zip(found, cells, strict=True):
                for row in unrolled(space.dofmap.list[[cell]], space.dofmap.bs)[0]:
                    function.x.array[row] = 1.0
                    values = np.hstack([leaf.eval(x[probe], [cell]) for leaf in leaves])
                    function.x.array[row], start = 0.0, width * probe + first
                    columns[at[row], start : start + len(values)] = values / finders[probe]
            first, is_found = first + sum(map(width_of, leaves)), is_found | (finders > 0)
        if not is_found.all():
            outside = place(points[is_found.argmin()])
            raise InputError(f"The probe at {outside} is outside the domain. Move it.")
        return columns.tocsc()

    # Files and pictures --------------------------------------------------------------------------

    @functools.cached_property
    def _shown(self) -> dolfinx.fem.FunctionSpace:
        """A scalar Lagrange space that holds every component of every part."""
        spaces = [leaf.function_space for each in self.model.blanks for leaf in leaves_of(each)]
        mesh, elements = spaces[0].mesh, [space.ufl_element() for space in spaces]
        if any(space.mesh is not mesh or space.ufl_element().is_quadrature for space in spaces):
            raise InputError(
                "The parts of u lie on several meshes, or at quadrature points. Write each with "
                "DOLFINx."
            )
        family = "Lagrange" if all(each in ufl.H1 for each in elements) else "DG"
        degree = max(1, *(each.embedded_superdegree for each in elements))
        return dolfinx.fem.functionspace(mesh, (family, degree))

    def output(self) -> OutputMesh:
        """Return cells between that space's nodes."""
        space = self._shown
        parents = np.zeros(len(space.dofmap.list), int)
        return between_nodes(space, self.model.comm, space.tabulate_dof_coordinates(), parents)

    def _at_nodes(self, held: Array) -> Iterator[Array]:
        """Give each part at those nodes."""
        shown, nodes = self._shown, self._shown.dofmap.list
        cells, index_map = np.arange(len(nodes), dtype=np.int32), shown.dofmap.index_map
        for function in blocks_of(self.field(held, "u")):
            for leaf in leaves_of(function):
                with compiling(self.model.comm) as options:
                    points = shown.element.interpolation_points
                    part = dolfinx.fem.Expression(leaf, points, jit_options=options)
                count = index_map.size_local + index_map.num_ghosts
                values = np.zeros((count, *leaf.ufl_shape), held.dtype)
                values[nodes] = part.eval(shown.mesh, cells)
                yield values

    def datasets(self, held: Array) -> Datasets:
        """Return u at the owned nodes, or its parts as u_0, u_1 and so on."""
        parts, owned = list(self._at_nodes(held)), self._shown.dofmap.index_map.size_local
        names = ["u"] if len(parts) == 1 else [f"u_{number}" for number in range(len(parts))]
        return {name: ("Node", part[:owned]) for name, part in zip(names, parts, strict=True)}

    def on_cells(self, held: Array, mesh: OutputMesh, cells: Array) -> Array:
        """Return the values at the corners of some cells. A picture asks for each of its panels."""
        if self._drawn is None or self._drawn[0] is not held:
            rows = [part.reshape(-1, math.prod(part.shape[1:])) for part in self._at_nodes(held)]
            self._drawn = held, np.hstack(rows).reshape(-1, *self.shape)
        return self._drawn[1][mesh.cells[cells]]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise self.model.unsupported("norm or coarse cell of ours", "Take the parts of its u.")

    has_cells_of = energies = sizes = coarse_field = submesh = _refuse
