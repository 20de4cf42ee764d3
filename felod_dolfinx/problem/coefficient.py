"""The coefficient on the fine cells: one row each, with 1, d or d² entries."""

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.locate import cells_meeting
from felod_dolfinx.problem.functions import Points
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import on_cells
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks, total

#: An inactive cell gets this fraction of the smallest active value.
INACTIVE_FRACTION = 1e-8


def unit_tensors(components: int, dim: int) -> Array:
    """Return the tensors that the entries of a row multiply."""
    if components == 1:
        return np.eye(dim)[None]
    every = np.eye(dim * dim).reshape(-1, dim, dim)
    return every[:: dim + 1] if components == dim else every


def as_tensors(values: Array, dim: int) -> Array:
    """Turn rows of the coefficient into full tensors."""
    return np.tensordot(values, unit_tensors(values.shape[1], dim), 1)


def magnitudes(values: Array, dim: int) -> Array:
    """Return the mean of the diagonal for each row of the coefficient."""
    return values @ np.einsum("kii->k", unit_tensors(values.shape[1], dim)) / dim


def _admissible(values: Array, dim: int) -> Array:
    if values.shape[1] <= dim:
        return ((values > 1e-150) & (values < 1e150)).all(axis=1)
    tensors = values.reshape(-1, dim, dim)
    diagonal = values[:, :: dim + 1]
    with np.errstate(all="ignore"):
        scaled = tensors / np.sqrt(diagonal[:, :, None] * diagonal[:, None])
        good = _admissible(diagonal, dim) & (np.abs(scaled - scaled.mT) < 1e-10).all(axis=(1, 2))
        for size in range(2, dim + 1):
            good &= np.linalg.det(scaled[:, :size, :size]) > 1e-14
    return good


def _checked(mesh: FineMesh, field: FieldLike, sites: Points) -> tuple[Array, Array | None]:
    values, active = on_cells(mesh, field, sites, "coefficient")
    dim, components = mesh.dim, values.shape[1]
    if isinstance(field, Grid) and field.diagonal and not values.all():
        # A cell may be sealed along some axes only, as with PERMZ = 0.
        least = field.values.min(where=field.values > 0, initial=np.inf)
        values[(values == 0) & (values > 0).any(axis=1)[:, None]] = INACTIVE_FRACTION * least
    with on_all_ranks(mesh.comm):
        if components not in (1, dim, dim * dim):
            raise InputError(
                f"The coefficient has {components} components; in {dim}D it needs 1, {dim} "
                f"(a diagonal) or {dim * dim} (a tensor)."
            )
        good = _admissible(values, dim) if active is None else _admissible(values, dim) | ~active
        if not good.all():
            cell = good.argmin()
            hint = "" if values[cell].any() else " or mark such cells as inactive"
            raise InputError(
                "The coefficient must be finite, symmetric and positive definite, but at "
                f"{sites.points[:dim, cell]} it is {values[cell].squeeze()}. Correct it{hint}."
            )
    return values, active


def _completed(mesh: FineMesh, values: Array, active: Array | None) -> tuple[Array, Array | None]:
    """Give the inactive cells their value, and add the ghost cells."""
    if active is not None:
        full = values.shape[1] > mesh.dim
        diagonal = values[:, :: mesh.dim + 1] if full else values
        least = mesh.comm.allreduce(diagonal[active].min(initial=np.inf), op=MPI.MIN)
        if least == np.inf:
            raise InputError("Every cell of the coefficient is inactive. Check its data.")
        values[~active] = INACTIVE_FRACTION * least * (np.eye(mesh.dim).ravel() if full else 1.0)
        active = mesh.cell_index.with_ghosts(active)
    return mesh.cell_index.with_ghosts(np.ascontiguousarray(values, dtype=np.float64)), active


def sample_coefficient(mesh: FineMesh, field: FieldLike) -> tuple[Array, Array | None]:
    """Return the checked coefficient and the mask of active cells, ghosts included. Collective."""
    return _completed(mesh, *_checked(mesh, field, Points.midpoints(mesh)))


def resample_coefficient(
    mesh: FineMesh, field: FieldLike, region: Array, values: Array, active: Array | None
) -> tuple[Array, Array | None]:
    """Do the same in a mask of coarse cells, and keep the given result elsewhere. Collective."""
    cells, owned = mesh.fine_cells_in(region), mesh.cell_index.owned
    fresh, fresh_active = _checked(mesh, field, Points(cells, mesh.midpoints[:, cells]))
    values = values[:owned].copy()
    if fresh.shape[1] != values.shape[1]:
        values, fresh = (
            as_tensors(v, mesh.dim).reshape(len(v), mesh.dim**2) for v in (values, fresh)
        )
    values[cells] = fresh
    if active is not None or fresh_active is not None:
        active = np.ones(owned, dtype=bool) if active is None else active[:owned].copy()
        active[cells] = True if fresh_active is None else fresh_active
    return _completed(mesh, values, active)


def sample_at_well(
    mesh: FineMesh, field: FieldLike, values: Array, ends: Array, region: Array
) -> tuple[Array, Array]:
    """Return the owned cells that a well touches, and the tensor A at the well in each.

    For a point that is the limit from within the cell. A smooth A differs from its midpoint value
    by O(h), which the bore pressure would multiply by ln(h/r). A line takes the cells' `values`,
    as do the cells outside the mask of coarse cells `region`. Collective.
    """
    cells = cells_meeting(mesh, ends[0], ends[1])
    own = as_tensors(values[cells], mesh.dim)
    if (ends[0] != ends[1]).any():
        return cells, own
    asked = np.flatnonzero(region[mesh.parent[cells]])
    x = ends[0] + 1e-4 * (mesh.midpoints[: mesh.dim, cells[asked]].T - ends[0])
    near, active = on_cells(
        mesh, field, Points(cells[asked], mesh.topology.points(x)), "coefficient"
    )
    good = _admissible(near, mesh.dim) & (True if active is None else active)
    own[asked[good]] = as_tensors(near[good], mesh.dim)
    return cells, own


def outer_contrast(mesh: FineMesh, values: Array, active: Array | None) -> float:
    """Return the ratio of the largest to the smallest active coefficient in Ω₂. Collective."""
    counted = ~mesh.inside[mesh.parent] if active is None else ~mesh.inside[mesh.parent] & active
    sizes = values[:, 0] if values.shape[1] == 1 else magnitudes(values, mesh.dim)
    largest = mesh.comm.allreduce(sizes.max(where=counted, initial=0.0), op=MPI.MAX)
    return max(
        1.0, largest / mesh.comm.allreduce(sizes.min(where=counted, initial=np.inf), op=MPI.MIN)
    )


def typical_tensor(mesh: FineMesh, values: Array, active: Array | None) -> Array:
    """Return A's typical shape: the log-Euclidean mean over a sample of cells. Collective."""
    if values.shape[1] == 1:
        return np.eye(mesh.dim)
    stride = int(mesh.cell_index.ranges[-1]) // 20_000 | 1
    cells = np.arange(-mesh.cell_index.first % stride, mesh.cell_index.owned, stride)
    cells = cells if active is None else cells[active[cells]]
    sizes, axes = np.linalg.eigh(as_tensors(values[cells], mesh.dim))
    logarithms = np.log(sizes / sizes[:, :1])
    sums = total(mesh.comm, (axes * logarithms[:, None] @ axes.mT).sum(axis=0))
    logarithms, axes = np.linalg.eigh(sums / max(1, mesh.comm.allreduce(len(cells))))
    return axes * np.exp(logarithms) @ axes.T
