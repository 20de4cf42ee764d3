"""Short sums that tell whether a stored offline stage belongs to a problem.

They are compared with a tolerance, since another machine may round a coefficient differently.
"""

import zlib

import numpy as np

from felod_dolfinx.correctors.functions import Particulars
from felod_dolfinx.correctors.localization import Stretch
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


def _weights(numbers: Array) -> Array:
    """Return irregular weights in [1, 2), so that moving a value changes the sum."""
    return 1 + (numbers.astype(np.uint32) * np.uint32(2654435761)) / 2.0**32


def _checksum(*arrays: Array) -> Array:
    return np.array([zlib.crc32(np.ascontiguousarray(a, dtype="<i8")) for a in arrays], dtype=float)


def _coefficient(system: FineSystem) -> Array:
    """Return, for each coarse cell, weighted sums of the logarithms and of the correlations."""
    mesh, dim = system.mesh, system.mesh.dim
    values = system.coefficient[: mesh.cell_index.owned]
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
        features *= _weights(mesh.cell_index.first + np.arange(len(values)))[:, None]
        found = np.add.reduceat(features, mesh.children.offsets[mesh.owned] - mesh.cell_index.first)
        sums[mesh.owned, : max(dim, found.shape[1])] = found
    return total(mesh.comm, sums)


def fingerprints(system: FineSystem, stretch: Stretch) -> dict[str, Array]:
    """Return the sums of the mesh, the fixed boundary and the coefficient. Collective.

    The patches' stretch counts to the mesh, so a release that knows none refuses such a file.
    """
    mesh, coarse = system.mesh, system.mesh.topology
    size = np.ptp(coarse.x, axis=0).max()
    return {
        "mesh": np.concatenate(
            [
                _checksum(coarse.cells, mesh.children.counts),
                coarse.x.ravel() / size,
                [np.log(size)],
                np.ravel(stretch or []),
            ]
        ),
        "fine_region": _checksum(mesh.inside),
        "fixed_boundary": _checksum(system.boundary.fixed_entities),
        "coefficient": _coefficient(system),
    }


def of_particulars(system: FineSystem, particulars: Particulars) -> Array:
    """Return sums of the particular functions, with logarithms for their sizes. Collective."""
    mesh, sums = system.mesh, []
    for matrix in (particulars.lifts, particulars.loads):
        entries = matrix[: mesh.dofs.owned].tocoo()
        weights = _weights(entries.row + mesh.dofs.first)
        for terms in (np.abs(entries.data), entries.data * weights):
            sums.append(np.bincount(entries.col, terms, particulars.count))
    size, signed = total(mesh.comm, sums).reshape(2, 2, -1).transpose(1, 0, 2)
    size[size == 0] = 1.0
    return 1e3 * np.array([np.log(size), signed / size])


def agree(stored: Array, present: Array) -> bool:
    """Tell whether two fingerprints are the same but for round-off."""
    return stored.shape == present.shape and np.allclose(stored, present, rtol=1e-12, atol=1e-9)
