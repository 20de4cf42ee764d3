"""How a well meets the fine mesh: its segments, and where their flow enters."""

from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg.piece import Piece
from felod_dolfinx.mesh import simplex
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.wells.singularity import Singularity


class Completion:
    """A well cut into segments, each with a rate of its own. The same on every rank.

    A point is one segment; a line has one for about each fine cell along it. Within a segment
    the flow enters the cells in proportion to their length, angle and permeability. One such
    share is a contact.

    Attributes:
        ends: The well's two ends.
        singularity: φ, for the mean K of the cells at the well.
        strengths: The rate of each segment that φ drives.
        segment, cell, share: For each contact: its segment, its fine cell's global number, and
            its share of the segment's rate.
        weights: The barycentric coordinates of each contact in its cell.
        cells: The cell of each contact, as rows of `piece`.

    Note:
        The constructor is collective.
    """

    def __init__(self, problem: DiffusionProblem, well: Well) -> None:
        mesh = problem.mesh
        self.well = well
        self.ends = start, end = well.segment(mesh.topology)
        met, values = problem.at_wells[well.name]
        if problem.active is not None:
            met, values = met[problem.active[met]], values[problem.active[met]]
        self.piece = Piece.join(mesh.comm.allgather(Piece.cut(problem, met, np.empty(0, int))))
        values = np.concatenate(mesh.comm.allgather(values))
        if len(self.piece.numbers) == 0:
            raise InputError(f"Well '{well.name}' lies in inactive cells only. Move it.")
        self.cells, position, length, segment = self._cut(self.piece.corners, start, end)

        corners = self.piece.corners[self.cells]
        tensors = values[self.cells]
        self.weights = simplex.barycentric(corners, start + position[:, None] * (end - start))
        slopes = simplex.gradients(corners)
        plain = length * simplex.angle_fractions(slopes, self.weights, np.eye(mesh.dim))
        tensor = np.average(tensors, axis=0, weights=plain)
        self.singularity = Singularity(start, end, tensor)
        flows = length * simplex.angle_fractions(slopes, self.weights, tensor)
        flows *= self.singularity.strengths(tensors)
        _, self.segment = np.unique(segment, return_inverse=True)
        self.strengths = np.bincount(self.segment, flows)
        self.share = flows / self.strengths[self.segment]
        self.cell = self.piece.numbers[self.cells]
        self.weights[self.weights < 10 * simplex.TOLERANCE] = 0.0
        self.weights /= self.weights.sum(axis=1, keepdims=True)

    def _cut(self, corners: Array, start: Array, end: Array) -> tuple[Array, Array, Array, Array]:
        """Return each contact's cell, position from 0 to 1, length and segment."""
        length = np.linalg.norm(end - start)
        if length == 0:
            zeros = np.zeros(len(corners), dtype=int)
            return np.arange(len(corners)), zeros, zeros + 1.0, zeros
        low, high = simplex.clip(corners, start, end, slack=0.0)
        extents = np.ptp(corners @ (end - start) / length, axis=1)
        count = max(1, int(length / np.median(extents) + 0.499))
        cuts = np.sort(np.clip(np.concatenate([low, high, np.linspace(0, 1, count + 1)]), 0, 1))
        wide = np.flatnonzero(np.diff(cuts) > 1e-6 / count)
        middle, width = (cuts[wide] + cuts[wide + 1]) / 2, np.diff(cuts)[wide]
        stretch, cells = np.nonzero((low < middle[:, None]) & (middle[:, None] < high))
        if len(cells) == 0:
            raise InputError(f"Well '{self.well.name}' only grazes the active cells. Move it.")
        return (
            cells,
            middle[stretch],
            length * width[stretch],
            (middle[stretch] * count).astype(int),
        )

    def matrix(self, rows: Array, size: int, chosen: Any = slice(None)) -> Any:
        """Return the loads of unit rates, one column for each segment.

        Args:
            rows: The row of each corner of each chosen contact's cell.
            size: The number of rows.
            chosen: The contacts that count.
        """
        entries = (self.share[chosen, None] * self.weights[chosen]).ravel()
        at = rows.ravel(), self.segment[chosen].repeat(self.weights.shape[1])
        matrix = scipy.sparse.csc_array((entries, at), (size, len(self.strengths)))
        matrix.eliminate_zeros()
        return matrix
