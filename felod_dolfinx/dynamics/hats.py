"""The coarse functions of vibrations: a box grid's hats, and finer ones in soft places."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.coarse_grid import BoxGrid
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct, find
from felod_dolfinx.runtime.parallel import total

#: A hat may be halved so many times, while its grid's vertices have numbers of 32 bits.
_LEVELS, _MOST_VERTICES = 6, 2**31


def _wave_speeds(pencil: Pencil) -> Array:
    """Return their ratios along the axes, from the energies of the coordinates."""
    x = (pencil.x - pencil.bounds.mean(axis=0)) / np.ptp(pencil.bounds, axis=0).max()
    stiffness, x = pencil.stiffness, x.repeat(pencil.components, axis=0)
    ones = np.ones((len(x), 1))
    # -½ Σⱼ Kᵢⱼ (xᵢ - xⱼ)² / Kᵢᵢ has no term without a derivative, and no contrast.
    rows = x * (stiffness @ x) - (stiffness @ x**2 + x**2 * (stiffness @ ones)) / 2
    weights = 1 / np.where(pencil.springs > 0, pencil.springs, np.inf)
    energies = total(pencil.comm, weights @ pencil.dofs.summed_in_place(rows))
    is_of_second_order = (energies > 1e-13 * pencil.size).all()
    return np.sqrt(energies / energies.max()) if is_of_second_order else np.ones(len(energies))


def _everywhere(pencil: Pencil, numbers: Array) -> Array:
    """Return the distinct numbers of all ranks."""
    return distinct(np.concatenate(pencil.comm.allgather(distinct(numbers))))


def _grid(pencil: Pencil, counts: Array) -> BoxGrid:
    return BoxGrid(pencil.bounds, np.arange(len(counts)), counts)


def _counts(across: Array, cells: float) -> Array:
    """Return about so many cells, in the proportions `across`, with one at least on each axis."""
    wanted = across / across.max()
    for _ in range(40):
        wanted = wanted * (cells / np.maximum(wanted, 1.0).prod()) ** (1 / len(across))
    return np.maximum(1, wanted + 0.5001).astype(np.int64)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class GradedHats:
    """Functions Φ with one for each component at each of some vertices. Its methods are collective.

    Attributes:
        pencil: The fine problem.
        counts: The cells of the coarsest grid along each axis.
        levels: For that grid and each halved one, the ascending vertices that have a hat.
        values: The hats' values at the local nodes, as a CSR matrix.
    """

    pencil: Pencil
    counts: Array
    levels: list[Array]
    values: Sparse

    @classmethod
    def on_grid(cls, pencil: Pencil, cells: float) -> "GradedHats":
        """Lay a grid of which so many cells meet the body. Waves cross each in the same time."""
        across, in_box = np.ptp(pencil.bounds, axis=0) / _wave_speeds(pencil), cells
        active = pencil.model.active_dofs[:: pencil.components]
        sample = pencil.x[active]
        for _ in range(6):
            counts = _counts(across, in_box)
            filled = len(_everywhere(pencil, _grid(pencil, counts).cells_at(sample)))
            if filled >= 0.85 * min(cells, counts.prod()):
                break
            in_box = min(in_box * cells / filled, 1e3 * cells)
        vertices, values = _grid(pencil, counts).hats_at(pencil.x)
        used = _everywhere(pencil, vertices[values != 0])
        return cls(pencil, counts, [used], _columns(vertices, values, used))

    @property
    def count(self) -> int:
        """The number of functions. Not collective."""
        return int(self.values.shape[1]) * self.pencil.components

    def functions(self) -> Sparse:
        """Return Φ at the local unknowns, where it is zero at the fixed ones. Not collective."""
        size = self.pencil.components
        blocks = self.values.data[:, None, None] * np.eye(size)
        shape = self.pencil.dofs.size, self.count
        whole = scipy.sparse.bsr_array((blocks, self.values.indices, self.values.indptr), shape)
        functions = whole.tocsr()
        functions.data *= self.pencil.free.repeat(np.diff(functions.indptr))
        functions.eliminate_zeros()
        return functions

    def refined(self, lacking: Array, more: int) -> "GradedHats":
        """Add so many hats φ of halved grids: those with the largest (e, φ)² / (φ, φ).

        Args:
            lacking: Values e that the space lacks most, as columns.
            more: The number of functions to add.
        """
        pencil, size = self.pencil, self.pencil.components
        nodes = pencil.dofs.owned // size
        masses = np.abs(pencil.masses) * pencil.free[: pencil.dofs.owned]
        loads = (masses[:, None] * lacking[: len(masses)]).reshape(nodes, size * lacking.shape[1])
        masses = masses.reshape(nodes, size).sum(axis=1)
        candidates, gains = [], []
        for level in range(1, _LEVELS + 1):
            counts = self.counts << level
            if np.prod(counts + 1.0) >= _MOST_VERTICES:
                break
            vertices, values = _grid(pencil, counts).hats_at(pencil.x)
            new = _everywhere(pencil, vertices[values != 0])
            # The hat of a vertex of the grid before would depend on the others.
            new = new[np.any(np.array(np.unravel_index(new, tuple(counts + 1))) % 2, axis=0)]
            new = np.setdiff1d(new, self.levels[level]) if level < len(self.levels) else new
            hats = _columns(vertices, values, new)
            sums = total(pencil.comm, hats[:nodes].T @ loads)
            squares = total(pencil.comm, hats[:nodes].power(2).T @ masses)
            gains.append((sums**2).sum(axis=1) / np.where(squares > 0, squares, np.inf))
            candidates.append((new, hats))
            if len(new) * size > pencil.size / 4:  # these hats are nearly the fine ones
                break
        least = np.sort(np.concatenate(gains))[::-1][: max(1, more // size)][-1] * (1 - 1e-6)
        levels, columns = self.levels + [self.counts[:0]] * _LEVELS, [self.values]
        for level, ((new, hats), gain) in enumerate(zip(candidates, gains, strict=True), 1):
            chosen = np.flatnonzero((gain >= least) & (gain > 0))
            levels[level] = np.union1d(levels[level], new[chosen])
            columns.append(hats[:, chosen])
        values = scipy.sparse.hstack(columns, format="csr")
        return GradedHats(pencil, self.counts, levels[: _LEVELS + 1], values)


def _columns(vertices: Array, values: Array, chosen: Array) -> Sparse:
    """Return the hats of some ascending vertices, given the result of `hats_at`."""
    at = find(chosen, vertices)
    entries = (values * (at >= 0)).ravel(), np.maximum(at, 0).ravel().astype(np.int32)
    offsets = np.arange(len(vertices) + 1, dtype=np.int32) * vertices.shape[1]
    hats = scipy.sparse.csr_array((*entries, offsets), (len(vertices), max(1, len(chosen))))
    hats.eliminate_zeros()
    return hats[:, :0] if len(chosen) == 0 else hats
