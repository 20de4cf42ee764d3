"""Values of DOLFINx functions and UFL expressions that live on other meshes."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from felod_dolfinx.mesh.construct import cellwise_function
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.jit import compiling
from felod_dolfinx.runtime.parallel import exchange, on_all_ranks


@dataclass(frozen=True)
class Points:
    """Points of shape (3, n), each in the owned fine cell of the same place in `cells`."""

    cells: Array | slice
    points: Array

    @classmethod
    def midpoints(cls, mesh: FineMesh) -> "Points":
        """Return the midpoints of all owned cells."""
        return cls(slice(mesh.cell_index.owned), mesh.midpoints)


def coarse_cell_function(coarse: dolfinx.mesh.Mesh, values: npt.ArrayLike) -> dolfinx.fem.Function:
    """Make a piecewise constant function from values in the order of the mesh's file.

    DOLFINx renumbers and distributes the cells that it is given. This undoes both.

    Args:
        coarse: The mesh.
        values: On every rank, one number, diagonal or tensor for each cell of the whole mesh.
    """
    cells = coarse.topology.index_map(coarse.topology.dim)
    with on_all_ranks(coarse.comm):
        values = np.asarray(values, dtype=np.float64)
        if values.shape[:1] != (cells.size_global,):
            raise InputError(f"The mesh has {cells.size_global} cells, the values {values.shape}.")
    function = cellwise_function(coarse, values[coarse.topology.original_cell_index])
    function.x.scatter_forward()
    return function


def _with_fresh_ghosts(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """Return a copy whose ghosts have their owners' values, as the user's may not. Collective."""
    if function.function_space.mesh.comm.size == 1:
        return function
    fresh = function.copy()
    fresh.x.scatter_forward()
    return fresh


def cells_at(mesh: dolfinx.mesh.Mesh, points: Array) -> tuple[Array, Array]:
    """Return which of the points lie in this rank's cells, and those cells.

    DOLFINx's search has absolute tolerances. So it gets the mesh scaled to a size near one, by a
    power of two, which is undone exactly.
    """
    x = mesh.geometry.x
    factor = 2.0 ** -np.round(np.log2(np.ptp(x, axis=0).max())) if len(x) else 1.0
    points = np.ascontiguousarray(points * factor, dtype=x.dtype)
    x *= factor
    try:
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10)
        candidates = dolfinx.geometry.compute_collisions_points(tree, points)
        hits = dolfinx.geometry.compute_colliding_cells(mesh, candidates, points)
    finally:
        x /= factor
    found = np.flatnonzero(np.diff(hits.offsets))
    return found, hits.array[hits.offsets[found]]


def _evaluate_here(function: dolfinx.fem.Function, points: Array) -> tuple[Array, Array]:
    """Return which of the points lie in this rank's cells, and the values there."""
    mesh = function.function_space.mesh
    found, cells = cells_at(mesh, points)
    return found, _evaluate(function, points[found].astype(mesh.geometry.x.dtype), cells)


def _evaluate(function: dolfinx.fem.Function, points: Array, cells: Array) -> Array:
    values = function.eval(points, cells) if len(cells) else np.empty(0)
    return values.reshape(len(cells), int(np.prod(function.ufl_shape)))


