"""Short sums that tell whether a stored offline stage belongs to a problem on the lattice."""

import zlib

import numpy as np

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.parallel import total


def _checksum(*arrays: Array) -> Array:
    return np.array([zlib.crc32(np.ascontiguousarray(a, dtype="<i8")) for a in arrays], dtype=float)


def _coefficient(mesh: TwoScaleMesh, coefficient: Array) -> Array:
    """Return, for each coarse cell, weighted sums of the logarithms and of the correlations."""
    dim, values = mesh.dim, coefficient[: mesh.cell_index.owned]
    if values.shape[1] == 1:
        features = np.log(values)
    else:
        tensors = as_tensors(values, dim)
        roots = np.sqrt(np.einsum("cii->ci", tensors))
        rows, columns = np.triu_indices(dim, 1)
        features = np.hstack(
            [2 * np.log(roots), tensors[:, rows, columns] / roots[:, rows] / roots[:, columns]]
        )
    sums = np.zeros((len(mesh.inside), dim * (dim + 1) // 2))
    if len(values):
        features *= scrambled(mesh.cell_index.first + np.arange(len(values)))[:, None]
        found = np.add.reduceat(features, mesh.first_fine_cells(mesh.owned))
        sums[mesh.owned, : max(dim, found.shape[1])] = found
    return total(mesh.comm, sums)


def fingerprints(mesh: TwoScaleMesh, coefficient: Array, fixed: Array) -> dict[str, Array]:
    """Return the sums of the mesh, the fixed coarse entities and the coefficient. Collective."""
    coarse = mesh.topology
    size = np.ptp(coarse.x, axis=0).max()
    return {
        "mesh": np.concatenate(
            [
                _checksum(coarse.cells, mesh.children.counts),
                coarse.x.ravel() / size,
                [np.log(size)],
            ]
        ),
        "fine_region": _checksum(mesh.inside),
        "fixed_boundary": _checksum(fixed),
        "coefficient": _coefficient(mesh, coefficient),
    }