def function_at(comm: MPI.Comm, function: dolfinx.fem.Function, points: Array, name: str) -> Array:
    """Evaluate a function on any mesh at points of shape (3, n). Collective."""
    mesh, function = function.function_space.mesh, _with_fresh_ghosts(function)
    x, points = mesh.geometry.x, points.T
    box = np.array([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    padding = 1e-10 * float(np.ptp(x, axis=0).max()) if len(x) else 0.0
    asked = {}
    for rank, (lower, upper) in enumerate(comm.allgather(box + [[-padding], [padding]])):
        near = np.flatnonzero(((points >= lower) & (points <= upper)).all(axis=1))
        if len(near) and (mesh.comm.size > 1 or rank == comm.rank):
            asked[rank] = near
    questions = exchange(comm, {rank: points[near] for rank, near in asked.items()})
    with on_all_ranks(comm):
        answers = {rank: _evaluate_here(function, at) for rank, at in questions.items()}
    values = np.empty((len(points), int(np.prod(function.ufl_shape))))
    missing = np.ones(len(points), dtype=bool)
    for rank, (found, part) in exchange(comm, answers).items():
        values[asked[rank][found]], missing[asked[rank][found]] = part, False
    with on_all_ranks(comm):
        if missing.any():
            raise InputError(
                f"The mesh of the {name} does not cover the point {points[missing][0]}. "
                "Give a Function on a mesh that covers the domain."
            )
    return values


def function_on_cells(
    mesh: FineMesh, function: dolfinx.fem.Function, sites: Points, name: str
) -> Array:
    """Evaluate a function at the sites. Collective."""
    space = function.function_space
    if function.x.array.dtype.kind != "f":
        raise InputError(f"The {name} must be real.")
    element = space.ufl_element()
    cells = np.arange(mesh.cell_index.owned, dtype=np.int32)[sites.cells]
    if space.mesh is mesh.fine:
        points = sites.points.T * [1, 1, mesh.dim - 2]
        return _evaluate(_with_fresh_ghosts(function), points, cells)
    if (
        space.mesh is mesh.topology.source
        and element.embedded_superdegree == 0
        and not element.is_symmetric
    ):
        count = space.mesh.topology.index_map(mesh.dim).size_local
        values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:count, 0]]
        table = np.empty((len(mesh.inside), space.dofmap.bs))
        for parents, part in mesh.comm.allgather((mesh.topology.from_local[:count], values)):
            table[parents] = part
        return table[mesh.parent[cells]]
    return function_at(mesh.comm, function, sites.points, name)


def _on_fine_mesh(
    mesh: FineMesh, sites: Points, values: Array, shape: tuple[int, ...]
) -> dolfinx.fem.Function:
    everywhere = np.zeros((mesh.cell_index.size, *shape))
    everywhere[sites.cells] = values.reshape(-1, *shape)
    return cellwise_function(mesh.fine, everywhere)


def expression_on_cells(
    mesh: FineMesh, expression: ufl.core.expr.Expr, sites: Points, name: str
) -> Array:
    """Evaluate a UFL expression on any mesh at the sites. Collective.

    The expression moves to the fine mesh leaf by leaf, so that it keeps its fine-scale detail.
    """
    if ufl.algorithms.extract_arguments(expression):
        raise InputError(f"The {name} must not contain test or trial functions.")
    expression = apply_derivatives(apply_algebra_lowering(expression))
    moved: dict[Any, Any] = {}
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, ufl.classes.SpatialCoordinate):
            moved[node] = _on_fine_mesh(mesh, sites, sites.points[: len(node)].T, node.ufl_shape)
        elif isinstance(node, dolfinx.fem.Constant):
            moved[node] = dolfinx.fem.Constant(mesh.fine, np.array(node.value, dtype=np.float64))
        elif isinstance(node, ufl.Coefficient | ufl.classes.Grad | ufl.classes.GeometricQuantity):
            values = function_on_cells(mesh, _as_function(node), sites, name)
            moved[node] = _on_fine_mesh(mesh, sites, values, node.ufl_shape)
        else:
            waiting += node.ufl_operands
    expression *= dolfinx.fem.Constant(mesh.fine, 1.0)  # ties one made of numbers alone to a mesh
    centre = np.full((1, mesh.dim), 1 / (mesh.dim + 1))
    with compiling(mesh.comm) as options:
        compiled = dolfinx.fem.Expression(
            ufl.replace(expression, moved), centre, mesh.comm, jit_options=options, dtype=np.float64
        )
    cells = np.arange(mesh.cell_index.owned, dtype=np.int32)[sites.cells]
    return compiled.eval(mesh.fine, cells).reshape(len(cells), int(np.prod(expression.ufl_shape)))


def _as_function(node: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Turn a derivative of a function, or a geometric quantity, into a function on its mesh."""
    if isinstance(node, dolfinx.fem.Function):
        return node
    functions = ufl.algorithms.extract_coefficients(node)
    if not functions:
        raise InputError(f"{node} cannot move to the fine mesh. Interpolate it into a Function.")
    node = ufl.replace(node, {each: _with_fresh_ghosts(each) for each in functions})
    source = functions[0].function_space
    degree = source.ufl_element().embedded_superdegree
    space = dolfinx.fem.functionspace(source.mesh, ("DG", degree, node.ufl_shape))
    with compiling(source.mesh.comm) as options:
        compiled = dolfinx.fem.Expression(
            node, space.element.interpolation_points, jit_options=options
        )
    function = dolfinx.fem.Function(space)
    function.interpolate(compiled)
    return function
